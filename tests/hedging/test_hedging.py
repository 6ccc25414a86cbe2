import math
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, sparse
from support import assert_agrees, reference

from fluidlib import hedging
from fluidlib.errors import AssumptionWarning, IntervalWarning
from fluidlib.hedging import Workcenter
from fluidlib.hedging.beyond import random_walk
from fluidlib.hedging.model import METHODS
from fluidlib.laws import Weibull

CASES = reference("hedging")["cases"]
NAMES = {
    "service_rate": "mu",
    "failure_rate": "q_u",
    "repair_rate": "q_d",
    "max_feed": "lam_max",
    "min_feed": "lam_min",
    "regime_rates": "q_l",
    "overflow_level": "B",
    "penalty": "gamma",
}
ONE, TWO = (
    Workcenter(**{name: case["params"][key] for name, key in NAMES.items()})
    for case in CASES.values()
)
STICKY = Workcenter(
    service_rate=10,
    failure_rate=0.2,
    repair_rate=0.6,
    max_feed=(14, 6, 11),
    min_feed=(4, 1, 2),
    regime_rates=(0.1, 0.3, 0.2),
    overflow_level=30,
    penalty=15,
)
FIELDS = (
    "throughput",
    "overflow",
    "objective",
    "gradient",
    "throughput_gradient",
    "overflow_gradient",
)
quiet = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")


def assert_same(found, truth):
    for name in FIELDS:
        assert_agrees(getattr(found, name), getattr(truth, name))


@pytest.mark.parametrize(("center", "case"), [*zip((ONE, TWO), CASES.values(), strict=True)])
@pytest.mark.parametrize(("model", "prefix"), [("fluid", "d"), ("discrete", "forward_diff_")])
def test_exact_values_equal_the_reference(center, case, model, prefix):
    for point in (point for point in case["points"] if model in point):
        found = hedging.exact(center, thresholds=point["z"], model=model)
        for name, key in zip(
            FIELDS, ["Q", "R", "J", f"{prefix}J", f"{prefix}Q", f"{prefix}R"], strict=True
        ):
            assert getattr(found, name) == pytest.approx(point[model][key], rel=1e-7)
    assert hedging.optimize(center, model=model, method="exact").thresholds == pytest.approx(
        case[f"{model}_opt"]["z"], abs=1e-4
    )


@pytest.mark.parametrize("thresholds", [(0, 0), (0, 7), (12, 12), (5, 29), (29.5, 29.5)])
def test_discrete_solver_equals_a_truncated_chain(thresholds):
    phases, levels = STICKY.phases, np.arange(400)
    feed = np.where(levels[:, None] < np.tile(thresholds, 3), phases.high, phases.low).ravel()
    moves = sparse.kron(sparse.eye(400), phases.generator) + sparse.diags(
        [feed[:-6], np.tile(phases.service, 399)], [6, -6]
    )
    balance = (moves - sparse.diags(np.asarray(moves.sum(axis=1)).ravel())).T.tocsc()
    shares = np.append(1, sparse.linalg.spsolve(balance[1:, 1:], -balance[1:, 0]))
    found = hedging.exact(STICKY, thresholds=thresholds, model="discrete")
    assert (found.throughput, found.overflow) == pytest.approx(
        np.array([shares @ feed, shares[180:].sum()]) / shares.sum(), 1e-9
    )


@pytest.mark.parametrize("model", ["fluid", "discrete"])
@pytest.mark.parametrize(
    ("center", "thresholds"),
    [(ONE, (10, 40)), (STICKY, (8, 20)), (STICKY, (12, 12)), (STICKY, (0, 29))],
)
def test_estimates_equal_exact(center, thresholds, model):
    options = {"thresholds": thresholds, "model": model}
    found = hedging.estimate(center, horizon=4e4, **options)
    assert_same(found, hedging.exact(center, **options))


