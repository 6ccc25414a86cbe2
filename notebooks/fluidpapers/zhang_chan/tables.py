"""The notebook's tables. Each function also records the checks of its numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidlib import gg1
from fluidlib.checks import Floats
from fluidlib.companion.comparison import Value
from fluidlib.companion.notebook import Run, if_solvable
from fluidlib.companion.subject import made_with
from fluidlib.companion.tables import Spelled
from fluidlib.estimates import Estimate
from fluidlib.gg1 import Queue, Solution
from fluidlib.laws import Exponential
from fluidpapers.zhang_chan.experiments import (
    MM1,
    Exact,
    Family,
    Periods,
    many_paths,
    one_path,
    roughly,
)

Quotients = Mapping[float, tuple[Estimate[float], Estimate[float]]]
_MIN_CUSTOMERS = 5000  # of a path that stands for the long run: a rule of thumb for start-up bias


def _gradient_with_tolerance(solved: Solution) -> Value:
    """The gradient to expect from a solver: with ties, any value between the one-sided ones."""
    middle = roughly((solved.gradient + solved.left_gradient) / 2)
    return middle._replace(slack=middle.slack + abs(solved.gradient - middle.mean))


def check_plain_python(run: Run, solved: Solution, wait: float, gradient: float) -> None:
    run.claim("Plain Python gives the library's mean wait", wait, roughly(solved.wait))
    run.claim("Plain Python gives the library's LP-IPA", gradient, _gradient_with_tolerance(solved))


def table_programs(run: Run, solved: Solution, others: Mapping[str, tuple[Floats, Floats]]) -> None:
    """Compare four linear programs. `others` has the waits and V_2 to V_n of two of them."""
    optimum, duals = gg1.solve_dual(solved.interarrivals, solved.services)
    assert duals is not None  # only the printed form can be unbounded
    programs = {name: (waits.mean(), values) for name, (waits, values) in others.items()}
    programs["U and V: the dual program"] = optimum, duals[1:]
    rows = [("waits", solved.wait, solved.gradient)]
    for name, (wait, values) in programs.items():
        gradient = float(values @ solved.services[:-1]) / solved.theta / len(solved.services)
        rows.append((name, wait, gradient))
        run.claim(f"Mean wait from the linear program in {name}", wait, roughly(solved.wait))
        run.claim(
            f"LP-IPA from the linear program in {name}", gradient, _gradient_with_tolerance(solved)
        )
    caption = "Four linear programs for the same 2,000 customers."
    run.table(
        "programs", rows, caption, ["unknowns", "mean wait", "Z"], title="Four linear programs"
    )


def table_degeneracy(run: Run) -> None:
    gaps, services = one_path(run, Queue(Exponential(8), Exponential(4)), 50_000, "ties")
    solutions = {
        "continuous": gg1.solve(gaps, services),
        "rounded up to whole minutes": gg1.solve(np.ceil(gaps), np.ceil(services)),
    }
    rows = [(name, one.ties, one.left_gradient, one.gradient) for name, one in solutions.items()]
    columns = ["times", "ties", "slope to the left", "slope to the right"]
    caption = (
        "One M/M/1 path of 50,000 customers. The mean interarrival time is 8 minutes, and the "
        "mean service time is 4 minutes."
    )
    run.table("degeneracy", rows, caption, columns, title="Ties")
    run.claim("Theorem 2: a path with continuous laws has no ties", solutions["continuous"].ties, 0)


def check_long_run(run: Run, found: gg1.Performance[Estimate[float]], exact: Exact) -> None:
    """Compare `found` with the exact solution. `exact` is used only if `found` names no model."""
    if queue := made_with(found)[0]:
        exact = if_solvable(gg1.exact, queue)
    run.headline("gradient", found.gradient, exact.gradient if exact else None)
    run.headline("mean wait", found.wait, exact.wait if exact else None)
    if exact:
        text = "LP-IPA converges to the exact gradient"
        run.claim(text, found.gradient, exact.gradient, estimator="LP-IPA")
        run.claim("The simulated mean wait agrees with the exact value", found.wait, exact.wait)


def table_theorem_3(run: Run, families: Mapping[str, Family], length: int) -> None:
    rows = []
    customers = max(length // 20, _MIN_CUSTOMERS)
    # Each trial has a step, and the tail probability that is excluded.
    trials = [(1e-2, 1e-3), (1e-4, 1e-3), (1e-4, 1e-14)]
    for name, family in families.items():
        random = np.random.default_rng(run.seed(name))
        found = Estimate.of([family.lp_ipa(customers, random) for _ in range(20)])
        exact = family.exact_gradient()
        remainders = [family.largest_remainder(step, tail) for step, tail in trials]
        rows.append((name, *(float(f"{size:.2g}") for size in remainders), found, round(exact, 4)))
        if remainders[1] < remainders[0]:  # the service times are continuous in theta
            run.claim(f"LP-IPA is unbiased: {name}", found, exact)
    columns = [
        "service time",
        "step 0.01",
        "step 0.0001",
        "step 0.0001, far out",
        "LP-IPA",
        "exact",
    ]
    caption = (
        "The largest remainder r for two step sizes, and LP-IPA beside the exact derivative. The "
        "longest service times are excluded: one in a thousand, or one in 10¹⁴ in the column "
        "marked far out."
    )
    run.table("theorem_3", rows, caption, columns, title="The condition of Theorem 3")


def table_differences(
    run: Run, queue: Queue, quotients: Quotients, exact: Exact, customers: int
) -> None:
    replications = run.parameters["replications"]
    seed = run.seed("common")
    slope = gg1.estimate(queue, customers=customers, replications=replications, seed=seed).gradient
    rows: list[tuple[Any, ...]] = [
        (Spelled(f"{step:.3g}"), *pair) for step, pair in quotients.items()
    ]
    rows.append((0, None, slope))
    caption = (
        f"Difference quotients, from {replications} pairs of paths of {customers:,} customers. "
        "The row for step 0 gives LP-IPA."
    )
    if exact:
        caption += f" The exact derivative is {exact.gradient:.4g}."
        smallest = quotients[min(quotients)][1]
        run.claim(
            "A small step with common random numbers gives the exact gradient",
            smallest,
            exact.gradient,
        )
    run.table(
        "differences",
        rows,
        caption + run.note(queue),
        ["step", "independent numbers", "common numbers"],
        title="Finite differences",
    )


def busy_periods(run: Run, queue: Queue, length: int) -> Periods:
    """Compare section 3's formula for the mean dual value with that mean on independent paths."""
    rows = []
    customers = max(length // 20, _MIN_CUSTOMERS)
    for path in many_paths(run, queue, 20, customers, "periods"):
        solved = gg1.solve(*path, theta=queue.service.mean)
        sizes = np.diff(np.flatnonzero(solved.duals == 0), append=customers)
        formula = (sizes.var() / sizes.mean() + sizes.mean() - 1) / 2
        rows.append((sizes.mean(), solved.gradient * sizes.mean(), formula))
    size, slopes, formula = Estimate.of(rows)
    others = many_paths(run, queue, 20, customers, "duals")
    mean_dual = Estimate.of([gg1.solve(*path).duals.mean() for path in others])
    table: list[tuple[str, Any]] = [("the formula in B", formula), ("V on other paths", mean_dual)]
    run.claim("Section 3's formula gives the mean dual value", formula, mean_dual)
    if queue.interarrival.is_exponential and queue.service.is_exponential:
        table.append(("M/M/1, exactly", queue.load / (1 - queue.load) ** 2))
        run.claim("Section 3's formula gives the M/M/1 value", formula, table[-1][1])
    run.table(
        "busy_periods",
        table,
        f"The mean dual value.{run.note(queue)}",
        ["from", "mean of V"],
        title="Busy periods",
    )
    return Periods(size, slopes, queue)


def check_basis_range(run: Run) -> None:
    """Check `basis_range` with the solver, on a new path, since the notebook's may have ties."""
    gaps, services = one_path(run, MM1, 100, "ends")
    solved = gg1.solve(gaps, services)
    confirmed = 0
    for end in solved.basis_range:
        factors = 1 + np.array([0.99, 1.01]) * (end / solved.theta - 1)
        inside, outside = (gg1.solve(gaps, f * services, method="lp").duals for f in factors)
        if np.allclose(inside, solved.duals) and not np.allclose(outside, solved.duals):
            confirmed += 1
    run.claim("The solver's dual values change at both ends of basis_range", confirmed, 2)
    run.say(
        "As a check, we solve another path with HiGHS just inside and just outside each end of "
        f"its range. The dual values are unchanged inside, and changed outside, at {confirmed} of "
        "the 2 ends."
    )
