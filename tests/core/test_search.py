"""What the optimizers share, and the judgement of start-up, on made-up objectives and series."""

import numpy as np
import pytest

from fluidlib import diagnostics, search
from fluidlib.errors import IntervalWarning
from fluidlib.estimates import Estimate

TOP, WIDTHS = np.array([3e-3, 700.0]), np.array([1e-2, 1e3])


class Hill:
    """Two variables in very different units."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def gradient(self, point):
        return Estimate.of(((TOP - point) / WIDTHS + self.rng.normal(0, 0.02, (8, 2))) / WIDTHS)

    def scales(self, point):
        return WIDTHS

    def move(self, point, gradient, gains):
        return np.maximum(point + gains * gradient, 0)


def test_steps_follow_each_variable_s_own_scale():
    iterates = search.follow(search.climb(Hill(), np.zeros(2)), 60, False)
    assert (search.second_half(iterates) - TOP) / WIDTHS == pytest.approx([0, 0], abs=0.01)


def test_a_check_goes_on_to_a_better_rival_or_warns():
    def compare(points):
        noise = np.random.default_rng(0).normal(0, 0.01, (20, len(points)))
        return Estimate.of(noise - np.square(np.subtract(points, 3)))

    def neighbours(point):
        return [point - 1, point + 1]

    assert search.check(0, neighbours, compare, 0, "go on") == 3
    assert search.check(2, neighbours, compare, 1.5, "go on") == 2
    with pytest.warns(IntervalWarning, match="1 is better by .*go on"):
        assert search.check(0, neighbours, compare, 0, "go on", moves=0) == 0


def test_settled_runs_pass_and_drifting_or_sticky_ones_do_not():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(20, diagnostics.BATCHES, 3))
    assert not diagnostics.warn_if_not_converged({"x": noise}, "wait")
    drifting = noise + np.outer(np.arange(diagnostics.BATCHES) == 0, [0, 3, 0])
    with pytest.warns(IntervalWarning, match=r"x\[1\] drifts"):
        diagnostics.warn_if_not_converged({"x": drifting}, "wait")
    with pytest.warns(IntervalWarning, match="too slowly"):
        diagnostics.warn_if_not_converged({"x": noise + 5 * noise[:, :1]}, "wait")