def test_thresholds_that_round_up_to_the_overflow_level():
    center, options = replace(ONE, overflow_level=150), {"thresholds": (149.5, 149.5)}
    truth = hedging.exact(center, model="discrete", **options)
    assert truth.gradient.all()
    assert_same(hedging.estimate(center, model="discrete", **options), truth)


def test_a_discrete_system_of_many_parts_is_its_fluid():
    center, thresholds = in_other_units(TWO, 1e6, 1), (2e7, 4e7)
    parts, fluid = (
        hedging.exact(center, thresholds=thresholds, model=model) for model in ("discrete", "fluid")
    )
    assert parts.objective == pytest.approx(fluid.objective, rel=1e-5)
    assert parts.gradient == pytest.approx(fluid.gradient, rel=0.02)


@given(st.floats(0, 1))
def test_alias_tables_draw_each_pattern_with_its_chance(up):
    table = random_walk.alias_table(up)
    kept = (table >> np.uint64(8)) / 2.0**56
    chances = kept + np.bincount((table & np.uint64(255)).astype(int), 1 - kept, 256)
    ups = np.array([pattern.bit_count() for pattern in range(256)])
    assert chances / 256 == pytest.approx(up**ups * (1 - up) ** (8 - ups), abs=1e-13)


@pytest.mark.parametrize("model", ["fluid", "discrete"])
def test_a_surface_shares_its_random_numbers(model):
    points = [(z0, z1) for z0 in range(7, 12) for z1 in range(14, 28)]  # more than one group
    points = points[:3] if model == "fluid" else points
    options = {"thresholds": points, "model": model}
    found, truth = (
        hedging.estimate_surface(STICKY, horizon=3e3, **options),
        hedging.exact_surface(STICKY, **options),
    )
    assert_agrees(found, truth)
    assert_agrees((found - found[0])[1:], (truth - truth[0])[1:])
    assert (found[1] - found[0]).std_error < found[0].std_error / 4


def test_default_work_is_bounded_at_a_thousand_parts_an_hour():
    center = in_other_units(replace(ONE, failure_rate=0.02, repair_rate=0.028), 50, 1)
    options = {"thresholds": (1000, 4000), "model": "discrete"}
    found = hedging.estimate(center, replications=4, **options)
    assert found.events < 4 * 5e7
    assert_same(found, hedging.exact(center, **options))


def test_a_short_run_warns_of_start_up():
    with pytest.warns(IntervalWarning, match="start-up"):
        hedging.estimate(replace(ONE, min_feed=[0]), thresholds=(20, 40), horizon=100)


@quiet
@pytest.mark.parametrize("thresholds", [(20, 40), (20, 49.999)])
def test_a_feed_that_stops_altogether(thresholds):
    center = replace(STICKY, min_feed=(4, 1, 0), overflow_level=50)
    found = hedging.estimate(center, thresholds=thresholds, horizon=1e5)
    assert_same(found, hedging.exact(center, thresholds=thresholds))


@quiet
@pytest.mark.parametrize("slowest", [0, 0.01])
@pytest.mark.parametrize("thresholds", [(20, 40), (49, 49), (49.5, 49.5)])
def test_a_feed_of_parts_that_stops_or_nearly(slowest, thresholds):
    center = replace(STICKY, min_feed=(4, 1, slowest), overflow_level=50)
    options = {"thresholds": thresholds, "model": "discrete"}
    assert_same(hedging.estimate(center, horizon=2e4, **options), hedging.exact(center, **options))


@quiet
@pytest.mark.parametrize(("slowest", "precision"), [(0, 0.1), (0.01, 1)])
def test_a_level_that_seldom_rests_just_below_overflow_but_then_for_long(slowest, precision):
    center = hedging.Workcenter(
        service_rate=4245,
        failure_rate=1.22,
        repair_rate=1.43,
        max_feed=(6577, 4245, 4078),
        min_feed=(1493, slowest, 1196),
        regime_rates=(0.46, 0.135, 0.62),
        overflow_level=1028,
        penalty=6071,
    )
    options = {"thresholds": (0, 152), "model": "discrete"}
    truth = hedging.exact(center, **options).overflow_gradient[1]
    for seed in range(3):
        found = hedging.estimate(center, horizon=2000, seed=seed, **options).overflow_gradient[1]
        assert_agrees(found, truth)
        assert found.half_width < precision * truth


