"""Tests that all packages share, for two reasons why a confidence interval can be too narrow.

Start-up bias: all replications begin in the same state, so the effect of that state does not
average out. Each replication returns every reported quantity as `BATCHES` consecutive batch means,
which show whether the quantity has converged.

Heavy tails: if a few very large draws cause most of the variance, most runs see too few of them,
and so underestimate the variance.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn
from fluidlib.laws import Law, kernels

BATCHES = 8  # number of equal parts of a replication, after any warm-up

_FALSE_ALARM = 1e-4  # probability that `warn_if_not_converged` warns if the runs are stationary
_ROUNDING = 1e-9  # a relative change in a quantity that may be only rounding error

# Rules of thumb for start-up
_WARM_UP_MEMORIES = 20  # length of a warm-up, in relaxation times of the model
_MOST_CORRELATION = 0.4  # of successive batches' signs; with more, a batch is too short
_NEAR_TIE = 20  # a residual within 1/20 of a standard deviation has no clear sign

# Rules of thumb for heavy tails
_FEWEST_DRAWS = 100  # fewer are too few for any law, so the tail is not to blame
_LARGEST_FRACTION = 0.15  # of the sum of squares; if one draw gives more, the variance is unsure
_FAR_TAIL = 30  # a cumulative hazard, or a probability of 1e-13, beyond which no run draws


def batch_sizes(count: int) -> list[int]:
    """Split `count` steps into `BATCHES` nearly equal batches, and return their sizes."""
    return [(count + batch) // BATCHES for batch in range(BATCHES)]


def in_batches(values: ArrayLike) -> Floats:
    """Return the batch means of a series, scaled so that they average to the mean of the series."""
    parts = np.array_split(values, BATCHES)
    return np.array([part.sum(axis=0) for part in parts]) / (sum(map(len, parts)) / BATCHES)


def warn_if_not_converged(
    batches: Mapping[str, ArrayLike], remedy: str, slack: Mapping[str, ArrayLike] | None = None
) -> bool:
    """Warn if a quantity still depends on the initial state, and return whether it does.

    `batches[name][r, b]` is the quantity's mean over batch b of replication r: a number, or a
    vector. It has not converged if omitting the first batch, or the first half, shifts its mean by
    more than noise and its known allowance for bias, `slack[name]`, can explain. Nor has it
    converged if successive batches are strongly correlated. `remedy` is the advice that ends the
    message.
    """
    entries = {}
    for name, values in batches.items():
        values = np.asarray(values, float)
        allowed = np.broadcast_to((slack or {}).get(name, 0.0), values.shape[2:])
        for index in np.ndindex(allowed.shape):
            label = name + "".join(f"[{i}]" for i in index)
            entries[label] = values[:, :, *index], float(allowed[index])
    for label, (values, allowance) in entries.items():
        if len(values) < 2 or not np.isfinite(values).all():
            continue
        if symptom := _start_up_symptom(values, allowance, _FALSE_ALARM / len(entries)):
            warn(f"start-up may bias the result: {label} {symptom}: {remedy}", IntervalWarning)
            return True
    return False


def _start_up_symptom(values: Floats, slack: float, false_alarm: float) -> str:
    """Describe the evidence that `values[replication, batch]` has not converged, or return ""."""
    runs, batches = values.shape
    size = abs(values).max() or 1.0
    scaled = values / size
    negligible = _ROUNDING + 2 * slack / size
    residuals = scaled - scaled.mean(axis=0)  # how each run differs from the mean of all runs
    within_runs = residuals - residuals.mean(axis=1, keepdims=True)
    freedom = (runs - 1) * (batches - 1)
    variance = np.square(within_runs).sum() / freedom  # of one batch
    critical_t = -stdtrit(freedom, false_alarm / 4)  # for two tests, each two-sided

    for cut in (1, batches // 2):
        shifts = scaled[:, cut:].mean(axis=1) - scaled.mean(axis=1)
        # The variance among runs is too small if events are rare, and the pooled variance is too
        # small if batches are correlated.
        spread = max(shifts.var(ddof=1), variance * (1 / (batches - cut) - 1 / batches))
        if abs(shifts.mean()) > critical_t * math.sqrt(spread / runs) + negligible:
            first, last = values[:, 0].mean(), values[:, -1].mean()
            return f"drifts from {first:.4g} to {last:.4g} within a replication"

    if residuals.std() > negligible:
        # Correlate signs rather than values, so that one huge burst has little effect.
        centred = residuals - np.median(residuals, axis=0)
        signs = np.where(abs(centred) > residuals.std() / _NEAR_TIE, np.sign(centred), 0)
        correlation = (signs[:, 1:] * signs[:, :-1]).mean()
        if correlation > max(_MOST_CORRELATION, critical_t / math.sqrt(runs * (batches - 1))):
            return "changes too slowly to become independent of its initial value in a replication"
    return ""


def warm_up(memory: float, length: float) -> float:
    """Return the length of the warm-up to discard before a run of `length`, in the same unit.

    `memory` is the model's relaxation time: roughly how long the effect of its initial state lasts.
    """
    return min(_WARM_UP_MEMORIES * memory, length)


def warn_if_heavy_tailed(
    laws: Mapping[str, Law], draws: float, remedy: str, power: int = 1
) -> bool:
    """Warn if one of the named `laws` has too heavy a tail, and return whether one has.

    `draws` is the number of draws in all replications together. The estimate is assumed to behave
    like a mean of the draws raised to `power`: 1 for a throughput, and 2 for a waiting time.
    """
    for name, law in laws.items():
        if not law.has_moment(2 * power):
            message = f"{name} has so heavy a tail that the estimates have infinite variance"
            warn(
                f"{message}: the confidence intervals are too narrow, however long the run is",
                IntervalWarning,
            )
            return True
        if _dominated_by_few_draws(law, draws, power):
            message = f"{name} has so heavy a tail that a few of the {draws:.2g} draws dominate"
            warn(f"{message} the error of the estimate: {remedy}", IntervalWarning)
            return True
    return False


def _dominated_by_few_draws(law: Law, draws: float, power: int) -> bool:
    """Whether the largest draw, or values too rare to be drawn, would dominate the error.

    The largest draw does so if it typically gives 15% of the sum of squares. The rarer values do so
    if their contribution to the mean exceeds its standard error.
    """
    if draws < _FEWEST_DRAWS:
        return False
    # Two grids of cumulative hazards: up to the typical largest draw, and beyond it
    rarest = min(math.log(draws), _FAR_TAIL)
    exposures = np.array(
        [np.linspace(0, rarest, 200), np.linspace(rarest, rarest + _FAR_TAIL, 200)]
    )
    sizes = exposures.copy()
    kernels.apply(law.packed, kernels.AGE_AT, sizes.reshape(-1))  # SciPy itself can take minutes
    largest = sizes[0, -1]
    if largest == 0:
        return True
    seen, unseen = (sizes / largest) ** power
    squares = draws * np.trapezoid(seen**2 * np.exp(-exposures[0]), exposures[0])
    missed = draws * np.trapezoid(unseen * np.exp(-exposures[1]), exposures[1])
    return bool(1 / (1 + squares) > _LARGEST_FRACTION or missed > math.sqrt(squares))
