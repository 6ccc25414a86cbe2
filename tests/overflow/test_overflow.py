import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import ROOT, assert_agrees, reference

from fluidlib import overflow
from fluidlib.errors import AssumptionWarning, IntervalWarning, NoExactSolution
from fluidlib.estimates import Estimate
from fluidlib.laws import Erlang
from fluidlib.overflow import FlowLine, FluidQueue

PAPER = FlowLine((5, 2), (1, 1), (3, 2, 1), 1)
REFERENCE = reference("overflow")


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_exact_values_equal_the_reference(case):
    values = list(case["params"].values())
    flow = FlowLine(values[:2], values[2:4], values[4:7], values[7])
    assert flow.throughput == pytest.approx(case["throughput"], rel=1e-12)
    assert overflow.decay_rate(flow) == pytest.approx(case["alpha"], rel=1e-12)
    assert math.exp(overflow.conjugate(flow).log_weights(0)[1]) == pytest.approx(
        case["kappa"], 1e-9
    )
    for row in case["p"]:
        assert overflow.exact(flow, level=row["k"]).probability == pytest.approx(row["p"], 2e-5, 0)


def test_plain_queue_equals_anick_mitra_sondhi():
    case, active = REFERENCE["anick_mitra_sondhi"], np.arange(11)
    rates = np.diag(0.4 * (10 - active[:-1]), 1) + np.diag(1.0 * active[1:], -1)
    queue = FluidQueue(rates - np.diag(rates.sum(axis=1)), active - 4.5)
    assert overflow.decay_rate(queue) == pytest.approx(case["alpha"], rel=1e-12)
    assert overflow.paper.fluid_queue.eigenpair(queue)[1] == pytest.approx(case["w"], rel=1e-10)
    for method, level in (("standard", 1), ("conjugate", 1), ("conjugate", 100)):
        found = overflow.estimate(queue, level=level, method=method, cycles=20_000)
        assert_agrees(found.probability, overflow.exact(queue, level=level).probability)


@pytest.mark.parametrize("capacity", [0.1, 50])
def test_a_line_with_one_fallible_machine_is_a_plain_queue(capacity):
    flow = FlowLine((0, 2), (1, 1), (3, 2, 1), capacity)
    queue = FluidQueue([[-1, 1], [2, -2]], [-1, 1])
    assert overflow.decay_rate(flow) == pytest.approx(-1, rel=1e-10)
    for level in (0.5, 180):
        expected = overflow.exact(queue, level=level).probability
        assert overflow.exact(flow, level=level).probability == pytest.approx(expected, 1e-5, 0)


def test_a_first_buffer_that_never_fills():
    flow = FlowLine((5, 0), (1, 1), (1.5, 2, 1), 1)
    queue = FluidQueue([[-1, 1], [5, -5]], [-1, 0.5])
    expected = overflow.exact(queue, level=20).probability
    assert overflow.exact(flow, level=20).probability == pytest.approx(expected, 1e-6, 0)


def test_values_that_swing_about_their_limit_are_not_extrapolated():
    flow = FlowLine((12.34238, 3.55289), (93.67675, 31.94639), (60000, 67053.66, 60000), 58.17009)
    found = overflow.estimate(flow, level=9.80724, cycles=4 * 10**6).probability
    assert_agrees(found, overflow.exact(flow, level=9.80724).probability)


def test_nearly_equal_speeds():
    equal, near = (FlowLine((5, 2), (1, 1), (2 + gap, 2, 1), 1) for gap in (0, 1e-11))
    assert overflow.decay_rate(near) == pytest.approx(overflow.decay_rate(equal), rel=1e-9)


@pytest.mark.parametrize(
    ("method", "level"), [("standard", 1), ("uniformization", 3), ("conjugate", 3)]
)
def test_each_estimator_in_the_papers_example(method, level):
    found = overflow.estimate(PAPER, level=level, method=method, cycles=10**5)
    assert_agrees(found.probability, overflow.exact(PAPER, level=level).probability)


@pytest.mark.parametrize("level", [1, 2, 7, 20, 50])
def test_conjugate_error_is_bounded(level):
    found = overflow.estimate(PAPER, level=level, cycles=20_000)
    assert found.method == "conjugate"
    assert_agrees(found.probability, overflow.exact(PAPER, level=level).probability)
    assert max(found.variation, overflow.exact_variation(PAPER, level=level)) < 1.5


