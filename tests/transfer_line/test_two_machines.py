"""Fu and Xie's own line: its dynamics, and the estimators that take a single run."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_agrees, phase_type_laws, reference

from fluidlib import transfer_line as tl
from fluidlib.estimates import Estimate
from fluidlib.laws import Deterministic, Empirical, Erlang, Exponential, Lognormal, Uniform, Weibull
from fluidlib.replication.progress import new_monitor
from fluidlib.streams import spawn
from fluidlib.transfer_line import Line, Machine, simulate
from fluidlib.transfer_line.beyond import two_machines

PLAIN = Machine(Exponential(1), Exponential(1))
EXAMPLE_1 = Line([PLAIN, PLAIN], [1])
EXAMPLE_2 = Line([replace(PLAIN, up=Erlang(2, 1)), replace(PLAIN, repair=Erlang(2, 1))], [1])
CASES = reference("transfer_line")["cases"]


def line_of(case):
    up1, repair1, up2, repair2 = (
        Erlang(case[name].get("k", 1), case[name]["mean"]) for name in ("X1", "Y1", "X2", "Y2")
    )
    return Line([Machine(up1, repair1), Machine(up2, repair2)], [case["c"]])


def replicated(method, line, horizon):
    """Each replication's values, without the checks and warnings of `estimate`."""

    runs = simulate.run(line, method, horizon, 16, {"seed": 0, "workers": 1})
    return {
        name: values.mean(axis=1) if values.ndim > 1 else values for name, values in runs.items()
    }


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_estimator_reaches_its_limit(case):
    found = tl.compare_estimators(line_of(case), horizon=4e4)
    assert_agrees(found.throughput, case["L"])
    for name, limit in case["estimator_limits"].items():
        assert_agrees(getattr(found, name.lower()), limit)
    assert_agrees(found.spa0, case["dLdc"])
    assert_agrees(found.difference, case["dLdc"])
    assert_agrees(tl.estimate(line_of(case), method="paired", horizon=4e4).gradient, case["dLdc"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fluidlib.errors.IntervalWarning")
@given(
    st.lists(phase_type_laws(), min_size=4, max_size=4),
    st.one_of(st.just(0.0), st.floats(0.2, 2)),
    st.sampled_from(["paired", "spa0", "auto"]),
)
def test_random_synchronous_lines(laws, capacity, method):
    line = Line([Machine(*laws[:2], 1.5), Machine(*laws[2:], 1.5)], [capacity])
    found, truth = tl.estimate(line, method=method, horizon=2e4), tl.exact(line)
    assert_agrees(found.throughput, truth.throughput)
    assert_agrees(found.gradient, truth.gradient)


@pytest.mark.filterwarnings("ignore::fluidlib.errors.AssumptionWarning")
@pytest.mark.parametrize("method", ["ipa", "spa2", "spa1", "spa0"])
def test_one_path_gives_what_each_method_gives_alone(method):
    together = tl.compare_estimators(EXAMPLE_2, horizon=5e4, replications=3, seed=3, workers=1)
    streams = spawn(3, two_machines.SOURCES, 2)[None]
    alone = two_machines.run([method], EXAMPLE_2, np.array([0, 5e4]), streams, new_monitor())
    assert getattr(together, method).values[2] == alone[method].item()


def test_batches_add_up_to_the_whole_run():
    def run(batches):
        marks = np.linspace(30, 5e4, batches + 1)  # several stretches of path
        streams = spawn(3, two_machines.SOURCES)[None]
        return two_machines.run(two_machines.METHODS, EXAMPLE_2, marks, streams, new_monitor())

    whole, cut = run(1), run(8)
    assert cut["throughput"].mean() == pytest.approx(whole["throughput"].item(), rel=1e-12)
    for name in (*two_machines.METHODS, "repair_gradient"):  # but for the jackknife's correction
        assert cut[name].mean(axis=1) == pytest.approx(whole[name][:, 0], rel=1e-3)


def test_many_short_runs_have_no_bias_from_multiplying_two_estimates():
    found, truth = tl.estimate(EXAMPLE_1, horizon=150, replications=12_000), tl.exact(EXAMPLE_1)
    assert_agrees(found.gradient, truth.gradient)
    assert_agrees(found.repair_gradient, truth.repair_gradient)


def test_a_cycle_that_ends_after_the_horizon_is_not_counted():
    assert tl.compare_estimators(EXAMPLE_2, horizon=20, seed=9, replications=1).ipa.mean == 0


def test_lanes_walk_the_path_that_is_drawn():
    made = tl.sample_path(EXAMPLE_2, horizon=2000)["output"].iloc[-1]
    found = tl.compare_estimators(EXAMPLE_2, horizon=2000).throughput
    assert found.values[0] == pytest.approx(made / 2000, 1e-12)


def test_the_repair_gradient_is_that_of_the_exact_throughput():
    machines = [
        Machine(Erlang(2, 3), Exponential(1), 2),
        Machine(Exponential(2), Erlang(3, 0.4), 2),
    ]

    def throughput(which, factor):
        changed = list(machines)
        changed[which] = replace(machines[which], repair=machines[which].repair.scaled(factor))
        return tl.exact(Line(changed, [1.5])).throughput

    slopes = [
        (throughput(k, 1.001) - throughput(k, 0.999)) / (0.002 * machine.repair.mean)
        for k, machine in enumerate(machines)
    ]
    found = replicated("ipa", Line(machines, [1.5]), 2e5)["repair_gradient"]
    assert_agrees(Estimate.of(found), slopes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "first",
    [
        Machine(Weibull(2.5, 1.5), Lognormal(0.7, 1)),
        Machine(Lognormal(2, 0.8), Empirical([0.13, 0.41, 2.3])),
    ],
)
def test_paired_equals_differences_on_any_laws(first):
    line = Line([first, Machine(Weibull(0.8, 2), Uniform(0.2, 1.7))], [0.8])
    paired = tl.estimate(line, method="paired", horizon=5e4)
    low, high = (replicated("ipa", line.with_buffers([c]), 5e5)["throughput"] for c in (0.75, 0.85))
    assert_agrees(paired.gradient[0], Estimate.of((high - low) / 0.1))


def test_a_machine_with_a_minimum_life_has_no_hazard_before_it():
    first = Machine(stats.weibull_min(0.8, 20, 30), Exponential(3))
    line = Line([first, Machine(Exponential(50), Exponential(3))], [5])
    low, high = (replicated("ipa", line.with_buffers([c]), 5e6)["throughput"] for c in (4.8, 5.2))
    for method in ("spa1", "paired"):
        found = Estimate.of(replicated(method, line, 2e6)["gradient"])
        assert_agrees(found[0], Estimate.of((high - low) / 0.4))


def test_paired_has_much_less_variance():
    others = tl.compare_estimators(EXAMPLE_2, horizon=4e3, replications=200)
    paired = tl.estimate(EXAMPLE_2, method="paired", horizon=4e3, replications=200).gradient[0]
    assert paired.std_error < min(others.spa0.std_error / 4.5, others.difference.std_error / 2.5)


ROUNDED = st.lists(st.integers(1, 12), min_size=1, max_size=4)


@settings(max_examples=20)
@given(
    st.lists(ROUNDED, min_size=4, max_size=4),
    st.integers(0, 6),
    st.sampled_from([1 / 12, 0.1, 7e5]),
)
def test_ties_do_not_depend_on_the_unit_of_time(times, capacity, unit):
    def run(unit):
        laws = [Empirical(np.multiply(values, unit)) for values in times]
        line = Line([Machine(*laws[:2]), Machine(*laws[2:])], [capacity * unit])
        return replicated("ipa", line, 20_000.3 * unit)

    whole, scaled = run(1.0), run(unit)  # whole numbers have no rounding error
    assert scaled["throughput"] == pytest.approx(whole["throughput"], rel=1e-9)
    assert scaled["gradient"] * unit == pytest.approx(whole["gradient"], rel=1e-9, abs=1e-15)


def test_machines_that_fail_together_are_repaired_together():
    twin = Machine(Deterministic(0.3), Deterministic(0.1))
    assert replicated("ipa", Line([twin, twin], [0]), 400)["throughput"] == pytest.approx(0.75)


@pytest.mark.parametrize("unit", [1, 1 / 60])
def test_a_kink_gets_its_right_hand_slope(unit):
    machine = Machine(Exponential(60 * unit), Empirical(np.array([5, 5, 5, 10, 15]) * unit))

    def slope(capacity):
        line = Line([machine, machine], [capacity * unit])
        return replicated("paired", line, 1e5 * unit)["gradient"].mean()

    assert slope(5) == pytest.approx(slope(5 + 1e-5), rel=1e-3)
    assert slope(5) < 0.8 * slope(5 - 1e-5)


def test_finite_horizon_estimator_equals_differences():
    found = tl.finite_horizon(EXAMPLE_2, horizon=5, runs=30_000)
    assert_agrees(found.spa, found.difference)
    assert found.ipa.mean < 0.7 * found.difference.mean


def test_refusals():
    never_starved = Line([replace(PLAIN, repair=Exponential(0.01)), PLAIN], [20])
    unequal = Line([PLAIN, replace(PLAIN, speed=2)], [1])
    regular = Line([replace(PLAIN, up=Deterministic(1)), PLAIN], [1])
    for call, named in [
        (lambda: tl.compare_estimators(never_starved, horizon=1e3, replications=2), "too rare"),
        (lambda: tl.compare_estimators(unequal, horizon=10), "equal speed"),
        (lambda: tl.compare_estimators(EXAMPLE_1, horizon=10, step=0), "step"),
        (lambda: tl.compare_estimators(EXAMPLE_1, horizon=-1), "horizon"),
        (lambda: tl.finite_horizon(regular, horizon=10), "density"),
    ]:
        with pytest.raises(ValueError, match=named):
            call()
