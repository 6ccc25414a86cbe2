"""The exceptions and warnings of fluidlib.

An invalid argument raises a plain `ValueError`, whose message names the argument.
"""

import inspect
import warnings


class NoExactSolution(ValueError):
    """Raised if an exact solver does not cover a model, or cannot reach its accuracy for it.

    This is a `ValueError`. The message gives the reason. Use the package's ``estimate`` to simulate
    the model instead.
    """

    def __str__(self) -> str:
        return f"{super().__str__()}; use `estimate` to simulate this model"


class FluidlibWarning(UserWarning):
    """Base class of all of fluidlib's warnings.

    This is a `UserWarning`. Use it to filter all of them together.

    Examples
    --------
    Turn every warning of fluidlib into an exception, inside one block.

    >>> import warnings
    >>> from fluidlib.errors import FluidlibWarning
    >>> from fluidlib.estimates import Estimate
    >>> with warnings.catch_warnings(action="error", category=FluidlibWarning):
    ...     Estimate.of([1.0]).half_width
    Traceback (most recent call last):
        ...
    fluidlib.errors.IntervalWarning: one replication gives no confidence interval: use two or more
    """


class AssumptionWarning(FluidlibWarning):
    """Warns that the assumptions of an estimator do not hold, so that it may be biased.

    It is also given if the quantity asked for does not exist, such as a derivative at a kink. This
    is a `FluidlibWarning`.
    """


class IntervalWarning(FluidlibWarning):
    """Warns that a 95% confidence interval, or an optimum found by simulation, is not reliable.

    Typical causes are start-up bias, a heavy tail, or too few observed events. The message says
    what would help. The tests are rules of thumb, so the absence of a warning is no proof. This is
    a `FluidlibWarning`.
    """


class DataWarning(FluidlibWarning):
    """Warns that a reader omitted or corrected some data, or that the data do not suit the model.

    This is a `FluidlibWarning`.
    """


def warn(message: str, category: type[FluidlibWarning]) -> None:
    """Give a warning that points at the first caller outside fluidlib.

    :meta private:
    """
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("fluidlib."):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