@pytest.mark.filterwarnings("ignore::fluidlib.errors.IntervalWarning")
def test_exact_variation_equals_that_of_samples():
    def squared(seed):
        return overflow.estimate(PAPER, level=1, beta=100, cycles=10**4, seed=seed).variation ** 2

    truth = overflow.exact_variation(PAPER, level=1, beta=100)
    assert_agrees(Estimate.of([squared(seed) for seed in range(20)]), truth**2)
    assert overflow.exact_variation(PAPER, level=2, beta=10) == math.inf


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [*itertools.permutations([1, 1.5, 2]), (1, 1, 1)])
def test_a_fallible_third_machine_in_every_order_of_speeds(speeds):
    flow = FlowLine((2, 1.5, 0.4), (1, 1.2, 2), speeds, 0.6)
    alpha = overflow.decay_rate(flow)
    near, far, farther = (overflow.exact(flow, level=-k / alpha).probability for k in (4, 60, 70))
    assert math.log(far / farther) == pytest.approx(10, rel=1e-4)
    for method in ("standard", "conjugate"):
        assert_agrees(
            overflow.estimate(flow, level=-4 / alpha, method=method, cycles=2 * 10**5).probability,
            near,
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*effective sample size")  # large buffers make heavy weights
@pytest.mark.parametrize(
    "flow",
    [
        FlowLine((5, 2), (1, 1), (3, 2, 1), 50),
        FlowLine((500, 2), (100, 1), (3, 2, 1), 5),
        FlowLine((0.05, 200), (0.01, 100), (3, 2, 1), 50),
        FlowLine((1.5, 4.2, 2.5), (2.2, 0.9, 3.9), (2, 1, 3), 39),
    ],
)
def test_large_buffers_and_stiff_rates(flow):
    level = -10 / overflow.decay_rate(flow)
    assert_agrees(
        overflow.estimate(flow, level=level, cycles=2 * 10**5).probability,
        overflow.exact(flow, level=level).probability,
    )


@pytest.mark.slow
@given(
    st.tuples(*[st.floats(1, 6)] * 2),
    st.tuples(*[st.floats(0.5, 2)] * 2),
    st.tuples(st.floats(1.5, 3), st.floats(1.5, 3)),
    st.floats(0.1, 2),
)
def test_random_lines(failures, repairs, speeds, capacity):
    assume(min(v * r / (f + r) for v, f, r in zip(speeds, failures, repairs, strict=True)) < 0.9)
    flow = FlowLine(failures, repairs, (*speeds, 1), capacity)
    level = -15 / overflow.decay_rate(flow)
    assert_agrees(
        overflow.estimate(flow, level=level, cycles=40_000).probability,
        overflow.exact(flow, level=level).probability,
    )


def test_a_third_machine_that_keeps_up_bounds_the_level():
    flow = FlowLine((0.2, 0.3), (0.6, 2), (1, 3, 1.5), 1)
    assert overflow.decay_rate(flow) == -math.inf
    assert_agrees(
        overflow.estimate(flow, level=0.3).probability, overflow.exact(flow, level=0.3).probability
    )
    assert (
        overflow.exact(flow, level=0.76).probability
        == overflow.estimate(flow, level=0.76).probability.mean
        == 0
    )


@pytest.mark.slow
def test_smallest_buffer_says_when_it_is_at_a_bound():
    with pytest.warns(AssumptionWarning, match="no effect"):
        size = overflow.smallest_buffer(FlowLine((1, 1), (1, 1), (1, 2, 3), 1), probability=0.1)
    assert size == 0
    bounded = FlowLine((0.2, 0.3), (0.6, 0.5), (1, 3, 1.5), 1)
    with pytest.warns(AssumptionWarning, match="at a bound"):
        assert overflow.smallest_buffer(bounded, probability=1e-9) == 0.75
    assert overflow.estimate(bounded, level=0.7499, cycles=10**4).probability.mean > 0.1


@pytest.mark.slow
def test_equal_first_and_third_speeds():
    flow = FlowLine((0.05, 0.05), (1, 1), (1000, 1100, 1000), 10_000)
    found = overflow.estimate(flow, level=2000, cycles=5 * 10**6).probability
    assert_agrees(found, overflow.exact(flow, level=2000).probability)


@pytest.mark.slow
def test_a_refusal_says_how_far_the_solver_came():
    with pytest.raises(NoExactSolution, match=r"tolerance.* about 0\.0152"):
        overflow.exact(PAPER, level=1, tolerance=1e-9)


@pytest.mark.slow
def test_the_level_that_is_reached_as_buffer_1_runs_dry_is_solved():
    solved = overflow.exact(PAPER, level=1.5).probability
    assert solved == pytest.approx(0.00237, abs=5e-6)
    assert_agrees(overflow.estimate(PAPER, level=1.5, cycles=10**6).probability, solved)


def test_extreme_levels():
    assert overflow.exact(PAPER, level=1e-18).probability == 1
    assert overflow.exact_variation(PAPER, level=1e-18) < 0.01
    assert overflow.exact(PAPER, level=1e300).probability == 0
    # Only a failure of machine 2, or of machine 1 with no stock, ends so short a cycle.
    assert 1 - overflow.exact(PAPER, level=1e-4).probability == pytest.approx(
        (2 + 5 * 2 / 3) * 1e-4, rel=1e-2
    )


def test_two_designs_are_paired():
    designs = [PAPER, FlowLine((5, 2), (1, 1), (3, 2, 1), 1.02)]
    small, large = (overflow.estimate(d, level=2, cycles=10**5).probability for d in designs)
    truths = [overflow.exact(design, level=2).probability for design in designs]
    assert_agrees(large - small, truths[1] - truths[0])
    assert (large - small).std_error < small.std_error  # 1.41 times that, if independent


@pytest.mark.parametrize("probability", [0.3, 1e-9, 1e-70])
def test_smallest_buffer_inverts_exact(probability):
    level = overflow.smallest_buffer(PAPER, probability=probability)
    assert overflow.exact(PAPER, level=level).probability == pytest.approx(probability, 3e-4, 0)


@given(st.integers(0, 1000))
def test_a_cycle_obeys_the_flow_rates(seed):
    path = overflow.sample_path(PAPER, level=3, method="conjugate", seed=seed)
    assert min(path["level_2"].iloc[-1], 3 - path["level_2"].iloc[-1]) == pytest.approx(0)
    fed = (path["state"] == "11") | ((path["state"] == "01") & (path["level_1"] > 1e-12))
    assert np.diff(path["level_2"]) == pytest.approx(
        np.diff(path["time"]) * np.where(fed, 1, -1)[:-1], abs=1e-9
    )


def test_warnings():
    with pytest.warns(IntervalWarning, match="no cycle overflowed"):
        none = overflow.estimate(PAPER, level=5, method="standard", cycles=1000).probability
    assert none.half_width == pytest.approx(3 / 1000, rel=0.01)
    with pytest.warns(IntervalWarning) as caught:
        overflow.estimate(PAPER, level=4, beta=10, cycles=10**4)
    assert "increase beta" in str(caught[-1].message)


@pytest.mark.parametrize("method", ["conjugate", "uniformization"])
def test_a_bounded_buffer_has_no_importance_sampling_and_no_tiny_probability(method):
    bounded = FlowLine((1, 1), (1, 1), (1, 3, 2), 2)
    with pytest.raises(ValueError, match=r"no conjugate line.*'standard'"):
        overflow.estimate(bounded, level=0.5, method=method)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: FlowLine((-5, 2), (1, 1), (3, 2, 1), 1), r"failure_rates\[0\]"),
        (lambda: FlowLine((5, 2), (1, 1, 1), (3, 2, 1), 1), "repair_rates"),
        (lambda: FlowLine((5, 2), (1, 1), (3, 2, 0.3), 1), "unstable"),
        (lambda: FlowLine((5, 2), (1, 1), (3, 2, 1), math.nan), "capacity"),
        (
            lambda: overflow.estimate(PAPER, level=1, method="uniformization", beta=9.8),
            "beta.*9.80464",
        ),
        (lambda: overflow.estimate(PAPER, level=1, method="conjugate", beta=80), "beta"),
        (
            lambda: overflow.exact(FlowLine((5, 2), (1, 1), (3, 2, 1), 1e6), level=1),
            "too far apart",
        ),
        (lambda: overflow.exact(PAPER, level=0), "level"),
        (lambda: overflow.smallest_buffer(PAPER, probability=2), "probability"),
    ],
)
def test_refusals(call, named):
    with pytest.raises(ValueError, match=named):
        call()


