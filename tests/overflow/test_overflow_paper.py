"""Kroese and Nicola's formulas, one by one, and their main loop."""

import math

import numpy as np
import pytest
from support import assert_agrees

from fluidlib import overflow
from fluidlib.estimates import Estimate
from fluidlib.overflow import FlowLine, rate_table
from fluidlib.overflow.paper import fluid_queue, uniformization
from fluidlib.overflow.paper.conjugate import mode_expansion, natural_grading
from fluidlib.overflow.paper.dynamics import SOURCES
from fluidlib.replication.progress import new_monitor
from fluidlib.streams import spawn

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.IntervalWarning")
PAPER = FlowLine((5, 2), (1, 1), (3, 2, 1), 1)
UNEVEN = FlowLine((4, 1.5), (1.3, 0.7), (3.5, 2.2, 1.1), 0.8)


def main_loop(flow, level, beta, cycles, replication, rows=0):
    """The sums of one replication, and so many rows of its log."""
    table, log = rate_table.conjugate_rates(flow), np.empty((rows, 4))
    sampler = uniformization.Sampler(flow.phases, table, np.full(4, float(beta)), log)
    streams = spawn(0, SOURCES, replication)
    return uniformization.run(sampler, float(level), 1.0, cycles, streams, new_monitor()), log


def test_estimate_gives_what_the_main_loop_gives():
    found = overflow.estimate(UNEVEN, level=2, beta=40, cycles=300, replications=3)
    sums = [main_loop(UNEVEN, 2, 40, 100, r)[0] for r in range(3)]
    assert found.probability.values == pytest.approx([one.values / 100 for one in sums], 1e-12)
    assert found.events == sum(one.events for one in sums)


def test_the_likelihood_ratio_is_that_of_section_6():
    tilt, phases, hits = overflow.conjugate(UNEVEN), UNEVEN.phases, 0
    for replication in range(8):
        sums, log = main_loop(UNEVEN, 1, 30, 1, replication, rows=2000)
        states, firsts = log[: sums.events, 1].astype(int), log[: sums.events, 2]
        ratio = 1.0
        for before, after, first in zip(states, states[1:], firsts[1:], strict=False):
            true, sampled = phases.rates[before], tilt.rates(first)[before]
            if before == after:
                ratio *= (1 - true.sum() / 30) / (1 - sampled.sum() / 30)
            else:
                ratio *= (true / sampled)[phases.neighbour[before] == after].item()
        value, hits = ratio * sums.hits, hits + sums.hits
        assert sums[3:] == pytest.approx((value, value**2, value**3), rel=1e-4, abs=0)
    assert 0 < hits < 8


def test_the_weights_have_the_third_moment_that_the_solver_finds():
    runs = [main_loop(PAPER, 1, 60, 10**4, r)[0] for r in range(20)]
    mean = overflow.exact(PAPER, level=1).probability
    truth = overflow.exact_moment(PAPER, level=1, power=3, beta=60) * mean**3
    assert_agrees(Estimate.of([run.cubes / run.cycles for run in runs]), truth)


def test_events_count_every_candidate():
    """A cycle lasts equally long at every beta, and has one more event at its end."""
    slow, fast = (
        Estimate.of([(main_loop(PAPER, 1, b, 500, r)[0].events - 500) / b for r in range(20)])
        for b in (20, 400)
    )
    assert_agrees(slow, fast)


@pytest.mark.parametrize(
    "options",
    [{"method": "standard"}, {"method": "conjugate"}, {"method": "uniformization", "beta": 30}],
    ids=str,
)
def test_a_sample_path_is_the_first_cycle_of_that_replication(options):
    options = options | {"level": 0.3, "seed": 4}
    found = overflow.estimate(UNEVEN, cycles=30, replications=30, **options).probability
    ends = [overflow.sample_path(UNEVEN, replication=r, **options).iloc[-1] for r in range(30)]
    overflowed = np.array([end["level_2"] > 0.15 for end in ends])
    assert 0 < overflowed.sum() < 30
    assert np.array_equal(overflowed, found.values > 1e-9)
    if options.get("method") == "conjugate":
        tilt = overflow.conjugate(UNEVEN)
        logs = [tilt.log_weights(end["level_1"])[int(end["state"], 2)] for end in ends]
        ratios = np.exp(tilt.log_weights(0)[3] - logs) * math.exp(tilt.decay_rate * 0.3)
        assert found.values == pytest.approx(ratios * overflowed, rel=1e-5)


