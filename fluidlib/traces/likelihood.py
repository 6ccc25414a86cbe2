"""Maximum likelihood for lifetimes that may be right-censored, interval-censored or truncated.

A failure contributes its density, or the probability of its interval. A running unit contributes
its survival probability. Each contribution is divided by the probability of surviving until the age
at entry. All are computed as logarithms, so that the contribution of an outlier does not underflow.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from fluidlib.checks import Floats
from fluidlib.laws import Exponential, Gamma, Law, Lognormal, Weibull
from fluidlib.traces.samples import Lifetimes

# Each family's law of scale 1, given its spread: roughly the standard deviation of log(lifetime)
FAMILIES: dict[str, Callable[[float], Law]] = {
    "exponential": lambda spread: Exponential(1),
    "gamma": lambda spread: Gamma(spread**-2, 1),
    "weibull": lambda spread: Weibull(1 / spread, 1),
    "lognormal": lambda spread: Lognormal(
        math.exp(spread**2 / 2), math.sqrt(math.expm1(spread**2))
    ),
}
_WIDEST = 25  # at a greater spread, moments overflow
_NARROWEST = 1e-4  # at a smaller spread, the equation for a gamma shape is lost in rounding
_ROUNDING = 1e-9  # lifetimes that differ by less than this fraction are equal
# The range of the first guess of the spread. Incomplete lifetimes vary less than their law does,
# so only they need the lower bound. Both bounds are rules of thumb.
_LEAST_FIRST_SPREAD = 0.5
_MOST_FIRST_SPREAD = 5
_FIRST_STEP = 0.4  # of the search, in log odds and log spread
_PROBE_STEP = 0.01  # a result this near to a law that overflows is at the edge, and is no maximum


class NoFit(ValueError):
    """The likelihood has no maximum in a family. The message gives the reason."""


def log_likelihood(law: Law, lives: Lifetimes) -> float:
    """Return the log-likelihood of the `law` for the observed `lives`."""
    return _likelihood_of(lives)(law)


def _likelihood_of(lives: Lifetimes) -> Callable[[Law], float]:
    between = lives.inspected
    late = lives.entry > 0
    exact = lives.failed & ~between
    failure_ages, failures = _counts_by_age(lives.time[exact], lives.count[exact])
    # A late entry divides by a survival probability, so it counts as minus one survivor.
    ages, survivors = _counts_by_age(
        np.append(lives.survived[~exact], lives.entry[late]),
        np.append(lives.count[~exact], -lives.count[late]),
    )
    low = lives.survived[between]
    high = lives.time[between]
    found = lives.count[between]

    def likelihood(law: Law) -> float:
        total = failures @ law.log_density(failure_ages) + survivors @ law.log_survival(ages)
        if len(found):
            with np.errstate(divide="ignore", invalid="ignore"):
                total += found @ np.log(-np.expm1(law.log_survival(high) - law.log_survival(low)))
        return float(total)

    return likelihood


def _counts_by_age(ages: Floats, counts: np.ndarray) -> tuple[Floats, Floats]:
    distinct, places = np.unique(ages, return_inverse=True)
    return distinct, np.bincount(places, counts, len(distinct)).astype(float)


def maximum_likelihood(family: str, lives: Lifetimes) -> Law:
    """Return the law of a `family` that has the greatest likelihood, or raise `NoFit`."""
    if family == "exponential" and not lives.inspected.any():
        return Exponential(float(lives.count @ (lives.time - lives.entry)) / lives.failures)
    _require_maximum(family, lives)
    ages = (lives.survived + lives.time)[lives.failed] / 2
    weights = lives.count[lives.failed]
    typical = math.exp(np.average(np.log(ages), weights=weights))
    spread = math.sqrt(np.average(np.log(ages / typical) ** 2, weights=weights))
    if lives.complete and family == "lognormal" and spread < _WIDEST:
        return FAMILIES[family](spread).scaled(typical)
    if lives.complete and family == "gamma":
        return _fit_gamma(float(np.average(ages, weights=weights)), typical, spread)
    if not lives.complete:
        spread = max(spread, _LEAST_FIRST_SPREAD)
    return _search_maximum(family, lives, typical, min(spread, _MOST_FIRST_SPREAD))


def _require_maximum(family: str, lives: Lifetimes) -> None:
    if family == "exponential":
        if not (lives.survived > lives.entry).any():
            raise NoFit("every unit had failed by its first inspection")
        return
    first_failure = lives.time[lives.failed].min()
    other = "; Empirical and 'phase_type' accept such values" if lives.complete else ""
    if first_failure == 0:
        raise NoFit(
            "the values include 0; if those are not lifetimes, read_lifetimes "
            f"leaves them out with skip_bad=True{other}"
        )
    if lives.survived.max() <= first_failure * (1 + _ROUNDING):
        raise NoFit(f"the lifetimes may all be equal{other}")


def _fit_gamma(mean: float, typical: float, spread: float) -> Law:
    """Fit a gamma law to complete lifetimes, from their `mean` and geometric mean, `typical`."""
    if spread < _NARROWEST:  # the law is almost normal
        return Gamma(spread**-2, mean * spread**2)
    gap = math.log(mean / typical)
    # log(a) - digamma(a) lies between 0.5 / a and 1 / a, which brackets the root.
    shape = optimize.brentq(lambda a: math.log(a) - special.digamma(a) - gap, 0.4 / gap, 1.1 / gap)
    return Gamma(shape, mean / shape)


def _search_maximum(family: str, lives: Lifetimes, typical: float, spread: float) -> Law:
    """Maximize over the spread and the odds of failing by a `typical` age of failure.

    The data determine these two almost independently. With few failures, the likelihood has a
    narrow ridge in shape and scale, on which a search would stall.
    """
    likelihood = _likelihood_of(lives)

    def law_at(point: Floats) -> Law:
        log_odds, log_spread = point[0], point[-1]  # the exponential family ignores its spread
        standard = FAMILIES[family](math.exp(log_spread))
        quantile = float(standard.quantile(special.expit(log_odds)))
        return standard.scaled(typical / quantile)

    def cost(point: Floats) -> float:
        try:
            value = -likelihood(law_at(point)) / lives.failures
        except (ValueError, ArithmeticError):  # a law that floats cannot hold
            return math.inf
        return value if math.isfinite(value) else math.inf

    start = np.array([special.logit(lives.failures / lives.units / 2), math.log(spread)])
    if family == "exponential":
        start = start[:1]
    simplex = np.vstack([start, start + _FIRST_STEP * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": math.inf, "maxfev": 2000}
    with np.errstate(all="ignore"):
        best = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
        steps = _PROBE_STEP * np.eye(len(start))
        around = [cost(best.x + step) for step in (*steps, *-steps)]
    if not (best.success and np.isfinite(around).all()):
        raise NoFit("the likelihood keeps rising towards an infinite mean")
    return law_at(best.x)
