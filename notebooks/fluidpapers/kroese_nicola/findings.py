"""Where we differ from the paper. Each function computes the evidence for one finding."""

import math
from collections.abc import Sequence

import numpy as np

from fluidlib import overflow
from fluidlib.checks import Floats
from fluidlib.companion.comparison import Gap, Value, from_log, pooled
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.companion.tables import Spelled
from fluidlib.overflow import FlowLine
from fluidpapers.kroese_nicola.experiments import (
    TABLE_2,
    TABLE_3,
    Errors,
    Results,
    check_model,
    weak_intervals_expected,
)
from fluidpapers.kroese_nicola.tables import row_name

_TABLE_3_SAMPLE = 10**6  # the number of cycles for each printed estimate
_MAX_DEVIATION = 0.05  # from a line or a constant: our rule of thumb for the paper's observations


def empty_buffer_entry(run: Run, flow: FlowLine) -> None:
    if not run.can_judge(flow):
        return
    printed = {q: run.card.printed("Section 5", q).mean for q in ("alpha", "gamma", "zeta", "xi")}
    a, b, c = (
        np.array([run.card.printed("Table 1", f"{n}_{s}").mean for s in ("00", "01", "10", "11")])
        for n in "abc"
    )
    w = a + b  # at x = 0
    slope = a * printed["gamma"] + b * printed["zeta"] + c * printed["xi"]
    fail_1, fail_2 = flow.failure_rates
    one, two, three = flow.speeds
    left = fail_1 * (w[1] - w[3]) + fail_2 * (w[2] - w[3]) + (one - two) * slope[3]
    implied = left / (printed["alpha"] * w[3])
    run.finding(
        "misprint",
        "Section 4",
        printed=r"the last entry of $R_0$ is $\nu_1 - \nu_3$",
        right=r"the entry is $\nu_2 - \nu_3$. The paper's results do not depend on the misprint, "
        "which may be only in our copy",
        evidence="substituting the printed constants of section 5 and Table 1 into (2) gives "
        f"{implied:.3f} for this entry. The printed formula gives {one - three:g}, and ours gives "
        f"{two - three:g}",
        holds=abs(implied - (two - three)) < 1e-3,
    )


def _printed_variation(run: Run, quantity: str) -> Value:
    """The coefficient of variation that a printed 95% half-width of Table 3 implies."""
    width = run.card.printed_half_width("Table 3", quantity)
    unit = math.sqrt(_TABLE_3_SAMPLE) / 1.96 / run.card.printed("Table 3", quantity).mean
    return Value(unit * width.mean, slack=unit * width.slack)


def level_of_table_2(run: Run, flow: FlowLine | None = None, errors: Errors | None = None) -> None:
    """Infer the level of Table 2, by repeating its experiment at each level of Table 3.

    `flow` and `errors` are ignored. They exist because released notebooks pass them.
    """
    if not run.as_printed:
        return
    flow = check_model(run.parameters)
    betas = range(50, 101, 10)  # lower rates are too noisy
    printed = np.log([run.card.printed("Table 2", row_name(beta)).mean for beta in betas])
    ratios = {}
    for k in (1, 2, 3, 4):
        with weak_intervals_expected():
            samples = [
                overflow.estimate(flow, level=k, beta=b, cycles=10**4, seed=run.seed("level", k, b))
                for b in betas
            ]
        # For 10,000 cycles, the relative error in per cent equals the coefficient of variation.
        ours = np.log([sample.variation or math.nan for sample in samples])
        ratios[k] = math.exp((printed - ours).mean())
    run.finding(
        "omission",
        "Table 2",
        printed="the overflow level $k$ is not stated",
        right="we take $k = 3$, which fits best. We inferred this level from the table itself, so "
        "its ten numbers mainly test how the relative error decreases with β, and are a weaker "
        "test of its size",
        evidence="we repeat the experiment for β ≥ 50 at $k$ = 1 to 4. On average, the printed "
        f"relative errors are {', '.join(f'{ratio:.2f}' for ratio in ratios.values())} times ours",
        shown=min(ratios, key=lambda k: abs(math.log(ratios[k]))) == TABLE_2["level"],
    )


def _sampled_variation(moments: Sequence[float], cycles: int) -> Value:
    """The sample coefficient of variation of `cycles` cycles, with its delta-method error.

    `moments` holds the second, third and fourth moments of a cycle's value divided by its mean.
    """
    second, third, fourth = moments
    true = math.sqrt(second - 1)
    variance_of_square = (fourth - second**2 - 4 * second * third + 4 * second**3) / cycles
    return Value(true, math.sqrt(variance_of_square) / (2 * true))


