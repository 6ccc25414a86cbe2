"""Equation (2), Q w = alpha R w, for any flow line.

With theta = -alpha, the operator Q + theta R weights each path by exp(theta * net input to buffer
2). Call the two boundaries of buffer 1, empty and full, its walls. The expected weight of a path
that leaves a state on a wall and returns to it is below 1 for small theta. That weight reaches 1
where -theta is the decay rate.

The weight is computed from slabs across buffer 1, which is numerically stable. Integrating equation
(4) from one wall is not, because its growing solution dominates the others.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.markov_fluid.scattering import Divergent, censor, growth, loops, scatter
from fluidlib.overflow.model import FlowLine

_MOST_STEPS = 300  # doublings or halvings of theta, which cover 90 orders of magnitude
_ROUNDING = 4e-16  # the relative width of a bracket that cannot be halved again
_JUST_ABOVE = 1 + 1e-9  # times the root, where the two walls' values of `_excess` differ


def first_root(excess: Callable[[float], float], guess: float) -> float:
    """Return the positive theta at which `excess` reaches 0. Beyond it, `excess` may be inf."""
    low, high = 0.0, math.inf
    theta = guess
    for _ in range(_MOST_STEPS):
        value = excess(theta)
        if value < 0:
            low = theta
        else:
            high = theta
        if low > 0 and 0 <= value < math.inf:
            return brentq(excess, low, high, xtol=1e-300, rtol=1e-15)  # to full precision
        if high - low < _ROUNDING * low:
            return low
        theta = min(2 * theta, (low + high) / 2)
    raise NoExactSolution("the decay rate of this model could not be bracketed")


def solve(flow: FlowLine) -> float:
    """Return theta, for a line whose second buffer can grow without limit."""
    guess = flow.phases.rates.sum(axis=1).min() / max(flow.speeds)
    return first_root(partial(_excess, flow, _walls(flow)[0]), guess)


def tilt(flow: FlowLine, theta: float) -> "Tilted":
    """Return the line at its decay rate, from the most visited wall, where w is most accurate."""
    wall = min(_walls(flow), key=lambda wall: _excess(flow, wall, theta * _JUST_ABOVE))
    return Tilted(flow, wall, theta)


def _walls(flow: FlowLine) -> list[str]:
    """Return the walls towards which buffer 1 moves in some state."""
    drifts = flow.phases.first
    walls = [wall for wall, sign in (("empty", -1), ("full", 1)) if (sign * drifts > 0).any()]
    return walls or ["full"]


def _excess(flow: FlowLine, wall: str, theta: float) -> float:
    """Return the growth rate of the weight on a wall, which is 0 at the decay rate."""
    try:
        return growth(Tilted(flow, wall, theta).on_the_wall())
    except Divergent:
        return math.inf


class Tilted:
    """The line with its paths weighted for one theta. Heights are measured from `wall`."""

    def __init__(self, flow: FlowLine, wall: str, theta: float) -> None:
        phases = flow.phases
        self.capacity = flow.capacity
        self.flipped = wall == "full"
        drifts = phases.first if phases.first.any() else np.ones(len(phases.first))
        self.moving = drifts != 0
        self.drifts = drifts[self.moving] * (-1 if self.flipped else 1)
        self.rising = self.drifts > 0
        operator = phases.generator + theta * np.diag(phases.second)
        self.inside, self.still = _guarded_censor(operator, self.moving)
        starved = theta * np.diag((phases.second_at_empty - phases.second)[self.moving])
        at_empty = self.inside + starved
        self.near = self.inside if self.flipped else at_empty
        self.far = at_empty if self.flipped else self.inside

    def _rebound(self, headroom: float | Floats) -> Floats:
        """Return the weight of paths that rise from `headroom` below the far wall, and return."""
        slab = scatter(self.inside, self.drifts, headroom, guarded=True)
        leaves = _guarded_censor(self.far, ~self.rising)[1]
        beyond = loops(leaves @ slab.down_and_back, guarded=True) @ leaves
        both_ways = np.exp(slab.up.gain + slab.down.gain)
        return slab.up_and_back + both_ways * (slab.up.matrix @ beyond @ slab.down.matrix)

    def on_the_wall(self) -> Floats:
        """Return the operator among the states that stay on the wall, including excursions."""
        rebound = self._rebound(self.capacity)
        falling = ~self.rising
        rows = self.near[falling]
        return rows[:, falling] + rows[:, self.rising] @ rebound

    def log_weights(self, levels: Floats) -> Floats:
        """Return log w, with a row for each level, such that w = 1 in the first state at 0."""
        levels = np.append(levels, 0)
        heights = self.capacity - levels if self.flipped else levels
        values, vectors = np.linalg.eig(self.on_the_wall())
        at_wall = abs(vectors[:, values.real.argmax()].real)
        below = scatter(self.inside, self.drifts, heights)
        rebound = self._rebound(self.capacity - heights)
        falling = loops(below.down_and_back @ rebound, guarded=False) @ below.down.matrix @ at_wall
        moving = np.empty((len(levels), len(self.drifts)))
        moving[:, ~self.rising] = falling
        moving[:, self.rising] = (rebound @ falling[..., None])[..., 0]
        weights = np.empty((len(levels), len(self.moving)))
        weights[:, self.moving] = moving
        weights[:, ~self.moving] = moving @ self.still.T
        logs = np.log(weights) + below.down.gain[:, 0]
        return logs[:-1] - logs[-1, 0]


def _guarded_censor(operator: Floats, kept: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    if growth(operator[np.ix_(~kept, ~kept)]) >= 0:
        raise Divergent
    return censor(operator, kept)
