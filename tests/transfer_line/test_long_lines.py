"""The simulator for any line, its gradients and the optimizer, each against something else."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import assert_agrees, phase_type_laws

from fluidlib import transfer_line as tl
from fluidlib.errors import AssumptionWarning, IntervalWarning
from fluidlib.estimates import Estimate
from fluidlib.laws import Deterministic, Empirical, Erlang, Exponential, Lognormal, Uniform, Weibull
from fluidlib.streams import spawn
from fluidlib.transfer_line import Line, Machine
from fluidlib.transfer_line.beyond import longest_path, scales

FIVE = Line(
    [
        Machine(Weibull(1.5, 2), Exponential(1), 1.2),
        Machine(Exponential(3), Erlang(2, 0.5), 0.95),
        Machine(Weibull(0.7, 1.5), Weibull(2, 0.8), 1.25),
        Machine(Lognormal(4, 0.8), Lognormal(2, 0.7), 1.1),
        Machine(Uniform(1, 3), Uniform(0, 0.8), 1.0),
    ],
    [1, 0, 2, 0.5],
)
ROUNDED = Empirical([5] * 5 + [10] * 3 + [15, 30])
GRADIENTS = ("throughput", "gradient", "repair_gradient")
SHARES = ("throughput", "down", "blocked", "starved", "levels")
SPEEDS = st.sampled_from([1, 1, 1 + 1e-9, 0.999, 0.8, 1.3])


def assert_same(found, truth, names=GRADIENTS):
    for name in names:
        assert_agrees(getattr(found, name), getattr(truth, name))


def exponential_line(ups, repairs, speeds, buffers):
    times = zip(map(Exponential, ups), map(Exponential, repairs), speeds, strict=True)
    return Line([Machine(*machine) for machine in times], buffers)


def longest_by_brute_force(line, window):
    """The time to make a window's output, by a dynamic programme over all pairs of failures."""
    size, spaces = len(line.machines), np.cumsum([0, *line.buffers])
    failures = sorted(
        (position, machine, repair)
        for machine in range(size)
        for position, repair in zip(
            window.positions[machine][1:-1], window.repairs[machine], strict=True
        )
    )
    reached = [(0.0, 0, 0.0)]
    for position, machine, repair in [*failures, (window.length, size - 1, 0.0)]:
        ways = []
        for earlier, source, time in reached:
            skipped = np.maximum(spaces[source] - spaces, 0) + np.maximum(
                spaces - spaces[machine], 0
            )
            runs = position - earlier - skipped  # along each machine in turn
            ways.extend(time + (runs / line.speeds)[runs >= 0])
        reached.append((position, machine, max(ways) + repair))
    return reached[-1][2]


@given(
    st.lists(st.tuples(SPEEDS, st.sampled_from([0, 0.3, 1, 2.5, 1e3])), min_size=2, max_size=6),
    st.integers(0, 1000),
)
def test_both_passes_find_the_longest_path(stations, seed):
    speeds, buffers = zip(*stations, strict=True)
    line = exponential_line([2] * len(speeds), [1] * len(speeds), speeds, buffers[1:])
    mirror = Line(line.machines[::-1], line.buffers[::-1])
    window = longest_path.Failures(line, spawn(seed, 12)).window(3.0, 28.0)
    for each, failures in ((line, window), (mirror, window.mirrored())):
        finished = longest_path.Pass(each, failures).finish
        assert finished == pytest.approx(longest_by_brute_force(line, window), rel=1e-11)


