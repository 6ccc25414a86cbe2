"""What fluidlib raises and warns, beyond the plain `ValueError` of a bad argument."""

import inspect
import warnings


class NoExactSolution(ValueError):
    """An exact solver does not cover the model, or cannot reach its accuracy on it."""

    def __str__(self) -> str:
        return f"{super().__str__()}; use `estimate` to simulate this model"


class FluidlibWarning(UserWarning):
    """The parent of every warning that fluidlib gives."""


class AssumptionWarning(FluidlibWarning):
    """An estimator was used outside its assumptions, and may be biased."""


class IntervalWarning(FluidlibWarning):
    """A 95% interval should not be trusted; the message says what would mend it."""


class DataWarning(FluidlibWarning):
    """A reader had to leave something out of a log, or to mend it."""


def warn(message: str, category: type[FluidlibWarning]) -> None:
    """Warn, pointing at the first caller outside fluidlib."""
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("fluidlib."):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