@pytest.mark.slow
@quiet
@given(
    st.lists(st.tuples(st.floats(3, 15), st.floats(0.1, 0.7)), min_size=1, max_size=3),
    st.integers(1, 9),
    st.integers(0, 9),
    st.sampled_from(["fluid", "discrete"]),
)
def test_random_workcenters(regimes, low, gap, model):
    high, least = [feed for feed, _ in regimes], [feed * share for feed, share in regimes]
    assume(np.mean(least) < 6 and all(abs(feed - 10) > 0.5 for feed in high + least))
    center = replace(
        STICKY,
        max_feed=high,
        min_feed=least,
        regime_rates=[0.3] * len(high) * (len(high) > 1),
        overflow_level=20,
    )
    options = {"thresholds": (low, low + gap), "model": model}
    found = hedging.estimate(center, horizon=1e4, **options)
    truth = hedging.exact(center, **options)
    assert_agrees(found.objective, truth.objective)
    assert_agrees(found.gradient, truth.gradient.round(10))


def test_the_approximation_simulates_the_discrete_system():
    options = {"thresholds": (20, 40), "model": "discrete"}
    with pytest.warns(AssumptionWarning, match="approximation"):
        found = hedging.estimate(TWO, method="ipa", horizon=5e5, **options)
    truth = hedging.exact(TWO, **options)
    assert_agrees(found.throughput, truth.throughput)
    assert_agrees(found.overflow, truth.overflow)
    assert found.gradient.mean[0] == pytest.approx(truth.gradient[0], rel=0.1)


@quiet
@pytest.mark.parametrize("center", [ONE, TWO, STICKY])
def test_ipa_is_the_derivative_of_its_own_path(center):
    def run(thresholds):
        return hedging.estimate(center, thresholds=thresholds, horizon=2e4, replications=1)

    differences = [
        (run((8, 20) + 1e-6 * step).objective.mean - run((8, 20)).objective.mean) / 1e-6
        for step in np.eye(2)
    ]
    assert run((8, 20)).gradient.mean == pytest.approx(differences, rel=1e-4)


def test_equation_9_as_printed_is_biased():
    with pytest.warns(AssumptionWarning, match="printed"):
        found = hedging.estimate(STICKY, thresholds=(3, 20), method="printed").throughput_gradient[
            1
        ]
    assert (
        abs(found.mean - hedging.exact(STICKY, thresholds=(3, 20)).throughput_gradient[1])
        > 5 * found.half_width
    )


def in_other_units(center, amount, time):
    rates = {
        name: np.multiply(getattr(center, name), amount / time)
        for name in ("service_rate", "max_feed", "min_feed", "penalty")
    }
    rates |= {
        name: np.divide(getattr(center, name), time)
        for name in ("failure_rate", "repair_rate", "regime_rates")
    }
    return replace(center, overflow_level=center.overflow_level * amount, **rates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("center", "model", "start", "allowed"),
    [
        (ONE, "fluid", (0, 0), 1e-3),
        (TWO, "fluid", (99, 99), 1e-3),
        (ONE, "discrete", (90, 99), 1e-3),
        (TWO, "discrete", (0, 99), 1e-3),
        (in_other_units(STICKY, 1e-3, 3600), "fluid", None, None),
        (replace(STICKY, penalty=0), "fluid", (0, 0), None),
        (replace(STICKY, penalty=200), "fluid", None, None),
        (in_other_units(STICKY, 1, 1e-3), "discrete", None, None),
    ],
)
def test_default_steps_reach_the_optimum(center, model, start, allowed):
    found = hedging.optimize(center, model=model, start=start)
    at_best = hedging.optimize(center, model=model, method="exact").objective
    reached = hedging.exact(center, thresholds=found.thresholds, model=model).objective
    assert_agrees(found.objective, reached)
    assert -1e-6 < at_best - reached < (allowed or 5e-4 * abs(at_best))


