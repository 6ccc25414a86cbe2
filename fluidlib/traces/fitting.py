"""From observed durations to a law."""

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
_LARGE_DIFFERENCE = 0.1  # always draws a warning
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
    """The law of a `family` that fits the observed `values`, which are durations or `Lifetimes`.

    Parameters
    ----------
    family
        `"exponential"`, `"gamma"`, `"weibull"` or `"lognormal"`, by maximum likelihood; `"auto"`,
        the best of them by AIC; or `"phase_type"`, which matches the mean and the variance (and the
        third moment of very variable data, where it can), so that `exact` applies.
    censored
        More durations, which had not ended when observation stopped; or for each of the `values` a
        flag, true if it had not. Not for `"phase_type"`.
    phases
        The most phases to use. Four laws of ten are what `transfer_line.exact` can take.

    It warns if the data do not support the law's mean.
    """
    lives = _checked_sample(values, censored)
    law = _fit(lives, family, phases)
    _warn_if_mean_unsupported(law, lives)
    return law


def fit_with_mean(values: ArrayLike | Lifetimes, family: str, mean: float) -> Law:
    """The law that `fit` gives, scaled to this `mean`."""
    law = _fit(_checked_sample(values, ()), family, _PHASES)
    return law.scaled(mean / law.mean)


def compare_fits(values: ArrayLike | Lifetimes, *, censored: ArrayLike = ()) -> pd.DataFrame:
    """Each family's fitted `law` and its `mean`, the best first.

    `aic` is Akaike's criterion less the best one's; a few units are no evidence. `distance` is the
    largest gap between the law's distribution function and that of the data (Kaplan and Meier's).
    A family that cannot be fitted is left out, with a warning.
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
        raise ValueError("no unit failed, so no law can be fitted: is the status the right way up?")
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
    """Throughput and waits hang on the mean, which a fit can put far from the data."""
    fitted = f"the fitted {type(law).__name__} law has the mean {law.mean:.4g}"
    if lives.complete:
        mean = np.average(lives.time, weights=lives.count)
        variance = np.average((lives.time - mean) ** 2, weights=lives.count)
        noise = _STANDARD_ERRORS * math.sqrt(variance / lives.units)
        tolerance = np.clip(noise, _SMALL_DIFFERENCE * mean, _LARGE_DIFFERENCE * mean)
        if abs(law.mean - mean) > tolerance:
            warn(
                f"{fitted}, and the data {mean:.4g}: Empirical, 'gamma', 'phase_type' and a "
                "Record's laws() keep the mean",
                AssumptionWarning,
            )
        return
    longest = lives.time.max()
    ages = np.append(0, np.geomspace(1e-9 * longest, longest, 1000))  # a grid for the integral
    within = np.trapezoid(law.survival(ages), ages)  # the mean of the life, cut off at `longest`
    if law.mean > longest or (within < _LEAST_OBSERVED * law.mean and not law.is_exponential):
        warn(
            f"{fitted}, but {1 - within / law.mean:.0%} of it lies beyond {longest:.4g}, the "
            "longest watch: the data cannot settle it",
            AssumptionWarning,
        )
    elif not lives.entry.any() and not lives.inspected.any():
        curve = lives.kaplan_meier()
        observed = np.diff([0, *curve.index, longest]) @ np.append(1, curve)
        if abs(within / observed - 1) > _LARGE_DIFFERENCE:
            warn(
                f"{fitted}, and up to age {longest:.4g} it gives {within:.4g} where the data give "
                f"{observed:.4g}",
                AssumptionWarning,
            )


def _match_moments(lives: Lifetimes, phases: int) -> Law:
    if not lives.complete:
        raise ValueError(
            "censored or truncated values have no moments to match: fit another family"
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
    # Two branches, whose means get the moments 1, second, third; or else equal shares of the mean.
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
    """An Erlang law that may skip its first stage, for a `cv_squared` below the exponential's."""
    if cv_squared * phases < 1:
        warn(f"values vary less than {phases} phases can: raise phases", AssumptionWarning)
        cv_squared = 1 / phases
    stages = min(phases, math.ceil(1 / cv_squared))
    root = math.sqrt(max(0, stages * (1 + cv_squared - stages * cv_squared)))
    skip = min(max((stages * cv_squared - root) / (1 + cv_squared), 0), 1)
    rates = (np.eye(stages, k=1) - np.eye(stages)) * (stages - skip) / mean
    return PhaseType([1 - skip, skip, *[0] * (stages - 2)], rates.tolist())
