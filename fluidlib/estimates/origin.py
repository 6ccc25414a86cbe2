"""A result remembers the model and the settings that made it.

A notebook's table reads them, to decide whether the paper printed a number for that result.
"""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from fluidlib import compat

Function = TypeVar("Function", bound=Callable[..., Any])
_WITHOUT_EFFECT = ("workers", "executor", "progress")  # on the numbers


class Origin(NamedTuple):
    """The first argument of the call that made a result, and its other arguments by name."""

    model: Any
    settings: dict[str, Any]


class Traceable:
    """Base of results that can hold an `Origin`.

    The origin is in a slot and is no field, so it appears in no DataFrame, `asdict` or `vars`.
    """

    __slots__ = ("_origin",)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        with contextlib.suppress(Exception):  # a user's own law may be impossible to pickle
            state["_origin"] = pickle.dumps(origin_of(self))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        with contextlib.suppress(Exception):  # or be unknown to the program that opens the result
            object.__setattr__(self, "_origin", pickle.loads(state.pop("_origin")))
        compat.restore(self, state)


def origin_of(result: object) -> Origin | None:
    """What made the `result`; or None, if it was built by hand or by an earlier release."""
    return getattr(result, "_origin", None)


def traced(function: Function) -> Function:
    """Make a function whose first argument is a model give its `Traceable` result an origin."""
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