def half_widths(run: Run, flow: FlowLine, tilted: Results) -> None:
    """Compare each printed half-width with the true one, allowing for its sampling error."""
    if not run.can_judge(tilted, **TABLE_3["IS"]):
        return
    by_level = {made_with(result, level=key)[1]: result for key, result in tilted.items()}
    if not by_level.keys() >= {1, 2, 3, 4}:
        run.say("The printed half-widths can be checked only with results for k = 1, 2, 3 and 4.")
        return
    tilted = {k: by_level[k] for k in (1, 2, 3, 4)}
    (flow,) = made_with(tilted[1], flow)
    rows, multiples = [], []
    gaps: dict[str, list[Gap]] = {"SS": [], "IS": []}
    for name, k in [("SS", 1), ("SS", 2), ("SS", 3), *(("IS", k) for k in tilted)]:
        quantity = f"{name}, k={k:g}"
        powers = (2, 3, 4)
        printed = _printed_variation(run, quantity)
        if name == "SS":
            moments = [overflow.exact(flow, level=k).probability ** (1 - n) for n in powers]
            due = math.sqrt(1 / run.card.printed("Table 3", quantity).mean - 1)
        else:
            moments = [overflow.exact_moment(flow, level=k, power=n, beta=80) for n in powers]
            due = math.sqrt(moments[0] - 1)
        true = _sampled_variation(moments, _TABLE_3_SAMPLE)
        noise = true.std_error / true.mean
        rounding = printed.slack / printed.mean
        if math.isfinite(noise):
            gap = Value(math.log(true.mean / printed.mean), noise, slack=rounding)
            gaps[name].append(Gap(gap, path=k))
        if quantity == "IS, k=1":
            expected = _sampled_variation(moments, tilted[k].probability.replications)
            text = "Our sample's coefficient of variation at k = 1 is the solver's"
            run.claim(text, tilted[k].variation, expected)
        multiples.append(round(1.96 * printed.mean / due, 3))
        as_printed = Spelled(run.card.text("Table 3", quantity).partition(" ± ")[2].rstrip("%"))
        at_95 = Spelled(f"{196 / math.sqrt(_TABLE_3_SAMPLE) * due:.2f}")
        rows.append((quantity, as_printed, at_95, multiples[-1]))
    columns = ["estimate", "printed (%)", "at 95% (%)", "printed, in standard errors"]
    run.table(
        "half_widths",
        rows,
        "The half-widths of Table 3: as printed, and as a 95% confidence level requires.",
        columns,
        title="The half-widths",
    )
    _record_half_width_findings(run, flow, tilted, multiples, gaps)


def _record_half_width_findings(
    run: Run, flow: FlowLine, tilted: Results, multiples: list[float], gaps: dict[str, list[Gap]]
) -> None:
    at_90 = bool(np.allclose(multiples[:2], 1.645, atol=0.01))
    run.finding(
        "inference",
        "Table 3",
        printed="all half-widths are those of 95% confidence intervals",
        right="the intervals of standard simulation (SS) at k = 1 and 2 appear to be 90% "
        "intervals. The one at k = 3 fits neither confidence level",
        evidence=f"these half-widths are {multiples[0]}, {multiples[1]} and {multiples[2]} "
        "standard errors. A 90% interval has 1.645, and a 95% interval has 1.96",
        holds=at_90,
    )
    short_at_3, short_at_4 = 1 - np.array(multiples[-2:]) / 1.96
    printed = ", ".join(f"{_printed_variation(run, f'IS, k={k:g}').mean:.2f}" for k in tilted)
    ours = ", ".join(f"{found.variation:.2f}" for found in tilted.values())
    lead = ", ".join(f"{overflow.exact_variation(flow, level=k, beta=90):.2f}" for k in tilted)
    run.remark(
        "Table 3, the half-widths of IS",
        f"At k = 3 and 4, the printed half-widths are {short_at_3:.0%} and {short_at_4:.0%} "
        "smaller than the true ones. We cannot explain this, and it does not affect any "
        "probability. One possible clue, which we found only after seeing the discrepancy, is "
        "that β = 90 would fit better than β = 80",
        evidence=f"for k = 1 to 4 the printed half-widths imply coefficients of variation of "
        f"{printed}. Our samples have {ours}, and the solver at β = 90 gives {lead}",
        holds=max(multiples[-2:]) < 1.96,
    )
    cause = (
        "two confidence intervals of standard simulation (SS) appear to be 90% intervals"
        if at_90
        else ""
    )
    note = (
        "k = 3 and 4 cannot be tested, because the sample variance itself has an infinite "
        "variance there: see our remark"
    )
    tests = {"SS": ("SS", {"cause": cause}), "IS": ("IS at k = 1 and 2", {"note": note})}
    for name, (what, remarks) in tests.items():
        test = f"half-widths of {what}, true / printed"
        ratio = from_log(pooled(gaps[name]))
        run.card.pool("Table 3", test, ratio, 1, rows=len(gaps[name]), **remarks)


def growth_of_the_error(run: Run, far: Floats, at_beta: Floats, at_large_beta: Floats) -> None:
    """Check section 7's observations on how the relative error grows with the level."""
    off_line = abs(np.polyval(np.polyfit(far[:4], at_beta[:4], 1), far[:4]) / at_beta[:4] - 1)
    text = "Section 7: the relative error is linear in k from 1 to 4 (largest relative deviation)"
    run.claim(text, off_line.max(), _MAX_DEVIATION, relation="≤")
    text = "Section 7: at β = 8,000 the relative error is constant for k = 1 to 4 (relative range)"
    run.claim(text, np.ptp(at_large_beta[:4]) / at_large_beta[0], _MAX_DEVIATION, relation="≤")
    # The two slopes are equal if the growth is exponential.
    *_, earlier, later = np.diff(np.log(at_beta)) / np.diff(far)
    run.remark(
        "Section 7, far beyond Table 3",
        "For a fixed β, the relative error eventually grows exponentially with k. Over the levels "
        "of Table 3 the growth is linear, as the paper says. Section 6's bounded relative error "
        "holds for the likelihood ratio of the path itself, which is the limit of the paper's "
        "weight as β grows",
        evidence=f"the coefficient of variation of one cycle is {at_beta[3]:.2f} at k = 4 and "
        f"{at_beta[-1]:,.0f} at k = 50. Its logarithm increases by {earlier:.3f} per unit of k "
        f"from k = 10 to 20, and by {later:.3f} after that. At β = 8,000, the two coefficients of "
        f"variation are {at_large_beta[3]:.2f} and {at_large_beta[-1]:.2f}",
        holds=later > 0.9 * earlier > 0 and at_large_beta[-1] < 2 * at_large_beta[3],
    )
