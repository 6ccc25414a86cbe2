"""Tests of whether a log agrees with its rates, its thresholds and the assumed model.

Each public function returns a message that describes the misfit, or "" if there is none. A misfit
must be both statistically significant and large enough to matter, so that neither a short log nor
a rounded rate causes a false alarm.
"""

import numpy as np
from scipy.special import xlogy

from fluidlib.checks import Floats
from fluidlib.hedging.log_table import HIGH, LEVEL, LOW, SERVER, SERVICE, TIME
from fluidlib.hedging.model import Marks

# Rules of thumb
_SIGNIFICANT = 5  # standard errors; so many, because each log is tested in many ways
_RATE_ERROR = 0.02  # relative; a rate that is rounded to three digits passes
_VARIATION_ERROR = 0.1  # tolerated in the logarithm of a squared coefficient of variation
_FEWEST_GAPS = 50  # fewer times between events say too little about their variation
_ROUGH = 0.05  # the fraction of a fluid's movement that its rates may leave unexplained
NOTICEABLE = 1e-3  # the same fraction, for residuals that are all in one direction

_CHECK = "Check the thresholds and the rates, and that times and rates use the same unit"


def discrete_misfit(table: Floats, marks: Marks, poisson: bool) -> str:
    """Compare the numbers of arrivals and departures with their rates.

    If `poisson` is true, also compare the times between them with those of a Poisson process.
    """
    rows = table[:-1]
    moves = np.diff(table[:, LEVEL])
    stays = np.diff(table[:, TIME])
    if jumps := np.count_nonzero(abs(moves) > 1):
        return (
            f"the level moves by more than one part in {jumps:,} of {len(moves):,} rows, so "
            "arrivals and departures are missing. A discrete log needs a row for each of them"
        )
    on = rows[:, SERVER] == 1
    over_threshold = rows[:, LEVEL] - np.take(marks.thresholds, on.astype(int))
    feeds = np.where(over_threshold < 0, rows[:, HIGH], rows[:, LOW])
    services = rows[:, SERVICE] * on * (rows[:, LEVEL] > 0)
    departures = "departures", moves < 0, services * stays
    arrivals = "arrivals", moves > 0, feeds * stays

    places = [(departures, "while the server is on", on), (departures, "while it is off", ~on)]
    for z, state, name in zip(marks.thresholds, (~on, on), ("z0", "z1"), strict=True):
        places.append((arrivals, f"below {name} = {z:g}", state & (over_threshold < 0)))
        places.append((arrivals, f"at or above {name} = {z:g}", state & (over_threshold >= 0)))
        if poisson:  # the arrival rate then changes at once, so an error of one part shows
            places.append((arrivals, f"just below {name} = {z:g}", state & (over_threshold == -1)))
            places.append((arrivals, f"at {name} = {z:g}", state & (over_threshold == 0)))
    for (what, happens, expected), where, there in places:
        seen = int(happens[there].sum())
        due = expected[there].sum()
        if _miscounted(seen, due):
            return (
                f"the log has {seen:,} {what} {where}, but its rates predict {due:,.0f}. "
                f"{_CHECK}, and that no event is missing"
            )

    for what, happens, expected in (departures, arrivals) if poisson else ():
        # In units of the expected count, the gaps between Poisson events are exponential.
        gaps = np.diff(np.cumsum(expected)[happens])
        if len(gaps) >= _FEWEST_GAPS and not _vary_as_exponential(gaps):
            return (
                f"the times between {what} have a coefficient of variation of "
                f"{gaps.std() / gaps.mean():.2f}, but method='finite' assumes exponential times, "
                "for which it is 1. The gradients are therefore biased. The throughput and the "
                "overflow are still valid"
            )
    return ""


def _miscounted(seen: int, due: float) -> bool:
    """Test a Poisson count by its deviance, which is valid for small counts too."""
    if not due:
        return seen > 0
    deviance = 2 * (xlogy(seen, seen / due) - (seen - due))
    return deviance > _SIGNIFICANT**2 and abs(seen - due) > _RATE_ERROR * due


def _vary_as_exponential(gaps: Floats) -> bool:
    """Return whether the coefficient of variation of the `gaps` is consistent with 1."""
    factor = np.exp(max(_SIGNIFICANT * 2 / np.sqrt(len(gaps)), _VARIATION_ERROR))
    return bool(gaps.mean() ** 2 / factor <= gaps.var() <= gaps.mean() ** 2 * factor)


def fluid_misfit(table: Floats, records: Floats, residuals: Floats) -> str:
    """Test the `residuals`: the level of each record but the first, minus its prediction."""
    movement = abs(np.diff(records[:, LEVEL])).sum()
    # A log that is sampled at intervals records each event late, when the level has already moved.
    intervals = np.diff(table[:, TIME])
    by_lateness = intervals[intervals > 0].min() * table[:, HIGH:].max()
    one_sided = False
    for state in (0, 1):
        own = residuals[records[:-1, SERVER] == state]
        noise = _SIGNIFICANT * np.linalg.norm(own)
        if abs(own.sum()) > max(noise, NOTICEABLE * movement + len(own) * by_lateness):
            one_sided = True
    if not one_sided and abs(residuals).sum() <= _ROUGH * movement:
        return ""
    return (
        f"the levels of this log do not follow from these rates and thresholds. {_CHECK}. If the "
        "rates vary between rows, the IPA gradients are still valid if each crossing has a row, "
        "but the throughput and the overflow are only approximate"
    )
