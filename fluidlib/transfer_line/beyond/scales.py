"""Rough scales of a line, from which default steps and run lengths are chosen.

These are approximations. `start_up` tests the replications themselves for whether they sufficed.
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.laws import Law, ties
from fluidlib.transfer_line.model import Line, mean_repairs, outputs_per_life

# The fraction of a replication that is discarded. It does not depend on the capacities, so that two
# designs with the same seed count the same failures.
WARM_UP = 0.1
RELATIVE_STEP = 0.05  # of a finite difference: the paper's step, where all mean times are 1

# In failures of all machines. No window is much longer than a run of the default length.
_SHORTEST_SPAN = 30_000
_LONGEST_SPAN = 190_000
_LONGEST_MARGIN = 30_000

# The rest are rules of thumb.
_MARGIN = 10  # relaxation times, in which a window forgets that it began empty
_SHORTEST_MARGIN = 3  # relaxation times; with fewer, the start of a window can bias the result
_SPAN = 10  # margins, so that the margins are a small part of the work
_LEAST_VARIATION = 0.1  # a floor on a squared coefficient of variation: crossing times stay finite
_MOST_VARIATION = 10.0  # a cap on it, since a heavy tail says little about typical times
_LONGEST_BURST = 100  # repairs
_MIXED = 5  # time constants, or whole cycles of drift, after which two machines have separated


class Windows(NamedTuple):
    """A `number` of spans of output, from the position `first`, with a `margin` on both sides."""

    first: float
    span: float
    number: int
    margin: float


def batch_ends(horizon: float) -> Floats:
    """Return the times at which the warm-up and each batch of a replication end."""
    return np.linspace(WARM_UP * horizon, horizon, BATCHES + 1)


def windows(line: Line, horizon: float) -> Windows:
    """Divide a run into windows for `longest_path`. The margins are the windows' warm-ups."""
    output = horizon * line.ceiling
    per_failure = line.ceiling / line.failure_rate
    first = min(WARM_UP * output, _LONGEST_MARGIN * per_failure)
    margin = min(_MARGIN * relaxation_time(line) * line.ceiling, first)
    span = np.clip(_SPAN * margin, _SHORTEST_SPAN * per_failure, _LONGEST_SPAN * per_failure)
    number = math.ceil((output - first) / span)
    return Windows(first, (output - first) / number, number, margin)


def outlasts_a_window(line: Line) -> bool:
    """Whether the line may need a longer warm-up than the longest margin of a window."""
    return _SHORTEST_MARGIN * relaxation_time(line) * line.failure_rate > _LONGEST_MARGIN


def natural_sizes(line: Line) -> Floats:
    """Return a typical capacity for each buffer: what flows in during a typical stoppage.

    A stoppage lasts for the mean repair time of the two adjacent machines, or for their mean up
    time if that is shorter.
    """
    times = np.array([[machine.up.mean, machine.repair.mean] for machine in line.machines])
    pair_means = (times[:-1] + times[1:]) / 2
    return line.speeds.min() * pair_means.min(axis=1)


def repairs_in_a_burst(line: Line) -> Floats:
    """Return, for each machine, about how many of its repairs delay the line together.

    Next to a large buffer, repairs delay the line only when a series of them has exhausted the
    buffer, and then they all do. A buffer that absorbs more than `_LONGEST_BURST` repairs is either
    never exhausted, or its level converges slowly.
    """
    buffers = np.where(line.unlimited, 0.0, line.buffers)
    beside = np.maximum(np.append(0, buffers), np.append(buffers, 0))
    lost = line.speeds * mean_repairs(line)  # output lost in one repair
    return np.minimum(1 + 2 * beside / lost, _LONGEST_BURST) * line.failing


def curvature_scales(line: Line) -> Floats:
    """Return, for each buffer, the change in capacity over which the gradient changes.

    This is the buffer's natural size, with two exceptions. If the speeds are close, the faster
    machine gains little between two failures. If the repair times are very different, little is
    lost in the shorter one. The throughput curves sharply while the capacity is no larger than
    either of those amounts.
    """
    speeds = line.speeds
    sizes = natural_sizes(line)
    repairs = mean_repairs(line)
    for k, capacity in enumerate(line.buffers):
        life = min(machine.up.mean for machine in line.machines[k : k + 2])
        repair = repairs[k : k + 2].min()
        sizes[k] = min(sizes[k], 2 * (capacity + speeds.min() * repair))
        for gap in (speeds[k] - speeds[k + 1], speeds[: k + 1].min() - speeds[k + 1 :].min()):
            if abs(gap) > ties.tolerance(speeds[k]):
                sizes[k] = min(sizes[k], 2 * (capacity + abs(gap) * life))
    return sizes


