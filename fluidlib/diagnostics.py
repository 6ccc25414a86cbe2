"""Two reasons why an interval can be too narrow, met in the same way by every package.

Start-up: all replications begin in one state, so its effect does not average out. Each returns
every quantity that is reported as `BATCHES` consecutive means, and these show whether it settled.

Heavy tails: where a few huge draws carry the variance, most runs see too few of them.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn
from fluidlib.laws import Law, kernels

BATCHES = 8  # the equal parts of a replication, after any warm-up

_FALSE_ALARM = 1e-4  # of one call of `warn_if_not_converged` on settled runs


def batch_sizes(count: int) -> list[int]:
    """So many steps, in `BATCHES` parts that are as equal as can be."""
    return [(count + batch) // BATCHES for batch in range(BATCHES)]


def in_batches(values: ArrayLike) -> Floats:
    """The means of a series, batch by batch, so scaled that they average to its own mean."""
    parts = np.array_split(values, BATCHES)
    return np.array([part.sum(axis=0) for part in parts]) / (sum(map(len, parts)) / BATCHES)


def warn_if_not_converged(
    batches: Mapping[str, ArrayLike], remedy: str, slack: Mapping[str, ArrayLike] | None = None
) -> bool:
    """Warn if a quantity has not forgotten how the runs began. Returns whether it warned.

    `batches[name][r, b]` is its mean over batch b of replication r: a number, or a vector. It is
    unsettled if leaving out the first batch, or the first half, shifts its mean by more than chance
    and its `slack` explain; or if each batch mostly repeats the one before.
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
        if symptom := _symptom(values, allowance, _FALSE_ALARM / len(entries)):
            warn(f"start-up may bias the result: {label} {symptom}: {remedy}", IntervalWarning)
            return True
    return False


def _symptom(values: Floats, slack: float, false_alarm: float) -> str:
    """What shows that one quantity, a replication a row and a batch a column, is unsettled."""
    runs, batches = values.shape
    size = abs(values).max() or 1.0
    scaled, negligible = values / size, 1e-9 + 2 * slack / size
    own = scaled - scaled.mean(axis=0)  # how each run strays from the others
    freedom = (runs - 1) * (batches - 1)
    variance = np.square(own - own.mean(axis=1, keepdims=True)).sum() / freedom  # of one batch
    beyond_chance = -stdtrit(freedom, false_alarm / 4)

    for cut in (1, batches // 2):
        shifts = scaled[:, cut:].mean(axis=1) - scaled.mean(axis=1)
        # The runs' own spread misleads if events are rare, and the pooled one if batches are alike.
        spread = max(shifts.var(ddof=1), variance * (1 / (batches - cut) - 1 / batches))
        if abs(shifts.mean()) > beyond_chance * math.sqrt(spread / runs) + negligible:
            first, last = values[:, 0].mean(), values[:, -1].mean()
            return f"drifts from {first:.4g} to {last:.4g} within a replication"

    if own.std() > negligible:
        # By signs, so that one huge burst counts for little. Near ties have none.
        strays = own - np.median(own, axis=0)
        signs = np.sign(strays) * (abs(strays) > own.std() / 20)
        alike = (signs[:, 1:] * signs[:, :-1]).mean()
        if alike > max(0.4, beyond_chance / math.sqrt(runs * (batches - 1))):
            return "changes too slowly to forget its start within a replication"
    return ""


def warm_up(memory: float, length: float) -> float:
    """How much to run and discard, before a counted run of `length` in the same unit.

    `memory` is roughly how long the model takes to forget its state.
    """
    return min(20 * memory, length)


def warn_if_heavy_tailed(
    laws: Mapping[str, Law], draws: float, remedy: str, power: int = 1
) -> bool:
    """Warn if one of the named `laws` has too heavy a tail for so many `draws` of it in all.

    The estimate is taken to behave like a mean of the draws to this `power`: 1 for a throughput,
    2 for a wait. Returns whether it warned.
    """
    for name, law in laws.items():
        if not law.has_moment(2 * power):
            message = f"{name} has so heavy a tail that the estimates have infinite variance"
            warn(f"{message}: the intervals are too narrow at any length of run", IntervalWarning)
            return True
        if _rests_on_few(law, draws, power):
            message = f"{name} has so heavy a tail that a few of {draws:.2g} draws carry the error"
            warn(f"{message}: {remedy}", IntervalWarning)
            return True
    return False


def _rests_on_few(law: Law, draws: float, power: int) -> bool:
    """Whether the largest of so many `draws`, or values too rare to be drawn, would matter.

    The largest does if it typically makes 15% of the sum of squares, and the rarer ones do if
    their part of the mean exceeds its standard error.
    """
    if draws < 100:  # too few for any law, which is not the fault of its tail
        return False
    rarest = min(math.log(draws), 30)
    exposures = np.array([np.linspace(0, rarest, 200), np.linspace(rarest, rarest + 30, 200)])
    sizes = exposures.copy()
    kernels.apply(law.packed, kernels.AGE_AT, sizes.reshape(-1))  # SciPy's own can take minutes
    if not sizes[0, -1]:
        return True
    seen, unseen = (sizes / sizes[0, -1]) ** power  # in units of the largest draw
    squares = draws * np.trapezoid(seen**2 * np.exp(-exposures[0]), exposures[0])
    missed = draws * np.trapezoid(unseen * np.exp(-exposures[1]), exposures[1])
    return bool(1 / (1 + squares) > 0.15 or missed > math.sqrt(squares))
