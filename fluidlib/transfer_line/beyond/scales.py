"""A line's own scales, which set steps and lengths. Only the runs say whether those sufficed."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.laws import Law, ties
from fluidlib.transfer_line.model import Line, mean_repairs, outputs_per_life

# The share of a run that is discarded. It does not depend on the buffers, so two designs on one
# seed count the same failures.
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
_MIXED = 5  # time constants, or turns, after which two machines have forgotten their common start


class Windows(NamedTuple):
    """A `number` of spans of output from the position `first` on, each with a `margin` around."""

    first: float
    span: float
    number: int
    margin: float


def batch_ends(horizon: float) -> Floats:
    """The times at which the warm-up and each batch of a run end."""
    return np.linspace(WARM_UP * horizon, horizon, BATCHES + 1)


def windows(line: Line, horizon: float) -> Windows:
    """How `longest_path` cuts a run. In its margins, a window forgets that it began empty."""
    output = horizon * line.ceiling
    per_failure = line.ceiling / line.failure_rate
    first = min(WARM_UP * output, _LONGEST_MARGIN * per_failure)
    margin = min(_MARGIN * relaxation_time(line) * line.ceiling, first)
    span = np.clip(_SPAN * margin, _SHORTEST_SPAN * per_failure, _LONGEST_SPAN * per_failure)
    number = math.ceil((output - first) / span)
    return Windows(first, (output - first) / number, number, margin)


def outlasts_a_window(line: Line) -> bool:
    """Whether the line may need longer to forget its start than the margin of any window."""
    return _SHORTEST_MARGIN * relaxation_time(line) * line.failure_rate > _LONGEST_MARGIN


def natural_sizes(line: Line) -> Floats:
    """For each buffer, a capacity that matters: what flows in during a typical stoppage.

    That lasts the mean repair time of its two machines, or their up time if shorter.
    """
    times = np.array([[machine.up.mean, machine.repair.mean] for machine in line.machines])
    pair_means = (times[:-1] + times[1:]) / 2
    return line.speeds.min() * pair_means.min(axis=1)


def repairs_in_a_burst(line: Line) -> Floats:
    """For each machine, about how many of its repairs come to delay the line together.

    Behind a large buffer they count only when a series has used it up, and then they all do.
    A buffer that takes over `_LONGEST_BURST` of them is never used up, or is slow to settle.
    """
    buffers = np.where(line.unlimited, 0.0, line.buffers)
    beside = np.maximum(np.append(0, buffers), np.append(buffers, 0))
    lost = line.speeds * mean_repairs(line)  # by one repair
    return np.minimum(1 + 2 * beside / lost, _LONGEST_BURST) * line.failing


def curvature_scales(line: Line) -> Floats:
    """For each buffer, the change in capacity over which the gradient changes.

    That is its natural size, unless speeds are close. The faster machine then gains little between
    two failures, and the curve bends sharply while the buffer is no larger than that. So it
    does while it is no larger than the output of the shorter of two unlike repairs.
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
    """Roughly how long the line takes to forget its state: a life, or the buffers' diffusion.

    Along a line the buffers' crossing times add up, and grow by the root of the number of buffers,
    as they do in any congested flow.
    """
    crossings = crossing_times(line)
    lives = outputs_per_life(line)[line.failing]
    diffusion = math.sqrt(len(crossings)) * crossings.sum() / 2
    return float(max(diffusion, lives.max() / line.ceiling))


def crossing_times(line: Line) -> Floats:
    """How long each level needs to wander across its buffer: about c^2 / variance."""
    variances = np.zeros(len(line.machines))  # per unit of time, of what each would make alone
    for i, machine in enumerate(line.machines):
        spread = max(_squared_cv(machine.up) + _squared_cv(machine.repair), _LEAST_VARIATION)
        lost = machine.speed * machine.repair.mean * machine.efficiency  # by each failure
        variances[i] = spread * lost**2 / (machine.up.mean + machine.repair.mean)
    # Two reliable machines still pass on the stops of the others.
    beside = np.maximum(variances[:-1] + variances[1:], variances.mean())
    with np.errstate(over="ignore"):
        return np.square(line.buffers) / beside


def phase_coherence(line: Line, horizon: float) -> Floats:
    """For each machine, how far all replications keep to one timetable of failures, from 0 to 1.

    Every run starts with new machines. After n cycles with a squared coefficient of variation c^2,
    what is left of that common phase is exp(-2 pi^2 n c^2): the first harmonic of the renewal
    density. No warm-up removes it from a machine that is overhauled on a fixed plan.
    """
    found = np.zeros(len(line.machines))
    for j in np.flatnonzero(line.failing).tolist():
        up, repair = line.machines[j].up, line.machines[j].repair
        cycle = up.mean + repair.mean
        spread = (_squared_cv(up) * up.mean**2 + _squared_cv(repair) * repair.mean**2) / cycle**2
        found[j] = math.exp(-_phase_decay(spread, WARM_UP * horizon / cycle))
    return found


def failing_together(line: Line, horizon: float) -> tuple[int, int] | None:
    """Two machines, if any, that keep failing at the same output because they began new together.

    Their lives are regular, and one is nearly a multiple of the other. They part as their lives
    vary, or as the difference adds up. Lives that never part are the line's own timetable.
    """
    lives = outputs_per_life(line)
    spreads = np.array([_squared_cv(machine.up) for machine in line.machines])
    rounds = horizon * line.ceiling / lives
    mixing = _phase_decay(spreads, WARM_UP * rounds)
    regular = np.flatnonzero(line.failing & (mixing < _MIXED)).tolist()
    for i, j in combinations(regular, 2):
        ratio = max(lives[i], lives[j]) / min(lives[i], lives[j])
        turns = abs(ratio - round(ratio)) * min(rounds[i], rounds[j])  # of one past the other
        decay = mixing[i] + mixing[j]
        never_part = decay == 0 and not ties.below(*sorted([ratio, round(ratio)]))
        if decay < _MIXED and turns < _MIXED and not never_part:
            return i, j
    return None


def _phase_decay(squared_cv: float | Floats, cycles: float | Floats) -> Any:
    """Return the exponent 2 pi^2 n c^2 of `phase_coherence`, for at least one cycle."""
    return 2 * math.pi**2 * squared_cv * np.maximum(cycles, 1)


def _squared_cv(law: Law) -> float:
    """The squared coefficient of variation, capped where a tail would take it over."""
    return (
        min(law.variance / law.mean**2, _MOST_VARIATION) if law.has_moment(2) else _MOST_VARIATION
    )
