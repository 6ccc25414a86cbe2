import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg

from fluidlib import markov_fluid

ON_OFF = [[-2, 2], [1, -1]]


@pytest.mark.parametrize("peak", [0.5, 1.9, 1.99999])
def test_on_off_source_has_an_exponential_tail(peak):
    level = markov_fluid.stationary(ON_OFF, [peak, -1])
    decay, busy = 2 / peak - 1, (1 + peak) / 3
    x = np.array([0, 1, 200]) / decay
    rounding = 1e-12 / decay  # near instability, the tail magnifies the last digit of the drift
    assert level.survival(x) == pytest.approx(busy * np.exp(-decay * x), rel=rounding, abs=0)
    assert level.mean == pytest.approx(busy / decay, rel=1e-9)


@pytest.mark.parametrize("capacity", [1e-6, 1, 1e4, 1e8])
def test_zero_mean_drift_gives_a_flat_density(capacity):
    level = markov_fluid.stationary([[-1, 1], [1, -1]], [1, -1], capacity)
    rounding = 1e-15 * (100 + capacity)  # a drift of one last digit, over the whole buffer
    assert level.empty == pytest.approx(0.5 / (1 + capacity), rel=rounding)
    assert level.cdf(capacity / 4) == pytest.approx((0.5 + capacity / 4) / (1 + capacity))
    assert level.mean == pytest.approx(capacity / 2, rel=rounding)


@given(st.integers(0, 10**6))
def test_random_queues_equal_the_spectral_solution(seed):
    random = np.random.default_rng(seed)
    rates = random.uniform(0.1, 2, (5, 5))
    rates -= np.diag(rates.sum(axis=1))
    drifts = random.uniform(0.5, 2, 5) * [1, 1, 0, -1, -1]
    values, vectors = linalg.eig(rates.T, np.diag(drifts))
    values, vectors = values[abs(values) < 1e6], vectors[:, abs(values) < 1e6]
    shares = linalg.null_space(rates.T)[:, 0]
    walls = np.vstack([vectors[:2], vectors[3:] * np.exp(values)])
    weights = np.linalg.solve(walls, [0, 0, *shares[3:] / shares.sum()])
    level = markov_fluid.stationary(rates, drifts, capacity=1)
    for x in (0, 0.3, 0.9):
        assert level.cdf(x) == pytest.approx((vectors @ (weights * np.exp(values * x))).sum().real)
    assert level.mean == pytest.approx(integrate.fixed_quad(level.survival, 0, 1, n=12)[0])


@pytest.mark.parametrize("capacity", [40.0, math.inf])
def test_many_levels_at_once_equal_a_border_at_each(capacity):
    random = np.random.default_rng(1)
    rates = random.uniform(0.1, 2, (6, 6))
    rates -= np.diag(rates.sum(axis=1))
    drifts, x = np.array([1, 0.01, 0, -1, -2, -3]), np.array([[0, 1e-9, 0.3], [7, 20, 39.999]])
    level = markov_fluid.stationary(rates, drifts, capacity)
    for at, tail in zip(x.flat, level.survival(x).flat, strict=True):
        layers = [markov_fluid.Layer(rates, drifts, height) for height in (at, capacity - at)]
        found = markov_fluid.occupancy(layers, [rates] * (2 + math.isfinite(capacity)))
        above = found.layers[1].sum() + found.borders[2:].sum()
        assert tail == pytest.approx(above, rel=1e-9, abs=0)
    assert level.cdf(x) + level.survival(x) == pytest.approx(1, abs=1e-12)
    assert level.survival([-1, 1e9, math.inf]).tolist() == [1, 0, 0]


@pytest.mark.filterwarnings("error")
def test_a_slab_in_which_nothing_moves():
    assert markov_fluid.cross(np.array(ON_OFF, float), np.zeros(2), 1.0).exits.size == 0


def test_a_level_that_only_falls_or_only_rises():
    assert markov_fluid.stationary(ON_OFF, [0, -1]).empty == 1
    assert markov_fluid.stationary(ON_OFF, [0, -1]).cdf([0, 5]).tolist() == [1, 1]
    assert markov_fluid.stationary(ON_OFF, [2, 1], capacity=3).survival(2) == 1
    assert markov_fluid.stationary(ON_OFF, [2, 1], capacity=3).mean == pytest.approx(3)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((ON_OFF, [2, -1]), "unstable"),
        ((ON_OFF, [1, math.nan]), "drifts"),
        ((ON_OFF, [0, 0], 1), "drifts"),
        ((ON_OFF, [1, -1], -1), "capacity"),
        (([[-1, 2], [1, -1]], [1, -1]), "generator"),
        (([[0, 0], [0, 0]], [1, -1], 1), "recurrent"),
    ],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        markov_fluid.stationary(*arguments)
