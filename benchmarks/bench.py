"""`make bench`: fluidlib against the alternatives, on the same models in the same process.

Takes about seven minutes; name sections to run only those, as in `make bench ARGS=long_lines`.
Each time is the least CPU time of several, taken in turn with its rival's.
"""

import argparse
import importlib.util
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from alternatives import c_library, c_long_line, ciw_queue, simpy_line, simpy_queue

from fluidlib import gg1, hedging, overflow, replacement, streams, transfer_line
from fluidlib.companion import catalog
from fluidlib.companion.manifest import processor
from fluidlib.errors import FluidlibWarning
from fluidlib.jit import kernel
from fluidlib.laws import Erlang, Exponential, Gamma, Law, Lognormal, Uniform, Weibull, kernels

Rivals = dict[str, tuple[Callable[[int], float], int]]

UNIT = Exponential(1)
PLAIN = transfer_line.Machine(UNIT, UNIT)
EXAMPLE_1 = transfer_line.Line([PLAIN] * 2, [1])
EXAMPLE_2 = transfer_line.Line(
    [replace(PLAIN, up=Erlang(2, 1)), replace(PLAIN, repair=Erlang(2, 1))], [1]
)
FIVE = transfer_line.Line([PLAIN] * 5, [1] * 4)
QUEUE = gg1.Queue(UNIT, Exponential(0.8))
FLOW = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1)
POLICY = replacement.Policy(2, Uniform(0, 1), 0.4, 5, 1)
CENTER = hedging.Workcenter(
    service_rate=20,
    failure_rate=0.1,
    repair_rate=0.14,
    max_feed=[12],
    min_feed=[6],
    overflow_level=100,
    penalty=9,
)

line = partial(transfer_line.estimate, workers=1, progress=False)
queue = partial(gg1.estimate, QUEUE, workers=1, progress=False)
flow = partial(overflow.estimate, FLOW, level=4, workers=1, progress=False)
policy = partial(replacement.estimate, workers=1, progress=False)
center = partial(hedging.estimate, CENTER, thresholds=(20, 78), workers=1, progress=False)


