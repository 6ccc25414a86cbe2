"""The notebook's tables. Each also enters its numbers on the scorecard, or as checks."""

import math
from collections.abc import Mapping

import numpy as np

from fluidlib import overflow
from fluidlib.companion.comparison import Gap, Value, allowance, from_log, pooled
from fluidlib.companion.notebook import Run
from fluidlib.companion.tables import Spelled
from fluidlib.estimates import Estimate
from fluidlib.overflow import FlowLine, FluidQueue
from fluidpapers.kroese_nicola.experiments import Errors, Results, weak_intervals_expected


class _NoneSeen(Spelled):
    def numbers(self) -> dict[str, float]:
        return {"": 0.0, " high": float(self.split()[-1])}


def _counted(share: Estimate[float]) -> Estimate[float] | Spelled:
    """With no overflow there is no interval, but 3 / cycles is an upper bound at 95%."""
    return share if share.mean else _NoneSeen(f"none seen; below {3 / share.replications:.2g}")


def plain_queue(run: Run, queue: FluidQueue) -> None:
    """Section 3 on a queue of on-off sources, whose alpha has Anick, Mitra and Sondhi's form."""
    sources, drain = len(queue.drifts) - 1, -queue.drifts[0]
    all_on, all_off = queue.generator[0][1], queue.generator[-1][-2]
    closed_form = all_on / drain - all_off / (sources - drain)
    run.claim("Plain queue: alpha equals its closed form", overflow.decay_rate(queue), closed_form)
    rows = []
    for k in (2, 10, 30):
        with weak_intervals_expected():
            plain, tilted = (
                overflow.estimate(
                    queue, level=k, method=method, cycles=10**5, seed=run.seed("plain", k)
                ).probability
                for method in ("standard", "conjugate")
            )
        solved = overflow.exact(queue, level=k).probability
        rows.append((k, _counted(plain), tilted, solved))
        run.claim(f"Plain queue: sampling at k = {k}", tilted, solved, estimator="plain queue")
    caption = "The chance that the queue reaches k in a cycle, from 100,000 cycles."
    run.table(
        "fluid_queue",
        rows,
        caption,
        ["k", "standard", "importance sampling", "exact"],
        title="A plain fluid queue",
    )


def table_1(run: Run, flow: FlowLine) -> None:
    """The constants of section 5, and then those of Table 1."""
    tilt, (eigenvalues, modes) = overflow.conjugate(flow), overflow.mode_expansion(flow)
    constants = {"alpha": tilt.decay_rate, "kappa": math.exp(tilt.log_weights(0)[1])}
    if run.as_printed:
        real, oscillating = eigenvalues[:2]
        constants |= {"gamma": real.real, "zeta": oscillating.real, "xi": oscillating.imag}
        modes.columns = ["a", "b", "c"]
    rows: list[tuple[str, ...]] = []
    for name, value in constants.items():
        run.card.add("Section 5", name, value, value)
        rows.append((name, Spelled(f"{value:.11f}"), run.card.text("Section 5", name)))
    run.table(
        "constants",
        rows,
        "The constants of section 5.",
        ["constant", "ours", "printed"],
        title="The constants",
    )

    rows = []
    for state, row in modes.iterrows():
        rows.append((state, "ours", *(Spelled(f"{value:.11f}") for value in row)))
        if run.as_printed:
            printed = (run.card.text("Table 1", f"{name}_{state}") for name in modes)
            rows.append((state, "printed", *printed))
        for name, value in row.items():
            run.card.add("Table 1", f"{name}_{state}", value, value)
    run.table(1, rows, "The constants of w.", ["state", "source", *modes])


