"""From observed durations to a law."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.errors import AssumptionWarning, DataWarning, warn
from fluidlib.laws import Exponential, Hyperexponential, Law, PhaseType
from fluidlib.laws.base import MOST_PHASES
from fluidlib.traces.likelihood import FAMILIES, NoFit, likeliest, log_likelihood
from fluidlib.traces.samples import Lifetimes, as_lifetimes


def fit(
    values: ArrayLike | Lifetimes,
    family: str = "auto",
    *,
    censored: ArrayLike = (),
    phases: int = 10,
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
    lives = _sample(values, censored)
    law = _fit(lives, family, phases)
    _check_mean(law, lives)
    return law


def fit_with_mean(values: ArrayLike | Lifetimes, family: str, mean: float) -> Law:
    """The law that `fit` gives, scaled to this `mean`."""
    law = _fit(_sample(values, ()), family, phases=10)
    return law.scaled(mean / law.mean)


def compare_fits(values: ArrayLike | Lifetimes, *, censored: ArrayLike = ()) -> pd.DataFrame:
    """Each family's fitted `law` and its `mean`, the best first.

    `aic` is Akaike's criterion less the best one's; a few units are no evidence. `distance` is the
    largest gap between the law's distribution function and that of the data (Kaplan and Meier's).
    A family that cannot be fitted is left out, with a warning.
    """
    lives = _sample(values, censored)
    laws, curve = _fit_all(lives), lives.kaplan_meier()
    steps = [curve.to_numpy()]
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


def _sample(values: ArrayLike | Lifetimes, censored: ArrayLike) -> Lifetimes:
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
    if family != "auto":
        return likeliest(family, lives)
    laws = _fit_all(lives)
    return laws[min(laws, key=lambda name: _aic(name, laws[name], lives))]


def _fit_all(lives: Lifetimes) -> dict[str, Law]:
    laws, reasons = {}, {}
    for family in FAMILIES:
        try:
            laws[family] = likeliest(family, lives)
        except NoFit as error:
            reasons[family] = str(error).partition(": ")[2]
    if not laws:
        raise NoFit(f"no law fits: {reasons['exponential']}")
    if reasons:
        why = "; ".join(dict.fromkeys(reasons.values()))
        warn(f"left out {', '.join(reasons)}, which cannot be fitted: {why}", DataWarning)
    return laws


def _aic(family: str, law: Law, lives: Lifetimes) -> float:
    return 2 * (1 if family == "exponential" else 2) - 2 * log_likelihood(law, lives)


def _check_mean(law: Law, lives: Lifetimes) -> None:
    """Throughput and waits hang on the mean, which a fit can put far from the data."""
    fitted = f"the fitted {type(law).__name__} law has the mean {law.mean:.4g}"
    if lives.complete:
        mean = np.average(lives.time, weights=lives.count)
        error = math.sqrt(np.average((lives.time - mean) ** 2, weights=lives.count) / lives.units)
        if abs(law.mean - mean) > min(0.1 * mean, max(0.02 * mean, 3 * error)):
            warn(
                f"{fitted}, and the data {mean:.4g}: Empirical, 'gamma', 'phase_type' and a "
                "Record's laws() keep the mean",
                AssumptionWarning,
            )
        return
    longest = lives.time.max()
    ages = np.append(0, np.geomspace(1e-9 * longest, longest, 1000))
    within = np.trapezoid(law.survival(ages), ages)  # the mean of the life, cut off at `longest`
    if law.mean > longest or (within < 0.75 * law.mean and not law.is_exponential):
        warn(
            f"{fitted}, but {1 - within / law.mean:.0%} of it lies beyond {longest:.4g}, the "
            "longest watch: the data cannot settle it",
            AssumptionWarning,
        )
    elif not lives.entry.any() and not lives.inspected.any():
        curve = lives.kaplan_meier()
        observed = np.diff([0, *curve.index, longest]) @ np.append(1, curve)
        if abs(within / observed - 1) > 0.1:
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
    second = float(np.average((lives.time / mean) ** 2, weights=lives.count)) / 2
    third = float(np.average((lives.time / mean) ** 3, weights=lives.count)) / 6
    spread = 2 * second - 1  # the squared coefficient of variation
    if abs(spread - 1) < 1e-9:
        return Exponential(mean)
    if spread < 1:
        return _in_series(mean, spread, phases)
    # Two branches, whose means get the moments 1, second, third; or else equal shares of the mean.
    if third > 1.01 * second**2:
        total = (third - second) / (second - 1)
        means = np.sort(np.roots([1, -total, total - second]).real)
        short = (means[1] - 1) / (means[1] - means[0])
    else:
        short = (1 + math.sqrt((spread - 1) / (spread + 1))) / 2
        means = 0.5 / np.array([short, 1 - short])
    return Hyperexponential([short, 1 - short], (mean * means).tolist())


def _in_series(mean: float, spread: float, phases: int) -> Law:
    """An Erlang law that may skip its first stage, for a `spread` below the exponential's."""
    if spread * phases < 1:
        warn(f"values vary less than {phases} phases can: raise phases", AssumptionWarning)
        spread = 1 / phases
    stages = min(phases, math.ceil(1 / spread))
    root = math.sqrt(max(0, stages * (1 + spread - stages * spread)))
    skip = min(max((stages * spread - root) / (1 + spread), 0), 1)
    rates = (np.eye(stages, k=1) - np.eye(stages)) * (stages - skip) / mean
    return PhaseType([1 - skip, skip, *[0] * (stages - 2)], rates.tolist())