def race(
    *rivals: Callable[[], Any], rounds: int = 3, clock: Callable[[], float] = time.process_time
) -> list[tuple[float, Any]]:
    """The best time of each rival, with its result. A first round compiles."""
    best = [(np.inf, None)] * len(rivals)
    for _ in range(rounds + 1):
        for k, rival in enumerate(rivals):
            started = clock()
            result = rival()
            best[k] = min(best[k][0], clock() - started), result
    return best


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def against_alternatives() -> None:
    # Each rival runs a model for a given length, and comes with a length that suits its speed.
    lines = {"SimPy": (partial(simpy_line, 1, seed=0), 10**5)}
    queues = {
        "SimPy": (partial(simpy_queue, 0.8, seed=0), 20_000),
        "Ciw": (partial(ciw_queue, 0.8, seed=0), 20_000),
    }
    if importlib.util.find_spec("cimba"):
        from cimba_models import cimba_line, cimba_queue

        cimba_queue(0.8, 10)  # its additions to Numba work only if they come before ours compile
        lines["cimba"] = partial(cimba_line, 1), 4 * 10**6
        queues["cimba"] = partial(cimba_queue, 0.8), 2 * 10**6
    else:
        print("\ncimba is not installed, so its rows are left out.")
    if c := c_library():
        lines["C"] = partial(c.two_machines, 1), 10**7
        queues["C"] = partial(c.queue, 0.8), 2 * 10**7
    else:
        print("\nThere is no C compiler, so its rows are left out.")
    table("Work", "Against", "Ours", "Theirs", "Theirs over ours")

    def compare(work: str, rival: str, ours: float, theirs: float, unit: str) -> None:
        row(
            work, rival, f"{digits(ours)} {unit}", f"{digits(theirs)} {unit}", digits(theirs / ours)
        )

    def contest(
        work: str, own: Callable[[], Any], size: float, truth: float, rivals: Rivals
    ) -> None:
        (ours, _), *others = race(own, *(partial(run, length) for run, length in rivals.values()))
        for (name, (_, length)), (theirs, answer) in zip(rivals.items(), others, strict=True):
            if abs(answer / truth - 1) > 100 / length**0.5:  # seven standard errors of a wait
                raise RuntimeError(f"{name} gives {answer} for {truth}, so it runs another model")
            compare(work, f"{name}, no gradient", ours / size * 1e9, theirs / length * 1e9, "ns")

    spa2 = partial(line, EXAMPLE_1, horizon=3e5, replications=64)
    throughput = transfer_line.exact(EXAMPLE_1).throughput
    contest("Example 1 with SPA2, a unit of time", spa2, 64 * 3e5, throughput, lines)
    duals = partial(queue, customers=10**6, replications=20)
    contest("M/M/1 with LP-IPA, a customer", duals, 2e7, gg1.exact(QUEUE).wait, queues)
    path = UNIT.sample(10**5), QUEUE.service.sample(10**5, seed=1)
    (ours, _), (theirs, _) = race(
        lambda: [gg1.solve(*path).wait for _ in range(100)], partial(gg1.solve, *path, method="lp")
    )
    compare("Duals of 100,000 customers", "HiGHS", ours * 10, theirs * 1e3, "ms")
    timed = race(
        partial(flow, method="conjugate", cycles=5 * 10**5), partial(flow, beta=80, cycles=10**5)
    )
    ours, theirs = (
        t * (r.probability.half_width / r.probability.mean / 0.01) ** 2 * 1e3 for t, r in timed
    )
    compare("Overflow at k = 4, to a 1% interval", "the paper's estimator", ours, theirs, "ms")
    (ours, _), (theirs, _) = race(
        *(partial(line, EXAMPLE_2, horizon=1e6, workers=n) for n in (2, 1)), clock=time.perf_counter
    )
    compare(
        "Example 2 with SPA1, two workers, wall time", "one worker", ours * 1e3, theirs * 1e3, "ms"
    )


def long_lines() -> None:
    """Twenty machines with Weibull up times, lognormal repairs and unequal speeds."""
    rng = np.random.default_rng(1)
    machines = [
        transfer_line.Machine(Weibull(shape, scale), Lognormal(repair, 1), speed)
        for shape, scale, repair, speed in rng.uniform(
            [0.7, 15, 1.5, 0.95], [1.5, 30, 3, 1.25], (20, 4)
        )
    ]
    twenty = transfer_line.Line(machines, rng.uniform(3, 8, 19))
    horizon = 2e5 / twenty.failure_rate  # the default
    table("Twenty machines", "Against", "Result")

    ageing = [replace(m, up=Weibull(2.2, m.up.scale)) for m in machines]
    for name, one in {"": twenty, ", shape 2.2": replace(twenty, machines=ageing)}.items():
        short = partial(line, one, horizon=horizon / 4, replications=32)
        line(one, horizon=horizon / 100)  # compiles
        costs = []
        for method in ("difference", "longest_path"):
            ((seconds, found),) = race(partial(short, method=method), rounds=0)
            costs.append(seconds * found.gradient.values.var(axis=0))
        gains = np.divide(*costs)
        result = f"{digits(np.median(gains))} times better; for the worst buffer, "
        row(
            f"All gradients{name}, in variance × time",
            "our differences",
            result + digits(min(gains)),
        )

    worn = transfer_line.Machine(Weibull(3, 20), Exponential(2))
    sizes = [transfer_line.Line([worn] * size, [5] * (size - 1)) for size in (200, 20)]
    (long, _), (short, _) = race(*(partial(line, each, replications=1) for each in sizes))
    rival = "twenty of them, with as many failures"
    row("All gradients of 200 machines, shape 3", rival, f"{long / short:.2g} times their cost")

    if not c_library():
        print("\nThere is no C compiler, so the rows against C are left out.")
        return
    runs = partial(line, twenty, horizon=horizon, replications=10)
    (in_c, made), (plain, found), (gradients, _) = race(
        lambda: np.mean([c_long_line(twenty, horizon) for _ in range(10)]),
        partial(runs, gradient=False),
        runs,
    )
    if abs(made - found.throughput.mean) > 10 * found.throughput.std_error:
        raise RuntimeError(f"C gives {made} for {found.throughput}, so it runs another model")
    failures = 10 * horizon * twenty.failure_rate * made / twenty.ceiling
    rival = f"a plain run in C, at {digits(in_c / failures * 1e9)} ns a failure"
    row("All gradients", rival, f"{gradients / in_c:.2g} times its cost")
    row("A plain run", rival, f"{plain / in_c:.2g} times its cost")


