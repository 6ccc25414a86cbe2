"""Neither the last binary digit of an input, nor its unit, changes an answer.

Each model is drawn from few round numbers, so that ties abound. It is built once as it is, and once
in another unit with every number moved to a neighbouring float. Both run on the same seed.
"""

import math

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy import stats

from fluidlib import gg1, hedging, laws, markov_fluid, overflow, replacement, transfer_line
from fluidlib.errors import NoExactSolution
from fluidlib.estimates import Estimate
from fluidlib.laws import Exponential
from fluidlib.transfer_line import Line, Machine

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")
FEW = {"replications": 3, "workers": 1}
SIZES = st.sampled_from([0.3, 0.6, 0.9, 1.5])
LAWS = st.tuples(st.sampled_from(["exponential", "gamma", "uniform", "fixed", "listed"]), SIZES)


class Units:
    """Gives numbers in a `unit` of time; with `rng`, each is off in its last digit."""

    def __init__(self, unit=1.0, rng=None):
        self.unit, self.rng = unit, rng

    def number(self, value):
        if self.rng is None or value in (0, math.inf):
            return value
        return math.nextafter(value, self.rng.choice([-math.inf, math.inf]))

    def time(self, value):
        return self.number(value * self.unit)

    def rate(self, value):
        return self.number(value / self.unit)

    def law(self, kind, size):
        return {
            "exponential": lambda: Exponential(self.time(size)),
            "gamma": lambda: laws.Gamma(self.number(2.0), self.time(size / 2)),
            "uniform": lambda: laws.Uniform(self.time(size), self.time(2 * size)),
            "fixed": lambda: laws.Deterministic(self.time(size)),
            "listed": lambda: laws.Empirical([self.time(k * size) for k in (1, 1, 2, 3)]),
        }[kind]()


UNITS = st.builds(
    Units,
    st.sampled_from([1.0, 1 / 60, 1 / 7, 24.0, 3600.0]),
    st.integers(0, 99).map(np.random.default_rng),
)


def assert_same(answer, units):
    """An `answer` is a dict of quantities, each multiplied into a pure number; or a refusal."""
    try:
        plain = answer(Units())
    except NoExactSolution:
        with pytest.raises(NoExactSolution):
            answer(units)
        return
    except ValueError:
        assume(False)
    for name, value in answer(units).items():
        was, now = (x.mean if isinstance(x, Estimate) else x for x in (plain[name], value))
        assert now == pytest.approx(was, rel=1e-4, abs=1e-7), name


@given(
    st.lists(st.tuples(LAWS, LAWS, st.sampled_from([0.3, 0.3, 0.6])), min_size=2, max_size=4),
    st.lists(st.sampled_from([0, 0.09, 0.18, 0.27]), min_size=3, max_size=3),
    st.sampled_from(["estimate", "plain", "exact"]),
    UNITS,
)
def test_transfer_line(machines, buffers, verb, units):
    def answer(u):
        built = [Machine(u.law(*up), u.law(*down), u.rate(speed)) for up, down, speed in machines]
        line = Line(built, [u.number(c) for c in buffers[: len(built) - 1]])
        if verb == "exact":
            found = transfer_line.exact(line)
        else:
            options = {"gradient": verb == "estimate", "horizon": u.time(301.7), **FEW}
            found = transfer_line.estimate(line, **options)
        if verb == "plain":
            return {"L": found.throughput * u.unit, "levels": found.levels, "idle": found.blocked}
        return {"dL/dc": found.gradient * u.unit, "dL/dr": found.repair_gradient * u.unit**2}

    assert_same(answer, units)


@given(LAWS, LAWS, st.sampled_from(["recursion", "difference", "exact", "solve"]), UNITS)
def test_gg1(gap, service, method, units):
    def answer(u):
        queue = gg1.Queue(u.law(*gap), u.law(*service))
        if method == "exact":
            found = gg1.exact(queue)
        elif method == "solve":
            path = gg1.sample_path(queue, customers=300)
            found = gg1.solve(path["interarrival"], path["service"])
        else:
            found = gg1.estimate(queue, method=method, customers=300, **FEW)
        return {"W": found.wait / u.unit, "slope": found.gradient, "other": found.arrival_gradient}

    assert_same(answer, units)