@pytest.mark.parametrize("model", ["fluid", "discrete"])
@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({}, None),
        ({"min_feed": [10], "max_feed": [10]}, "no effect"),
        ({"penalty": 0}, "at a bound: the objective is at least as high with z1 just below"),
        ({"penalty": 1e4}, "at a bound: the objective is at least as high with z0 = 0"),
    ],
)
def test_an_optimum_says_what_is_odd_about_it(changes, note, model):
    found = hedging.optimize(replace(ONE, **changes), model=model, method="exact")
    assert found.note is None if note is None else note in found.note


def test_an_exact_optimum_next_to_the_corner():
    center = replace(
        ONE,
        service_rate=453,
        failure_rate=5.163,
        repair_rate=11.66,
        max_feed=[452.547],
        min_feed=[268.5],
        overflow_level=60.2,
        penalty=941.9,
    )
    edge = hedging.exact_surface(center, thresholds=[(0, z1) for z1 in np.geomspace(1e-4, 1, 30)])
    assert hedging.optimize(center, method="exact").objective >= edge.max() > edge[0]


@quiet
@pytest.mark.parametrize("model", ["fluid", "discrete"])
def test_each_iteration_goes_on_from_the_last(model):
    """No single iteration is long enough to fill the buffer from empty."""
    options = {"steps": "printed", "start": (60, 90), "iterations": 300, "horizon": 2}
    found = hedging.optimize(replace(ONE, penalty=1e-9), model=model, workers=1, **options)
    assert found.history["objective"].min() == pytest.approx(6)  # min_feed throughout


@quiet
def test_iteration_14_reaches_the_optimum_of_scenario_1():
    options = {"model": "discrete", "method": "literal", "steps": "total", "horizon": 3e5}
    found = hedging.optimize(ONE, start=(40, 50), iterations=30, **options)
    assert hedging.exact(ONE, thresholds=found.thresholds, model="discrete").objective > 7.815


@quiet
def test_a_fluid_path_gives_what_its_replication_gave():
    options = {"thresholds": (8, 20), "horizon": 5000, "seed": 4}
    log = hedging.sample_path(STICKY, replication=2, **options)
    read = hedging.from_log(log, thresholds=(8, 20), overflow_level=30, penalty=15)
    simulated = hedging.estimate(STICKY, replications=3, **options)
    for name in FIELDS:
        expected = getattr(simulated, name).values[2]
        assert getattr(read, name).mean == pytest.approx(expected, rel=1e-7)


@quiet
@pytest.mark.parametrize("center", [STICKY, replace(ONE, overflow_level=30, penalty=15)])
def test_leaps_agree_with_a_log_of_every_event(center):
    options = {"thresholds": (8, 20), "model": "discrete"}
    log = hedging.sample_path(center, horizon=6e4, **options)
    for method in ("finite", "ipa", "literal"):
        read = hedging.from_log(log, overflow_level=30, penalty=15, method=method, **options)
        assert_same(read, hedging.estimate(center, method=method, horizon=2e4, seed=1, **options))


@quiet
def test_the_literal_estimator_is_lemmas_3_1_and_3_2_at_every_crossing():
    log = hedging.sample_path(TWO, thresholds=(20, 40), model="discrete", horizon=4000)
    rows, total, last = list(log.itertuples()), np.zeros(2), None
    for row, after in pairwise(rows):
        z, dz = (40, np.array([0, 1])) if row.server_on else (20, np.array([1, 0]))
        a, up = row.max_feed - row.min_feed, after.level > row.level
        b, c = np.array([row.max_feed, row.min_feed]) - 20 * row.server_on
        if (row.level < z) != (after.level < z):
            if last is None:
                delay = dz / b
            else:
                delay = (last["F"] * last["delay"] + dz - last["dz"]) / (b if up else c)
            total += a * delay if up else -a * delay
            last = {"F": c if up else b, "delay": delay, "dz": dz}
        if after.level == 0:
            last = None
    options = {"thresholds": (20, 40), "overflow_level": 100, "penalty": 12, "method": "literal"}
    found = hedging.from_log(log, **options).throughput_gradient.mean
    assert found == pytest.approx(total / 4000, rel=1e-6)


