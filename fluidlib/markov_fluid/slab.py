"""How fluid crosses a slab: a range of levels in which the rates and drifts are constant.

A path enters at the bottom in a rising state, or at the top in a falling state. It leaves at the
top in a rising state, or at the bottom in a falling state. A thin slab is solved by a Taylor
series, and a thick one by repeatedly stacking a slab on itself, which doubles its height. Doubling
only adds and multiplies probabilities and times. So growing exponentials, a mean drift of zero and
drifts close to zero cause no loss of accuracy.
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
    """The solution of a slab, with a row for each state of entry whose drift is not 0."""

    height: complex
    rising: Matrix  # which states enter at the bottom
    exits: Matrix  # probability of each state on leaving
    times: Matrix  # expected time inside in each state, those with no drift included
    area: Matrix  # expected integral over that time of the height above the bottom

    def passages(self) -> tuple[Matrix, Matrix]:
        """Split `exits` into those on the far side, and those on the side of entry."""
        passes = np.equal.outer(self.rising, self.rising)
        return self.exits * passes, self.exits * ~passes


def cross(generator: Matrix, drifts: Matrix, height: complex) -> Slab:
    """Compute how a path leaves a range of levels, and how long it stays inside.

    A path enters at the bottom in a state with a positive drift, or at the top in a state with a
    negative drift.

    Parameters
    ----------
    generator : numpy.ndarray of shape (n, n)
        Transition rates of the Markov chain.
    drifts : numpy.ndarray of shape (n,)
        Rate of change of the level in each state.
    height : float or complex
        Height of the range. It may be `math.inf` only if the mean drift is negative.

    Returns
    -------
    Slab
        A named tuple of the `height` and four arrays. Each array has a row for each state of entry,
        and the states with zero drift have no row.

        - `rising` says whether the path enters at the bottom.
        - `exits` is the probability of leaving in each state whose drift is not zero.
        - `times` is the expected time inside the range in each of the n states.
        - `area` is the expected integral, over that time, of the height above the bottom.

    Raises
    ------
    NoExactSolution
        If the height is infinite and the queue is too close to instability.
    """
    return collections.deque(doublings(generator, drifts, height), maxlen=1)[0]


def doublings(
    generator: Matrix, drifts: Matrix, height: complex, negligible: float = _UNREACHABLE
) -> Iterator[Slab]:
    """Yield slabs from a thin one up to the given `height`, each twice as high as the one before.

    An infinite height counts as reached when the probability of rising through is `negligible`.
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
        raise NoExactSolution("the fluid queue is too close to instability to be solved")


def censor(generator: Matrix, moving: Matrix) -> tuple[Matrix, Matrix]:
    """Remove the states with zero drift.

    Returns the generator on the `moving` states, and the time spent in every state per unit of time
    in each moving state.
    """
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
    """Solve a thin slab by a Taylor series.

    From level x, the expected total u(x) of a reward r(x) solves drift u' + rates u + r = 0.
    """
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
    """Stack a slab on itself: follow a path back and forth across the seam until it leaves."""
    through, back = slab.passages()
    lift = slab.height * slab.times.sum(axis=1)  # what the upper slab adds to the area
    from_seam = np.column_stack([slab.times, slab.area + lift * slab.rising])
    exits, earned = until_exit(back, through, from_seam)
    exits = back + through @ exits
    return Slab(
        2 * slab.height,
        slab.rising,
        exits / exits.sum(axis=1, keepdims=True),  # or rounding error would double each time
        slab.times + through @ earned[:, :-1],
        slab.area + lift * ~slab.rising + through @ earned[:, -1],
    )
