"""Recording in a result the model and the settings that produced it.

A notebook's table uses them to decide whether the paper printed a number for that result.
"""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from fluidlib import compat

Function = TypeVar("Function", bound=Callable[..., Any])
_WITHOUT_EFFECT = ("workers", "executor", "progress")  # these do not change the result


class Origin(NamedTuple):
    """The first argument of the call that produced a result, and its other arguments by name."""

    model: Any
    settings: dict[str, Any]


class Traceable:
    """Base class of results that can hold an `Origin`.

    The origin is stored in a slot, not a field, so it appears in no DataFrame, `asdict` or `vars`.
    """

    __slots__ = ("_origin",)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        with contextlib.suppress(Exception):  # a user's own law may be impossible to pickle
            state["_origin"] = pickle.dumps(origin_of(self))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        with contextlib.suppress(Exception):  # this program may not have the user's own law
            object.__setattr__(self, "_origin", pickle.loads(state.pop("_origin")))
        compat.restore(self, state)


def origin_of(result: object) -> Origin | None:
    """Return the origin of `result`, or None if it was built directly or by an earlier release."""
    return getattr(result, "_origin", None)


def traced(function: Function) -> Function:
    """Decorate a function whose first argument is a model, so that its result has an `Origin`."""
    parameters = inspect.signature(function).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}

    @functools.wraps(function)
    def tracing(*positional: Any, **named: Any) -> Any:
        result = function(*positional, **named)
        arguments = defaults | dict(zip(parameters, positional, strict=False)) | named
        model = arguments.pop(next(iter(parameters)))
        settings = {name: arguments[name] for name in arguments if name not in _WITHOUT_EFFECT}
        object.__setattr__(result, "_origin", Origin(model, settings))
        return result

    return cast(Function, tracing)
