"""Lines whose throughput has two slopes, because two paths are critical at once.

That takes a coincidence which chance cannot break. Repairs of fixed lengths can add up to each
other, or to a buffer. And a fast machine between two of one speed, once repaired, catches up until
the first of its two buffers runs out: if they are equal, more of just one is worth less than it
costs to lose.

Such a line is moved a hair off the kink, so that rounding does not choose the side. Short runs with
one buffer moved further then give the slopes to the right and to the left of that buffer alone.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fluidlib.transfer_line.beyond.differences import changed
from fluidlib.transfer_line.beyond.scales import curvature_scales
from fluidlib.transfer_line.model import Line

# Perturbations that are far above rounding error, but too small to change a derivative otherwise
_NUDGE = 2e-5  # of a buffer's curvature scale; `nudged` moves each buffer by 1 to 2.5 of these
_REPAIR_NUDGE = 5e-7  # of a repair time: much smaller, so that the buffers decide a double tie
_DECISIVE = 20  # nudges by which one buffer is moved, to outweigh the nudges of the others
_NEAR_ZERO = 30  # nudges: a smaller buffer leaves no room for that move to the left


def possible(line: Line) -> bool:
    """Whether the line may be at a kink."""
    return _has_faster_between_equals(line) or not all(
        machine.repair.has_density for machine in line.machines
    )


def avoided(line: Line) -> Line:
    """The line itself, or one with a hair more space if it may be at a kink."""
    return nudged(line, 1) if possible(line) else line


def nudged(line: Line, side: int) -> Line:
    """The line with buffers a hair larger (`side` 1) or smaller (-1), each by its own amount.

    Repairs without a density change too, by so much less that the buffers decide where both tie.
    """
    places = np.arange(len(line.machines))
    scattered = (places * 0.618034) % 1  # by the golden ratio, so that no sums of them tie
    zigzag = side * (1 + places % 2 + scattered / 2)
    machines = [
        m
        if m.repair.has_density
        else replace(m, repair=m.repair.scaled(1 + _REPAIR_NUDGE * change))
        for m, change in zip(line.machines, zigzag, strict=True)
    ]
    changes = np.where(near_zero(line), abs(zigzag[:-1]) / 10, zigzag[:-1])
    return Line(machines, (line.buffers + _NUDGE * curvature_scales(line) * changes).tolist())


def near_zero(line: Line) -> NDArray[np.bool_]:
    """Which buffers are too small to be made smaller."""
    return np.array(line.buffers) < _NEAR_ZERO * _NUDGE * curvature_scales(line)


def beside(line: Line, k: int, side: int) -> Line:
    """The `avoided` line with buffer k alone moved, by so much more that it decides the side."""
    return changed(nudged(line, 1), k, side * _DECISIVE * _NUDGE * curvature_scales(line)[k])


def _has_faster_between_equals(line: Line) -> bool:
    """Whether two machines of one speed have only faster ones between them."""
    speeds = line.speeds
    for first, speed in enumerate(speeds):
        no_faster = first + 1 + np.flatnonzero(speeds[first + 1 :] <= speed)
        if len(no_faster) and no_faster[0] > first + 1 and speeds[no_faster[0]] == speed:
            return True
    return False