def smooth_rates(time):
    """max_feed, min_feed and service_rate, whose order never changes."""
    return 12 + 3 * np.sin(time / 2), 5 + 2 * np.cos(0.9 * time), 21 + 4 * np.sin(0.3 * time)


def integrated(switches, thresholds, top=55):
    """The equation (3) under `smooth_rates`, by an ODE solver: Q, R and a row for each event."""
    time, state, rows = 0.0, np.zeros(3), []
    for k, end in enumerate(switches):
        on = 1 - k % 2
        while time < end:
            level, marks = state[0], np.array([0, thresholds[on], top])
            rows.append((time, level, on, *smooth_rates(time)))
            inside = level + (-1e-9 if on else 1e-9)
            ahead = marks[marks < inside][-1:] if on else marks[marks > inside][:1]

            def slopes(t, _, on=on, inside=inside):
                high, low, service = smooth_rates(t)
                feed = high if inside < thresholds[on] else low
                return [feed - on * service if inside > 0 else 0, feed, inside > top]

            def meets(_, y, ahead=ahead):
                return y[0] - ahead[0] if len(ahead) else 1

            meets.terminal = True
            options = {"events": meets, "method": "DOP853", "rtol": 1e-10, "atol": 1e-10}
            piece = integrate.solve_ivp(slopes, (time, end), state, **options)
            time, state = piece.t[-1], piece.y[:, -1]
            state[0] = ahead[0] if piece.status else state[0]
    rows.append((time, state[0], on, *smooth_rates(time)))
    columns = ["time", "level", "server_on", "max_feed", "min_feed", "service_rate"]
    return state[1:] / time, pd.DataFrame(rows, columns=columns)


@quiet
def test_rates_that_vary_continuously_and_are_seen_only_at_events():
    switches = (Weibull(1.5, 1).sample(30, seed=0) * np.tile([3.5, 7], 15)).cumsum()
    point = np.array([25.0, 45.0])
    totals, log = integrated(switches, point)
    differences = [(integrated(switches, point + 1e-4 * e)[0] - totals) / 1e-4 for e in np.eye(2)]
    found = hedging.from_log(log, thresholds=point, overflow_level=55, penalty=1)
    gradients = np.column_stack([found.throughput_gradient.mean, found.overflow_gradient.mean])
    assert gradients.all()
    assert gradients == pytest.approx(np.array(differences), rel=1e-3)

    times = np.union1d(np.arange(0, switches[-1], 0.005), switches)
    rates = dict(zip(log.columns[3:], smooth_rates(times), strict=True))
    on = np.searchsorted(switches, times, side="right") % 2 == 0
    fine = pd.DataFrame({"time": times, "server_on": on, **rates})
    path = hedging.replay(fine, thresholds=point, overflow_level=55)
    replayed = hedging.from_log(path, thresholds=point, overflow_level=55, penalty=1)
    assert [replayed.throughput.mean, replayed.overflow.mean] == pytest.approx(totals, rel=2e-3)


@quiet
def test_varying_rates_that_stick_and_come_loose():
    time = np.arange(0, 3000, 0.02)
    high, low, service = 20 + 9 * np.sin(time / 3), 7 + 6 * np.sin(time / 7), 17 + 6 * np.cos(time)
    rates = {"max_feed": high, "min_feed": np.minimum(low, high), "service_rate": service}
    log = pd.DataFrame({"time": time, "server_on": np.sin(time / 2.1) < 0.7, **rates})

    def read(thresholds, sparse=False):
        options = {"thresholds": thresholds, "overflow_level": 35}
        path = hedging.replay(log, **options)
        order = np.sign(path[["max_feed", "min_feed"]].sub(path["service_rate"], axis=0))
        events = (path["event"] != "rates") | order.diff().any(axis=1)
        return hedging.from_log(path[events] if sparse else path, penalty=15, **options)

    point = np.array([10.0, 20.0])
    gains = [read(point + 1e-5 * e).objective.mean - read(point).objective.mean for e in np.eye(2)]
    assert read(point, sparse=True).gradient.mean == pytest.approx(np.divide(gains, 1e-5), rel=1e-3)


