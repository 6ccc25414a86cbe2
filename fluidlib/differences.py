"""Finite differences that measure their own bias.

`plan` says where to run a model on common random numbers, and keeps to one side of the kinks
that it is told of. `Plan.slope` takes a difference at a step and at twice that step. The gap
between the two measures the bias, which is removed by Richardson's extrapolation. Since that is
exact only for a smooth curve, the interval is widened by the size of the correction, and by any
gap between the slopes to the left and to the right. If these are large, it warns.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import AssumptionWarning, IntervalWarning, warn
from fluidlib.estimates import Estimate, stencil
from fluidlib.laws import ties

_REACH = (
    0.98  # fraction of the distance to a kink that a run may go, since the curve may jump there
)
_ROUNDING = 1e-11  # a generous bound on the relative rounding error of a simulated value
_FLAT = 1e-3  # a slope below this fraction of that bound comes from the last digits alone
_TOLERATED = 0.05  # a possible bias above this fraction of the slope gets a warning

# Numbers of standard errors by which two slopes must differ
_ERRORS_TO_WIDEN = 2  # to widen the confidence interval
_ERRORS_TO_WARN = 4.5  # to warn of the step: enough that noise alone very seldom does so
_ERRORS_FOR_KINK = 3  # to warn of a known kink


@dataclass(frozen=True)
class Plan:
    """Where to run a model to find its slope at `point`.

    Attributes
    ----------
    step
        The smaller of the two steps; it is negative if the runs lie to the left.
    central
        Whether they lie on both sides.
    left
        At a kink, the plan for the slope on its other side.
    grain
        The distance between slight kinks that the runs step over. The slope is then a staircase,
        of which they see only the trend.
    """

    point: float
    step: float
    central: bool
    left: "Plan | None" = None
    grain: float = 0.0

    @property
    def offsets(self) -> Floats:
        """What to add to `point` for each run. The first is 0: the model itself."""
        own = self.step * np.array([0, 1, -1, 2, -2] if self.central else [0, 1, 2, 4])
        return own if self.left is None else np.append(own, self.left.offsets[1:])

    @property
    def points(self) -> Floats:
        """The parameter's value in each run."""
        return self.point + self.offsets

    @property
    def weights(self) -> Floats:
        """`weights @ values` is the slope alone, with no checks: for the steps of an optimizer."""
        fine = self._three_point_weights(1, self.central)
        coarse = self._three_point_weights(2, self.central)
        return (4 * fine - coarse) / 3

    def slope(self, values: ArrayLike, what: str) -> Estimate[Any]:
        """The derivative, which warnings call `what`. At a kink it is the one to the right.

        `values[r, k]` is what replication r gave at `offsets[k]`: a number, or a vector.
        """
        runs = np.moveaxis(np.asarray(values, float), 1, -1)
        rounding = _ROUNDING * np.abs(runs).max(axis=(0, -1)) / abs(self.step)
        slopes = runs @ self.weights
        flat = np.abs(slopes).max(axis=0) < _FLAT * rounding
        slope = Estimate.of(np.where(flat, 0.0, slopes))
        gaps = [self.weights - self._three_point_weights(1, self.central)]  # the correction
        if self.central:  # a kink within reach biases the slope by about this much
            forward = self._three_point_weights(1, central=False)
            backward = self._three_point_weights(-1, central=False)
            gaps.append((forward - backward) / 4)
        bias = sum(_excess_over_noise(runs @ gap, _ERRORS_TO_WIDEN, rounding) for gap in gaps)
        significant = (
            sum(_excess_over_noise(runs @ gap, _ERRORS_TO_WARN, rounding) for gap in gaps) > 0
        )
        large = bias > np.maximum(_TOLERATED * abs(slope.mean), 2 * slope.std_error)
        if np.any(significant & large):
            warn(
                f"{what} depends on the step, {abs(self.step):.3g}: the curve bends sharply here, "
                "or has a kink with two slopes. The interval is widened; try a smaller `step`",
                IntervalWarning,
            )
        if self.grain:
            curvature = 2 * np.polyfit(self.offsets, runs.mean(axis=0).T, 2)[0]
            bias = bias + abs(curvature) * self.grain / 2
        slope = slope.widened(bias)
        if self.left is not None:
            to_the_left = np.asarray(values)[:, self.offsets <= 0]
            left = self.left.slope(to_the_left, what)
            gap = slope - left
            if np.any(abs(gap.mean) > _ERRORS_FOR_KINK * gap.std_error + rounding):
                warn_of_kink(what, left, slope)
        return slope

    def _three_point_weights(self, multiple: int, central: bool) -> Floats:
        """The plain three-point difference at a `multiple` of the step, over all the `offsets`."""
        offsets, weights = stencil(math.inf if central else -math.inf, multiple * self.step)
        return (self.offsets[:, None] == offsets) @ weights


def plan(
    point: float, step: float, *, low: float = 0.0, high: float = math.inf, kinks: ArrayLike = ()
) -> Plan:
    """The runs for a slope at `point`, all between `low` and `high`, and across none of `kinks`.

    `step` should be a few percent of the distance over which the slope changes; it shrinks if
    there is too little room. A plan has five runs, four on one side only, or seven at a kink.
    """
    step = checks.positive("step", step)
    distances = np.asarray(kinks, float).ravel() - point
    at_point = abs(distances) <= ties.tolerance(point, step)
    below = _REACH * np.min(-distances[~at_point & (distances < 0)], initial=point - low)
    above = _REACH * np.min(distances[~at_point & (distances > 0)], initial=high - point)
    # A one-sided plan goes four steps from the point, and a central plan two.
    to_left = Plan(point, -min(step, below / 4), central=False)
    to_right = Plan(point, min(step, above / 4), central=False)
    one_sided = to_right if to_right.step >= -to_left.step else to_left
    if not one_sided.step:
        raise ValueError(f"there is no room for a difference at {point:g}")
    if at_point.any() and below > 0 and above > 0:
        return Plan(point, to_right.step, central=False, left=to_left)
    # A one-sided difference is so much noisier that a central one wins at a quarter of its step.
    central_step = min(step, below / 2, above / 2)
    if central_step >= abs(one_sided.step) / 4:
        return Plan(point, central_step, central=True)
    return one_sided


def warn_of_kink(what: str, left: object, right: object) -> None:
    """Say that a derivative does not exist, and that the slope to the right stands in for it."""
    message = f"{what} has two slopes at this kink: {left} to the left and {right} to the right"
    warn(f"{message}. The one to the right is reported", AssumptionWarning)


def warn_of_staircase(cause: str, what: str, where: str) -> None:
    """Say that a quantity jumps, so that no slope tells what a whole step is worth."""
    warn(
        f"{cause} take few values, so {what} is a staircase, and the gradient is a slope {where}: "
        "compare the designs themselves, or fit a law with a density",
        AssumptionWarning,
    )


def _excess_over_noise(gaps: Floats, errors: float, rounding: Floats) -> Floats:
    """The size of the mean of `gaps`, less so many standard `errors` and the `rounding`."""
    noise = gaps.std(axis=0) / math.sqrt(max(len(gaps) - 1, 1))
    return np.sqrt(np.maximum(gaps.mean(axis=0) ** 2 - (errors * noise + rounding) ** 2, 0))
