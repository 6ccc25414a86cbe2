"""How the time spent in a slab divides at any level, for many levels at once.

A slab is two slabs of half its height. From the rates at which paths enter it follow the rates at
which they cross its seam, and so those at which they enter each half. Bisection thus reaches the
thin slab that holds a level, with one product of a vector and a matrix at each step. Nothing is
subtracted on the way down, so far tails keep their relative accuracy.
"""

from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.markov_fluid.chains import until_exit
from fluidlib.markov_fluid.slab import TAYLOR_TERMS, censor, doublings

_UNDERFLOW = 1e-320  # near the smallest float, so that every representable tail is covered


class _Half(NamedTuple):
    height: float
    times: Floats  # expected time inside, from each state of entry
    seam: Floats  # expected crossings of the seam in each state, from each entry to the whole


class Profile:
    """A slab, made ready for `split`."""

    def __init__(self, generator: Floats, drifts: Floats, height: float) -> None:
        self.moving = drifts != 0
        self.drifts = drifts[self.moving]
        self.rates, clock = censor(generator, self.moving)
        self.clock = clock.sum(axis=1)
        slabs = list(doublings(generator, drifts, height, negligible=_UNDERFLOW))
        self.thinnest = slabs[0]
        self.height = slabs[-1].height.real
        self.halves = []
        for slab in reversed(slabs[:-1]):
            through, back = slab.passages()
            crossings = until_exit(back, through, np.eye(len(back)))[1]
            self.halves.append(_Half(slab.height.real, slab.times.sum(axis=1), through @ crossings))

    def split(self, entering: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """The time below and above each of the `levels`, from the rate of `entering` in each state.

        Rising states enter at the bottom, and falling ones at the top.
        """
        rising = self.drifts > 0
        levels = np.minimum(levels, self.height)
        entries = np.tile(entering[self.moving], (len(levels), 1))
        below, above = np.zeros((2, len(levels)))
        for half in self.halves:
            crossing = entries @ half.seam
            is_upper = levels >= half.height
            lower = np.where(rising, entries, crossing)
            upper = np.where(rising, crossing, entries)
            below += np.where(is_upper, lower @ half.times, 0)
            above += np.where(is_upper, 0, upper @ half.times)
            entries = np.where(is_upper[:, None], upper, lower)
            levels = np.where(is_upper, levels - half.height, levels)
        whole = entries @ self.thinnest.times.sum(axis=1)
        part = np.clip(self._time_below(entries, levels), 0, whole)
        return below + part, above + (whole - part)

    def _time_below(self, entries: Floats, levels: Floats) -> Floats:
        """In the thinnest slab the density f solves f' drifts = f rates: integrate its series."""
        flux = np.where(self.drifts > 0, entries, entries @ self.thinnest.exits)
        term = flux / abs(self.drifts) * levels[:, None]
        total = np.zeros(len(levels))
        for order in range(2, TAYLOR_TERMS + 2):
            total += term @ self.clock
            term = term @ (self.rates / self.drifts) * (levels[:, None] / order)
        return total