def services() -> None:
    """A queue with other service times than exponential ones."""
    laws = [QUEUE.service, Lognormal(0.8, 1), Gamma(2.5, 0.32), Gamma(0.6, 4 / 3)]
    run = partial(gg1.estimate, customers=5 * 10**5, workers=1, progress=False)
    timed = race(*(partial(run, gg1.Queue(UNIT, law)) for law in laws))
    table("Service", "A customer", "Over an M/M/1")
    for law, (seconds, found) in zip(laws, timed, strict=True):
        row(law, f"{seconds / found.events * 1e9:.1f} ns", f"{seconds / timed[0][0]:.2f}")
    by_shape = [gg1.Queue(UNIT, law) for law in (laws[-1], Weibull(0.8, 0.7))]
    (gamma, _), (weibull, _) = race(*(partial(run, each, parameter="shape") for each in by_shape))
    print(f"\nA gamma law's shape gradient costs {gamma / weibull:.2g} times a Weibull law's.")


@kernel
def _only_draw(law: Any, stream: Any, draws: int, uniforms: int) -> float:
    total = 0.0
    for _ in range(draws):
        total += kernels.sample(law, stream)
    for _ in range(uniforms):
        total += streams.uniform(stream)
    return total


def against_drawing() -> None:
    """Each kernel, with the draws from a law and the uniform numbers in one of its events."""
    cases: dict[str, tuple[Callable[[], Any], Law, float, float]] = {
        "line, SPA2": (partial(line, EXAMPLE_1, replications=32), UNIT, 1, 0),
        "line, SPA1": (partial(line, EXAMPLE_1, method="spa1"), UNIT, 1, 0),
        "line, SPA0": (partial(line, EXAMPLE_1, method="spa0", horizon=5e4), UNIT, 1, 0),
        "line, paired": (partial(line, EXAMPLE_1, method="paired", horizon=5e4), UNIT, 1, 0),
        "five machines, all gradients": (partial(line, FIVE, horizon=5e4), UNIT, 0.4, 0),
        "five machines, plain run": (
            partial(line, FIVE, gradient=False, horizon=5e4),
            UNIT,
            0.8,
            0,
        ),
        "queue": (queue, UNIT, 2, 0),
        "overflow, conjugate": (partial(flow, cycles=3 * 10**5), UNIT, 1, 1),
        "overflow, uniformization": (partial(flow, beta=80, cycles=30_000), UNIT, 1, 1),
        "replacement, SPA": (partial(policy, POLICY, epochs=30_000), POLICY.lifetime, 1.4, 1),
        "replacement, differences": (
            partial(policy, POLICY, method="difference"),
            POLICY.lifetime,
            2 / 3,
            0,
        ),
        "hedging, fluid": (center, UNIT, 0.7, 0),
        "hedging, finite": (partial(center, model="discrete"), UNIT, 1, 1),
        "hedging, approximation": (
            partial(center, model="discrete", method="ipa", replications=32, horizon=2e5),
            UNIT,
            0,
            1,
        ),
    }
    table("Kernel", "An event", "Only its draws", "Ratio")
    for name, (simulate, law, draws, uniforms) in cases.items():
        drawing = partial(
            _only_draw, law.packed, streams.spawn(0, 1)[0], int(draws * 1e7), int(uniforms * 1e7)
        )
        (seconds, result), (floor, _) = race(simulate, drawing, rounds=2)
        each = seconds / result.events * 1e9
        row(name, f"{each:.1f} ns", f"{floor * 100:.1f} ns", f"{each / floor / 100:.1f}")


