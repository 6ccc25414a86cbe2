"""Where a warning says to lengthen the run, doing so ends it, and the answer is then right."""

import math
import re
from dataclasses import replace

import pytest
from support import assert_agrees, recorded_warnings

from fluidlib import gg1, hedging, overflow, replacement, transfer_line
from fluidlib.errors import IntervalWarning
from fluidlib.laws import Exponential, Hyperexponential, Lognormal, Weibull
from fluidlib.replacement import Policy
from fluidlib.transfer_line import Line, Machine

ONE = Exponential(1)
PLAIN = Machine(ONE, ONE)
CENTER = hedging.Workcenter(
    service_rate=20,
    failure_rate=0.1,
    repair_rate=0.5,
    max_feed=[18],
    min_feed=[6],
    overflow_level=40,
    penalty=9,
)
FLOW = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1)


def simulated(package, model, length, field, fixed=None, **options):
    """A function from the length of a run to one field of its result, and one for the truth."""
    fixed = fixed or {}
    return (
        lambda n: getattr(package.estimate(model, **{length: n}, **fixed, **options), field),
        lambda: getattr(package.exact(model, **fixed), field),
    )


def line(*machines, capacity, **options):
    return simulated(transfer_line, Line(machines, [capacity]), "horizon", "gradient", **options)


def queue(service):
    return simulated(gg1, gg1.Queue(ONE, service), "customers", "wait")


def policy(*arguments):
    return simulated(replacement, Policy(*arguments), "epochs", "cost_rate")


def workcenter(center, **options):
    return simulated(hedging, center, "horizon", "gradient", {"thresholds": (10, 20)}, **options)


def trace(service):
    def wait(customers):
        path = gg1.solve(ONE.sample(customers, seed=0), service.sample(customers, seed=1))
        return path.long_run(path.waits)

    return wait, queue(service)[1]


def log():
    def gradient(horizon):
        path = hedging.sample_path(CENTER, thresholds=(10, 20), horizon=horizon)
        return hedging.from_log(path, thresholds=(10, 20), overflow_level=40, penalty=9).gradient

    return gradient, workcenter(CENTER)[1]


def flow(**options):
    return simulated(overflow, FLOW, "cycles", "probability", {"level": 2}, **options)


RARELY_LONG = Machine(ONE, Hyperexponential([0.999, 0.001], [0.1, 50]))
CASES = {  # by what the first warning says: the two functions, and a length that is too short
    "failures of machine 1": (line(PLAIN, PLAIN, capacity=1), 10),
    "levels.0. (drifts|changes)": (line(PLAIN, PLAIN, capacity=60), 1000),
    "start-up may bias": (line(PLAIN, PLAIN, capacity=30, method="longest_path"), 400),
    "repair time of machine 2 has so heavy": (line(PLAIN, RARELY_LONG, capacity=1), 100),
    "customers were simulated in all": (queue(Exponential(0.9)), 1000),
    "had to wait": (queue(Exponential(0.002)), 1000),
    "service time has so heavy": (queue(Lognormal(0.3, 1)), 200),
    "bursts of waiting": (trace(Exponential(0.8)), 5000),
    "long services": (trace(Lognormal(0.1, 1.5)), 4000),
    "no cycle overflowed": (flow(method="standard"), 400),
    "effective sample size": (flow(), 100),
    "renewals": (policy(30, ONE, 0.3, 5, 1), 4),
    "near the threshold": (policy(2, Weibull(3, 1), 0.05, 5, 1), 30),
    "before the cap": (policy(1, Weibull(3, 1), math.inf, 5, 1, 0.1, 20), 100),
    "too little overflow.*lengthen": (workcenter(CENTER), 300),
    "cycles of outages": (workcenter(replace(CENTER, min_feed=[0])), 50),
    "skewed": (
        workcenter(
            replace(CENTER, max_feed=[25, 9], min_feed=[20.02, 3], regime_rates=[0.2, 0.1]),
            method="smoothed",
        ),
        1000,
    ),
    "record for longer": (log(), 1000),
}


@pytest.mark.slow
@pytest.mark.parametrize("said", CASES)
def test_a_longer_run_ends_the_warning(said):
    (run, truth), length = CASES[said]
    with recorded_warnings() as caught:
        run(length)
    assert any(re.search(said, str(warning.message)) for warning in caught)
    for factor in (4, 16, 64, 256, 1024):
        with recorded_warnings() as caught:
            found = run(factor * length)
        if not caught:
            break
    assert not caught
    assert_agrees(found, truth())


def test_a_level_that_never_converges_is_said_to_be_so():
    with pytest.warns(IntervalWarning, match="never converges"):
        transfer_line.estimate(Line([PLAIN, PLAIN], [math.inf]), horizon=1e4, gradient=False)
