"""Tables that approximate a law for kernels.

A table has a row of ages, and a row of the cumulative hazards ("exposures") at those ages.
"""

import math
from collections.abc import Callable

import numpy as np

from fluidlib.checks import Floats

# A table is refined between these cumulative hazards. Outside them, draws are very rare.
_FIRST, _LAST = 1e-10, 32.0
_WIDEST_CELL = 0.01  # in log-odds, which keeps the hazard rate within about 2%
_CDF_ERROR = 1e-6  # at the middle of a cell, which keeps the error elsewhere within about 1e-5
_MOST_HALVINGS = 60  # after so many, a cell is narrower than the precision of a float
_MOST_AGES = 10**5  # ends the refinement if a law's formulas are too noisy to converge
_SMALLEST_AGE, _LARGEST_AGE = 1e-290, 1e290  # safely inside the range of a float
_FAR_TAIL = 15  # a cumulative hazard beyond which a flat stretch may be rounding error
_WIDEST_GAP = 12  # in factors of 4; after so long a flat stretch, no further mode is expected

_DENSE = 2**16  # number of integers on each side of the median that are all listed
_NEVER_DRAWN = 1e-20  # a tail probability too small for any simulation to reach


def piecewise(exposure: Callable[[Floats], Floats], low: float, high: float, mean: float) -> Floats:
    """Tabulate a continuous law, with a constant hazard rate from each age to the next.

    `exposure` is the cumulative hazard function, and `low` and `high` are the ends of the support.
    A cell is halved until its probability is small relative to the nearer tail, and the
    interpolation is accurate at its midpoint. This needs no quantiles, and finds corners and gaps
    in the density.
    """
    ages, exposures = _coarse_table(exposure, low, high, mean)
    rough = np.ones(len(ages) - 1, bool)
    for _ in range(_MOST_HALVINGS):
        cells = np.flatnonzero(rough)
        if not cells.size or len(ages) > _MOST_AGES:
            break
        left, right = exposures[cells], exposures[cells + 1]
        middles = (ages[cells] + ages[cells + 1]) / 2
        found = np.fmin(np.fmax(exposure(middles), left), right)
        with np.errstate(invalid="ignore"):  # the last cell may end at infinity
            bent = abs(np.exp(-found) - np.exp(-(left + right) / 2)) > _CDF_ERROR
            wide = right - left > 2 * _WIDEST_CELL * -np.expm1(-right)
        inside = (ages[cells] < middles) & (middles < ages[cells + 1])
        rough[cells] = (bent | wide) & inside & (right > _FIRST) & (left < _LAST)
        ages = np.insert(ages, cells + 1, middles)
        exposures = np.insert(exposures, cells + 1, found)
        rough = np.insert(rough, cells + 1, rough[cells])
    table = np.array([ages, exposures])[:, exposures < math.inf]
    table = table[:, np.append(True, np.diff(table[0]) > 0)]  # without repeated ages
    return table[:, : np.argmax(table[1]) + 1]  # without a flat end


def _coarse_table(
    exposure: Callable[[Floats], Floats], low: float, high: float, mean: float
) -> tuple[Floats, Floats]:
    """Tabulate a few ages from tail to tail. Further out, the formulas of a law may be wrong."""

    def at(excess: float) -> float:
        return float(exposure(np.array([low + excess]))[0])

    points = {0.0: 0.0, mean - low: at(mean - low)}
    excess = mean - low
    while points[excess] > _FIRST and low + excess / 16 > max(low, _SMALLEST_AGE):
        excess /= 16
        points[excess] = at(excess)
    excess = mean - low
    flat = 0
    while points[excess] < _LAST and low + excess < min(high, _LARGEST_AGE):
        before = points[excess]
        excess = min(4 * excess, 2 * (high - low))
        points[excess] = at(excess)
        flat = flat + 1 if before > _FAR_TAIL and not points[excess] > before else 0
        if flat == _WIDEST_GAP:
            break
    excesses, exposures = np.array(sorted(points.items())).T
    return np.minimum(low + excesses, high), np.fmax.accumulate(exposures)


def whole_numbers(low: float, median: float, high: float) -> tuple[Floats, Floats]:
    """Return integers between the limits, and the number of integers that each represents.

    Near the median, all integers are listed. Further out, each represents a block whose width is
    0.1% of its distance from the median.
    """
    far = np.round(np.geomspace(_DENSE, 1e15, 24_000))
    reach = np.concatenate([np.arange(1, _DENSE), far])
    edges = np.unique(np.clip(median + np.concatenate([-reach, [0], reach]), low, high + 1))
    widths = np.diff(edges)
    return edges[:-1] + widths // 2, widths


def steps(values: Floats, weights: Floats) -> Floats:
    """Tabulate a discrete law. Values too improbable for any simulation to draw are omitted."""
    probabilities = weights / weights.sum()
    below = np.cumsum(probabilities)
    above = np.cumsum(probabilities[::-1])[::-1]
    kept = (probabilities > 0) & (below > _NEVER_DRAWN) & (above > _NEVER_DRAWN)
    below = below[kept]
    beyond = np.append(above[kept][1:], 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        exposures = np.where(below < 0.5, -np.log1p(-below), -np.log(beyond))
    return np.array([values[kept], exposures])