def table_2(run: Run, flow: FlowLine, level: float, samples: Results) -> Errors:
    """`samples` has several estimates for each beta. A printed error is one sample, and skewed. So
    its logarithm is compared with those of ours, allowing for their spread.
    """
    betas, cycles = np.array(list(samples)), samples[max(samples)][0].probability.replications
    per_cent = 100 / math.sqrt(cycles)  # from the coefficient of variation of one cycle
    true = per_cent * np.array([overflow.exact_variation(flow, level=level, beta=b) for b in betas])
    rows, typical, printed, gaps = [], [], [], []
    for beta, truth in zip(betas, true, strict=True):
        errors = [per_cent * (sample.variation or math.nan) for sample in samples[beta]]
        log, quantity = Estimate.of(np.log(errors)), row_name(beta)
        centre = math.exp(log.mean)
        typical.append(Estimate(centre, centre * log.std_error, log.replications))
        rows.append((beta, typical[-1], run.card.text("Table 2", quantity), round(truth, 2)))
        printed.append(math.nan)
        if run.card.text("Table 2", quantity):
            theirs = run.card.printed("Table 2", quantity)
            spread = log.std_error * math.sqrt(log.replications + 1)
            slack = theirs.slack / theirs.mean
            gap = Value(math.log(centre / theirs.mean), spread, log.replications - 1, slack)
            within = theirs.mean / math.exp(allowance(gap)), theirs.mean * math.exp(allowance(gap))
            note = f"at k = {level:g}; a sample statistic, which tends to lie below the exact value"
            run.card.add("Table 2", quantity, typical[-1], truth, within=within, note=note)
            printed[-1] = theirs.mean
            gaps.append(Gap(gap, path=beta))

    text = "The sampled relative errors are at most the true one, at the largest beta"
    run.claim(text, typical[-1], true[-1], relation="≤")
    if gaps:
        ratio = from_log(pooled(gaps))
        run.card.pool("Table 2", "all rows, ours / printed", ratio, 1, rows=len(gaps))
    caption = (
        f"The relative error, in per cent, of an estimate of p({level:g}) from {cycles:,} cycles. "
        f"Ours is the geometric mean of {typical[0].replications} samples."
    )
    run.table(2, rows, caption, ["beta", "ours", "printed", "true"])
    return Errors(level, betas, typical, true, np.array(printed))


def row_name(beta: float) -> str:
    return f"RE (%), beta={beta:g}"


def table_3(run: Run, standard: Results, tilted: Results, exact: Mapping[float, float]) -> None:
    rows = []
    for k, truth in exact.items():
        counted, weighed = standard[k].probability, tilted[k].probability
        printed = [run.card.text("Table 3", f"{name}, k={k:g}") for name in ("SS", "IS")]
        rows.append((k, _counted(counted), printed[0], weighed, printed[1], truth))
        run.card.add("Table 3", f"IS, k={k:g}", weighed, truth, estimator="IS")
        if printed[0]:  # a handful of hits cannot tell their own error, so take the binomial one
            n = counted.replications
            binomial = Estimate(counted.mean, math.sqrt(truth * (1 - truth) / n), n)
            note = "binomial half-width"
            run.card.add("Table 3", f"SS, k={k:g}", binomial, truth, estimator="SS", note=note)
    for k in reversed(list(exact)):
        run.headline(f"p({k:g})", tilted[k].probability, exact[k])
    caption = (
        f"Overflow probabilities, from {counted.replications:,} cycles for SS and "
        f"{weighed.replications:,} for IS. The printed half-widths are per cent of the estimate."
    )
    run.table(3, rows, caption, ["k", "SS", "SS printed", "IS", "IS printed", "exact"])


def table_design(run: Run, designs: Mapping[str, FlowLine], needed: Mapping[str, float]) -> None:
    rows = []
    for name, flow in designs.items():
        cycles, seed = run.size(10**5, 20_000), run.seed(name)
        found = overflow.estimate(flow, level=needed[name], cycles=cycles, seed=seed).probability
        rows.append((name, overflow.decay_rate(flow), round(needed[name], 3), found))
        run.claim(f"The smallest buffer meets its target: {name}", found, 1e-9)
    caption = "The smallest second buffer that overflows in one cycle of a billion."
    run.table(
        "design",
        rows,
        caption,
        ["line", "alpha", "buffer needed", "simulated there"],
        title="Sizing the buffer",
    )
