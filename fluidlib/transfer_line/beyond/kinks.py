"""Lines whose throughput has a kink, because two paths are critical at the same time.

A kink needs a tie that randomness does not break. There are two causes:

- Repair times of fixed lengths can add up exactly to other repair times, or to a capacity.
- A fast machine between two machines of equal speed catches up after a repair, until one of its two
  buffers reaches a boundary. If the two capacities are equal, enlarging one of them gains less than
  reducing it loses.

Such a line is *nudged* slightly off the kink, so that rounding error does not choose the side.
Short runs, in which one capacity is moved further, then give the derivatives from the right and
from the left with respect to that capacity alone.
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
    """Return the line itself or, if it may be at a kink, one with slightly larger buffers."""
    return nudged(line, 1) if possible(line) else line


def nudged(line: Line, side: int) -> Line:
    """Return the line with slightly larger (`side` 1) or smaller (-1) buffers.

    Each capacity changes by a different amount. Repair times without a density also change, but by
    much less.
    """
    places = np.arange(len(line.machines))
    scattered = (places * 0.618034) % 1  # the golden ratio keeps sums of these from tying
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
    """Return which buffers are too small for a derivative from the left."""
    return np.array(line.buffers) < _NEAR_ZERO * _NUDGE * curvature_scales(line)


def beside(line: Line, k: int, side: int) -> Line:
    """Return the `avoided` line with buffer k moved far enough to decide the side of the kink."""
    return changed(nudged(line, 1), k, side * _DECISIVE * _NUDGE * curvature_scales(line)[k])


def _has_faster_between_equals(line: Line) -> bool:
    """Whether two machines of one speed have only faster ones between them."""
    speeds = line.speeds
    for first, speed in enumerate(speeds):
        no_faster = first + 1 + np.flatnonzero(speeds[first + 1 :] <= speed)
        if len(no_faster) and no_faster[0] > first + 1 and speeds[no_faster[0]] == speed:
            return True
    return False