@pytest.mark.parametrize(
    "line",
    [((5, 2, 1), (1, 1, 1), (4, 3, 2, 1), (1, 1)), ((Erlang(3, 0.2), 2), (1, 1), (3, 2, 1), 1)],
)
def test_a_longer_line_or_another_law_is_sent_to_the_extension(line):
    with pytest.raises(ValueError, match="up to five machines with phase-type laws") as refusal:
        FlowLine(*line)
    assert (ROOT / str(refusal.value).split()[-1]).is_file()


@pytest.mark.parametrize("level", [46.4, 500])
def test_exact_at_a_common_level_behind_a_huge_first_buffer(level):
    rates = (0.004089, 0.002073, 0.1413), (0.02671, 0.01565, 6.708)  # of two time scales
    flow = overflow.FlowLine(*rates, speeds=(41.7, 41.7, 41.7), capacity=12541)
    counted = overflow.estimate(flow, level=level, method="standard", cycles=2 * 10**5)
    assert_agrees(counted.probability, overflow.exact(flow, level=level).probability)


@pytest.mark.parametrize("share", [0.999, 1, 1.0034])
def test_the_solver_refuses_a_level_at_which_the_probability_jumps(share):
    flow = overflow.FlowLine((0.55, 1.6), (0.62, 1.67), (1, 1.7, 1), 0.065)
    with pytest.raises(NoExactSolution):
        overflow.exact(flow, level=share * 0.065 * 0.7 / 1.7, tolerance=1e-2)