def test_the_critical_path_is_what_holds_back_the_sample_path():
    path, run = (record(FIVE, horizon=300, seed=3) for record in (tl.critical_path, tl.sample_path))
    assert list(path["start"]) == [0, *path["end"][:-1]] and path["end"].iloc[-1] == 300
    assert path["machine"].nunique() == 5
    for stretch in path.itertuples():
        state = run[run["time"] < (stretch.start + stretch.end) / 2].iloc[-1]
        assert state[f"up_{stretch.machine}"] != stretch.repair
    # The output is what the path works, plus the buffers that it skips on its way upstream.
    spaces = np.cumsum([0, *FIVE.buffers])[path["machine"] - 1]
    working = (path["end"] - path["start"]) * ~path["repair"]
    made = working @ FIVE.speeds[path["machine"] - 1] + np.maximum(-np.diff(spaces), 0).sum()
    assert made == pytest.approx(run["output"].iloc[-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fluidlib.errors.IntervalWarning")
@settings(max_examples=12)
@given(
    st.lists(
        st.builds(Machine, phase_type_laws(), phase_type_laws(), SPEEDS), min_size=2, max_size=2
    ),
    st.one_of(st.floats(0.2, 2), st.sampled_from([0, 0.01])),
)
def test_random_lines_of_two_machines(machines, capacity):
    line = Line(machines, [capacity])
    truth, horizon = tl.exact(line), 1e4 / line.failure_rate
    assert_same(tl.estimate(line, method="longest_path", horizon=horizon), truth)
    plain = tl.estimate(line, gradient=False, horizon=horizon)
    assert_same(plain, truth, SHARES if capacity else SHARES[:-1])


@pytest.mark.slow
def test_one_run_equals_differences_and_the_reversed_line():
    found = tl.estimate(FIVE, horizon=3e4)
    assert found.method == "longest_path"
    assert_same(found, tl.estimate(FIVE, method="difference", horizon=3e4, step=0.15, seed=1))
    line = Line(FIVE.machines[:4], FIVE.buffers[:3])
    ahead = tl.estimate(line, horizon=3e4)
    back = tl.estimate(Line(line.machines[::-1], line.buffers[::-1]), horizon=3e4, seed=1)
    assert_agrees(ahead.gradient, back.gradient[::-1])
    assert_agrees(ahead.repair_gradient, back.repair_gradient[::-1])


@pytest.mark.filterwarnings("ignore:.*staircase")
def test_the_repair_gradient_equals_a_difference_for_any_laws():
    machines = [replace(m, up=Empirical(m.up.sample(50, seed=0))) for m in FIVE.machines[:3]]
    found = tl.estimate(Line(machines, [1, 0.4]), horizon=4e3).repair_gradient
    for i, machine in enumerate(machines):
        made = []
        for factor in (0.999, 1.001):
            changed = [*machines[:i], replace(machine, repair=machine.repair.scaled(factor))]
            line = Line(changed + machines[i + 1 :], [1, 0.4])
            made.append(tl.estimate(line, gradient=False, horizon=4e3, seed=1).throughput)
        assert_agrees(found[i], (made[1] - made[0]) / (0.002 * machine.repair.mean))


@pytest.mark.slow
def test_intervals_cover_the_truth():
    line = Line([Machine(Erlang(2, 1), Exponential(1), 1.3), FIVE.machines[1]], [1])
    truth, trials = tl.exact(line), 150
    found = [tl.estimate(line, horizon=2000, replications=8, seed=s) for s in range(trials)]
    least, most = stats.binom.interval(1 - 1e-3, trials, 0.95)
    for name in GRADIENTS:
        covered = np.sum([getattr(r, name).covers(getattr(truth, name)) for r in found], axis=0)
        assert np.all((least <= covered) & (covered <= most)), name


def test_windows_give_what_one_long_run_would(monkeypatch):
    cut = tl.estimate(FIVE, horizon=1e5, replications=2)
    assert scales.windows(FIVE, 1e5).number > 1
    for limit in ("_SHORTEST_SPAN", "_LONGEST_SPAN"):
        monkeypatch.setattr(scales, limit, 10**9)
    whole = tl.estimate(FIVE, horizon=1e5, replications=2)
    assert cut.throughput.mean == pytest.approx(whole.throughput.mean, rel=1e-9)
    assert cut.repair_gradient.mean == pytest.approx(whole.repair_gradient.mean, rel=1e-9)


@pytest.mark.parametrize("gradient", [True, False])
def test_memory_does_not_grow_with_the_horizon(gradient):
    peaks = []
    for horizon in (1e4, 1e5, 6e5):  # the first compiles
        tracemalloc.start()
        tl.estimate(FIVE, gradient=gradient, horizon=horizon, replications=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.4 * peaks[1]


def test_shares_of_time_add_up():
    found = tl.estimate(FIVE, gradient=False, horizon=1e4)
    total = found.down + found.blocked + found.starved + found.throughput / FIVE.speeds
    assert total.mean == pytest.approx(np.ones(5), abs=1e-3)
    assert found.starved.mean[0] == found.blocked.mean[-1] == found.levels.mean[1] == 0
    per_unit = [m.repair.mean / (m.speed * m.up.mean) for m in FIVE.machines]
    assert_agrees(found.down - found.throughput * per_unit, 0)


def test_without_buffers_the_down_times_add_up():
    failures = 1 / (FIVE.speeds * [machine.up.mean for machine in FIVE.machines])
    made = 1 / (1 / 0.95 + failures @ [machine.repair.mean for machine in FIVE.machines])
    found = tl.estimate(FIVE.with_buffers([0] * 4), horizon=1e4)
    assert_agrees(found.throughput, made)
    assert_agrees(found.repair_gradient, -(made**2) * failures)


@pytest.mark.parametrize("capacity", [math.inf, 1e18])
def test_an_unlimited_buffer_cuts_the_line_in_two(capacity):
    line = exponential_line([20] * 3, [1] * 3, [1] * 3, [capacity, 5])
    tail = tl.exact(Line(line.machines[1:], [5]))
    found, plain = (tl.estimate(line, gradient=g, horizon=2e5) for g in (True, False))
    assert_agrees(found.throughput, tail.throughput)
    assert_agrees(found.gradient, [0, *tail.gradient])
    assert_agrees(found.repair_gradient, [0, *tail.repair_gradient])
    assert plain.levels.mean[0] == capacity and plain.blocked.mean[0] == 0
    assert_agrees(plain.levels[1], tail.levels[0])


@pytest.mark.parametrize("method", ["auto", "difference"])
@pytest.mark.parametrize(("speed", "capacity"), [(999, 50), (999.9, 0)])
def test_nearly_equal_speeds(method, speed, capacity):
    line = exponential_line([20, 100], [1, 1], [1000, speed], [capacity])
    found = tl.estimate(line, method=method, horizon=3e5)
    assert_same(found, tl.exact(line))
    assert found.gradient.std_error[0] < 0.2 * found.gradient.mean[0]


def test_differences_stay_on_their_side_of_a_kink():
    line = Line([Machine(Exponential(60), ROUNDED)] * 2, [5.1])
    single = tl.estimate(line, method="longest_path", horizon=3e5)
    assert_agrees(tl.estimate(line, method="difference", seed=1).gradient, single.gradient)


@pytest.mark.parametrize("method", ["auto", "longest_path", "difference"])
def test_a_buffer_that_just_covers_a_repair_has_two_slopes(method):
    line = Line([Machine(Exponential(60), ROUNDED)] * 2, [5])
    with pytest.warns(AssumptionWarning, match="two slopes"):
        found = tl.estimate(line, method=method, horizon=4e5)
    beyond = tl.estimate(line.with_buffers([5.001]), horizon=4e5, seed=1)
    assert_agrees(found.gradient, beyond.gradient)


def test_a_fast_machine_between_equal_buffers_has_two_slopes():
    line = exponential_line([10] * 3, [1, 2, 1], [1, 2, 1], [2, 2])
    with pytest.warns(AssumptionWarning, match="two slopes"):
        found = tl.estimate(line, horizon=1e5)
    for k, buffers in enumerate([(2.001, 2), (2, 2.001)]):
        beyond = tl.estimate(line.with_buffers(buffers), horizon=1e5, seed=1)
        assert_agrees(found.gradient[k], beyond.gradient[k])


@settings(max_examples=10)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=3), st.sampled_from([1 / 60, 1 / 7, 0.1]))
def test_ties_do_not_depend_on_the_unit_of_time(capacities, other_unit):
    def shares(unit):
        machine = Machine(Empirical([20, 35, 60, 45, 15]).scaled(unit), ROUNDED.scaled(unit))
        line = Line([machine] * (len(capacities) + 1), np.multiply(capacities, 5 * unit))
        found = tl.estimate(line, gradient=False, horizon=1e6 * unit, replications=2)
        return [found.throughput.mean, *found.blocked.mean, *found.starved.mean]

    assert shares(other_unit) == pytest.approx(shares(1), rel=1e-9)


def test_a_line_with_nothing_random_has_an_interval_that_holds_the_truth():
    machines = [Machine(Deterministic(up), Deterministic(1)) for up in (10, math.pi)]
    found = tl.estimate(Line(machines, [0]), gradient=False, horizon=1e4)
    assert found.throughput.covers(1 / (1 + 1 / 10 + 1 / math.pi))
    assert found.throughput.half_width < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("regular", [False, True], ids=["longest path", "differences"])
def test_both_forms_of_optimize_are_as_good_as_a_direct_search(regular):
    first = replace(
        FIVE.machines[0],
        up=Empirical(Weibull(3, 2).sample(500, seed=0)) if regular else Weibull(1.5, 2),
    )
    line = Line([first, *FIVE.machines[1:3]], [0, 0])

    def throughput(buffers):
        return tl.estimate(line.with_buffers(buffers), gradient=False, horizon=4e3).throughput

    searched = optimize.minimize_scalar(
        lambda c: -throughput([c, 6 - c]).mean, bounds=(0, 6), options={"xatol": 0.1}
    )
    found = tl.optimize(line, total=6, horizon=4e3, iterations=20)
    assert found.buffers.sum() == pytest.approx(6) and found.note is None
    assert found.buffers[0] == pytest.approx(searched.x, abs=0.25)
    assert_agrees(found.throughput, throughput(found.buffers))
    least = tl.optimize(line, throughput=-searched.fun, horizon=4e3, iterations=20)
    assert least.buffers == pytest.approx([searched.x, 6 - searched.x], abs=0.4)


def test_the_least_space_for_a_target_is_the_exact_one():
    line = exponential_line([10, 20], [1, 3], [1.1, 1], [4])
    truth = tl.exact(line)
    found = tl.optimize(line.with_buffers([0]), throughput=truth.throughput, horizon=2e4)
    error = found.throughput.std_error / truth.gradient[0]
    assert_agrees(Estimate(found.buffers[0], error, 20), 4)


def test_optimize_says_when_its_answer_is_at_a_bound():
    line = exponential_line([10, 10, 1e3], [1, 1, 0.1], [1.3, 1, 3], [1, 1])
    quick = {"horizon": 4e3, "iterations": 12}
    assert tl.optimize(line, **quick).note.endswith("elsewhere than in buffer_2")
    assert "no effect" in tl.optimize(line, total=1e4, **quick).note
    free = tl.optimize(line, throughput=0.5, **quick)
    assert "no buffer space is needed" in free.note and not free.buffers.any()


@pytest.mark.parametrize("values", [np.arange(1, 25) / 20, np.sqrt(np.arange(1, 25)) / 5 + 0.1])
def test_a_difference_allows_for_the_slight_kinks_of_a_sample(values):
    """Just below a value that the repairs take, the slope is about to drop."""
    machine = Machine(Exponential(20), Empirical(values))
    line = Line([machine, machine], [values[9] - 1e-3])
    found = tl.estimate(line, method="difference", step=0.1, horizon=2e6).gradient[0]
    assert_agrees(found - tl.estimate(line, horizon=2e6, seed=1).gradient[0], 0)


@pytest.mark.parametrize(
    ("first", "second", "capacity"),
    [(Erlang(12, 3), Erlang(3, 2), 1), (Erlang(20, 3), Exponential(2), 0)],
)
def test_regular_lives_get_a_future_of_their_own(first, second, capacity):
    line = Line([Machine(first, Exponential(1), 1.2), Machine(second, Erlang(2, 0.7))], [capacity])
    assert longest_path.passes(line) == ([], [0])
    assert_same(tl.estimate(line, horizon=5e4), tl.exact(line))


@pytest.mark.slow
@pytest.mark.parametrize("buffers", [[1, 0.5, 2, 1], [0, 1, 0, 0]])
def test_ageing_machines_equal_differences_and_the_reversed_line(buffers):
    ups = [Weibull(3, 4), stats.gamma(2, 2), Exponential(3), Uniform(2, 6), Lognormal(5, 0.2)]
    machines = [replace(m, up=up) for m, up in zip(FIVE.machines, ups, strict=True)]
    found = tl.estimate(Line(machines, buffers), horizon=3e4)
    assert found.method == "longest_path"
    back = tl.estimate(Line(machines[::-1], buffers[::-1]), horizon=3e4, seed=1)
    assert_agrees(found.gradient, back.gradient[::-1])
    assert_same(
        found, tl.estimate(Line(machines, buffers), method="difference", horizon=3e4, seed=2)
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("speed", [0.9, 1, 1.5])
def test_a_machine_that_never_fails_is_the_limit_of_reliable_ones(order, speed):
    def line(up):
        return Line([Machine(up, Exponential(1), speed), FIVE.machines[1]][::order], [1])

    truth = tl.exact(line(Exponential(1e9)))
    assert tl.exact(line(math.inf)).gradient == pytest.approx(truth.gradient, abs=1e-7)
    assert tl.exact(line(math.inf)).throughput == pytest.approx(truth.throughput, abs=1e-7)
    found = tl.estimate(line(math.inf), horizon=2e4)
    assert_agrees(found.throughput, truth.throughput)
    assert_agrees(found.gradient, truth.gradient)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*two slopes")
@pytest.mark.parametrize(
    "line",
    [
        exponential_line([30, 8, 8, 30], [1] * 4, [1, 1.2, 1.2, 1], [0, 0, 0]),
        Line([Machine(Exponential(up), Deterministic(1)) for up in (10, 8, 12, 9)], [1, 0, 1]),
    ],
)
def test_each_slope_at_a_kink_is_that_of_its_own_buffer(line):
    found = tl.estimate(line, horizon=2e5).gradient
    for k, more in enumerate(0.003 * np.eye(3)):
        beyond = tl.estimate(line.with_buffers(line.buffers + more), horizon=2e5, seed=1)
        assert_agrees(found[k], beyond.gradient[k])


def test_a_staircase_is_said():
    machine = Machine(Empirical([20, 35, 60, 45, 16]), Empirical([2, 3, 7]))
    with pytest.warns(AssumptionWarning, match="staircase"):
        tl.estimate(Line([machine, machine], [3.5]), horizon=1e5)


def test_a_slow_level_is_seen_beside_a_machine_of_another_scale():
    line = exponential_line([1, 1, 1000], [0.05, 0.05, 50], [1, 1, 2], [200, 1000])
    with pytest.warns(IntervalWarning, match="start-up"):
        tl.estimate(line, gradient=False)


def test_a_machine_that_seldom_fails_in_a_run_is_said():
    line = Line([Machine(Weibull(3, 3e4), Exponential(1500)), FIVE.machines[1]], [1])
    with pytest.warns(IntervalWarning, match="failures of machine 1"):
        tl.estimate(line, gradient=False, horizon=1e4)


@pytest.mark.slow
def test_short_jams_beside_long_breakdowns_get_little_space():
    line = exponential_line([10, 600, 500, 8], [0.3, 45, 30, 0.2], [1.3, 1, 1, 1.3], [3, 3, 3])
    found = tl.optimize(line, total=10)
    assert found.buffers == pytest.approx([1.2, 7.9, 0.9], abs=0.4) and found.note is None
    assert tl.optimize(line, throughput=found.throughput.mean).buffers.sum() < 14


@pytest.mark.parametrize("capacity", [0, 2])
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_an_own_pass_over_a_part_of_the_run_is_unbiased(monkeypatch, share, capacity):
    monkeypatch.setattr(longest_path, "_OWN_RUNS", share)
    ageing = Machine(Erlang(12, 4), Exponential(1), speed=1.2)
    line = Line([ageing, Machine(Erlang(3, 5), Exponential(1.5))], [capacity])
    found = tl.estimate(line, method="longest_path", horizon=10**5)
    assert_agrees(found.gradient, tl.exact(line).gradient)