@given(
    st.lists(SIZES, min_size=3, max_size=3),
    st.sampled_from([(1.5, 0.9), (0.5, 0.5, 0.1)]),
    st.sampled_from([0.3, 0.6]),
    st.booleans(),
    UNITS,
)
@example([0.6, 0.3, 0.6], (0.5, 0.5, 0.1), 0.3, False, Units(1 / 60))  # buffer 2 is just filled
def test_overflow(speeds, failures, level, solved, units):
    def answer(u):
        rates = [list(map(u.rate, each)) for each in (failures, [1.0] * len(failures), speeds)]
        flow = overflow.FlowLine(*rates, u.number(0.3))
        if solved:
            return {"p": overflow.exact(flow, level=u.number(level), tolerance=1e-2).probability}
        return {"p": overflow.estimate(flow, level=u.number(level), cycles=300, **FEW).probability}

    assert_same(answer, units)


@given(st.integers(1, 3), LAWS, SIZES, st.sampled_from([None, 1.5, 2, 3]), st.booleans(), UNITS)
@example(2, ("exponential", 0.3), 0.3, None, False, Units(1 / 60))  # side paths that nearly meet
@example(2, ("uniform", 0.3), 0.3, 1.5, False, Units(1 / 60, np.random.default_rng(0)))
def test_replacement(parts, life, threshold, ratio, solved, units):
    def answer(u):
        cap = ratio and u.time(ratio * threshold)
        policy = replacement.Policy(parts, u.law(*life), u.time(threshold), 5, 1, cap, 3)
        found = (
            replacement.exact(policy) if solved else replacement.estimate(policy, epochs=300, **FEW)
        )
        return {"J": found.cost, "C": found.cost_rate * u.unit, "dJ": found.cost_gradient * u.unit}

    assert_same(answer, units)


@given(
    st.sampled_from([(1.5, 0.9), (0.9, 0.9), (0.9, 0.3), (0.6, 0.6), (1.5, 0)]),
    st.sampled_from([(0, 3), (3, 3), (3, 6), (0.7, 6)]),
    st.sampled_from(["fluid", "discrete"]),
    st.sampled_from(["estimate", "exact", "from_log"]),
    UNITS,
)
@example((1.5, 0.9), (0, 3), "discrete", "estimate", Units(3600, np.random.default_rng(0)))
def test_hedging(feeds, thresholds, model, verb, units):
    def answer(u):
        costs = {"overflow_level": u.number(7.0), "penalty": u.rate(2)}
        center = hedging.Workcenter(
            service_rate=u.rate(0.9),
            failure_rate=u.rate(0.03),
            repair_rate=u.rate(0.15),
            max_feed=[u.rate(feeds[0]), u.rate(0.3)],
            min_feed=[u.rate(feeds[1]), u.rate(0.3)],
            regime_rates=[u.rate(0.03), u.rate(0.03)],
            **costs,
        )
        point = {"thresholds": list(map(u.number, thresholds)), "model": model}
        if verb == "exact":
            found = hedging.exact(center, **point)
        elif verb == "estimate":
            found = hedging.estimate(center, horizon=u.time(3000), **point, **FEW)
        else:
            log = hedging.sample_path(center, horizon=u.time(3000), **point)
            found = hedging.from_log(log, service_rate=u.rate(0.9), **point, **costs)
        return {"J": found.objective * u.unit, "dJ": found.gradient * u.unit}

    assert_same(answer, units)


def test_the_cases_that_were_found():
    seven = 0.07 * 100
    center = hedging.Workcenter(
        service_rate=2,
        failure_rate=0.05,
        repair_rate=0.5,
        max_feed=[2.9],
        min_feed=[0.7],
        overflow_level=9,
        penalty=2,
    )
    points = [(0, 8), (0, 7), (0, seven), (0.1 * 3 - 0.3, 1024.4 - 1017.4)]
    other, *same = hedging.exact_surface(center, thresholds=points, model="discrete")
    assert len(set(same)) == 1 and other not in same

    first = Machine(Exponential(20), Exponential(2), 0.3)
    second = Machine(Exponential(30), Exponential(3), 0.1 * 3)
    assert transfer_line.exact(Line([first, second], [0])).gradient == pytest.approx(0.01528, 1e-3)

    flow = overflow.FlowLine((0.5, 0.5, 0.1), (1, 1, 1), (0.4, 0.1 * 3, 0.3), 0.5)
    assert overflow.exact(flow, level=1).probability == pytest.approx(0.030, abs=5e-4)

    law = laws.as_law("law", stats.truncnorm(-0.7 / 0.3, math.inf, loc=0.7, scale=0.3))
    assert law.support[0] == law.quantile(0) == 0 < law.sample(1000).min()

    rates = [[-1, 1, 0], [1, -2, 1], [0, 1, -1]]
    still, nearly = (markov_fluid.stationary(rates, [-2, d, 1]) for d in (0, 0.1 * 3 - 0.3))
    assert nearly.empty == still.empty
