"""Shared by all tests."""

import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
from hypothesis import strategies as st
from scipy import stats

from fluidlib import laws

ROOT = Path(__file__).parents[1]
FALSE_ALARM = 1e-5  # of one comparison
PATIENCE = 300  # seconds for any one step. It ends a test that hangs, and is no test of speed.


def assert_agrees(estimate, truth):
    """An `Estimate` equals a number or another `Estimate`, within its standard errors."""
    error = np.hypot(estimate.std_error, getattr(truth, "std_error", 0))
    gap = np.abs(estimate.mean - (truth.mean if hasattr(truth, "std_error") else np.array(truth)))
    allowed = stats.t.isf(FALSE_ALARM / 2, estimate.replications - 1) * error
    assert np.all(np.isfinite(allowed + gap)), f"{estimate} cannot be compared with {truth}"
    assert np.all(gap <= allowed + 1e-12 * np.abs(estimate.mean)), f"{estimate} is not {truth}"


@contextlib.contextmanager
def recorded_warnings():
    """Every warning of the block, but none about objects that earlier code left unclosed.

    The garbage collector gives those at any moment, whatever code is then running.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", ResourceWarning)
        yield caught


def phase_type_laws(low=0.3, high=3.0):
    """A hypothesis strategy: laws that the exact solvers cover, with means between the limits."""
    shapes = [
        laws.Exponential(1),
        laws.Erlang(2, 1),
        laws.Erlang(3, 1),
        laws.Hyperexponential([0.8, 0.2], [0.5, 3]),
        laws.PhaseType([0.6, 0.4], [[-3, 1], [0.5, -1]]),
    ]
    with_mean = lambda law, mean: law.scaled(mean / law.mean)  # noqa: E731
    return st.builds(with_mean, st.sampled_from(shapes), st.floats(low, high))


def reference(name):
    """Values from independent solvers."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
