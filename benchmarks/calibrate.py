"""`make calibrate`: the audit of default calls on awkward models, and the coverage of intervals.

`calibrate.py audit` judges 200 awkward models a package and as many ordinary ones, and exits with 1
after a quiet miss or a false alarm.
`calibrate.py coverage` counts how often each 95% interval holds the exact value in 1,000 runs, and
exits with 1 if a coverage is outside 93 to 97% by more than chance allows, in runs with no warning.
With neither word it does both. Further words choose packages or cases.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bench import CENTER, EXAMPLE_1, EXAMPLE_2, FLOW, PLAIN, POLICY, QUEUE, UNIT, row, table
from scipy import stats

from fluidlib import gg1, hedging, overflow, replacement, transfer_line
from fluidlib.errors import IntervalWarning
from fluidlib.laws import Erlang, Hyperexponential, Lognormal, Weibull
from fluidlib.replication import cores
from fluidlib.streams import subseed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from audit import harness

UNEQUAL = transfer_line.Line([replace(PLAIN, speed=1.3), EXAMPLE_2.machines[1]], [1])
AGEING = transfer_line.Line([replace(PLAIN, up=Erlang(12, 1), speed=1.3), UNEQUAL.machines[1]], [1])
SCENARIO_2 = replace(
    CENTER,
    max_feed=(22, 4),
    min_feed=(20.002, 2),
    regime_rates=(0.025, 0.005),
    repair_rate=0.15,
    penalty=12,
)
THIRD_FAILS = overflow.FlowLine((5, 2, 0.2), (1, 1, 1), (1, 3, 2), 0.3)
WEIBULL = replace(POLICY, lifetime=Weibull(2, 1), threshold=0.5)
FIELDS = {
    transfer_line: ("throughput", "gradient"),
    gg1: ("wait", "gradient", "arrival_gradient"),
    overflow: ("probability",),
    replacement: ("cost", "cost_rate", "cost_gradient", "cost_rate_gradient"),
    hedging: ("throughput", "overflow", "objective", "gradient"),
}
DISCRETE, FLUID = {"thresholds": (20, 40), "model": "discrete"}, {"thresholds": (20, 40)}

# name: the package, the model, what defines the quantity, and the options of the estimator
CASES: dict[str, tuple[Any, Any, dict[str, Any], dict[str, Any]]] = {
    "line, SPA2, t = 1,000": (transfer_line, EXAMPLE_1, {}, {"horizon": 1000}),
    "line, SPA2, t = 100": (transfer_line, EXAMPLE_1, {}, {"horizon": 100}),
    "line, SPA1": (transfer_line, EXAMPLE_2, {}, {"horizon": 3000}),
    "line, SPA0": (transfer_line, EXAMPLE_2, {}, {"horizon": 3000, "method": "spa0"}),
    "line, paired": (transfer_line, EXAMPLE_2, {}, {"horizon": 3000, "method": "paired"}),
    "line, longest path": (
        transfer_line,
        EXAMPLE_1,
        {},
        {"horizon": 3000, "method": "longest_path"},
    ),
    "line, longest path, ageing": (transfer_line, AGEING, {}, {"horizon": 3000}),
    "line, differences, unequal speeds": (
        transfer_line,
        UNEQUAL,
        {},
        {"horizon": 2000, "method": "difference"},
    ),
    "M/M/1 at load 0.8": (gg1, QUEUE, {}, {"customers": 20_000}),
    "M/M/1, 300 customers": (gg1, QUEUE, {}, {"customers": 300}),
    "M/M/1 at load 0.97": (gg1, gg1.Queue(UNIT, UNIT.scaled(0.97)), {}, {"customers": 20_000}),
    "phase-type queue": (
        gg1,
        gg1.Queue(Erlang(3, 1), Hyperexponential([0.8, 0.2], [0.3, 2])),
        {},
        {"customers": 20_000},
    ),
    "lognormal service, cv 1": (gg1, gg1.Queue(UNIT, Lognormal(0.6, 1)), {}, {"customers": 50_000}),
    "lognormal service, cv 4": (gg1, gg1.Queue(UNIT, Lognormal(0.6, 4)), {}, {"customers": 10_000}),
    "overflow, standard, k = 1": (
        overflow,
        FLOW,
        {"level": 1},
        {"method": "standard", "cycles": 20_000},
    ),
    "overflow, standard, k = 3": (
        overflow,
        FLOW,
        {"level": 3},
        {"method": "standard", "cycles": 20_000},
    ),
    "overflow, β = 80, k = 2": (overflow, FLOW, {"level": 2}, {"beta": 80, "cycles": 10_000}),
    "overflow, β = 12, k = 4": (overflow, FLOW, {"level": 4}, {"beta": 12, "cycles": 10_000}),
    "overflow, conjugate, k = 10": (overflow, FLOW, {"level": 10}, {"cycles": 4000}),
    "overflow, third machine fails": (overflow, THIRD_FAILS, {"level": 10}, {"cycles": 4000}),
    "replacement, SPA, N = 2": (replacement, POLICY, {}, {"epochs": 2000}),
    "replacement, SPA, N = 5": (
        replacement,
        replace(POLICY, components=5, lifetime=UNIT),
        {},
        {"epochs": 1000},
    ),
    "replacement, SPA, age cap": (replacement, replace(WEIBULL, age_cap=0.8), {}, {"epochs": 1000}),
    "replacement, differences": (
        replacement,
        WEIBULL,
        {},
        {"epochs": 4000, "method": "difference"},
    ),
    "hedging, fluid, Scenario 1": (hedging, CENTER, FLUID, {"horizon": 1e5}),
    "hedging, fluid, Scenario 2": (hedging, SCENARIO_2, FLUID, {"horizon": 1e5}),
    "hedging, smoothed, Scenario 2": (
        hedging,
        SCENARIO_2,
        FLUID,
        {"horizon": 2e5, "method": "smoothed"},
    ),
    "hedging, smoothed, Scenario 2, longer": (
        hedging,
        SCENARIO_2,
        FLUID,
        {"horizon": 2e6, "method": "smoothed"},
    ),
    "hedging, finite, Scenario 1": (hedging, CENTER, DISCRETE, {"horizon": 5000}),
}


def study(runs: int, name: str) -> tuple[tuple[str, ...], bool]:
    """A row of the table, and whether the intervals that came with no warning were sound."""
    package, model, quantity, options = CASES[name]
    truth, fields = package.exact(model, **quantity), FIELDS[package]
    covered, warned = [], []
    for k in range(runs):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = package.estimate(model, **quantity, **options, seed=subseed(k, name), workers=1)
        covered.append(
            np.hstack([getattr(found, field).covers(getattr(truth, field)) for field in fields])
        )
        warned.append(any(warning.category is IntervalWarning for warning in caught))
    shares, quiet = 100 * np.mean(covered, axis=0), np.array(covered)[~np.array(warned)]
    cells = (name, ", ".join(f"{share:.1f}" for share in shares), f"{100 * np.mean(warned):.0f}")
    least, most = stats.binom.ppf(0.01, len(quiet), 0.93), stats.binom.ppf(0.99, len(quiet), 0.97)
    return cells, bool(((least <= quiet.sum(axis=0)) & (quiet.sum(axis=0) <= most)).all())


def coverage(each: Callable[..., Any], words: list[str], runs: int) -> list[str]:
    """Print the table of coverage, and return the cases that are unsound without a warning."""
    labels = {name: f"{case[0].__name__} {name}" for name, case in CASES.items()}
    names = [name for name in CASES if not words or any(word in labels[name] for word in words)]
    table("Case", "Coverage of each quantity (%)", "Runs that warned (%)")
    failed = []
    for name, (cells, sound) in zip(names, each(partial(study, runs), names), strict=True):
        row(*cells)
        if not sound:
            failed.append(name)
    return failed


def audit(each: Callable[..., Any], words: list[str], numbers: range) -> list[str]:
    """Print the table of outcomes and what went wrong, and return the latter."""
    verdicts = []
    table("Package", "Models", *map(str.capitalize, harness.OUTCOMES), "Warned (%)", "CPU (s)")

    def summarise(name: str, found: list[harness.Verdict]) -> None:
        seconds = sum(verdict.seconds for verdict in found)
        passed, warned, missed, false_alarms = harness.tally(found)
        share = round(100 * (warned + false_alarms) / max(len(found), 1))
        cells = (len(found), passed, warned, missed, false_alarms, share, round(seconds))
        row(name, *map(str, cells))

    for package in (*harness.PACKAGES, harness.ORDINARY):
        if not words or any(word in package for word in words):
            found = list(each(partial(harness.judge, package), numbers))
            summarise(f"`{package}`", found)
            verdicts += found
    summarise("All", verdicts)
    wrong = [v for v in verdicts if v.outcome in (harness.QUIET_MISS, harness.FALSE_ALARM)]
    for verdict in wrong:
        print(f"\n{verdict.outcome}: {verdict.story}")
    return [f"{verdict.package} {verdict.number}" for verdict in wrong]


def main() -> None:
    """Run what the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="audit or coverage, and packages or cases")
    parser.add_argument("--models", type=int, default=200, help="audited in each package")
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--runs", type=int, default=1000, help="of each case of coverage")
    parser.add_argument("--processes", type=int, default=cores())
    asked = parser.parse_args()
    parts = {"audit", "coverage"} & set(asked.words) or {"audit", "coverage"}
    words = [word for word in asked.words if word not in parts]
    known = [*CASES, *harness.PACKAGES, harness.ORDINARY]
    if unknown := [w for w in words if not any(w in name for name in known)]:
        parser.error(f"no package or case is called {unknown[0]!r}")

    failed = []
    with ProcessPoolExecutor(asked.processes, multiprocessing.get_context("spawn")) as pool:
        each = pool.map if asked.processes > 1 else map
        if "audit" in parts:
            failed += audit(each, words, range(asked.first, asked.first + asked.models))
        if "coverage" in parts:
            failed += coverage(each, words, asked.runs)
    sys.exit(f"Wrong without a warning, or warned without a reason: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