def test_replaying_a_log_under_other_thresholds():
    one, other = (
        hedging.sample_path(STICKY, thresholds=z, horizon=500) for z in [(8, 20), (3, 25)]
    )
    replayed = hedging.replay(one, thresholds=(3, 25), overflow_level=30)
    assert replayed["event"].replace("rates", "regime").tolist() == other["event"].tolist()
    assert replayed[["time", "level"]].to_numpy() == pytest.approx(
        other[["time", "level"]].to_numpy()
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:too little overflow")
def test_a_log_with_outages_that_are_not_exponential():
    lengths = np.column_stack(
        [Weibull(3, 11).sample(300, seed=0), Weibull(0.8, 6).sample(300, seed=1)]
    ).ravel()

    def replay(z0, z1, dt=1e-2):
        """Small time steps, with no notion of events."""
        level, fed, over, rows = 0.0, 0.0, 0.0, [(0.0, 0.0, True)]
        for k, length in enumerate(lengths.round(2).clip(dt).tolist()):
            z, service = (z0, 0) if k % 2 else (z1, 20)
            for _ in range(round(length / dt)):
                slow = min(max((level - z) / (6 * dt) + 0.5, 0), 1)
                level = max(0, level + (12 - 6 * slow - service) * dt)
                fed = fed + (12 - 6 * slow) * dt
                over += dt * min(max(level - 99.5, 0), 1)
            rows.append((rows[-1][0] + length, level, k % 2 == 1))
        return (fed - 9 * over) / rows[-1][0], pd.DataFrame(
            rows, columns=["time", "level", "server_on"]
        )

    rates = {"service_rate": 20, "max_feed": 12, "min_feed": 6}
    found = hedging.from_log(
        replay(40, 50)[1], thresholds=(40, 50), overflow_level=100, penalty=9, **rates
    )
    differences = [
        (replay(40.2, 50)[0] - replay(39.8, 50)[0]) / 0.4,
        (replay(40, 50.2)[0] - replay(40, 49.8)[0]) / 0.4,
    ]
    assert (abs(found.gradient.mean - differences) < found.gradient.std_error / 2).all()
    with pytest.warns(AssumptionWarning, match="do not follow"):
        hedging.from_log(
            replay(40, 50)[1],
            thresholds=(40, 50),
            overflow_level=100,
            penalty=9,
            **rates | {"max_feed": 6},
        )


@quiet
def test_a_fluid_path_marks_its_events():
    path = hedging.sample_path(STICKY, thresholds=(8, 20), horizon=3000)
    assert {"z↑", "z↓", "z+", "z-", "B↑", "B↓", "empty", "on", "off", "regime"} < set(path["event"])
    above = np.diff(path["time"])[(path["level"].rolling(2).mean() > 30)[1:]].sum() / 3000
    assert above == pytest.approx(
        hedging.estimate(STICKY, thresholds=(8, 20), horizon=3000, replications=1).overflow.mean
    )


SMALL = Workcenter(
    service_rate=2,
    failure_rate=0.05,
    repair_rate=0.5,
    max_feed=[3],
    min_feed=[0.5],
    overflow_level=2,
    penalty=1,
)


def test_a_discrete_log_gets_the_unbiased_method():
    options = {"thresholds": (1, 1), "model": "discrete"}
    log = hedging.sample_path(SMALL, horizon=5e4, **options)
    found = hedging.from_log(log, thresholds=(1, 1), overflow_level=2, penalty=1)
    assert_same(found, hedging.exact(SMALL, **options))


def test_every_verb_warns_of_rare_overflow():
    center = replace(
        SMALL, service_rate=10, max_feed=[13], min_feed=[2], overflow_level=60, penalty=1e6
    )
    log = hedging.sample_path(center, thresholds=(5, 10), horizon=2e4)
    for call in (
        lambda: hedging.optimize(center),
        lambda: hedging.estimate_surface(center, thresholds=[(5, 10), (5, 12)], horizon=1e4),
        lambda: hedging.from_log(log, thresholds=(5, 10), overflow_level=60, penalty=1e6),
    ):
        with pytest.warns(IntervalWarning, match="too little overflow"):
            call()


def test_steps_that_hardly_move_are_said_to_have_missed_the_optimum():
    with pytest.warns(IntervalWarning, match="not reached the optimum"):
        found = hedging.optimize(ONE, steps="printed", start=(90, 95), iterations=3)
    assert found.thresholds == pytest.approx([90, 95], abs=0.1)


def test_a_skewed_gradient_warns():
    with pytest.warns(IntervalWarning, match="smoothed"):
        hedging.estimate(TWO, thresholds=(64, 72), horizon=1e6)


@pytest.mark.parametrize(
    ("model", "method"),
    [(model, method) for model, methods in METHODS.items() for method in methods],
)
@pytest.mark.parametrize("logged", [False, True])
def test_smoothing_is_advised_only_where_it_can_be_chosen(model, method, logged):
    center = replace(ONE, max_feed=[25, 9], min_feed=[20.02, 3], regime_rates=[0.2, 0.1])
    center = replace(center, overflow_level=40)
    options = {"thresholds": (10, 20), "model": model}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if logged:
            log = hedging.sample_path(center, horizon=5000, **options)
            hedging.from_log(log, overflow_level=40, penalty=9, method=method, **options)
        else:
            hedging.estimate(center, horizon=1000, method=method, **options)
    said = " ".join(str(warning.message) for warning in caught)
    assert ("is skewed" in said) == (model == "fluid")
    assert ("smoothed" in said) == (model == "fluid" and method != "smoothed")


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: replace(ONE, failure_rate=-1), "failure_rate"),
        (lambda: replace(ONE, penalty=math.nan), "penalty"),
        (lambda: replace(ONE, min_feed=(12,)), "unstable"),
        (lambda: replace(ONE, min_feed=(13,)), "max_feed"),
        (lambda: replace(TWO, regime_rates=()), "regime_rates"),
        (lambda: hedging.estimate(ONE, thresholds=(50, 40)), "z0 = 50 > z1 = 40"),
        (lambda: hedging.exact(ONE, thresholds=(50, 100)), "overflow_level"),
        (lambda: hedging.exact(ONE, thresholds=(1, 2), model="fluids"), "fluid"),
        (lambda: hedging.estimate(ONE, thresholds=(1, 2), method="finite"), "finite"),
        (
            lambda: hedging.from_log(
                pd.DataFrame({"time": [0, 1]}), thresholds=(1, 2), overflow_level=3, penalty=1
            ),
            "level",
        ),
    ],
)
def test_refusals(call, named):
    with pytest.raises(ValueError, match=named):
        call()


@pytest.mark.parametrize("horizon", [1e4, 1e5])
def test_filling_the_buffer_once_draws_no_warning(horizon):
    center = replace(SMALL, service_rate=10, max_feed=[12], min_feed=[3], overflow_level=60)
    found = hedging.estimate(center, thresholds=(40, 50), horizon=horizon)
    assert_same(found, hedging.exact(center, thresholds=(40, 50)))


def test_a_threshold_that_is_met_only_at_the_start_draws_no_warning():
    center = replace(SMALL, service_rate=10, max_feed=[12], min_feed=[6], overflow_level=12)
    center = replace(center, failure_rate=0.2)
    found = hedging.estimate(center, thresholds=(9, 10), horizon=1e5)
    assert_same(found, hedging.exact(center, thresholds=(9, 10)))
    assert found.overflow_gradient.mean[0] > 0
