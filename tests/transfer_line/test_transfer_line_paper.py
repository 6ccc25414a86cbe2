"""Fu and Xie's formulas, one by one, and their main loop."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FALSE_ALARM, assert_agrees

from fluidlib import transfer_line as tl
from fluidlib.estimates import Estimate
from fluidlib.laws import Erlang, Exponential, Lognormal, Weibull
from fluidlib.replication.progress import new_monitor
from fluidlib.streams import spawn
from fluidlib.transfer_line import Line, Machine
from fluidlib.transfer_line.paper import dynamics, spa

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")


def line_of(*laws):
    return Line([Machine(*laws[:2]), Machine(*laws[2:])], [0.8])


MEMORYLESS = line_of(*map(Exponential, (2.5, 0.7, 1.6, 1.2)))
AGEING_1 = line_of(Erlang(2, 2.5), Exponential(0.7), Exponential(1.6), Erlang(3, 1.2))
AGEING_2 = line_of(Exponential(1.5), Erlang(2, 0.7), Erlang(2, 2.6), Exponential(0.5))
AGEING_BOTH = line_of(Erlang(2, 1.5), Erlang(2, 1.3), Erlang(2, 2.6), Exponential(0.9))


def main_loop(line, horizon, replications):
    """The paper's estimators, by the names that `compare_estimators` gives them."""
    system, point, rows = dynamics.system_of(line), spa.regeneration_point(line), []
    for replication in range(replications):
        own, side = np.split(spawn(0, 9, replication), [dynamics.SOURCES])
        path = spa.nominal_path(system, point, float(horizon), own, side, new_monitor())
        rows.append(
            [
                path.throughput,
                spa.ipa(path),
                spa.spa2(line, path),
                spa.spa1(line, path),
                spa.spa0(path),
            ]
        )
    return dict(zip(["throughput", "ipa", "spa2", "spa1", "spa0"], Estimate.of(rows), strict=True))


@pytest.mark.parametrize("line", [MEMORYLESS, AGEING_1, AGEING_2, AGEING_BOTH])
def test_the_main_loop_reaches_the_exact_limits(line):
    plain, truth = main_loop(line, 2e4, 20), tl.exact(line)
    assert_agrees(plain["throughput"], truth.throughput)
    assert_agrees(plain["spa0"], truth.gradient[0])
    for name, limit in tl.estimator_limits(line).items():
        assert_agrees(plain[name], limit)


@pytest.mark.parametrize("horizon", [7, 3000])
@pytest.mark.parametrize("line", [AGEING_1, AGEING_BOTH])
def test_the_lanes_give_what_the_main_loop_gives(line, horizon):
    plain = main_loop(line, horizon, 60)
    fast = tl.compare_estimators(line, horizon=horizon, replications=60)
    for name in ("throughput", "ipa", "spa2", "spa1"):
        assert getattr(fast, name).values == pytest.approx(plain[name].values, rel=1e-10)
    assert_agrees(fast.spa0 - plain["spa0"], 0)  # side paths take their numbers in another order


def test_only_what_happens_by_the_horizon_is_counted():
    plain = main_loop(MEMORYLESS, 9, 40)
    worth = 1.2 / (0.7 + 1.2) * (1 - plain["throughput"].values * (1.6 + 1.2) / 1.6) / 9
    blockings = (plain["spa2"].values - plain["ipa"].values) / worth
    cycles = plain["ipa"].values * 9 / plain["throughput"].values
    paths = [tl.sample_path(MEMORYLESS, horizon=9, replication=r) for r in range(40)]
    assert cycles.any()
    assert cycles == pytest.approx([tl.sensitivities(path)["cycles"].iloc[-1] for path in paths])
    blocked = [path["up_1"] & ~path["up_2"] & (path["level_1"] == 0.8) for path in paths]
    assert blockings == pytest.approx(
        [(one & ~one.shift(fill_value=False)).sum() for one in blocked]
    )


