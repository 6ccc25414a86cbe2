"""Finite differences that estimate their own bias.

`plan` chooses the parameter values at which to run a model on common random numbers, without
crossing a known kink. `Plan.slope` takes a difference at one step and at twice that step. The gap
between the two estimates the bias, which Richardson extrapolation removes. That is exact only for
a smooth function. So the confidence interval is widened by the size of the correction, and by any
gap between the derivatives from the left and from the right. If these are large, a warning is
given.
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

_REACH = 0.98  # a run may go this fraction of the way to a kink, where the curve may also jump
_ROUNDING = 1e-11  # a generous bound on the relative rounding error of a simulated value
_FLAT = 1e-3  # a slope below this fraction of that bound comes from the last digits alone
_TOLERATED = 0.05  # a possible bias above this fraction of the slope gets a warning

# Numbers of standard errors by which two slopes must differ
_ERRORS_TO_WIDEN = 2  # to widen the confidence interval
_ERRORS_TO_WARN = 4.5  # to warn of the step: enough that noise alone very seldom does so
_ERRORS_FOR_KINK = 3  # to warn of a known kink


@dataclass(frozen=True)
class Plan:
    """The parameter values at which to run a model, to find its derivative at `point`.

    Attributes
    ----------
    point : float
        The value of the parameter at which the derivative is wanted.
    step : float
        The smaller of the two steps. It is negative if the runs lie to the left of `point`.
    central : bool
        Whether the runs lie on both sides of `point`.
    left : Plan or None
        At a kink, the plan for the derivative from the left.
    grain : float
        Distance between small kinks that the runs step over. The derivative is then a step
        function, and the runs measure only its trend.
    """

    point: float
    step: float
    central: bool
    left: "Plan | None" = None
    grain: float = 0.0

    @property
    def offsets(self) -> Floats:
        """The amount to add to `point` in each run. The first is 0, for the unchanged model."""
        own = self.step * np.array([0, 1, -1, 2, -2] if self.central else [0, 1, 2, 4])
        return own if self.left is None else np.append(own, self.left.offsets[1:])

    @property
    def points(self) -> Floats:
        """The parameter's value in each run."""
        return self.point + self.offsets

    @property
    def weights(self) -> Floats:
        """Weights for which `weights @ values` is the derivative, with none of the checks."""
        fine = self._three_point_weights(1, self.central)
        coarse = self._three_point_weights(2, self.central)
        return (4 * fine - coarse) / 3

    def slope(self, values: ArrayLike, what: str) -> Estimate[Any]:
        """Estimate the derivative; at a kink, from the right. Warnings refer to it as `what`.

        `values[r, k]` is the result of replication r at `offsets[k]`: a number, or a vector.
        """
        runs = np.moveaxis(np.asarray(values, float), 1, -1)
        rounding = _ROUNDING * np.abs(runs).max(axis=(0, -1)) / abs(self.step)
        slopes = runs @ self.weights
        flat = np.abs(slopes).max(axis=0) < _FLAT * rounding
        slope = Estimate.of(np.where(flat, 0.0, slopes))
        # The first gap is Richardson's correction.
        gaps = [self.weights - self._three_point_weights(1, self.central)]
        if self.central:  # an unknown kink among the runs biases the slope by about this much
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
                f"{what} depends on the step, {abs(self.step):.3g}: the function has a large "
                "curvature here, or a kink with two slopes. The confidence interval was widened: "
                "try a smaller `step`",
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
        """Return the weights of a plain difference at a `multiple` of the step, for all runs."""
        offsets, weights = stencil(math.inf if central else -math.inf, multiple * self.step)
        return (self.offsets[:, None] == offsets) @ weights


def plan(
    point: float, step: float, *, low: float = 0.0, high: float = math.inf, kinks: ArrayLike = ()
) -> Plan:
    """Plan the runs for a derivative at `point`, between `low` and `high` and across no kink.

    `step` should be a few percent of the distance over which the derivative changes. It is reduced
    if there is too little room. A central plan has five runs, a one-sided plan has four, and a plan
    at one of the `kinks` has seven.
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
        raise ValueError(f"the parameter cannot move from {point:g} for a finite difference")
    if at_point.any() and below > 0 and above > 0:
        return Plan(point, to_right.step, central=False, left=to_left)
    # A one-sided difference is so noisy that a central one is better even at a quarter of the step.
    central_step = min(step, below / 2, above / 2)
    if central_step >= abs(one_sided.step) / 4:
        return Plan(point, central_step, central=True)
    return one_sided


def warn_of_kink(what: str, left: object, right: object) -> None:
    """Warn that a derivative does not exist, and that the one from the right is reported."""
    message = f"{what} has two slopes at this kink: {left} from the left, {right} from the right"
    warn(f"{message}. The derivative from the right is reported", AssumptionWarning)


def warn_of_staircase(cause: str, what: str, where: str) -> None:
    """Warn that a quantity is a step function, so that no derivative predicts a finite change."""
    warn(
        f"{cause} take only a few distinct values, so {what} is a step function (a staircase), and "
        f"the gradient is a slope {where}: compare the designs directly, or fit a continuous law",
        AssumptionWarning,
    )


def _excess_over_noise(gaps: Floats, errors: float, rounding: Floats) -> Floats:
    """Return the absolute mean of `gaps`, reduced by `errors` standard errors and `rounding`."""
    noise = gaps.std(axis=0) / math.sqrt(max(len(gaps) - 1, 1))
    return np.sqrt(np.maximum(gaps.mean(axis=0) ** 2 - (errors * noise + rounding) ** 2, 0))
