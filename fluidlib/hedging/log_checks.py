"""Does a log agree with its rates, its thresholds and the model that it is read by?

Each function returns what does not agree, or "". A misfit must be both beyond chance and large
enough to matter, so that neither a short log nor a rounded rate draws a false alarm.
"""

import numpy as np
from scipy.special import xlogy

from fluidlib.checks import Floats
from fluidlib.hedging.log_table import HIGH, LEVEL, LOW, SERVER, SERVICE, TIME
from fluidlib.hedging.model import Marks

_SIGNIFICANT = 5  # standard errors
_RATE_ERROR = 0.02  # relative; a rate that is given to two or three digits passes
_VARIATION_ERROR = 0.1  # in the logarithm of a squared coefficient of variation
_FEWEST_GAPS = 50  # from which to judge their variation
_ROUGH = 0.05  # of a fluid's movement, that its rates may leave unexplained
NOTICEABLE = 1e-3  # the same, for a part that is always in one direction

_CHECK = "Check the thresholds and the rates, and that times and rates have one unit"


def discrete_misfit(table: Floats, marks: Marks, poisson: bool) -> str:
    """Compare the arrivals and departures with their rates, and perhaps with a Poisson process."""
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
        places.append((arrivals, f"from {name} = {z:g} up", state & (over_threshold >= 0)))
        if poisson:  # the feed then changes at once, which shows a threshold that is off by one
            places.append((arrivals, f"just below {name} = {z:g}", state & (over_threshold == -1)))
            places.append((arrivals, f"at {name} = {z:g}", state & (over_threshold == 0)))
    for (what, happens, expected), where, there in places:
        seen = int(happens[there].sum())
        due = expected[there].sum()
        if _miscounted(seen, due):
            return (
                f"the log has {seen:,} {what} {where}, where its rates would give {due:,.0f}. "
                f"{_CHECK}, and that no event is missing"
            )

    for what, happens, expected in (departures, arrivals) if poisson else ():
        # In units of the expected count, the gaps between Poisson events are exponential.
        gaps = np.diff(np.cumsum(expected)[happens])
        if len(gaps) >= _FEWEST_GAPS and not _vary_as_exponential(gaps):
            return (
                f"the gaps between {what} have a coefficient of variation of "
                f"{gaps.std() / gaps.mean():.2f}, and method='finite' needs exponential ones, for "
                "which it is 1. So the gradients are biased; the throughput and overflow still hold"
            )
    return ""


def _miscounted(seen: int, due: float) -> bool:
    """By the deviance of a Poisson count, which holds for small counts too."""
    if not due:
        return seen > 0
    deviance = 2 * (xlogy(seen, seen / due) - (seen - due))
    return deviance > _SIGNIFICANT**2 and abs(seen - due) > _RATE_ERROR * due


def _vary_as_exponential(gaps: Floats) -> bool:
    factor = np.exp(max(_SIGNIFICANT * 2 / np.sqrt(len(gaps)), _VARIATION_ERROR))
    return bool(gaps.mean() ** 2 / factor <= gaps.var() <= gaps.mean() ** 2 * factor)


def fluid_misfit(table: Floats, records: Floats, residuals: Floats) -> str:
    """Judge the `residuals`: how far each of the `records` but the first is from its prediction."""
    movement = abs(np.diff(records[:, LEVEL])).sum()
    # A log that is polled sees each event late, and so with a level that has already moved on.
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
        "rates vary between rows, then IPA's gradients hold as long as each crossing has a row, "
        "but throughput and overflow are rough"
    )