@pytest.mark.parametrize(
    "options", [{"method": "paired"}, {"method": "difference"}, {"gradient": False}]
)
def test_a_sample_path_is_that_replication(options):
    machines = [
        Machine(Weibull(2, 3), Lognormal(1, 1), 2),
        Machine(Erlang(2, 2), Exponential(1), 2),
    ]
    line = Line(machines, [1.5])
    found = tl.estimate(line, horizon=500, replications=8, seed=4, **options).throughput
    path = tl.sample_path(line, horizon=500, seed=4, replication=7)
    made = np.diff(np.interp([50, 500], path["time"], path["output"])).item()
    assert made / 450 == pytest.approx(found.values[7])
    critical = tl.critical_path(line, horizon=500, seed=4, replication=7)
    assert critical["output"].iloc[-1] == pytest.approx(path["output"].iloc[-1])


def test_side_paths_of_two_replications_begin_with_other_repairs():
    first, second = (tl.sample_path(MEMORYLESS, start="perturbed", replication=r) for r in (0, 1))
    assert first["left_2"][0] != second["left_2"][0]


def test_the_three_ipa_estimators_of_section_3_by_hand():
    path = pd.DataFrame(
        [
            ("F2", 1.0, True, False, 0.0, 1.0),
            ("BF", 2.0, True, False, 1.0, 1.0),
            ("R2", 3.0, True, True, 1.0, 1.0),
            ("F1", 4.0, False, True, 1.0, 2.0),
            ("BE", 5.0, False, True, 0.0, 3.0),
            ("R1", 6.0, True, True, 0.0, 3.0),  # the first cycle ends
            ("F1", 7.0, False, True, 0.0, 4.0),  # machine 2 is starved
            ("R1", 8.0, True, True, 0.0, 4.0),
            ("F2", 9.0, True, False, 0.0, 5.0),
            ("R2", 9.5, True, True, 0.5, 5.0),
            ("F1", 10.0, False, True, 0.5, 5.5),  # machine 2 works from the buffer
        ],
        columns=["event", "time", "up_1", "up_2", "level_1", "output"],
    )
    found = tl.sensitivities(path)[5:]
    ipa3 = [3 / 6**2, 4 / 7**2, 4 / 8**2, 5 / 9**2, 5 / 9.5**2, 5.5 / 10**2]
    assert list(found["ipa3"]) == pytest.approx(ipa3)
    assert list(found["ipa2"]) == pytest.approx([1 / 6, 0, 1 / 8, 0, 1 / 9.5, 1 / 10])
    assert found["ipa1"].dropna().to_dict() == pytest.approx({9: 5 / 9.5**2})


@pytest.mark.parametrize("line", [AGEING_1, AGEING_2, AGEING_BOTH])
def test_a_side_path_ends_with_an_idle_machine_that_is_as_good_as_new(line):
    system, point = dynamics.system_of(line), spa.regeneration_point(line)
    start, streams, monitor = dynamics.fork(0.8, 0.5), spawn(0, 5), new_monitor()
    ends = [spa.side_path(start, system, point, streams, monitor) for _ in range(4000)]
    starved = point.source == dynamics.UP_2
    assert [end.level for end in ends] == pytest.approx([0 if starved else 0.8] * 4000)
    left = [(end.second if starved else end.first).left for end in ends]
    assert stats.kstest(left, line.machines[starved].up.cdf).pvalue > FALSE_ALARM


def test_the_coin_gives_the_probability_of_the_first_phase():
    """The first of two equal phases ends at a time that is uniform over the life."""
    law, (coin,) = Erlang(2, 2.6), spawn(0, 1)
    point = spa.regeneration_point(AGEING_BOTH)
    tosses = [spa.as_good_as_new(law.packed, point.rate, 5.0, 1.5, coin) for _ in range(2000)]
    assert_agrees(Estimate.of(tosses), 1.5 / 5)
