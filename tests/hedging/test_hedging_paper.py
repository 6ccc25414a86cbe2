"""Yu and Cassandras's formulas, one by one, and their main loops."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_agrees

from fluidlib import hedging
from fluidlib.estimates import Estimate
from fluidlib.hedging import environment, paper
from fluidlib.hedging.environment import SOURCES
from fluidlib.hedging.ledger import new_ledger
from fluidlib.hedging.model import Marks
from fluidlib.replication.progress import new_monitor
from fluidlib.streams import spawn

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")

# While the server is on, the level sticks at z1 in one regime, falls in one, and rises in one.
CENTER = hedging.Workcenter(
    service_rate=10,
    failure_rate=0.2,
    repair_rate=0.6,
    max_feed=(14, 6, 17),
    min_feed=(4, 1, 12),
    regime_rates=(0.2, 0.1, 0.4),
    overflow_level=30,
    penalty=15,
)
MARKS = Marks((8.0, 20.0), 30.0)


def totals(loop, *settings, horizon, replication=0, marks=MARKS):
    """Q and R of one run of a main loop, each followed by its derivatives."""
    ledger, streams = new_ledger(), spawn(0, SOURCES, replication)
    loop(CENTER.phases, marks, *settings, float(horizon), ledger, streams, new_monitor())
    return np.array([ledger["fed"], ledger["over"]]) / ledger["time"]


def as_totals(found):
    rows = [
        [found.throughput, *found.throughput_gradient],
        [found.overflow, *found.overflow_gradient],
    ]
    return Estimate.stack(Estimate.stack(row) for row in rows)


def test_iterations_take_the_papers_steps():
    walk = paper.iterate(lambda z: np.array([2.0, 3.0]), np.array([10.0, 40.0]), 1 / 50, 100)
    steps = np.cumsum(1 / (50 * np.arange(1, 101) ** 0.99))
    assert np.array(list(islice(walk, 100))) - [10, 40] == pytest.approx(np.outer(steps, [2, 3]))


@pytest.mark.parametrize(
    ("gradient", "nearest"), [((30, -10), (35, 35)), ((-50, 500), (1, 99)), ((0, -30), (10, 10))]
)
def test_iterations_keep_to_their_limits(gradient, nearest):
    walk = paper.iterate(lambda z: np.array(gradient), np.array([10.0, 40.0]), 1, 100)
    assert tuple(next(walk)) == nearest


@given(
    st.sampled_from([0, 3, 8, 12.5, 20, 41]),
    st.integers(0, 5),
    st.one_of(st.floats(0.01, 30), st.integers(1, 10)),
)
def test_pieces_obey_equations_1_to_3_and_stay_above_0(level, phase, left):
    rates = paper.rates_in(CENTER.phases, phase)
    threshold = MARKS.thresholds[phase % 2]
    while left > 0:
        piece = paper.flow(float(level), rates, MARKS, float(left))
        middle = (piece.start + piece.end) / 2
        feed = rates.high if middle < threshold else rates.low
        if middle == threshold:
            feed = rates.service
        output = rates.service if middle > 0 else feed
        assert piece.start == level and piece.end >= 0 and 0 < piece.length <= left
        assert (piece.feed, piece.drift) == (feed, feed - output)
        assert piece.end == pytest.approx(level + piece.drift * piece.length, abs=1e-9)
        assert (piece.start - threshold) * (piece.end - threshold) >= 0
        level, left = piece.end, left - piece.length


def test_a_copy_of_the_loop_measures_the_mean_level_of_the_sample_path():
    phases, streams = CENTER.phases, spawn(0, SOURCES, 2)
    now, time, level, area, empty = environment.begin(1, phases, streams), 0.0, 0.0, 0.0, 0.0
    while time < 500:
        rates = paper.rates_in(phases, now.phase)
        left, now = environment.switch(now, phases, streams, 500 - time)
        time += left
        while left > 0:
            piece = paper.flow(level, rates, MARKS, left)
            area += (piece.start + piece.end) / 2 * piece.length
            empty += piece.length * (piece.start == piece.end == 0)
            level, left = piece.end, left - piece.length
    path = hedging.sample_path(CENTER, thresholds=MARKS.thresholds, horizon=500, replication=2)
    assert empty > 10 and area == pytest.approx(np.trapezoid(path["level"], path["time"]))


@pytest.mark.parametrize("method", ["ipa", "printed"])
def test_the_fluid_simulator_gives_what_the_main_loop_gives(method):
    options = {"thresholds": MARKS.thresholds, "horizon": 3000, "replications": 3}
    found = as_totals(hedging.estimate(CENTER, method=method, **options))
    plain = totals(paper.run_fluid, method == "printed", horizon=3000, replication=2)
    assert found.values[2] == pytest.approx(plain, rel=1e-8)


def test_the_fluid_loop_differentiates_its_own_path_and_agrees_with_the_solver():
    here = totals(paper.run_fluid, False, horizon=3000)
    for column, moved in enumerate([(8 + 1e-7, 20.0), (8.0, 20 + 1e-7)], start=1):
        there = totals(paper.run_fluid, False, horizon=3000, marks=Marks(moved, 30.0))
        assert here[:, column] == pytest.approx((there - here)[:, 0] / 1e-7, rel=1e-4)
    runs = [totals(paper.run_fluid, False, horizon=2e4, replication=r)[:, 0] for r in range(20)]
    truth = hedging.exact(CENTER, thresholds=MARKS.thresholds)
    assert_agrees(Estimate.of(runs), [truth.throughput, truth.overflow])


def test_the_fast_discrete_simulator_agrees_with_the_main_loop_and_the_solver():
    options = {"thresholds": MARKS.thresholds, "model": "discrete"}
    plain = Estimate.of([totals(paper.run_discrete, horizon=2e4, replication=r) for r in range(40)])
    truth = hedging.exact(CENTER, **options)
    assert_agrees(plain[:, 0], [truth.throughput, truth.overflow])
    fast = hedging.estimate(CENTER, method="literal", horizon=2e4, replications=40, **options)
    difference = as_totals(fast) - plain
    assert_agrees(difference, 0)
    assert difference.std_error[1, 0] < plain.std_error[1, 0] / 2  # they share their outages


def test_a_discrete_sample_path_is_that_replication_of_the_main_loop():
    options = {"thresholds": MARKS.thresholds, "model": "discrete"}
    path = hedging.sample_path(CENTER, horizon=3000, replication=2, **options)
    read = hedging.from_log(path, overflow_level=30, penalty=15, method="literal", **options)
    plain = totals(paper.run_discrete, horizon=3000, replication=2)
    assert as_totals(read).mean == pytest.approx(plain, rel=1e-8)


def test_both_loops_count_their_steps_as_events():
    """With no outage, the buffer fills to z1 and stays; and each part that comes also leaves."""
    steady = replace(CENTER, failure_rate=1e-12, max_feed=14, min_feed=4, regime_rates=()).phases
    fluid, discrete = new_ledger(), new_ledger()
    paper.run_fluid(steady, MARKS, False, 50.0, fluid, spawn(0, SOURCES, 0), new_monitor())
    paper.run_discrete(steady, MARKS, 50.0, discrete, spawn(0, SOURCES, 0), new_monitor())
    assert fluid["events"] == 2
    assert discrete["events"] == 2 * discrete["fed"][0] - discrete["level"] + 1  # and the end
