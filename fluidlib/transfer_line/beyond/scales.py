"""A line's own scales, which set steps and lengths. Only the runs say whether those sufficed."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.laws import Law, ties
from fluidlib.transfer_line.model import Line

# The share of a run that is discarded. It does not depend on the buffers, so two designs on one
# seed count the same failures.
WARM_UP = 0.1

# In failures of all machines. No window is much longer than a run of the default length.
_SHORTEST_SPAN, _LONGEST_SPAN, _LONGEST_MARGIN = 30_000, 190_000, 30_000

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
    output, per_failure = horizon * line.ceiling, line.ceiling / line.failure_rate
    first = min(WARM_UP * output, _LONGEST_MARGIN * per_failure)
    margin = min(10 * memory(line) * line.ceiling, first)
    span = np.clip(10 * margin, _SHORTEST_SPAN * per_failure, _LONGEST_SPAN * per_failure)
    number = math.ceil((output - first) / span)
    return Windows(first, (output - first) / number, number, margin)


def outlasts_a_window(line: Line) -> bool:
    """Whether the line may need longer to forget its start than the margin of any window."""
    return 3 * memory(line) * line.failure_rate > _LONGEST_MARGIN


def natural_sizes(line: Line) -> Floats:
    """For each buffer, a capacity that matters: what flows in during a typical stoppage.

    That lasts the mean repair time of its two machines, or their up time if shorter.
    """
    times = np.array([[machine.up.mean, machine.repair.mean] for machine in line.machines])
    return line.speeds.min() * ((times[:-1] + times[1:]) / 2).min(axis=1)


def repairs_in_a_burst(line: Line) -> Floats:
    """For each machine, about how many of its repairs come to delay the line together.

    Behind a large buffer they count only when a series has used it up, and then they all do.
    A buffer that takes over `_LONGEST_BURST` of them is never used up, or is slow to settle.
    """
    buffers = np.where(line.unlimited, 0.0, line.buffers)
    beside = np.maximum(np.append(0, buffers), np.append(buffers, 0))
    lost = [machine.speed * machine.repair.mean for machine in line.machines]  # by one repair
    return np.minimum(1 + 2 * beside / lost, _LONGEST_BURST) * line.failing


def bends(line: Line) -> Floats:
    """For each buffer, the change in capacity over which the gradient changes.

    That is its natural size, unless speeds are close. The faster machine then gains little between
    two failures, and the curve bends sharply while the buffer is no larger than that. So it
    does while it is no larger than the output of the shorter of two unlike repairs.
    """
    speeds, sizes = line.speeds, natural_sizes(line)
    for k, capacity in enumerate(line.buffers):
        life = min(machine.up.mean for machine in line.machines[k : k + 2])
        repair = min(machine.repair.mean for machine in line.machines[k : k + 2])
        sizes[k] = min(sizes[k], 2 * (capacity + speeds.min() * repair))
        for gap in (speeds[k] - speeds[k + 1], speeds[: k + 1].min() - speeds[k + 1 :].min()):
            if abs(gap) > ties.tolerance(speeds[k]):
                sizes[k] = min(sizes[k], 2 * (capacity + abs(gap) * life))
    return sizes


def memory(line: Line) -> float:
    """Roughly how long the line takes to forget its state: a life, or the buffers' diffusion.

    Along a line the buffers' crossing times add up, and grow by the root of the number of buffers,
    as they do in any congested flow.
    """
    crossings = crossing_times(line)
    lives = np.array([machine.output_per_life for machine in line.machines])[line.failing]
    return float(max(math.sqrt(len(crossings)) * crossings.sum() / 2, lives.max() / line.ceiling))


def crossing_times(line: Line) -> Floats:
    """How long each level needs to wander across its buffer: about c^2 / variance."""
    variances = np.zeros(len(line.machines))  # per unit of time, of what each would make alone
    for i, machine in enumerate(line.machines):
        spread = max(_spread(machine.up) + _spread(machine.repair), 0.1)  # never quite 0
        lost = machine.speed * machine.repair.mean * machine.efficiency  # by each failure
        variances[i] = spread * lost**2 / (machine.up.mean + machine.repair.mean)
    # Two reliable machines still pass on the stops of the others.
    beside = np.maximum(variances[:-1] + variances[1:], variances.mean())
    with np.errstate(over="ignore"):
        return np.square(line.buffers) / beside


def in_step(line: Line, horizon: float) -> Floats:
    """For each machine, how far all replications keep to one timetable of failures, from 0 to 1.

    Every run starts with new machines. After n cycles with a squared coefficient of variation c^2,
    what is left of that common phase is exp(-2 pi^2 n c^2): the first harmonic of the renewal
    density. No warm-up removes it from a machine that is overhauled on a fixed plan.
    """
    counted_from = WARM_UP * horizon
    found = np.zeros(len(line.machines))
    for j in np.flatnonzero(line.failing).tolist():
        up, repair = line.machines[j].up, line.machines[j].repair
        cycle = up.mean + repair.mean
        spread = (_spread(up) * up.mean**2 + _spread(repair) * repair.mean**2) / cycle**2
        found[j] = math.exp(-2 * math.pi**2 * spread * max(counted_from / cycle, 1))
    return found


def failing_together(line: Line, horizon: float) -> tuple[int, int] | None:
    """Two machines, if any, that keep failing at the same output because they began new together.

    Their lives are regular, and one is nearly a multiple of the other. They part as their lives
    vary, or as the difference adds up. Lives that never part are the line's own timetable.
    """
    lives = np.array([machine.output_per_life for machine in line.machines])
    spreads = np.array([_spread(machine.up) for machine in line.machines])
    rounds = horizon * line.ceiling / lives
    mixing = 2 * math.pi**2 * spreads * np.maximum(WARM_UP * rounds, 1)  # as in `in_step`
    regular = np.flatnonzero(line.failing & (mixing < _MIXED)).tolist()
    for i, j in combinations(regular, 2):
        ratio = max(lives[i], lives[j]) / min(lives[i], lives[j])
        turns = abs(ratio - round(ratio)) * min(rounds[i], rounds[j])  # of one past the other
        never_part = mixing[i] + mixing[j] == 0 and not ties.below(*sorted([ratio, round(ratio)]))
        if mixing[i] + mixing[j] < _MIXED and turns < _MIXED and not never_part:
            return i, j
    return None


def _spread(law: Law) -> float:
    """The squared coefficient of variation, capped where a tail would take it over."""
    return min(law.variance / law.mean**2, 10.0) if law.has_moment(2) else 10.0
