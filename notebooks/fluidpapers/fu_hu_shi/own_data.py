"""Finding a replacement policy from a user's own lifetime data."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from fluidlib import replacement, traces
from fluidlib.companion import style
from fluidlib.companion.notebook import Run
from fluidlib.estimates import Estimate
from fluidlib.replacement import Policy
from fluidpapers.logs import conclude, readable, show_log, unit_name, whose_log, yours_or_sample

_USUAL_COLUMN = "lifetime"  # the default of `data_column`


def read_data(given: Mapping[str, Any]) -> traces.Lifetimes:
    """Read the lifetimes. If the file lacks the default column, look for another common name."""
    options = {"time": given["data_column"] or None} | given["data_options"]
    try:
        return traces.read_lifetimes(given["data"], **options)
    except ValueError:
        if options["time"] != _USUAL_COLUMN:
            raise
    return traces.read_lifetimes(given["data"], **options | {"time": None})


def the_log(run: Run) -> traces.Lifetimes:
    """Read the user's lifetimes or the sample, and show their account and their timeline."""
    lives = yours_or_sample(run, read_data, "synthetic_lifetimes.csv")
    ends = pd.DataFrame({"start": lives.time, "end": lives.time, "state": "failed"})
    ends.loc[~lives.failed, "state"] = "still running"
    marks = "Each mark is the age at which a unit failed, or was last seen running."
    show_log(run, lives.account, ends, f"age, in {unit_name(lives.unit)}", lives.unit, marks)
    return lives


def fitted_laws(run: Run, lives: traces.Lifetimes, fits: pd.DataFrame) -> None:
    figure, axes = style.canvas()
    data = style.fit_plot(axes, lives, fits["law"].to_dict(), f"age, in {unit_name(lives.unit)}")
    caption = f"The lifetimes in {whose_log(run)}, and the distributions fitted to them. "
    best = fits["law"].iloc[0]
    values = ", ".join(f"{name}={value:.4g}" for name, value in asdict(best).items())
    caption += f"The best is {type(best).__name__}({values})."
    run.figure("your_law", figure, caption, data, title="Your lifetimes")


def best_cap(run: Run, lives: traces.Lifetimes, decision: traces.Range) -> None:
    """Show `decision`: the optimal cap, the cost rates without and with it, and the saving."""
    cap, without, with_cap, saving = decision
    best, low, high = (_readable_age(age, lives) for age in (cap.value, cap.low, cap.high))
    age = f"{best} (95% range: {low} to {high})"
    rows = [
        ("best age cap", cap),
        ("cost rate if run to failure", without),
        ("cost rate at the best cap", with_cap),
        ("saving", saving),
    ]
    caption = "A single part. The ranges are 95% bootstrap confidence intervals."
    caption += f" Times are in {unit_name(lives.unit)}."
    run.table("your_cap", rows, caption, ["quantity", "value"], title="Your age cap")
    if run.parameters["data"] and not run.parameters["failure_cost"]:
        run.answer(
            "No age cap can lower the cost, because a failure costs no more than a planned "
            "replacement. Set failure_cost to the extra cost of a failure."
        )
    elif cap.value == math.inf:
        conclude(run, f"Run each part until it fails: the optimal age cap is {age}.")
    else:
        text = (
            f"Replace each part at the age {age}. That lowers its {_cost_rate_name(lives)} "
            f"from {without.value:.4g} to {with_cap.value:.4g}, a saving of {saving}."
        )
        if cap.value > lives.time.max():
            text += (
                " No part in the data reached that age, so the result is an extrapolation of the "
                "fitted distribution."
            )
        conclude(run, text)


def _readable_age(age: float, lives: traces.Lifetimes) -> str:
    return "never" if age == math.inf else readable(age, lives.unit)


def _cost_rate_name(lives: traces.Lifetimes) -> str:
    """Name the cost rate in the unit of the data, for example "cost per hour"."""
    name = unit_name(lives.unit)
    return f"cost per {name[:-1] if name.endswith('s') else 'unit of time'}"


def your_threshold(run: Run, policy: Policy, lives: traces.Lifetimes, family: str) -> None:
    """Show the optimal threshold for several parts with no age cap, and its saving."""
    if policy.components == 1:
        return
    yours = replace(policy, lifetime=traces.fit(lives, family))
    best = replacement.optimize(yours, epochs=run.size(50_000, 10_000), seed=run.seed("data"))
    never = replace(yours, threshold=math.inf)

    def rates(sample: traces.Lifetimes) -> list[Estimate[float] | float]:
        law = traces.fit(sample, family)
        as_set, at_best = (
            replacement.estimate(
                replace(yours, lifetime=law, threshold=threshold),
                method="difference",
                epochs=max(4000, 40 * policy.components),
                replications=10,
                seed=run.seed("resampled"),
            ).cost_rate
            for threshold in (policy.threshold, best.threshold)
        )
        on_failure = replacement.exact(replace(never, lifetime=law)).cost_rate
        return [on_failure, as_set, at_best, on_failure - at_best]

    draws = run.size(200, 59)
    *costs, saving = traces.bootstrap(rates, lives, resamples=draws, seed=run.seed("parts"))
    ages = math.inf, policy.threshold, best.threshold
    rows = list(zip(("only on failure", "yours", "best"), ages, costs, strict=True))
    caption = f"{policy.components} parts that share interventions."
    caption += " The ranges are 95% bootstrap confidence intervals."
    caption += f" Times are in {unit_name(lives.unit)}."
    run.table(
        "your_policy", rows, caption, ["policy", "threshold", "cost rate"], title="Your policy"
    )
    start = f"With {policy.components} parts and no cap,"
    if best.threshold == math.inf:
        run.answer(f"{start} replace only the part that has failed.")
    else:
        which = (
            f"the parts older than {_readable_age(best.threshold, lives)}"
            if best.threshold
            else "all other parts"
        )
        run.answer(
            f"{start} at each failure also replace {which}. That lowers the "
            f"{_cost_rate_name(lives)} from {costs[0].value:.4g} to {costs[2].value:.4g}, "
            f"a saving of {saving}."
        )
