"""Slabs for operators that are not generators, such as tilted, weighted or discretized ones.

As in `slab`, a thin slab is doubled repeatedly, but here the weights of the exits need not be
positive or sum to 1. The method solves `drifts * u' + operator @ u = 0` for u where paths enter,
given u where they leave. The leading axes of an array hold several heights at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.markov_fluid.slab import THINNESS

# Rules of thumb for when a `Passage` stops being thin, by the diagonal of its matrix
_SMALL_CHANGE = 0.1  # once every state has changed by this much, adding 1 loses at most a digit
_LARGE_CHANGE = 1e3  # once any state has, the matrix must be rescaled before it overflows


class Divergent(NoExactSolution):
    """The weighted sum over paths is infinite."""

    def __init__(self, message: str = "this model's scales are too far apart to be solved") -> None:
        super().__init__(message)


class Passage(NamedTuple):
    """The weights of crossing a slab in one direction: `matrix` times exp(`gain`).

    The separate `gain` prevents overflow and underflow. While the slab is `thin` for some state,
    `matrix` holds the weights minus the identity. The small changes in that state would otherwise
    be lost to rounding.
    """

    matrix: Floats
    gain: Any
    thin: bool

    def whole(self) -> "Passage":
        """Return the same passage, with the identity included in `matrix`."""
        if not self.thin:
            return self
        return Passage(self.matrix + np.eye(self.matrix.shape[-1]), self.gain, thin=False)

    def twice(self, detours: Floats) -> "Passage":
        """Return the passage across two such slabs. `detours` weighs the paths that turn back."""
        matrix = self.matrix @ self.matrix + detours
        if self.thin:
            matrix += 2 * self.matrix
            changes = abs(np.diagonal(matrix, 0, -2, -1))
            least = changes.min(axis=-1, initial=1)
            still_thin = least.max() < _SMALL_CHANGE and changes.max() < _LARGE_CHANGE
            doubled = self._replace(matrix=matrix)
            return doubled if still_thin else doubled.whole()
        size = abs(matrix).max(axis=(-2, -1), initial=1e-300, keepdims=True)  # never 0
        return Passage(matrix / size, 2 * self.gain + np.log(size), thin=False)


class Scattering(NamedTuple):
    """The weights from each entry state to each exit state: across the slab, or back again."""

    up: Passage
    down: Passage
    up_and_back: Floats
    down_and_back: Floats


def censor(operator: Floats, kept: Any) -> tuple[Floats, Floats]:
    """Return the operator on the `kept` states, and the matrix that extends u to the others."""
    others = np.linalg.solve(-operator[np.ix_(~kept, ~kept)], operator[np.ix_(~kept, kept)])
    return operator[np.ix_(kept, kept)] + operator[np.ix_(kept, ~kept)] @ others, others


def growth(matrix: Floats) -> float:
    """Return the largest real part of an eigenvalue."""
    return float(np.linalg.eigvals(matrix).real.max(initial=-math.inf))


def scatter(operator: Floats, drifts: Floats, height: Any, *, guarded: bool = False) -> Scattering:
    """Solve a slab of each `height`. No drift may be 0. If `guarded`, it may raise `Divergent`."""
    slope = -operator / drifts[:, None]
    rising = drifts > 0
    thin_slabs = THINNESS * np.max(height) * abs(slope).sum(axis=1).max()
    doublings = math.ceil(math.log2(max(thin_slabs, 1)))
    slope = np.multiply.outer(np.divide(height, 2.0**doublings), slope)
    identity = np.eye(len(drifts))
    change = slope / 10
    for order in range(9, 0, -1):
        change = slope @ (identity + change) / order  # exp(slope) - 1, by Horner's rule
    sign = np.where(rising, 1, -1)
    excess = np.linalg.solve(identity * sign + change * rising, -change)

    def block(rows: Any, columns: Any) -> Floats:
        return excess[..., rows, :][..., columns]

    up, down = (
        Passage(block(states, states), np.zeros((*np.shape(height), 1, 1)), thin=True)
        for states in (rising, ~rising)
    )
    slab = Scattering(up, down, block(rising, ~rising), block(~rising, rising))
    for _ in range(doublings):
        slab = _double(slab, guarded)
    return slab._replace(up=slab.up.whole(), down=slab.down.whole())


def loops(loop: Floats, guarded: bool) -> Floats:
    """Return the total weight of going round a `loop` any number of times."""
    if guarded and growth(loop) >= 1:
        raise Divergent
    return np.asarray(np.linalg.inv(np.eye(loop.shape[-1]) - loop), float)


def _double(slab: Scattering, guarded: bool) -> Scattering:
    """Stack a slab on itself."""
    up, down = slab.up.whole().matrix, slab.down.whole().matrix
    rounds = loops(slab.up_and_back @ slab.down_and_back, guarded)
    turned = up @ rounds @ slab.up_and_back  # from below to the seam, falling
    bounced = down @ slab.down_and_back @ rounds  # from above to the seam, rising
    both_ways = np.exp(slab.up.gain + slab.down.gain)
    return Scattering(
        slab.up.twice(turned @ slab.down_and_back @ up),
        slab.down.twice(bounced @ slab.up_and_back @ down),
        slab.up_and_back + both_ways * (turned @ down),
        slab.down_and_back + both_ways * (bounced @ up),
    )
