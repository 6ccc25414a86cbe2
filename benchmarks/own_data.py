"""Two measurements of `fluidlib.traces`: `own_data.py speed` and `own_data.py coverage [CASE ...]`.

`speed` sets the CPU time of each reader, on a million rows, against that of `pandas.read_csv`.
`coverage` counts how often the bootstrap's 95% range holds the true answer, on synthetic logs; it
takes about six minutes.
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bench import CENTER
from scipy import optimize, signal, special

from fluidlib import gg1, hedging, traces, transfer_line
from fluidlib.laws import Exponential, Law, Weibull

ROWS = 10**6


def cpu(work: Callable[[Path], object], path: Path) -> float:
    begun = time.process_time()
    work(path)
    return time.process_time() - begun


def speed() -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    moments = np.datetime64("2024-01-01") + rng.integers(1, 99, 2 * ROWS).cumsum().astype("m8[s]")
    stamps = moments.astype(str)
    starts, ends, machines = stamps[::2], stamps[1::2], rng.choice(["Press", "Oven"], ROWS)
    services, states = rng.exponential(50, ROWS).round(1), rng.choice(["run", "fault"], ROWS)
    day_first = np.array([f"{t[8:10]}/{t[5:7]}/{t[:4]} {t[11:]}" for t in stamps.tolist()])
    cases = {
        "arrivals": (traces.read_arrivals, {"arrival": starts}),
        "customers": (traces.read_customers, {"arrival": starts, "service": services}),
        "customers, with offsets": (
            traces.read_customers,
            {"arrival": np.strings.add(starts, "+01:00"), "service": services},
        ),
        "customers, day first": (
            traces.read_customers,
            {"arrival": day_first[::2], "service": services},
        ),
        "stoppages, day first": (
            traces.read_stoppages,
            {"machine": machines, "start": day_first[::2], "end": day_first[1::2]},
        ),
        "lifetimes": (
            traces.read_lifetimes,
            {"hours": services + 1, "status": rng.choice(["failed", "running"], ROWS)},
        ),
        "stoppages": (traces.read_stoppages, {"machine": machines, "start": starts, "end": ends}),
        "states": (traces.read_states, {"machine": machines, "time": starts, "state": states}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (reader, columns) in cases.items():
            pd.DataFrame(columns).to_csv(path, index=False)
            with pd.option_context("mode.string_storage", "python"):  # as without pyarrow
                theirs = min(cpu(pd.read_csv, path) for _ in range(2))
            fastest, ours = cpu(pd.read_csv, path), cpu(reader, path)
            tracemalloc.start()
            reader(path)
            megabytes = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            ratios = f"{ours / theirs:.1f} times read_csv ({ours / fastest:.0f} with pyarrow)"
            print(f"{name}: {ours:.1f} s, {ratios}, {megabytes:.0f} MB", flush=True)


class Case(NamedTuple):
    """What draws a log, what answers from it, and the true answers by name."""

    draw: Callable[[np.random.Generator], Any]
    answer: Callable[[Any], list[float]]
    truth: dict[str, float]


def line() -> Case:
    """Two machines with 200 stoppages each."""
    means = {"Press": (2700, 420), "Oven": (4200, 650)}

    def solve(laws: list[tuple[Law, ...]]) -> list[float]:
        machines = [transfer_line.Machine(*pair) for pair in laws]
        now, doubled = (transfer_line.exact(transfer_line.Line(machines, [c])) for c in (600, 1200))
        return [now.throughput, doubled.throughput - now.throughput]

    def draw(rng: np.random.Generator) -> traces.Stoppages:
        times = {name: [rng.exponential(m, 200) for m in pair] for name, pair in means.items()}
        return traces.Stoppages({n: traces.Record(*t, np.empty(0)) for n, t in times.items()})

    truth = solve([tuple(map(Exponential, pair)) for pair in means.values()])
    return Case(
        draw,
        lambda log: solve([record.laws("exponential") for record in log.values()]),
        dict(zip(["throughput", "gain from a doubled buffer"], truth, strict=True)),
    )


def lifetimes() -> Case:
    """100 parts, watched to the age at which half have failed; a failure costs five times more."""
    law = Weibull(2.5, 1000)

    def best_age(law: Any) -> list[float]:
        def rate(age: float) -> float:
            exposure = (age / law.scale) ** law.shape
            return (5 - 4 * np.exp(-exposure)) / (
                law.mean * special.gammainc(1 / law.shape, exposure)
            )

        best = optimize.minimize_scalar(rate, bounds=(1, 5000))
        return [best.x, best.fun]

    def draw(rng: np.random.Generator) -> traces.Lifetimes:
        lives = law.scale * rng.weibull(law.shape, 100)
        return traces.Lifetimes(np.minimum(lives, 860), failed=lives < 860)

    truth = dict(zip(["best age", "its cost rate"], best_age(law), strict=True))
    return Case(draw, lambda lives: best_age(traces.fit(lives, "weibull")), truth)


def customers() -> Case:
    """2,000 customers of an M/M/1 queue at load 0.7."""
    return Case(
        lambda rng: (rng.exponential(1, 2000), rng.exponential(0.7, 2000)),
        lambda trace: [gg1.solve(*trace).wait],
        {"mean wait": 0.7**2 / 0.3},
    )


def correlated() -> Case:
    """2,000 durations whose logarithms are correlated by 0.7 with their neighbours."""

    def draw(rng: np.random.Generator) -> Any:
        return np.exp(signal.lfilter([0.5 * 0.51**0.5], [1, -0.7], rng.normal(size=2100))[100:])

    return Case(draw, _mean, {"mean": np.exp(0.5**2 / 2)})


def skewed() -> Case:
    """40 lognormal durations with a coefficient of variation of 2."""
    spread = np.log(5) ** 0.5
    return Case(lambda rng: rng.lognormal(-(spread**2) / 2, spread, 40), _mean, {"mean": 1})


def days() -> Case:
    """20 days of 100 exponential durations, whose mean varies from day to day by 20%."""

    def draw(rng: np.random.Generator) -> Any:
        return rng.exponential(np.repeat(rng.gamma(25, 0.04, 20), 100))

    return Case(draw, _mean, {"mean": 1})


def drift() -> Case:
    """2,000 exponential durations, whose mean wanders by 15% and remembers for 300 of them."""

    def draw(rng: np.random.Generator) -> Any:
        keeps = 1 - 1 / 300
        walk = signal.lfilter([(1 - keeps**2) ** 0.5], [1, -keeps], rng.normal(size=4000))[2000:]
        return rng.exponential(np.exp(0.15 * walk - 0.15**2 / 2))

    return Case(draw, _mean, {"mean": 1})


def _mean(values: Any) -> list[float]:
    return [values.mean()]


def events() -> Case:
    """A workcenter's log of about 700 outages."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        seed = int(rng.integers(2**31))
        path = hedging.sample_path(CENTER, thresholds=(40, 50), horizon=12_000, seed=seed)
        return path[path["event"].isin(["start", "on", "off", "end"])].drop(columns="event")

    def answer(log: pd.DataFrame) -> list[float]:
        found = hedging.from_log(log, thresholds=(40, 50), overflow_level=100, penalty=9)
        return [found.objective.mean]

    return Case(draw, answer, {"objective": hedging.exact(CENTER, thresholds=(40, 50)).objective})


# Each case, with its number of logs, and of resamples of each log
CASES = [
    (line, 400, 79),
    (lifetimes, 200, 39),
    (customers, 1000, 200),
    (correlated, 1000, 200),
    (skewed, 1000, 200),
    (days, 1000, 200),
    (drift, 1000, 200),
    (events, 200, 39),
]


def coverage(names: list[str]) -> None:
    for make, logs, resamples in CASES:
        if names and make.__name__ not in names:
            continue
        case, rng = make(), np.random.default_rng(0)
        truth = list(case.truth.values())
        held, warned = np.zeros((logs, len(truth)), bool), np.zeros(logs, bool)
        for k in range(logs):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = traces.bootstrap(case.answer, case.draw(rng), resamples=resamples, seed=k)
            held[k], warned[k] = found.covers(truth), bool(caught)
        for name, own in zip(case.truth, held.T, strict=True):
            shares = f"covered {own.mean():.1%}, warned {warned.mean():.1%}"
            quiet = f"missed with no warning {(~own & ~warned).mean():.1%}"
            print(f"{make.__name__}, {name}, of {logs}: {shares}, {quiet}", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["speed"]:
            speed()
        case ["coverage", *names]:
            coverage(names)
        case _:
            sys.exit(__doc__)
