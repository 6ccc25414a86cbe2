"""The notebook's tables. Each also records its numbers on the scorecard, or as checks."""

from collections.abc import Mapping
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from fluidlib import hedging
from fluidlib.checks import Floats
from fluidlib.companion.comparison import Gap, Value, allowance, pooled
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.hedging import Workcenter
from fluidlib.hedging.simulate import Simulated
from fluidpapers.yu_cassandras.experiments import (
    WALKS,
    Peak,
    Scenarios,
    Search,
    Walks,
    as_simulated,
    named,
    poor_estimates_expected,
    printed_point,
    printed_texts,
    shown,
    spelled_loss,
    walks_of,
    whole_surface,
)
from fluidpapers.yu_cassandras.findings import exhaustive_point, shared_seed_tolerance

_FIGURE_4_RANGE = Value(0.2, slack=0.05)  # "about 20%" of the optimum, in section 5
_DIFFERENCE_SLACK = 1e-3  # relative error allowed to a finite difference: a rule of thumb


def table_lemmas(run: Run, scenarios: Scenarios) -> None:
    """On one path of each workcenter, compare IPA with a finite difference and check Lemma 3.3."""
    rows = []
    for name, center in named(scenarios).items():
        for r in (0, 1):
            ipa, difference, rise = _perturb_one_path(center, r, run.seed("lemmas", name))
            rows.append((name, f"z{r}", ipa, float(f"{difference:.4g}"), rise.min(), rise.max()))
            close = Value(difference, slack=_DIFFERENCE_SLACK * abs(difference) + 1e-7)
            run.claim(f"Lemmas 3.1 and 3.2, for z{r}: {name}", ipa, close)
            run.claim(f"Lemma 3.3, upper bound, for z{r}: {name}", rise.max(), 1, relation="≤")
            run.claim(f"Lemma 3.3, lower bound, for z{r}: {name}", rise.min(), 0, relation="≥")
    columns = ["workcenter", "by", "IPA", "difference", "least Δx/Δz", "greatest Δx/Δz"]
    caption = (
        "On one sample path: the derivative of J by IPA and by a finite difference, and the range "
        "of the change in the level per unit change in the hedging point."
    )
    run.table("lemmas", rows, caption + run.note(scenarios), columns, title="Check of the lemmas")


def _perturb_one_path(center: Workcenter, r: int, seed: int) -> tuple[float, float, Floats]:
    """Return dJ/dz[r] by IPA and by a finite difference, and Δx/Δz over time for a large Δz."""
    top = center.overflow_level
    horizon = 200 * center.slowest_cycle
    point, tiny, large = (
        top * (np.array([0.2, 0.4]) + share * np.eye(2)[r]) for share in (0, 1e-8, 0.05)
    )
    with poor_estimates_expected():
        here, there = (
            hedging.estimate(center, thresholds=z, horizon=horizon, replications=1, seed=seed)
            for z in (point, tiny)
        )
    difference = (there.objective.mean - here.objective.mean) / (1e-8 * top)
    paths = [
        hedging.sample_path(center, thresholds=z, horizon=horizon, seed=seed)
        for z in (point, large)
    ]
    times = np.union1d(*(path["time"] for path in paths))
    low, high = (np.interp(times, path["time"], path["level"]) for path in paths)
    rise = ((high - low) / (0.05 * top)).round(5) + 0.0  # adding 0.0 turns -0.0 into 0.0
    return here.gradient.mean[r], difference, rise


def table_unbiased(
    run: Run,
    found: Simulated,
    truth: hedging.Performance[float, Floats],
    point: ArrayLike = (20, 40),
) -> None:
    """Compare the IPA estimates `found` with the exact derivatives.

    `truth` and `point` are used only if `found` does not record the model that produced it.
    """
    center, point, model = made_with(found, thresholds=point, model="fluid")
    if center:
        truth = hedging.exact(center, thresholds=tuple(np.ravel(point)), model=model)
    rows = []
    for theorem, symbol, ours, exact in (
        ("3.1", "Q", found.throughput_gradient, truth.throughput_gradient),
        ("4.1", "R", found.overflow_gradient, truth.overflow_gradient),
    ):
        for r in (0, 1):
            rows.append((f"d{symbol}/dz{r}", ours[r], exact[r]))
            text = f"Theorem {theorem}: IPA is unbiased for d{symbol}/dz{r} in Scenario 1"
            run.claim(text, ours[r], exact[r], estimator="fluid IPA")
    caption = f"IPA on the fluid model of Scenario 1, with the hedging points at {shown(point)}."
    caption += run.note(found, of=itemgetter(1), model="fluid", method="ipa")
    run.table(
        "unbiased", rows, caption, ["derivative", "IPA", "exact"], title="Check of the theorems"
    )


