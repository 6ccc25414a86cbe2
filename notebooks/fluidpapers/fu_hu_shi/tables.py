"""The notebook's tables. Each also records its numbers on the scorecard, or as checks."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from fluidlib import laws, replacement
from fluidlib.companion.notebook import Run, if_solvable
from fluidlib.companion.subject import made_with
from fluidlib.laws import Exponential, Weibull
from fluidlib.replacement import Policy
from fluidlib.replacement.simulate import Simulated
from fluidpapers.fu_hu_shi.experiments import FIVE_PARTS, METHODS, TWO_PARTS, Ladder, simulate


def ladder(run: Run, two: Ladder, five: Ladder) -> None:
    columns: dict[str, list[object]] = {
        "repairs": ["none", "window", "and boundary", "and cohort", "exact"]
    }
    for name, case in (("two uniform", two), ("five exponential", five)):
        for by in (1, 2):
            columns[f"{name}, dJ/dθ{by}"] = [*case.slopes(by), case.exact(by)]
    caption = (
        "Equations (2) and (3), with the corrections (repairs) added one by one, on the same "
        "paths. A term is omitted if its printed rate has a zero denominator. For five parts, this "
        "removes every term of (2)."
    )
    caption += run.note(two.steps, **TWO_PARTS) + run.note(five.steps, **FIVE_PARTS)
    run.table("repairs", columns, caption, title="The corrections, one by one")


def both_sides(run: Run, example: Policy, sides: Mapping[str, Simulated]) -> None:
    rows = []
    for key, found in sides.items():
        example, side = made_with(found, example, side=key)
        exact = replacement.exact(example).cost_gradient
        rows.append((f"{side}-hand", *found.cost_gradient))
        for by, (slope, truth) in enumerate(zip(found.cost_gradient, exact, strict=True), 1):
            run.claim(f"The corrected {side}-hand estimator of dJ/dθ{by}", slope, truth)
    caption = "The corrected right-hand and left-hand estimators, for the paper's example."
    caption += run.note(sides, **TWO_PARTS)
    run.table(
        "sides",
        [*rows, ("exact", *exact)],
        caption,
        ["estimator", "dJ/dθ1", "dJ/dθ2"],
        title="Right-hand and left-hand estimators",
    )


def every_estimator(run: Run, policy: Policy, found: Simulated, example: Policy, n: int) -> None:
    """Compare the estimators on the notebook's `policy`, whose result is `found`, and four more."""
    count = run.parameters["replications"]
    (policy,) = made_with(found, policy)
    law = run.parameters["lifetime"]
    if laws.parse("lifetime", law) != policy.lifetime:
        law = repr(policy.lifetime)

    def all_methods(case: Policy, epochs: int) -> dict[str, Simulated]:
        return {method: simulate(run, case, method, epochs, count) for method in METHODS}

    own = {found.method: found}
    if found.method == "spa":
        own["difference"] = simulate(run, policy, "difference", n // 2, count)
        if policy.components > 1 and policy.threshold_is_reached:
            own["repaired"] = simulate(run, policy, "repaired", n // policy.components**2, count)
    worn = replace(example, lifetime=Weibull(2, 1), threshold=0.5)
    long_runs = {  # enough to check each estimator to about 1%
        method: simulate(run, worn, method, epochs, 10 * count)
        for method, epochs in {"repaired": n // 4, "spa": n // 50, "difference": n}.items()
    }
    five = replace(example, components=5)
    cases = {f"{policy.components} × {law}": (policy, own), "2 Weibull": (worn, long_runs)}
    for name, case in {
        "5 exponential": replace(five, lifetime=Exponential(1)),
        "5 Weibull": replace(five, lifetime=Weibull(2, 1)),
        "5 uniform, θ2 = 0": replace(five, threshold=0),
    }.items():
        cases[name] = case, all_methods(case, n // 20)

    rows = [row for name, case in cases.items() for row in _checked_rows(run, name, *case)]
    columns = ["parts", "derivative", *METHODS.values(), "exact"]
    caption = (
        "The gradient of J, the mean cost of an epoch. The first policy is the one set in the "
        "notebook. The others have the example's costs, and lifetimes of scale 1 (and shape 2, if "
        "Weibull). Unless stated, their threshold is 0.4, or 0.5 for two Weibull parts. The runs "
        "differ in length."
    )
    note = run.note(policy) + run.note(example, **TWO_PARTS)
    of_cost, of_rate = ([row for row in rows if symbol in str(row[1])] for symbol in "JC")
    run.table("per_epoch", of_cost, caption + note, columns, title="Gradients of J")
    run.table(
        "per_time",
        of_rate,
        f"The same for C, the cost per unit of time.{note}",
        columns,
        title="Gradients of C",
    )


def _checked_rows(
    run: Run, name: str, policy: Policy, results: Mapping[str, Simulated]
) -> Iterator[tuple[object, ...]]:
    """Yield a row per derivative, checked against the exact solver or else finite differences."""
    exact = if_solvable(replacement.exact, policy)
    truth = exact or results["difference"]
    for symbol, field in (("J", "cost_gradient"), ("C", "cost_rate_gradient")):
        for by in (1, 2):
            what = f"d{symbol}/dθ{by}"
            against = getattr(truth, field)[by - 1]
            slopes = {method: getattr(found, field)[by - 1] for method, found in results.items()}
            yield name, what, *map(slopes.get, METHODS), against if exact else None
            for method, slope in slopes.items():
                # Only the paper's dJ/dθ1 is a separate estimator. The rest follow from θ2's.
                own = by == 2 or (method == "repaired" and symbol == "J")
                if own and results[method] is not truth and policy.lifetime.has_density:
                    label = f"equation ({by + 1})" if method == "repaired" else METHODS[method]
                    run.claim(f"{what} for {name}: {label}", slope, against, estimator=label)
