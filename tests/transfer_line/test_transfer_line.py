import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import phase_type_laws, reference

from fluidlib import transfer_line as tl
from fluidlib.errors import AssumptionWarning, IntervalWarning, NoExactSolution
from fluidlib.laws import Deterministic, Empirical, Erlang, Exponential, Uniform, Weibull
from fluidlib.transfer_line import Line, Machine

PLAIN = Machine(Exponential(1), Exponential(1))
EXAMPLE_1 = Line([PLAIN, PLAIN], [1])
EXAMPLE_2 = Line([replace(PLAIN, up=Erlang(2, 1)), replace(PLAIN, repair=Erlang(2, 1))], [1])
UNEQUAL = Line(
    [Machine(Erlang(2, 1), Exponential(1), 1.3), Machine(Exponential(2), Erlang(2, 0.7))], [1]
)
FIVE = Line([PLAIN] * 5, [1] * 4)
CASES = reference("transfer_line")["cases"]


def line_of(case):
    up1, repair1, up2, repair2 = (
        Erlang(case[name].get("k", 1), case[name]["mean"]) for name in ("X1", "Y1", "X2", "Y2")
    )
    return Line([Machine(up1, repair1), Machine(up2, repair2)], [case["c"]])


def two_machines(speeds):
    machine = st.builds(Machine, phase_type_laws(), phase_type_laws(), speeds)
    return st.builds(Line, st.tuples(machine, machine), st.tuples(st.floats(0.2, 2)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_exact_values_equal_the_reference(case):
    line = line_of(case)
    assert tl.exact(line).throughput == pytest.approx(case["L"], rel=1e-10)
    assert tl.exact(line).gradient == pytest.approx([case["dLdc"]], rel=1e-10)
    limits = {name.lower(): value for name, value in case["estimator_limits"].items()}
    assert tl.estimator_limits(line) == pytest.approx(limits, rel=1e-9)


@pytest.mark.parametrize("capacity", [0, 1e-9, 0.5, 100, 1e4])
def test_exact_equals_the_closed_form_of_example_1(capacity):
    found = tl.exact(EXAMPLE_1.with_buffers([capacity]))
    assert found.throughput == pytest.approx(1 / (2 + 1 / (1 + capacity)), rel=1e-12)
    assert found.gradient == pytest.approx([(3 + 2 * capacity) ** -2], rel=1e-10, abs=0)


@pytest.mark.parametrize("capacity", [0, 3, 100, 800])
def test_exact_gradient_keeps_its_digits_when_tiny(capacity):
    fail1, mend1, fail2, mend2 = 0.5, 2, 0.8, 1.25
    machines = [
        Machine(Exponential(1 / f), Exponential(1 / m)) for f, m in [(fail1, mend1), (fail2, mend2)]
    ]
    down1, down2 = fail1 / mend1, fail2 / mend2
    rate = (fail1 * mend2 - fail2 * mend1) * (1 / (fail1 + fail2) + 1 / (mend1 + mend2))
    ratio = down1 / down2 * math.exp(rate * capacity)
    below = 1 + down2 - (1 + down1) * ratio  # Dallery and Gershwin: L = (1 - ratio) / below
    found = tl.exact(Line(machines, [capacity]))
    assert found.throughput == pytest.approx((1 - ratio) / below, rel=1e-12)
    assert found.gradient[0] == pytest.approx((down1 - down2) * rate * ratio / below**2, 1e-9, 0)


@pytest.mark.parametrize("excess", [1e-6, -1e-9, 1e-12, -1e-15])
@pytest.mark.parametrize("capacity", [1, 1e4])
def test_nearly_equal_speeds_are_nearly_the_same(excess, capacity):
    first, second = EXAMPLE_2.machines
    near = tl.exact(Line([replace(first, speed=1 + excess), second], [capacity]))
    equal = tl.exact(EXAMPLE_2.with_buffers([capacity]))
    assert near.gradient == pytest.approx(equal.gradient, 1e-10 + abs(excess) * capacity * 2, 0)


@given(two_machines(st.floats(0.5, 2)))
def test_a_reversed_line_makes_the_same(line):
    forward, backward = tl.exact(line), tl.exact(Line(line.machines[::-1], line.buffers))
    assert forward.throughput == pytest.approx(backward.throughput, rel=1e-11)
    assert forward.gradient == pytest.approx(backward.gradient, rel=1e-9, abs=0)


@pytest.mark.parametrize("capacity", [0, 0.7, 30])
def test_exact_repair_gradient_is_the_slope_of_the_exact_throughput(capacity):
    line = UNEQUAL.with_buffers([capacity])
    for i, machine in enumerate(line.machines):
        made = []
        for factor in (1 - 1e-5, 1 + 1e-5):
            machines = list(line.machines)
            machines[i] = replace(machine, repair=machine.repair.scaled(factor))
            made.append(tl.exact(Line(machines, [capacity])).throughput)
        slope = (made[1] - made[0]) / (2e-5 * machine.repair.mean)
        assert tl.exact(line).repair_gradient[i] == pytest.approx(slope, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("order", [1, -1])
def test_an_unlimited_buffer_is_the_limit_of_large_ones(order):
    line = Line(UNEQUAL.machines[::order], [math.inf])
    endless, large = tl.exact(line), tl.exact(line.with_buffers([2000]))
    assert endless.throughput == line.ceiling == pytest.approx(large.throughput)
    assert endless.repair_gradient == pytest.approx(large.repair_gradient)
    assert endless.levels == pytest.approx(large.levels if order == 1 else [math.inf])


def test_all_simulators_walk_the_same_path():
    path = tl.sample_path(EXAMPLE_1, horizon=2000, seed=4)
    made = np.diff(np.interp([200, 2000], path["time"], path["output"])).item()
    for method in ("spa2", "paired"):
        found = tl.estimate(EXAMPLE_1, method=method, horizon=2000, replications=1, seed=4)
        assert found.throughput.mean == pytest.approx(made / 1800, rel=1e-12)


def test_theorem_2_holds_at_every_event():
    nominal, nudged = (
        tl.sample_path(EXAMPLE_2.with_buffers([c]), horizon=400) for c in (1, 1 + 1e-7)
    )
    columns = ["time", "level_1", "left_1", "left_2"]
    gaps = (nudged[columns] - nominal[columns]) / 1e-7 - tl.sensitivities(nominal)[columns]
    assert gaps[:-1].abs().max(axis=None) < 1e-4


def test_the_theorems_do_not_pass_for_those_of_a_longer_line():
    path = tl.sample_path(Line([PLAIN] * 3, [1, 1]))
    with pytest.warns(AssumptionWarning, match="two machines"):
        tl.sensitivities(path)


def test_a_sample_path_keeps_its_books_across_many_blocks_of_draws():
    line = Line([*UNEQUAL.machines, PLAIN], [0, 1.5])
    path = tl.sample_path(line, horizon=2e4)
    assert set(path["event"][1:-1]) == {"F1", "F2", "F3", "R1", "R2", "R3", "BF2", "BE2"}
    assert path["time"].is_monotonic_increasing and path["time"].iloc[-1] == 2e4
    assert (path["level_2"][path["event"] == "BF2"] == 1.5).all()
    failed = path[path["event"] == "F3"]
    repairs = line.machines[2].repair.sample(len(failed), seed=0)
    assert len(failed) > 4096 and failed["left_3"].mean() == pytest.approx(repairs.mean(), rel=0.1)
    back = path["time"][path["event"] == "R3"]
    assert back.to_numpy() == pytest.approx((failed["time"] + failed["left_3"])[: len(back)])


@pytest.mark.parametrize("up", [Exponential(1), Deterministic(1)])
def test_the_side_paths_differ_in_when_machine_1_fails(up):
    line = Line([replace(PLAIN, up=up)] * 2, [1])
    perturbed, degenerate = (tl.sample_path(line, start=s) for s in ("perturbed", "degenerate"))
    assert list(perturbed["event"][:2]) == ["start", "F1"] and perturbed["time"][1] == 0
    assert list(degenerate["event"][:3]) == ["start", "R2", "F1"]
    assert degenerate["time"][2] == pytest.approx(perturbed["left_2"][0])


@pytest.mark.parametrize(
    ("line", "method"),
    [
        (EXAMPLE_1, "spa2"),
        (EXAMPLE_2, "spa1"),
        (Line([replace(PLAIN, up=Deterministic(1.3)), PLAIN], [1]), "difference"),
        (Line([replace(PLAIN, up=Empirical([0.3, 2])), PLAIN], [1]), "difference"),
        (Line([replace(PLAIN, speed=1.1), PLAIN], [1]), "longest_path"),
        (Line([*EXAMPLE_2.machines, PLAIN], [1, 1]), "longest_path"),
        (Line([PLAIN, replace(PLAIN, up=Weibull(1.5, 1)), PLAIN], [1, 1]), "longest_path"),
        (Line([PLAIN, PLAIN, replace(PLAIN, up=Deterministic(1))], [1, 1]), "longest_path"),
        (Line([PLAIN, replace(PLAIN, up=Weibull(3, 1)), PLAIN], [1, 1]), "longest_path"),
        (Line([PLAIN, replace(PLAIN, up=Uniform(0, 2)), PLAIN], [1, 1]), "longest_path"),
        (Line([PLAIN, replace(PLAIN, up=Weibull(0.45, 1)), PLAIN], [1, 1]), "difference"),
        (Line([PLAIN, replace(PLAIN, up=Deterministic(1e12)), PLAIN], [1, 1]), "longest_path"),
    ],
)
def test_auto_picks_a_sound_method(line, method):
    assert tl.estimate(line, horizon=4000).method == method


def test_warnings():
    with pytest.warns(AssumptionWarning, match="exponential"):
        tl.estimate(EXAMPLE_2, method="spa2", horizon=2000)
    with pytest.warns(IntervalWarning, match="lengthen"):
        tl.estimate(EXAMPLE_1, horizon=20)
    with pytest.warns(IntervalWarning, match="infinite"):
        tl.estimate(
            Line([replace(PLAIN, up=Weibull(0.4, 1)), PLAIN], [1]), method="paired", horizon=1e4
        )
    heavy = Machine(Exponential(20), stats.pareto(1.2, scale=1 / 6))
    with pytest.warns(IntervalWarning, match="heavy a tail"):
        tl.estimate(Line([heavy, heavy], [0]), horizon=1e4)
    for gradient in (True, False):
        with pytest.warns(IntervalWarning, match="start-up"):
            tl.estimate(EXAMPLE_1.with_buffers([math.inf]), gradient=gradient, horizon=2000)
    with pytest.warns(IntervalWarning, match=r"levels\[0\] drifts"):
        filling = Line([replace(PLAIN, speed=3), PLAIN], [1e5])
        tl.estimate(filling, gradient=False, horizon=2000)


def test_refusals():
    for line in (FIVE, Line([PLAIN, replace(PLAIN, up=Weibull(2, 1))], [1])):
        with pytest.raises(NoExactSolution, match="estimate"):
            tl.exact(line)
    endless = EXAMPLE_1.with_buffers([math.inf])
    clockwork = Line([replace(PLAIN, up=Deterministic(1)), PLAIN], [1])
    for call, named in [
        (lambda: Line([PLAIN, PLAIN], [-1]), r"buffers\[0\]"),
        (lambda: Line([PLAIN, PLAIN], [1, 2]), "buffers"),
        (lambda: Line([PLAIN], []), "machines"),
        (lambda: replace(PLAIN, speed=math.nan), "speed"),
        (lambda: tl.estimate(EXAMPLE_1, method="spa3"), "spa3"),
        (lambda: tl.estimate(EXAMPLE_1, horizon=0), "horizon"),
        (lambda: tl.estimate(FIVE, method="spa1"), "two machines"),
        (lambda: tl.sample_path(EXAMPLE_1, horizon=1e12), "limit"),
        (lambda: Line([PLAIN, PLAIN], [math.nan]), r"buffers\[0\]"),
        (lambda: tl.estimate(FIVE, gradient="no"), "True or False"),
        (lambda: tl.estimate(FIVE, gradient=False, method="difference"), "omit them"),
        (lambda: tl.estimate(endless, method="spa2"), "finite buffer"),
        (lambda: tl.estimate(clockwork, method="longest_path"), "density"),
        (lambda: tl.sample_path(endless, start="perturbed"), "can be full"),
        (lambda: tl.exact(EXAMPLE_1.with_buffers([1e300])), "too large"),
        (lambda: Line([replace(PLAIN, up=math.inf)] * 2, [1]), "no machine ever fails"),
        (lambda: tl.optimize(FIVE, total=-1), "total"),
        (lambda: tl.optimize(endless), "unlimited"),
        (lambda: tl.optimize(FIVE, total=1, throughput=0.3), "not both"),
        (lambda: tl.optimize(FIVE, throughput=FIVE.ceiling), "below the ceiling"),
    ]:
        with pytest.raises(ValueError, match=named):
            call()