def table_varying(run: Run, by_ipa: Floats, by_difference: Floats) -> None:
    """Compare two arrays of derivatives, with rows for z0 and z1, and columns for Q and R."""
    rows = []
    for column, symbol in enumerate("QR"):
        for r in (0, 1):
            ipa = by_ipa[r, column]
            difference = by_difference[r, column]
            rows.append((f"d{symbol}/dz{r}", ipa, float(f"{difference:.4g}")))
            text = f"With time-varying rates, IPA equals the finite difference d{symbol}/dz{r}"
            run.claim(text, ipa, Value(difference, slack=_DIFFERENCE_SLACK * abs(difference)))
    caption = "IPA and finite differences on the whole of that path, which has 300 outages."
    run.table(
        "varying_rates",
        rows,
        caption,
        ["derivative", "IPA", "difference"],
        title="IPA with time-varying rates",
    )


def table_discrete(
    run: Run,
    scenarios: Scenarios,
    point: tuple[float, float],
    found: Mapping[tuple[int, str], Simulated],
) -> None:
    """Compare the estimates `found`, keyed by scenario and method, with the exact values."""
    methods = ("literal", "ipa", "finite")
    rows = []
    for number in dict.fromkeys(number for number, _ in found):
        own = {method: result for (scenario, method), result in found.items() if scenario == number}
        first = next(iter(own.values()))
        center, point = made_with(first, scenarios.get(number), thresholds=point)
        exact = hedging.exact(center, thresholds=point, model="discrete")
        for r in (0, 1):
            literal, variant, gain = (own[m].gradient[r] if m in own else None for m in methods)
            lower = np.maximum(point - np.eye(2)[r], [0, point[0]])
            last_gain = hedging.exact(center, thresholds=lower, model="discrete").gradient[r]
            slope = (last_gain + exact.gradient[r]) / 2
            rows.append((number, f"z{r}", literal, variant, slope, gain, exact.gradient[r]))
            if finite := own.get("finite"):
                where = f"from z{r} in Scenario {number}"
                for symbol, ours, true in (
                    ("Q", finite.throughput_gradient, exact.throughput_gradient),
                    ("R", finite.overflow_gradient, exact.overflow_gradient),
                ):
                    text = f"The finite estimator is unbiased for the gain in {symbol} {where}"
                    run.claim(text, ours[r], true[r], estimator="finite")
        text = (
            f"The simulated J of the discrete system agrees with the exact J in Scenario {number}"
        )
        run.claim(text, first.objective, exact.objective)
    caption = (
        f"Estimates for the discrete system at {shown(point)}. The gain is the change in J if a "
        "hedging point is raised by one part. The slope is the central difference: the mean of "
        "that gain and the gain at the point one part lower."
    )
    caption += run.note(found, model="discrete")
    columns = ["literal", "our variant", "exact slope", "our finite", "exact gain"]
    run.table(
        "discrete",
        rows,
        caption,
        ["scenario", "by", *columns],
        title="Estimators for the discrete system",
    )