@pytest.mark.parametrize("flow", [PAPER, UNEVEN])
def test_the_modes_of_section_5_add_up_to_w(flow):
    values, table = mode_expansion(flow)
    levels = np.linspace(0, flow.capacity, 5)
    columns = {}
    for value in values:
        name, wave = f"exp({value.real:.4g} x)", np.exp(value * levels)
        if value.imag:
            columns[f"{name} cos({value.imag:.4g} x)"] = wave.real
            columns[f"{name} sin({value.imag:.4g} x)"] = wave.imag
        else:
            columns[name] = wave.real
    assert list(table) == list(columns)
    assert list(values.real) == sorted(values.real, reverse=True)
    assert (values.imag >= 0).all() and values.imag.any()
    weights = np.exp(overflow.conjugate(flow).log_weights(levels))
    assert table.to_numpy() @ list(columns.values()) == pytest.approx(weights.T, rel=1e-7)


def test_a_cycle_waits_for_machine_3_to_fail_while_buffer_1_fills():
    """What buffer 1 holds by then keeps machine 2 running, unless that has failed too."""
    flow = FlowLine((3, 1.5, 0.4), (0.5, 0.8, 1), (6, 1, 1.5), 3)
    found = overflow.estimate(flow, level=0.6, method="standard", cycles=200_000)
    assert_agrees(found.probability, overflow.exact(flow, level=0.6).probability)


@pytest.mark.parametrize("third_speed", [1, 1.95])
def test_the_grading_follows_the_unit_of_material(third_speed):
    """The layers' width comes from the rates of events in one case, and from alpha in the other."""
    litres, millilitres = (
        natural_grading(FlowLine((5, 2), (1, 1), np.multiply(unit, (3, 2, third_speed)), unit))
        for unit in (1, 1000)
    )
    assert millilitres.width == pytest.approx(1000 * litres.width)


@pytest.mark.parametrize(("sources", "service"), [(3, 1.5), (80, 70.5), (200, 70.5)])
def test_section_3_for_many_on_off_sources(sources, service):
    """Each goes on at the rate 0.4 and off at the rate 1. Then w is geometric in the number on."""
    on, share = np.arange(sources + 1), service / sources
    generator = np.diag(0.4 * (sources - on[:-1]), 1) + np.diag(on[1:], -1)
    queue = overflow.FluidQueue(generator - np.diag(generator.sum(axis=1)), on - service)
    alpha, weights = fluid_queue.eigenpair(queue)
    assert alpha == pytest.approx(0.4 / share - 1 / (1 - share), rel=1e-9)
    assert weights == pytest.approx((share / (1 - share) / 0.4) ** on, rel=1e-7)


def test_a_plain_queue_counts_its_stays_and_its_overflows():
    """Far below its level it rises and falls in turn, n times with a mean of 1 / (1 - 0.25)."""
    queue = overflow.FluidQueue([[-1, 1], [2, -2]], [-1, 0.5])
    runs = [
        overflow.estimate(queue, level=50, method="standard", cycles=1000, seed=seed)
        for seed in range(20)
    ]
    assert not any(run.probability.mean for run in runs)
    assert_agrees(Estimate.of([run.events / 1000 for run in runs]), 2 / (1 - 0.25))


def test_beta_must_be_strictly_above_the_largest_rate():
    largest = uniformization.largest_rate(UNEVEN)
    assert uniformization.check_beta(UNEVEN, largest * 1.0001) == largest * 1.0001
    with pytest.raises(ValueError, match="beta must exceed"):
        uniformization.check_beta(UNEVEN, largest)
