"""How fluid crosses a slab: a band of levels in which the rates and drifts do not change.

A path enters at the bottom in a rising state or at the top in a falling one, and leaves at the
top rising or at the bottom falling. A thin slab is solved by a Taylor series, and a thick one by
stacking a slab on itself, which doubles its height. Only probabilities and times are added and
multiplied, so growing exponentials, zero mean drift and nearly zero drifts cost no digits.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fluidlib.errors import NoExactSolution
from fluidlib.markov_fluid.chains import Matrix, until_exit

# A path that crosses a thin slab changes state at most 1 / THINNESS times on average. The Taylor
# series of such a slab reaches rounding error within TAYLOR_TERMS terms.
THINNESS = 8
TAYLOR_TERMS = 15
_MOST_DOUBLINGS = 400  # a level that climbs 2**400 thin slabs is unstable in practice
_UNREACHABLE = 1e-40  # a probability of rising through a slab that is far below rounding error


class Slab(NamedTuple):
    """Each row is a state of entry; those of states with no drift are left out."""

    height: complex
    rising: Matrix  # which states enter at the bottom
    exits: Matrix  # probability of each state on leaving
    times: Matrix  # expected time inside in each state, those with no drift included
    area: Matrix  # expected integral over that time of the height above the bottom

    def passages(self) -> tuple[Matrix, Matrix]:
        """The `exits` on the far side, and those back on the side of entry."""
        passes = np.equal.outer(self.rising, self.rising)
        return self.exits * passes, self.exits * ~passes


def cross(generator: Matrix, drifts: Matrix, height: complex) -> Slab:
    """The slab of the given `height`, which is infinite only if the mean drift is negative."""
    return collections.deque(doublings(generator, drifts, height), maxlen=1)[0]


def doublings(
    generator: Matrix, drifts: Matrix, height: complex, negligible: float = _UNREACHABLE
) -> Iterator[Slab]:
    """Slabs from a thin one to that of `height`, each twice as high as the last.

    An infinite height is reached once the chance of rising through is `negligible`.
    """
    rates, clock = censor(generator, drifts != 0)
    drifts = drifts[drifts != 0]
    thin = 1 / (THINNESS * abs(rates.diagonal() / drifts).max(initial=0) or 1)
    endless = height == math.inf
    steps = _MOST_DOUBLINGS if endless else math.ceil(math.log2(max(abs(height) / thin, 1)))
    slab = _thin_slab(rates, clock, drifts, thin if endless else height / 2.0**steps)
    yield slab
    for _ in range(steps):
        if endless and abs(slab.exits[slab.rising][:, slab.rising]).max(initial=0) < negligible:
            return
        slab = _double(slab)
        yield slab
    if endless:
        raise NoExactSolution("the level is too close to instability to be solved")


def censor(generator: Matrix, moving: Matrix) -> tuple[Matrix, Matrix]:
    """Rates among the moving states, and the time in every state per unit of time in each."""
    still = ~moving
    identity = np.eye(len(moving))
    if still.all():
        return np.empty((0, 0)), identity[moving]
    into_still = generator[np.ix_(moving, still)]
    back, waits = until_exit(
        generator[np.ix_(still, still)], generator[np.ix_(still, moving)], identity[still]
    )
    rates = generator[np.ix_(moving, moving)] + into_still @ back
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1)), identity[moving] + into_still @ waits


def _thin_slab(rates: Matrix, clock: Matrix, drifts: Matrix, height: complex) -> Slab:
    """An expectation u(x), from level x, of a reward r(x) solves drift u' + rates u + r = 0."""
    size = len(drifts)
    slope = -height * rates / drifts[:, None]
    earning = -height * clock / drifts[:, None]
    power = np.eye(size, dtype=slope.dtype)
    carry = once = twice = np.zeros_like(power)  # exp(slope), and two integrals of it
    for k in range(1, TAYLOR_TERMS + 1):
        carry = carry + power
        once = once + power / k
        twice = twice + power / (k * (k + 1))
        power = power @ slope / k
    earned = np.column_stack([once @ earning, height * twice @ earning.sum(axis=1)])

    # u(top) = carry u(bottom) + earned. Solve for u where paths enter, given u where they leave.
    rising = drifts > 0
    identity = np.eye(size)
    entering = np.where(rising, carry, -identity)
    leaving = np.where(rising, identity, -carry)
    solved = np.linalg.solve(entering, np.hstack([leaving, -earned]))
    return Slab(height, rising, solved[:, :size], solved[:, size:-1], solved[:, -1])


def _double(slab: Slab) -> Slab:
    """Follow a path back and forth across the seam of two equal slabs until it leaves."""
    through, back = slab.passages()
    lift = slab.height * slab.times.sum(axis=1)  # what the upper slab adds to the area
    from_seam = np.column_stack([slab.times, slab.area + lift * slab.rising])
    exits, earned = until_exit(back, through, from_seam)
    exits = back + through @ exits
    return Slab(
        2 * slab.height,
        slab.rising,
        exits / exits.sum(axis=1, keepdims=True),  # or rounding would double with the height
        slab.times + through @ earned[:, :-1],
        slab.area + lift * ~slab.rising + through @ earned[:, -1],
    )