def table_points(
    run: Run, scenarios: Scenarios, searches: Mapping[int, Search], walks: Walks, horizon: float
) -> None:
    """List our optima. If all are for the paper's models, also list and score the printed ones."""
    run.withdraw("Scenario 1", "Scenario 2", "Figure 4", pooled=True, keep="theoretical")
    subjects = [
        run.subject(search.objective, of=itemgetter(number), model="discrete")
        for number, search in searches.items()
    ]
    subjects += [
        run.subject(walk, of=itemgetter(number), **WALKS.get(name, {}))
        for (number, name), walk in walks.items()
    ]
    is_papers = run.as_printed and all(subject.is_papers for subject in subjects)
    rows = []
    for number in searches:
        center, search = as_simulated(searches[number], scenarios[number])
        peaks = {model: Peak(center, model) for model in ("fluid", "discrete")}
        found = {"solved": (peaks["fluid"], peaks["fluid"].best.thresholds)}
        for name, walk in walks_of(walks, number).items():
            model = WALKS.get(name, WALKS["SFM"])["model"]
            found[name] = Peak(*made_with(walk, center, model=model)), walk.thresholds
        found["search"] = peaks["discrete"], search.thresholds
        # The literal estimator represents the paper's DES result in Scenario 1, where it converges.
        names = {"SFM": "SFM", "search": "exhaustive"}
        if number == 1:
            names |= {"solved": "theoretical", "DES, literal": "DES"}
        elif number == 2:
            names["DES, ours"] = "DES"
        for how, (peak, point) in found.items():
            printed: list[object] = []
            if is_papers and how in names:
                theirs = printed_point(run, number, names[how])
                printed = [
                    names[how],
                    *printed_texts(run, number, names[how]),
                    spelled_loss(peak.loss(theirs)),
                ]
            row = [number, how, *point.round(2), spelled_loss(peak.loss(point))]
            rows.append(row + (printed or [None] * 4))
        for model, peak in peaks.items():
            for r, z in enumerate(peak.best.thresholds):
                run.headline(f"best z{r}, Scenario {number}, {model}", z)
        if is_papers:
            ours = {name: found[how][1] for how, name in names.items() if how in found}
            score(run, number, peaks, ours, search, horizon)
        if is_papers and number == 2:
            values = whole_surface(center)[1]
            spread = 1 - values.min() / values.max()
            test = "range of J over its optimum"
            run.card.pool("Figure 4", test, spread, _FIGURE_4_RANGE, rows=1)
    caption = (
        "The optima, and the loss in J at each, relative to the exact optimum of its own model."
    )
    caption += "".join(dict.fromkeys(subject.note for subject in subjects))
    columns = ["scenario", "how", "z0", "z1", "loses", "printed", "its z0", "its z1", "it loses"]
    run.table("points", rows, caption, columns, title="The seven optima")


def score(
    run: Run,
    number: int,
    peaks: Mapping[str, Peak],
    ours: Mapping[str, Floats],
    search: Search,
    horizon: float,
) -> None:
    """Record a scenario's simulated optima on the scorecard, individually and pooled."""
    item = f"Scenario {number}"
    gaps = []
    for name in [name for name in ("SFM", "DES", "exhaustive") if name in ours]:
        peak = peaks["fluid" if name == "SFM" else "discrete"]
        theirs = printed_point(run, number, name)
        note = f"the loss in J is {spelled_loss(peak.loss(theirs))} at the printed point, and "
        note += f"{spelled_loss(peak.loss(ours[name]))} at ours"
        if name == "exhaustive":
            tolerance = shared_seed_tolerance(run, peak, search, horizon)
            note += f"; runs that share only outages and regimes can detect {tolerance:.1e}"
        else:
            tolerance = search.resolution
            note += (
                f"; a discrete run can detect {tolerance:.1e}; our point depends on our step size"
            )
        if (number, name) == (2, "DES"):
            note += " and on our variant of the estimator"
        if (number, name) == (2, "exhaustive"):
            exhaustive_point(run, peak, search, tolerance)
        for r, (low, high) in enumerate(peak.ranges(tolerance)):
            best = peak.best.thresholds[r]
            run.card.add(item, f"{name} z{r}", ours[name][r], best, within=(low, high), note=note)
            error = (high - low) / 2 / allowance(Value(0, 1))
            gaps.append(Gap(Value(theirs[r] / best - 1, error / best), name))
        run.card.as_one(item, [f"{name} z0", f"{name} z1"])
    common = pooled(gaps)
    ratio = common._replace(mean=1 + common.mean)
    run.card.pool(item, "the three simulated points, printed / exact", ratio, 1, rows=len(gaps))
