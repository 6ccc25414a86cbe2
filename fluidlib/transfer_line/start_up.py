"""Tests for start-up bias in the replications of a line. They are the same for every estimator."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fluidlib import diagnostics
from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn
from fluidlib.estimates import Estimate, warn_if_few
from fluidlib.replication import Runs
from fluidlib.transfer_line.beyond import scales
from fluidlib.transfer_line.model import Line, mean_repairs, outputs_per_life

SHARES = ("down", "blocked", "starved")

_LONGER = "lengthen the horizon"
_AGAINST_START_UP = f"to reduce start-up bias, {_LONGER}"
_NEARLY_FULL = 0.8  # of the capacity; a level that always ends above this is taken to stay there
_FEWEST_CROSSINGS = 10  # crossing times in a replication; below it, gradients' coverage is < 93%
_WANDERING = 0.15  # of the capacity: the standard deviation of the batches' levels at that length
# Growth from the first batch to the last: about 6 times for a level that is proportional to time,
# and 2.5 times for a random walk.
_LINEAR_GROWTH = 4
_FEWEST_FAILURES = 10  # of a machine in a replication, to forget that it began new: a rule of thumb
_NEGLIGIBLE_LOSS = 1e-9  # of throughput: a machine that loses less need not be seen to fail
_ROUNDING = 1e-11  # of a run's output: a bound on the rounding error in a level


def piling_up(levels: Floats) -> NDArray[np.bool_]:
    """Return which levels grow in every replication, and faster than a random walk would."""
    early, late = levels[:, 0], levels[:, -1]
    always_higher = late.min(axis=0) > early.max(axis=0)
    return always_higher & (late.sum(axis=0) > _LINEAR_GROWTH * early.sum(axis=0))


def warn_if_unreliable(
    line: Line,
    horizon: float,
    runs: Runs,
    phase: dict[str, Any],
    endless: NDArray[np.bool_] | None = None,
) -> None:
    """Warn if a law's tail is too heavy, or the replications are too short to forget their start.

    `phase` is the result of `phase_bias`. The levels of the `endless` buffers need not converge. By
    default, those are the buffers that keep growing or end nearly full, because such a buffer never
    starves the machines after it.
    """
    replications = len(runs["events"])
    error = Estimate.of(runs["throughput"].mean(axis=1)).std_error
    ceiling = line.ceiling
    for number, machine in enumerate(line.machines, start=1):
        failures = (1 - scales.WARM_UP) * horizon * ceiling / machine.output_per_life
        laws = {
            f"the up time of machine {number}": machine.up,
            f"the repair time of machine {number}": machine.repair,
        }
        if diagnostics.warn_if_heavy_tailed(laws, replications * failures, _LONGER):
            return
        loss = ceiling * (1 - machine.efficiency)
        if failures < _FEWEST_FAILURES and loss > max(error / 2, _NEGLIGIBLE_LOSS):
            what = f"failures of machine {number} in a replication"
            return warn_if_few(failures, _FEWEST_FAILURES, what, _AGAINST_START_UP)

    names = ("throughput", "gradient", "repair_gradient", *SHARES)
    if endless is None:
        held_full = runs["levels"][:, -1].min(axis=0) > _NEARLY_FULL * np.array(line.buffers)
        endless = piling_up(runs["levels"]) | held_full
    batches = {"levels": runs["levels"] * ~endless} | {n: runs[n] for n in names if n in runs}
    # Batches also differ in where they cut the schedule of a machine that fails regularly.
    pieces = np.max(runs.get("windows", 1))  # of which a batch is made
    slack = {name: 2 * pieces * phase[name] for name in batches}
    slack["levels"] += _ROUNDING * horizon * ceiling
    remedy = _LONGER
    if "windows" in runs:  # levels are sampled at equal steps, which can match such a schedule
        slack["levels"] += scales.phase_coherence(line, horizon).max() * runs["levels"].max(
            axis=(0, 1)
        )
    by_path = "windows" in runs and "throughputs" not in runs
    if by_path and scales.outlasts_a_window(line):  # a longer horizon alone would not help
        remedy = f"use method='difference', and {_LONGER}"
    if line.unlimited.any():
        remedy += (
            ". However, the level of an unlimited buffer between equally productive machines "
            "never converges"
        )
    if not diagnostics.warn_if_not_converged(batches, remedy, slack):
        _warn_if_too_slow(line, horizon, batches["levels"])


def _warn_if_too_slow(line: Line, horizon: float, levels: Floats) -> None:
    """Warn of two effects that are so slow that they can bias a result with no visible drift.

    They are machines that keep failing together, and a level that rarely crosses its buffer.
    """
    if pair := scales.failing_together(line, horizon):
        message = (
            f"machines {pair[0] + 1} and {pair[1] + 1} both started new, and still fail together"
        )
        return warn(f"start-up may bias the result: {message}: {_LONGER}", IntervalWarning)
    wandering = levels.std(axis=(0, 1)) > _WANDERING * np.array(line.buffers)
    crossing_times = np.where(wandering, scales.crossing_times(line), 0.0)
    if crossing_times.any():
        what = f"crossing times of buffers[{crossing_times.argmax()}] in a replication"
        warn_if_few(horizon / crossing_times.max(), _FEWEST_CROSSINGS, what, _AGAINST_START_UP)


def phase_bias(line: Line, horizon: float, runs: Runs) -> dict[str, Any]:
    """Return, for each quantity, an allowance for machines that fail on a fixed schedule.

    Such a machine fails at the same times in every replication. The observed period then contains
    up to one of its repairs too many or too few, and more replications do not average that out.
    Each allowance is half the largest possible bias.
    """
    # The allowance for each machine, in repairs per unit of time
    repairs = scales.phase_coherence(line, horizon) / (2 * (1 - scales.WARM_UP) * horizon)
    down = (repairs * mean_repairs(line)).sum()
    # The effect of such a machine on the rest of the line lasts for at most one of its cycles.
    cycles = repairs * outputs_per_life(line) / line.ceiling
    bias = dict.fromkeys(SHARES, down)
    bias["throughput"] = line.ceiling * down
    bias["levels"] = cycles.sum() * runs["levels"].mean(axis=(0, 1))
    if "gradient" in runs:
        bias["gradient"] = repairs.sum() + 2 * down * abs(runs["gradient"].mean(axis=(0, 1)))
        relative = 2 * down * abs(runs["repair_gradient"].mean(axis=(0, 1)))
        bias["repair_gradient"] = line.ceiling * repairs + relative
    return bias
