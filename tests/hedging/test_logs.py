"""A log is checked against its rates, its thresholds and the method's assumptions."""

from dataclasses import replace

import numpy as np
import pytest
from audit.logs import polled, with_constant_services
from support import assert_agrees, recorded_warnings

from fluidlib import hedging
from fluidlib.errors import AssumptionWarning

PARTS = hedging.Workcenter(
    service_rate=2,
    failure_rate=0.05,
    repair_rate=0.5,
    max_feed=[2.9],
    min_feed=[0.7],
    overflow_level=8,
    penalty=2,
)
FLUID = hedging.Workcenter(
    service_rate=20,
    failure_rate=0.1,
    repair_rate=0.5,
    max_feed=[18],
    min_feed=[6],
    overflow_level=40,
    penalty=9,
)


def read(log, center, thresholds, **options):
    costs = {"overflow_level": center.overflow_level, "penalty": center.penalty}
    return hedging.from_log(log, thresholds=thresholds, **costs, **options)


@pytest.fixture(scope="module")
def parts():
    return hedging.sample_path(PARTS, thresholds=(3, 4), model="discrete", horizon=4e4)


@pytest.fixture(scope="module")
def fluid():
    return hedging.sample_path(FLUID, thresholds=(10, 20), horizon=2e4, seed=1)


@pytest.mark.parametrize(
    ("spoil", "thresholds", "said"),
    [
        (lambda log: log.assign(time=60 * log["time"]), (3, 4), "departures.*same unit"),
        (lambda log: log.assign(max_feed=2.6), (3, 4), "arrivals.*the rates"),
        (lambda log: log, (3, 5), "z1 = 5.*the thresholds"),
        (lambda log: log, (2, 4), "z0 = 2.*the thresholds"),
        (lambda log: polled(log, 0.4), (3, 4), "needs a row for each"),
        (lambda log: with_constant_services(PARTS, (3, 4), 2e4, 0), (3, 4), "variation of 0.00"),
    ],
)
def test_a_discrete_log_that_does_not_fit(parts, spoil, thresholds, said):
    with pytest.warns(AssumptionWarning, match=said):
        read(spoil(parts), PARTS, thresholds)


def test_slight_rounding_of_a_discrete_log_is_no_misfit(parts):
    found = read(parts.assign(time=parts["time"].round(2)), PARTS, (3, 4), service_rate=2.01)
    truth = hedging.exact(PARTS, thresholds=(3, 4), model="discrete")
    assert_agrees(found.gradient, truth.gradient)


@pytest.mark.parametrize("rounding", [np.round, np.floor])
def test_a_fluids_rounded_levels_give_the_fluids_answer(fluid, rounding):
    frequent = polled(fluid, 0.04, fluid=True)
    found = read(frequent.assign(level=rounding(frequent["level"])), FLUID, (10, 20))
    truth = hedging.exact(FLUID, thresholds=(10, 20))
    assert found.method == "ipa" and truth.objective == pytest.approx(15.69, abs=0.005)
    assert_agrees(found.objective, truth.objective)
    assert_agrees(found.gradient, truth.gradient)


@pytest.mark.parametrize("wrong", [{"thresholds": (10, 21)}, {"max_feed": 17.7}])
def test_a_fluid_log_shows_a_small_error_that_is_always_on_one_side(fluid, wrong):
    with pytest.warns(AssumptionWarning, match="do not follow"):
        read(fluid, FLUID, **{"thresholds": (10, 20)} | wrong)


@pytest.mark.slow
def test_the_shortest_logs_that_draw_no_warning_cover_as_they_say():
    truth, covered = hedging.exact(FLUID, thresholds=(10, 20)), []
    for seed in range(300):
        log = hedging.sample_path(FLUID, thresholds=(10, 20), horizon=1.1e4, seed=seed)
        with recorded_warnings() as caught:
            found = read(log, FLUID, (10, 20))
        if not caught:
            names = ("throughput", "overflow", "objective", "gradient")
            covered.append(np.hstack([getattr(found, n).covers(getattr(truth, n)) for n in names]))
    assert len(covered) > 200
    assert np.mean(covered, axis=0).min() > 0.95 - 3 * (0.95 * 0.05 / len(covered)) ** 0.5


def test_a_level_that_may_stand_still_in_a_narrow_gap_below_overflow():
    center = replace(FLUID, max_feed=[18, 30], min_feed=[6, 0], regime_rates=[0.5, 0.5])
    point = (30, 39.999)
    found = read(hedging.sample_path(center, thresholds=point, horizon=3e4), center, point)
    assert_agrees(found.gradient, hedging.exact(center, thresholds=point).gradient)


def test_a_polled_fluid_with_regimes():
    center = replace(FLUID, max_feed=[16, 20], min_feed=[8, 3], regime_rates=[0.02, 0.1])
    log = polled(hedging.sample_path(center, thresholds=(5, 33), horizon=3e4), 0.05, fluid=True)
    truth = hedging.exact(center, thresholds=(5, 33))
    assert_agrees(read(log, center, (5, 33)).throughput_gradient, truth.throughput_gradient)


def test_a_threshold_one_part_below_overflow_that_the_log_never_reaches():
    center = replace(PARTS, max_feed=[1], min_feed=[0], overflow_level=41)
    log = hedging.sample_path(center, thresholds=(39, 40), model="discrete", horizon=1e4)
    truth = hedging.exact(center, thresholds=(39, 40), model="discrete").overflow_gradient[1]
    assert truth > 0 and read(log, center, (39, 40)).overflow_gradient[1].covers(truth)