def relaxation_time(line: Line) -> float:
    """Return roughly how long the line takes to forget its state.

    This is the longest mean up time, or the time for the levels to diffuse across the buffers.
    Along a line, the crossing times add up, and their sum grows by the square root of the number of
    buffers, as in other congested flows.
    """
    crossings = crossing_times(line)
    lives = outputs_per_life(line)[line.failing]
    diffusion = math.sqrt(len(crossings)) * crossings.sum() / 2
    return float(max(diffusion, lives.max() / line.ceiling))


def crossing_times(line: Line) -> Floats:
    """Return the time that each level needs to diffuse across its buffer: about c^2 / variance."""
    variances = np.zeros(len(line.machines))  # of each one's output in isolation, per unit of time
    for i, machine in enumerate(line.machines):
        spread = max(_squared_cv(machine.up) + _squared_cv(machine.repair), _LEAST_VARIATION)
        lost = machine.speed * machine.repair.mean * machine.efficiency  # at each failure
        variances[i] = spread * lost**2 / (machine.up.mean + machine.repair.mean)
    # Two reliable machines still pass on the stoppages of the other machines.
    beside = np.maximum(variances[:-1] + variances[1:], variances.mean())
    with np.errstate(over="ignore"):
        return np.square(line.buffers) / beside


def phase_coherence(line: Line, horizon: float) -> Floats:
    """Return, for each machine, how closely all replications share one schedule of failures.

    The result is between 0 and 1. Every replication starts with new machines. After n cycles of
    failure and repair, with the squared coefficient of variation c^2, the coherence that remains is
    exp(-2 pi^2 n c^2), which is the first harmonic of the renewal density. No warm-up removes it
    for a machine that is overhauled on a fixed schedule.
    """
    found = np.zeros(len(line.machines))
    for j in np.flatnonzero(line.failing).tolist():
        up, repair = line.machines[j].up, line.machines[j].repair
        cycle = up.mean + repair.mean
        spread = (_squared_cv(up) * up.mean**2 + _squared_cv(repair) * repair.mean**2) / cycle**2
        found[j] = math.exp(-_phase_decay(spread, WARM_UP * horizon / cycle))
    return found


def failing_together(line: Line, horizon: float) -> tuple[int, int] | None:
    """Return two machines, if any, that fail at the same output because both started new.

    Their lives are nearly constant, and one is nearly a multiple of the other. They drift apart as
    their lives vary, or as the difference accumulates. Machines that never drift apart are not
    returned, because failing together is then their long-run behaviour.
    """
    lives = outputs_per_life(line)
    spreads = np.array([_squared_cv(machine.up) for machine in line.machines])
    rounds = horizon * line.ceiling / lives
    mixing = _phase_decay(spreads, WARM_UP * rounds)
    regular = np.flatnonzero(line.failing & (mixing < _MIXED)).tolist()
    for i, j in combinations(regular, 2):
        ratio = max(lives[i], lives[j]) / min(lives[i], lives[j])
        turns = abs(ratio - round(ratio)) * min(rounds[i], rounds[j])  # cycles of drift
        decay = mixing[i] + mixing[j]
        never_part = decay == 0 and not ties.below(*sorted([ratio, round(ratio)]))
        if decay < _MIXED and turns < _MIXED and not never_part:
            return i, j
    return None


def _phase_decay(squared_cv: float | Floats, cycles: float | Floats) -> Any:
    """Return the exponent 2 pi^2 n c^2 of `phase_coherence`, for at least one cycle."""
    return 2 * math.pi**2 * squared_cv * np.maximum(cycles, 1)


def _squared_cv(law: Law) -> float:
    """Return the squared coefficient of variation, limited to `_MOST_VARIATION`."""
    return (
        min(law.variance / law.mean**2, _MOST_VARIATION) if law.has_moment(2) else _MOST_VARIATION
    )
