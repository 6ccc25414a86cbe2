"""A slice of the audit that `make calibrate` runs in full, and the judge itself."""

import asyncio
import gc

import pytest
from audit import harness

from fluidlib.errors import IntervalWarning, warn
from fluidlib.estimates import Estimate

SLICE = 6


@pytest.mark.slow
@pytest.mark.parametrize("number", range(SLICE))
@pytest.mark.parametrize("package", harness.PACKAGES)
def test_a_default_call_is_right_or_warns_for_a_reason(package, number):
    verdict = harness.judge(package, number)
    assert verdict.outcome in (harness.PASS, harness.WARNED), verdict.story


@pytest.mark.slow
@pytest.mark.parametrize("number", range(16))
def test_an_ordinary_model_draws_no_warning(number):
    verdict = harness.judge(harness.ORDINARY, number)
    assert verdict.outcome == harness.PASS, verdict.story


@pytest.mark.slow
@pytest.mark.parametrize("number", [47, 62])
def test_tiny_buffers_and_rare_long_stops_draw_no_false_alarm_of_start_up(number):
    verdict = harness.judge("transfer_line", number)
    assert verdict.outcome == harness.PASS, verdict.story


@pytest.mark.slow
def test_the_audit_recognizes_the_warning_of_rare_overflow():
    verdict = harness.judge("hedging", 60005)
    assert verdict.outcome == harness.WARNED, verdict.story


@pytest.mark.parametrize(
    ("truth", "said", "excuse", "outcome"),
    [
        (1.4, None, None, harness.PASS),
        (1.6, None, "tail", harness.QUIET_MISS),
        (float("nan"), None, None, harness.QUIET_MISS),
        (1.6, "a heavy tail", "tail", harness.WARNED),
        (1.6, "a heavy tail", "start-up", harness.QUIET_MISS),
        (1.4, "a heavy tail", None, harness.FALSE_ALARM),
    ],
)
def test_the_judge(truth, said, excuse, outcome):
    def estimate(seed, workers):
        if said:
            warn(said, IntervalWarning)
        return Estimate(1.0, 0.1, 20)

    trial = harness.Trial("any", 0)
    trial.compare("it", trial.run(estimate), truth)
    if excuse:
        trial.excuse(excuse)
    assert trial.outcome() == outcome


def test_the_judge_does_not_blame_a_call_for_the_garbage_of_another():
    left_open = [asyncio.new_event_loop()]

    def collect():
        left_open.clear()
        gc.collect()

    trial = harness.Trial("any", 0)
    trial.call(collect)
    assert not trial.warnings
