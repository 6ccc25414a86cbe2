"""Fu and Xie's formulas, one by one, and their main loop."""

import numpy as np
import pytest
from support import assert_agrees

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
    ("options", "warm_up"),
    [({"method": "paired"}, 0), ({"method": "difference"}, 0), ({"gradient": False}, 50)],
)
def test_a_sample_path_is_that_replication(options, warm_up):
    machines = [
        Machine(Weibull(2, 3), Lognormal(1, 1), 2),
        Machine(Erlang(2, 2), Exponential(1), 2),
    ]
    line = Line(machines, [1.5])
    found = tl.estimate(line, horizon=500, replications=8, seed=4, **options).throughput
    path = tl.sample_path(line, horizon=500, seed=4, replication=7)
    made = np.diff(np.interp([warm_up, 500], path["time"], path["output"])).item()
    assert made / (500 - warm_up) == pytest.approx(found.values[7])
    critical = tl.critical_path(line, horizon=500, seed=4, replication=7)
    assert critical["output"].iloc[-1] == pytest.approx(path["output"].iloc[-1])


def test_side_paths_of_two_replications_begin_with_other_repairs():
    first, second = (tl.sample_path(MEMORYLESS, start="perturbed", replication=r) for r in (0, 1))
    assert first["left_2"][0] != second["left_2"][0]
