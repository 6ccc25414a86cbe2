"""Fu, Hu and Shi's formulas, one by one, and their main loop."""

from dataclasses import replace

import numpy as np
import pytest

from fluidlib import replacement
from fluidlib.laws import Gamma, Uniform
from fluidlib.replacement import Policy
from fluidlib.replacement.paper import dynamics, estimators
from fluidlib.replication.progress import new_monitor
from fluidlib.streams import spawn

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")
EXAMPLE = Policy(2, Uniform(0, 1), 0.4, 5, 1)
THREE = Policy(3, Gamma(2.5, 1.3), 1.7, 5, 2)


@pytest.mark.parametrize(("method", "warm_up"), [("repaired", 0), ("spa", 60), ("difference", 60)])
def test_a_sample_path_is_that_replication(method, warm_up):
    found = replacement.estimate(THREE, method=method, epochs=200, replications=3, seed=4)
    path = replacement.sample_path(THREE, epochs=warm_up + 200, seed=4, replication=2)
    counted = path[path["epoch"] > warm_up]
    cost = 200 * 5 + 2 * (counted["event"] != "kept").sum()
    assert cost / 200 == pytest.approx(found.cost.values[2])
    time = counted["time"].max() - counted["start"].min()
    assert cost / time == pytest.approx(found.cost_rate.values[2])


def reading(side=1.0, swap=True):
    """For a theta1 that shifts all lives."""
    return estimators.Reading(True, True, True, swap, side, shift=1.0, stretch=0.0)


@pytest.mark.parametrize("unit", [1, 0.1, 3600])
def test_a_part_at_exactly_the_threshold_is_not_old(unit):
    rule = replace(EXAMPLE, threshold=0.3 * unit).rule
    assert not dynamics.is_old(rule, (0.1 + 0.2) * unit)
    assert dynamics.is_old(rule, 0.30001 * unit)


@pytest.mark.parametrize(
    ("ages", "lives", "rate"),
    [
        ([0, 0.3], [0.2, 0.65], 1 / 0.25),  # case 3: only + is old. The window is 0.1 to 0.35
        ([0.3, 0], [0.5, 0.35], -1 / 0.35),  # case 4: only * is old. The window is 0 to 0.35
    ],
)
@pytest.mark.parametrize(("side", "speed"), [(1.0, 2), (-1.0, 0)])
def test_cases_3_and_4_by_hand(ages, lives, rate, side, speed):
    """The failure of * moves later at the speed 2, and so can pass that of + only to the right."""
    parts, births = dynamics.Parts(np.array(ages), np.array(lives)), np.array([2.0, 0.0])
    fork, streams = dynamics.new_fork(2), spawn(0, 2)
    sums = estimators.run(
        EXAMPLE.rule, reading(side), 1, parts, births, fork, streams, new_monitor()
    )
    assert sums.swaps == pytest.approx(speed * rate)


def test_a_swap_takes_away_one_part_as_printed_and_an_average_epoch_as_repaired():
    printed, repaired = (
        estimators.replication(EXAMPLE, reading(swap=swap), 800, spawn(0, 2), new_monitor())
        for swap in (False, True)
    )
    parts, time, _ = printed["means"].mean(axis=0)
    more_parts, more_time, _ = (repaired["d_theta1"] - printed["d_theta1"]).mean(axis=0)
    assert more_parts / more_time == pytest.approx((parts - 1) / time)


def test_equation_4_takes_one_side_path_for_every_four_epochs():
    """With a threshold of 0, each of them ends at its first epoch."""
    policy = replace(EXAMPLE, threshold=0)
    found = estimators.replication(policy, reading(), 800, spawn(0, 2), new_monitor())
    assert found["side_epochs"] == 1 + 800 / 4


def test_the_two_side_paths_begin_with_the_ages_at_the_end_of_the_window():
    """Part 0 fails, just as part 1 comes to the threshold. Part 2 is young, and part 3 is old."""
    ages, fork = np.array([0.1, 0.3, 0.05, 0.35]), dynamics.new_fork(4)
    exchange = estimators.Exchange(part=1, wait=0.1, d_theta1=0.0, d_threshold=1.0)
    assert estimators._start_side_paths(EXAMPLE.rule, reading(), ages, 0, 0.15, exchange, fork) == 1
    assert fork.pp.ages == pytest.approx([0, 0.4, 0.15, 0])
    assert fork.dnp.ages == pytest.approx([0, 0, 0.15, 0])