def spa_against_differences() -> None:
    counts = (2, 3, 5, 8, 12, 20)
    table("Replacement: gain of SPA in variance × time", *(f"N = {n}" for n in counts))
    for threshold, cap in ((0.4, None), (0.8, None), (0.5, 0.8)):
        gains = []
        for count in counts:
            case = replacement.Policy(count, Weibull(2, 1), threshold, 5, 1, cap)
            timed = race(
                *(
                    partial(policy, case, method=m, epochs=2500, replications=100)
                    for m in ("difference", "spa")
                ),
                rounds=1,
            )
            gains.append(
                f"{np.divide(*(t * r.cost_rate_gradient.std_error[1] ** 2 for t, r in timed)):.2g}"
            )
        row(f"Weibull(2, 1), threshold {threshold}" + f", cap {cap}" * bool(cap), *gains)


def growth() -> None:
    cases: dict[str, Callable[[int], Any]] = {
        "line, t = 1e6": lambda n: line(EXAMPLE_2, horizon=n * 1e6, replications=4),
        "five machines, t = 1e6": lambda n: line(FIVE, horizon=n * 1e6, replications=2),
        "queue, 1e6 customers": lambda n: queue(customers=n * 10**6),
        "overflow, 1e6 cycles": lambda n: flow(cycles=n * 10**6),
        "replacement, 1e5 epochs": lambda n: policy(POLICY, epochs=n * 10**5, replications=8),
        "hedging, discrete, T = 5e6": lambda n: center(
            model="discrete", method="ipa", horizon=n * 5e6 / 8, replications=8
        ),
    }
    table("At ten times the size", "Time grows by", "Memory, before and after")
    for name, simulate in cases.items():
        (short, _), (long, _) = race(partial(simulate, 1), partial(simulate, 10), rounds=0)
        peaks = []
        for size in (1, 10):
            tracemalloc.start()
            simulate(size)
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}")
            tracemalloc.stop()
        row(name, f"{long / short:.1f}", f"{' and '.join(peaks)} MB")


def first_answer() -> None:
    program = (
        "from fluidlib import transfer_line as t, laws; e = laws.Exponential(1); "
        "t.estimate(t.Line([t.Machine(e, e)] * 2, [1]))"
    )
    ((seconds, _),) = race(
        partial(subprocess.run, [sys.executable, "-c", program], check=True),
        clock=time.perf_counter,
    )
    print(f"\nA new process gives its first estimate in {seconds:.1f} s.")


def single_results() -> None:
    """The time that a reviewer waits for each of the papers' numbered tables and figures."""
    times = []
    print("\n| Notebook | Result | `--only` |\n|---|---|---|")
    for notebook in catalog.PAPERS:
        for result in filter(re.compile(r"[a-z]+_\d").fullmatch, catalog.result_names(notebook)):
            with tempfile.TemporaryDirectory() as out:
                words = ["-m", "fluidlib", "reproduce", notebook, "--only", result, "--out", out]
                command = partial(
                    subprocess.run, [sys.executable, *words], check=True, capture_output=True
                )
                ((seconds, _),) = race(command, rounds=1, clock=time.perf_counter)
            times.append(seconds)
            print(f"| {notebook} | {result} | {seconds:.1f} s |")
    print(f"\nThe median of {len(times)} is {np.median(times):.1f} s.")


SECTIONS = {
    "alternatives": against_alternatives,
    "long_lines": long_lines,
    "services": services,
    "drawing": against_drawing,
    "replacement": spa_against_differences,
    "growth": growth,
    "first_answer": first_answer,
    "single_results": single_results,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := [name for name in chosen if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore", FluidlibWarning)
    print(processor())
    for name, section in SECTIONS.items():
        if name in chosen:
            section()
