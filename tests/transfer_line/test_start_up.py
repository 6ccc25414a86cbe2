"""Start-up is judged alike on every line: no quiet bias, and no warning without a cause."""

import math

import numpy as np
import pytest
from support import assert_agrees

from fluidlib import transfer_line as tl
from fluidlib.errors import IntervalWarning
from fluidlib.laws import Deterministic, Exponential, Lognormal, Uniform, Weibull
from fluidlib.transfer_line import Line, Machine

E = Exponential
MONTHLY = Machine(Uniform(42_000, 44_400), Uniform(1300, 1580))
WEEKLY = Machine(Deterministic(10_080), Uniform(400, 560))


@pytest.mark.parametrize(
    ("machines", "horizon"),
    [
        pytest.param([Machine(E(5), E(0.2)), MONTHLY], None, marks=pytest.mark.slow),
        ([Machine(E(30), E(1)), WEEKLY], 2.5e5),
        ([WEEKLY, Machine(E(30), E(1))], 2.57e5),
        ([Machine(E(30), E(1)), WEEKLY, Machine(E(50), E(2))], 2.5e5),
    ],
)
def test_an_overhaul_on_a_timetable(machines, horizon):
    line = Line(machines, [0] * (len(machines) - 1))
    failures = np.array([1 / machine.up.mean for machine in machines])
    down = failures * [machine.repair.mean for machine in machines]
    made = 1 / (1 + down.sum())
    found, plain = (tl.estimate(line, horizon=horizon, gradient=g) for g in (True, False))
    assert_agrees(found.throughput, made)
    assert_agrees(found.repair_gradient, -(made**2) * failures)
    assert_agrees(plain.down, made * down)
    assert found.throughput.std_error < 0.002


@pytest.mark.parametrize("horizon", [2.5e5, 2.58e5])
def test_differences_do_not_depend_on_where_in_its_timetable_a_run_ends(horizon):
    """Overhauls are rare and stop the whole line, so they just add to the time of each unit."""
    pair = [Machine(E(6), E(1)), Machine(E(9), E(1.5))]
    alone = tl.exact(Line(pair, [2]))
    made = 1 / (1 / alone.throughput + 1500 / 10_080)
    overhauled = Machine(Deterministic(10_080), Uniform(1490, 1510))
    found = tl.estimate(Line([overhauled, *pair], [0, 2]), horizon=horizon, replications=10)
    assert found.method == "difference"
    assert_agrees(found.gradient[1], alone.gradient[0] * (made / alone.throughput) ** 2)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("capacity", [30, 100])
def test_an_ample_buffer_draws_no_warning_and_no_interval_of_no_width(order, capacity):
    line = Line([Machine(E(40), E(2)), Machine(E(20), E(2))][::order], [capacity])
    found, truth = tl.estimate(line, horizon=2e4), tl.exact(line)
    assert_agrees(found.gradient, truth.gradient)
    assert_agrees(found.repair_gradient, truth.repair_gradient)
    assert found.gradient.std_error.all()


@pytest.mark.parametrize("method", ["spa2", "paired", "difference", "longest_path"])
def test_a_buffer_that_is_slow_to_settle_is_noticed_by_every_method(method):
    line = Line([Machine(E(1), E(1))] * 2, [100])
    with pytest.warns(IntervalWarning, match="start-up"):
        tl.estimate(line, method=method, horizon=3000)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("capacity", "horizon"), [(50, 2e3), (200, 1e5), (100, 3e4)])
def test_a_level_that_crosses_its_buffer_too_seldom_is_noticed(capacity, horizon, seed):
    with pytest.warns(IntervalWarning, match="start-up"):
        tl.estimate(Line([Machine(E(20), E(2))] * 2, [capacity]), horizon=horizon, seed=seed)


@pytest.mark.parametrize("horizon", [1e4, 1e5, 2e5])
def test_a_buffer_that_only_fills_draws_no_warning(horizon):
    line = Line([Machine(E(40), E(2)), Machine(E(20), E(2))], [1000])
    assert_agrees(tl.estimate(line, horizon=horizon).throughput, line.ceiling)


def test_two_machines_on_one_timetable_warn_until_they_have_parted():
    line = Line([Machine(Uniform(10_000, 10_160), Uniform(470, 490))] * 2, [200])
    with pytest.warns(IntervalWarning, match="start-up"):
        early = tl.estimate(line, horizon=5e5).throughput
    assert tl.estimate(line).throughput < early - 0.003


@pytest.mark.parametrize("horizon", [1e4, 1e5, 3e6])
def test_a_line_with_nothing_random_draws_no_warning(horizon):
    line = Line([Machine(math.inf, speed=1.2), Machine(Deterministic(100), Deterministic(10))], [5])
    assert_agrees(tl.estimate(line, horizon=horizon, replications=2).throughput, 100 / 110)


@pytest.mark.filterwarnings("error")
def test_a_long_regular_life_overflows_nothing():
    line = Line([Machine(Weibull(shape, 36_000), E(600)) for shape in (6.5, 9, 12)], [900, 900])
    assert tl.estimate(line, horizon=2e7).gradient.mean.all()


def test_the_repair_law_of_a_machine_that_never_fails_plays_no_part():
    def run(*repair):
        machines = [Machine(E(20), E(2)), Machine(math.inf, *repair, speed=0.95)]
        line = Line(machines, [3])
        found = tl.estimate(line, method="difference", horizon=2e4)
        assert_agrees(found.gradient, tl.exact(line).gradient)
        return found.gradient[0]

    assert run() == run(E(1e6)) == run(Lognormal(1e-3, 50)) == run(Deterministic(3))
    with pytest.raises(ValueError, match="needs the law of its repair time"):
        Machine(E(20))


@pytest.mark.slow
def test_ageing_machines_that_take_turns_at_their_own_passes():
    line = Line([Machine(Uniform(15, 25), E(2))] * 30, [3] * 29)
    found = tl.estimate(line, horizon=1e4, replications=40)
    options = {"gradient": False, "horizon": 2e4}
    low, high = (tl.estimate(line.with_buffers([c] * 29), **options) for c in (2.9, 3.1))
    assert_agrees(np.sum(found.gradient), (high.throughput - low.throughput) / 0.2)
