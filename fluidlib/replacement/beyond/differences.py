"""Several policies on common random numbers, and finite differences between them."""

import math

import numpy as np

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES, batch_sizes
from fluidlib.differences import Plan, plan, warn_of_staircase
from fluidlib.jit import kernel
from fluidlib.laws import ties
from fluidlib.laws.kernels import age_at
from fluidlib.replacement.model import Policy, Rule
from fluidlib.replacement.paper import dynamics
from fluidlib.replacement.paper.dynamics import LIVES, UNDRAWN, Parts
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Stream, Streams, exponential

_RELATIVE_STEP = 0.03  # of the distance over which a derivative changes, as `plan` advises
_UNDER_HALF = 0.499  # for rounding to the nearest multiple; a tie goes down in any unit of time


def plans(policy: Policy, step: float | None) -> tuple[Plan | None, Plan | None]:
    """Plan the finite differences with respect to the cap and to the threshold.

    A plan is None if the policy has no cap, or never reaches its threshold.
    """
    if policy.age_cap is None and not policy.threshold_is_reached:
        return None, None
    step = step or _natural_step(policy)
    kinks = policy.kinks
    cap_plan = threshold_plan = None
    if policy.age_cap is not None:
        low = policy.threshold if policy.threshold_is_reached else 0.0
        cap_plan = plan(policy.age_cap, step, low=low, kinks=kinks.caps)
    if policy.threshold_is_reached:
        threshold_plan = plan(policy.threshold, step, high=policy.cap, kinks=kinks.thresholds)
    return cap_plan, threshold_plan


def _natural_step(policy: Policy) -> float:
    """Return the default step: 3% of the distance over which the derivatives change.

    For a discrete lifetime, the step is at least the spacing of the values.
    """
    law = policy.lifetime
    low, first, early, late = law.quantile([0, 1 / (policy.components + 1), 0.1, 0.9])
    # With many components the first failure is early, and its time sets the scale of a threshold.
    nearby = abs(policy.threshold - low) + first - low if policy.threshold_is_reached else 0.0
    step = _RELATIVE_STEP * min(late - early or law.mean, nearby or math.inf, policy.cap)
    if len(law.atoms) < 2:
        return step
    grid = ties.grid(law.atoms)
    spacing = max(grid, float(np.median(np.diff(law.atoms))))
    if spacing > step:
        warn_of_staircase("the lifetimes", "the cost", "across its steps")
    step = max(step, spacing)
    return grid * math.floor(step / grid + _UNDER_HALF) if grid else step


def compare(
    variants: list[Policy], epochs: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats]:
    """Run one replication of each of the `variants`, which differ only in threshold and cap.

    Return the `means` of an epoch's `Counts`, by batch and variant.
    """
    law = variants[0].lifetime
    rows = np.array([(variant.threshold, variant.cap) for variant in variants])
    parts = dynamics.new_parts(len(variants), variants[0].components)
    sizes = [max(variant.warm_up(epochs) for variant in variants), *batch_sizes(epochs)]
    totals = np.zeros((len(sizes), len(variants), 3))
    for size, batch in zip(sizes, totals, strict=True):
        _run(law.invertible, rows, size, parts, batch, streams[LIVES], monitor)
    return {"means": totals[1:] * BATCHES / epochs}


@kernel
def _run(
    law: Floats,
    variants: Floats,  # a row (threshold, cap) for each
    epochs: int,
    parts: Parts,  # with a row for each variant
    totals: Floats,
    stream: Stream,
    monitor: Monitor,
) -> None:
    epoch = 0
    while running(monitor, epoch, epochs):
        _draw_shared_lives(law, parts.lives, stream)
        for k in range(len(variants)):
            rule = Rule(law, law, variants[k, 0], variants[k, 1])
            own = Parts(parts.ages[k], parts.lives[k])
            for column, count in enumerate(dynamics.advance(rule, own)):
                totals[k, column] += count
        epoch += 1


@kernel
def _draw_shared_lives(law: Floats, lives: Floats, stream: Stream) -> None:
    """Do `dynamics.draw_lives` for each row, but compute each quantile once for all rows."""
    for j in range(lives.shape[1]):
        exposure = exponential(stream)
        least = 0.0  # `UNDRAWN` is negative, and a minimum finds it faster than comparisons do
        for k in range(len(lives)):
            least = min(least, lives[k, j])
        if least == UNDRAWN:
            life = age_at(law, exposure)
            for k in range(len(lives)):
                lives[k, j] = life if lives[k, j] == UNDRAWN else lives[k, j]
