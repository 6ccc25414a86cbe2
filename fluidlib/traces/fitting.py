"""Fit a law to observed durations."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.errors import AssumptionWarning, DataWarning, warn
from fluidlib.laws import Exponential, Hyperexponential, Law, PhaseType
from fluidlib.laws.base import MOST_PHASES
from fluidlib.traces.likelihood import FAMILIES, NoFit, log_likelihood, maximum_likelihood
from fluidlib.traces.samples import Lifetimes, as_lifetimes

_PHASES = 10  # `transfer_line.exact` can solve two machines whose four laws have this many
# Rules of thumb for a fitted mean that differs from the data's. The differences are relative.
_LARGE_DIFFERENCE = 0.1  # always gives a warning
_SMALL_DIFFERENCE = 0.02  # never does
_STANDARD_ERRORS = 3  # between those two, the difference must be significant
_LEAST_OBSERVED = 0.75  # the fraction of the fitted mean that must lie within the observed ages
_ROUNDING = 1e-9  # a squared coefficient of variation this near to 1 is the exponential law's
# Two branches can match a third moment only above a bound, at which one branch has the mean 0.
_THIRD_MOMENT_MARGIN = 1.01


def fit(
    values: ArrayLike | Lifetimes,
    family: str = "auto",
    *,
    censored: ArrayLike = (),
    phases: int = _PHASES,
) -> Law:
    """Fit a law (a probability distribution) to observed durations.

    Parameters
    ----------
    values : array_like or Lifetimes
        The durations, in any one unit. `Lifetimes` can also be truncated or interval-censored.
    family : str, default "auto"
        The family of laws.

        - "exponential", "gamma", "weibull" and "lognormal" are fitted by maximum likelihood.
        - "auto" chooses the best of those four by Akaike's information criterion (AIC).
        - "phase_type" matches the mean and the variance, and where possible the third moment of
          data that vary more than exponential data. The exact solvers accept the result. The data
          must be complete.
    censored : array_like, optional
        Further durations, which had not ended when observation stopped. Alternatively, a flag for
        each of the `values`, which is true or 1 if that duration had not ended. Numbers count as
        flags only if all of them are 0 or 1, and at least one is 0.
    phases : int, default 10
        The largest number of phases for "phase_type", from 2 to 200. `transfer_line.exact` can
        solve two machines whose four laws have 10 phases each.

    Returns
    -------
    Law
        The fitted law, in the unit of the `values`.

    Raises
    ------
    ValueError
        If there are fewer than two durations, no unit failed, or the family cannot be fitted. For
        example, a duration of 0 rules out the gamma, Weibull and lognormal families.

    Warns
    -----
    AssumptionWarning
        If the mean of the law is far from that of the data, or depends largely on ages beyond the
        longest one observed. Also if the data vary too little for this number of `phases`.
    DataWarning
        If "auto" leaves out a family that cannot be fitted.

    See Also
    --------
    compare_fits : A table of all four families.
    Record.laws : Laws for a machine, which keep the means of its log.

    Examples
    --------
    Five units failed, and one was still running at the age of 150. The fitted mean is the total
    time, 950, divided by the five failures.

    >>> from fluidlib import traces
    >>> traces.fit([20, 50, 110, 200, 420], "exponential", censored=[150]).mean
    190.0
    """
    lives = _checked_sample(values, censored)
    law = _fit(lives, family, phases)
    _warn_if_mean_unsupported(law, lives)
    return law


def fit_with_mean(values: ArrayLike | Lifetimes, family: str, mean: float) -> Law:
    """Return the law that `fit` gives, scaled to this `mean`."""
    law = _fit(_checked_sample(values, ()), family, _PHASES)
    return law.scaled(mean / law.mean)


def compare_fits(values: ArrayLike | Lifetimes, *, censored: ArrayLike = ()) -> pd.DataFrame:
    """Fit the exponential, gamma, Weibull and lognormal families, and compare them.

    Parameters
    ----------
    values : array_like or Lifetimes
        The durations, as in `fit`.
    censored : array_like, optional
        Durations that had not ended, or flags, as in `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each family, with the best first. The columns are:

        - "law" and "mean": the fitted law and its mean;
        - "aic": Akaike's information criterion, minus that of the best family. A difference of a
          few units is no evidence against a family;
        - "distance": the largest difference between the law's survival function and the
          Kaplan-Meier estimate. For complete data, this is the Kolmogorov-Smirnov statistic.

    Raises
    ------
    ValueError
        If there are fewer than two durations, no unit failed, or no family can be fitted.

    Warns
    -----
    DataWarning
        If a family is left out because it cannot be fitted.

    Examples
    --------
    >>> from fluidlib import traces
    >>> table = traces.compare_fits([12, 30, 41, 55, 58, 70, 84, 110])
    >>> table.index[0], table.index[-1]
    ('weibull', 'exponential')
    """
    lives = _checked_sample(values, censored)
    laws = _fit_all(lives)
    curve = lives.kaplan_meier()
    steps = [curve.to_numpy()]  # the curve just after each of its steps, and then just before
    if not lives.inspected.any():  # else the curve is known only at the inspections
        steps.append(np.append(1, curve.iloc[:-1]))
    rows = {
        family: {
            "law": law,
            "mean": law.mean,
            "aic": _aic(family, law, lives),
            "distance": abs(np.array(steps) - lives.expected(law, curve.index)).max(),
        }
        for family, law in laws.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic").rename_axis("family")
    return table.assign(aic=table["aic"] - table["aic"].min())


def _checked_sample(values: ArrayLike | Lifetimes, censored: ArrayLike) -> Lifetimes:
    lives = as_lifetimes(values, censored)
    if not lives.failures:
        raise ValueError(
            "no unit failed, so no law can be fitted: check that the status is not reversed"
        )
    if lives.units < 2 or not (lives.time > lives.entry).any():
        raise ValueError("values must hold at least two durations, not all zero")
    return lives


def _fit(lives: Lifetimes, family: str, phases: int) -> Law:
    family = checks.choice("family", family, ("auto", *FAMILIES, "phase_type"))
    if family == "phase_type":
        return _match_moments(lives, checks.count("phases", phases, least=2, most=MOST_PHASES))
    if family == "auto":
        laws = _fit_all(lives)
        return laws[min(laws, key=lambda name: _aic(name, laws[name], lives))]
    try:
        return maximum_likelihood(family, lives)
    except NoFit as reason:
        raise NoFit(f"no {family} law fits: {reason}") from None


def _fit_all(lives: Lifetimes) -> dict[str, Law]:
    laws = {}
    reasons = {}
    for family in FAMILIES:
        try:
            laws[family] = maximum_likelihood(family, lives)
        except NoFit as reason:
            reasons[family] = str(reason)
    if not laws:
        raise NoFit(f"no law fits: {reasons['exponential']}")
    if reasons:
        why = "; ".join(dict.fromkeys(reasons.values()))
        warn(f"left out {', '.join(reasons)}, which cannot be fitted: {why}", DataWarning)
    return laws


def _aic(family: str, law: Law, lives: Lifetimes) -> float:
    parameters = 1 if family == "exponential" else 2
    return 2 * parameters - 2 * log_likelihood(law, lives)


def _warn_if_mean_unsupported(law: Law, lives: Lifetimes) -> None:
    """Warn if the data do not support the fitted mean, on which throughput and waits depend."""
    fitted = f"the fitted {type(law).__name__} law has the mean {law.mean:.4g}"
    if lives.complete:
        mean = np.average(lives.time, weights=lives.count)
        variance = np.average((lives.time - mean) ** 2, weights=lives.count)
        noise = _STANDARD_ERRORS * math.sqrt(variance / lives.units)
        tolerance = np.clip(noise, _SMALL_DIFFERENCE * mean, _LARGE_DIFFERENCE * mean)
        if abs(law.mean - mean) > tolerance:
            warn(
                f"{fitted}, but the mean of the data is {mean:.4g}: to keep the mean, use "
                "Empirical, 'gamma', 'phase_type' or Record.laws()",
                AssumptionWarning,
            )
        return
    longest = lives.time.max()
    ages = np.append(0, np.geomspace(1e-9 * longest, longest, 1000))  # a grid for the integral
    within = np.trapezoid(law.survival(ages), ages)  # the mean of min(lifetime, longest)
    if law.mean > longest or (within < _LEAST_OBSERVED * law.mean and not law.is_exponential):
        warn(
            f"{fitted}, but {1 - within / law.mean:.0%} of it comes from ages beyond "
            f"{longest:.4g}, the longest observed: the data do not determine the mean",
            AssumptionWarning,
        )
    elif not lives.entry.any() and not lives.inspected.any():
        curve = lives.kaplan_meier()
        observed = np.diff([0, *curve.index, longest]) @ np.append(1, curve)
        if abs(within / observed - 1) > _LARGE_DIFFERENCE:
            warn(
                f"{fitted}, and its mean lifetime up to age {longest:.4g} is {within:.4g}, where "
                f"that of the data is {observed:.4g}: try another family",
                AssumptionWarning,
            )


def _match_moments(lives: Lifetimes, phases: int) -> Law:
    if not lives.complete:
        raise ValueError(
            "'phase_type' matches moments, which censored or truncated values do not give: fit "
            "another family"
        )
    mean = float(np.average(lives.time, weights=lives.count))
    # Each moment is divided by that of the exponential law with the same mean.
    second = float(np.average((lives.time / mean) ** 2, weights=lives.count)) / 2
    third = float(np.average((lives.time / mean) ** 3, weights=lives.count)) / 6
    cv_squared = 2 * second - 1  # the squared coefficient of variation
    if abs(cv_squared - 1) < _ROUNDING:
        return Exponential(mean)
    if cv_squared < 1:
        return _mixed_erlang(mean, cv_squared, phases)
    # Two exponential branches match all three moments, or else each gives half of the mean.
    if third > _THIRD_MOMENT_MARGIN * second**2:
        total = (third - second) / (second - 1)
        means = np.sort(np.roots([1, -total, total - second]).real)
        short, long = means
        p_short = (long - 1) / (long - short)
    else:
        p_short = (1 + math.sqrt((cv_squared - 1) / (cv_squared + 1))) / 2
        means = 0.5 / np.array([p_short, 1 - p_short])
    return Hyperexponential([p_short, 1 - p_short], (mean * means).tolist())


def _mixed_erlang(mean: float, cv_squared: float, phases: int) -> Law:
    """Match a `cv_squared` below 1 with an Erlang law that may skip its first stage."""
    if cv_squared * phases < 1:
        warn(
            f"the values vary less than any law with {phases} phases: increase `phases`",
            AssumptionWarning,
        )
        cv_squared = 1 / phases
    stages = min(phases, math.ceil(1 / cv_squared))
    root = math.sqrt(max(0, stages * (1 + cv_squared - stages * cv_squared)))
    skip = min(max((stages * cv_squared - root) / (1 + cv_squared), 0), 1)
    rates = (np.eye(stages, k=1) - np.eye(stages)) * (stages - skip) / mean
    return PhaseType([1 - skip, skip, *[0] * (stages - 2)], rates.tolist())
