"""Zhang and Chan's formulas, one by one, and their main loop."""

import numpy as np
import pytest

from fluidlib import gg1
from fluidlib.gg1 import paper
from fluidlib.laws import Erlang, Uniform, Weibull
from fluidlib.streams import spawn

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.IntervalWarning")
QUEUE = gg1.Queue(Erlang(2, 3), Weibull(1.5, 2.2))


@pytest.mark.parametrize("parameter", ["mean", "location", "shape"])
def test_estimate_gives_what_the_main_loop_gives(parameter):
    found = gg1.estimate(QUEUE, method="lp", parameter=parameter, customers=200, replications=3)
    theta = paper.Parameter(QUEUE.service, parameter)
    plain = np.array([paper.run(QUEUE, theta, 200, spawn(0, 2, r)) for r in range(3)])
    assert found.wait.values == pytest.approx(plain[:, 0])
    assert found.gradient.values == pytest.approx(plain[:, 1])


@pytest.mark.parametrize("method", ["lp", "recursion", "difference"])
def test_a_sample_path_is_that_replication(method):
    found = gg1.estimate(QUEUE, method=method, customers=500, replications=3, seed=4)
    simulated = 500 if method == "lp" else 1000  # with the warm-up
    path = gg1.sample_path(QUEUE, customers=simulated, seed=4, replication=2)
    assert path["wait"].tail(500).mean() == pytest.approx(found.wait.values[2])


def test_the_error_term_and_its_bound_by_hand():
    duals, remainders = np.array([0.0, 2, 1, 0, 1]), np.array([0.1, -0.4, 0.2, 0.3, 9])
    residual, bound = paper.error_term(duals, remainders)  # the last service delays nobody
    assert residual == pytest.approx((2 * 0.1 - 1 * 0.4 + 1 * 0.3) / 5)
    assert bound == pytest.approx(0.4 * (2 + 1 + 1) / 5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_services_move_with_their_quantiles_in_any_unit(unit):
    """A Weibull's quantile is scale * e^(1 / shape), for an exponential e."""
    law, exposures = Weibull(1.5, 2 * unit), np.array([0.1, 1.3, 4])
    services = 2 * unit * exposures ** (1 / 1.5)
    expected = {  # a change, the services after it, and their slopes
        "shape": (0.5, 2 * unit * exposures**0.5, -services * np.log(exposures) / 1.5**2),
        "scale": (unit, services * 1.5, services / (2 * unit)),
        "mean": (law.mean / 4, services * 1.25, services / law.mean),
        "location": (unit, services + unit, np.ones(3)),
    }
    for name, (change, moved, slopes) in expected.items():
        theta = paper.Parameter(law, name)
        assert theta.moved(services, change) == pytest.approx(moved, rel=1e-9, abs=0)
        assert theta.slopes(services) == pytest.approx(slopes, rel=1e-5, abs=0)


def test_a_parameter_has_its_own_size_or_that_of_the_law():
    assert paper.Parameter(Weibull(1.5, 200), "shape").scale == 1.5
    assert paper.Parameter(Uniform(0, 6), "low").scale == 3
