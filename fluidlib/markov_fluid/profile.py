"""The time that fluid spends below and above given levels of a slab.

A slab consists of two slabs of half its height. The rates at which paths enter the slab determine
the rates at which they cross the seam between the halves, and so the rates at which they enter each
half. Bisection thus reaches the thin slab that contains a level, with one vector-matrix product at
each step. The bisection never subtracts, so small tail probabilities keep their relative accuracy.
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
    """A slab and its repeated halves, precomputed for `split`."""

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
        """Return the time below and above each of the `levels`.

        `entering` is the rate at which paths enter the slab in each state. They enter at the bottom
        in rising states, and at the top in falling states.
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
        """Return the time below each of the `levels` in the thinnest slab.

        The density f solves f' drifts = f rates there, and we integrate its Taylor series.
        """
        flux = np.where(self.drifts > 0, entries, entries @ self.thinnest.exits)
        term = flux / abs(self.drifts) * levels[:, None]
        total = np.zeros(len(levels))
        for order in range(2, TAYLOR_TERMS + 2):
            total += term @ self.clock
            term = term @ (self.rates / self.drifts) * (levels[:, None] / order)
        return total
