"""Fu, Hu and Shi's formulas, one by one, and their main loop."""

import pytest

from fluidlib import replacement
from fluidlib.laws import Gamma
from fluidlib.replacement import Policy

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")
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
