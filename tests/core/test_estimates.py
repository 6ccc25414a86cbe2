"""Estimates, differences, ties and the shared warnings."""

import json
import math
import pickle
from dataclasses import FrozenInstanceError, asdict, dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from support import assert_agrees

from fluidlib import diagnostics, differences, laws
from fluidlib.errors import AssumptionWarning, IntervalWarning
from fluidlib.estimates import Estimate, Printable, tidy
from fluidlib.laws import ties

NOISE = np.random.default_rng(0).normal(size=(2, 40, 4000))  # source, replication, experiment


@dataclass(frozen=True, repr=False)
class Result(Printable):
    rate: object
    gradient: object
    method: str = "exact"


def test_printing():
    found = Estimate.of([[1, 1e-200], [3, 3e-200]])
    assert found.half_width == pytest.approx([12.7062, 12.7062e-200], rel=1e-5, abs=0)
    one = Estimate(0.412345, 0.001, 10**6)
    assert repr(one) == f"{one}" == "0.4123 ± 0.0020"
    assert repr(Estimate(1.7424e-7, 1e-9, 10**6)) == "(1.742 ± 0.020)e-7"
    assert (f"{one:.3f}", f"{one:+16.1%}") == ("0.412 ± 0.002", "   +41.2% ± 0.2%")
    assert f"{found:.0f}" == "[2 ± 13, 0 ± 0]"
    assert "<th" in Result(one, found)._repr_html_()


def test_one_replication_says_why_it_has_no_interval():
    single = Estimate.of([2.0])
    with pytest.warns(IntervalWarning, match="one replication"):
        assert math.isnan(single.half_width)
    assert repr(single / 2 - single) == "-1 (one replication gives no interval)"


def test_a_difference_is_paired():
    first, second = NOISE[0, :, 0], NOISE[0, :, 0] + 0.01 * NOISE[1, :, 0]
    gap, paired = Estimate.of(second) - Estimate.of(first), stats.ttest_rel(second, first)
    assert (gap.mean - gap.half_width, gap.mean + gap.half_width) == pytest.approx(
        paired.confidence_interval()
    )
    assert gap.values == pytest.approx(second - first)


@pytest.mark.parametrize("rows", [40, 15])
@pytest.mark.parametrize("shared", [0.0, 0.9])
def test_intervals_of_sums_products_and_ratios_cover(rows, shared):
    a = Estimate.of(5 + NOISE[0])
    b = Estimate.of((8 + shared * NOISE[0] + 0.4 * NOISE[1])[:rows])
    for found, truth in [(a - b, -3), (a + b, 13), (a * b, 40), ((b - a) / a, 0.6), (2 / a, 0.4)]:
        assert 0.935 < found.covers(truth).mean() < 0.975


def test_an_estimate_without_values_is_independent_and_batches_pair():
    assert (Estimate(1.0, 0.3, 20) - Estimate.of([1.6, 2.4])).std_error == pytest.approx(0.5)
    pooled = Estimate(2e-200, 1e-201, 10**6, np.array([1.9e-200, 2.1e-200]))
    assert ((3 * pooled).replications, (pooled + pooled).replications) == (10**6, 2)
    assert (pooled / (2 * pooled)).std_error == pytest.approx(0, abs=1e-15)
    assert (pooled.widened(1e-201) - pooled).std_error == pytest.approx(1e-201, abs=0)


def test_estimates_behave_as_numbers_and_vectors():
    vector = Estimate.of(10 + NOISE[0, :, :3])
    first, _, last = vector
    assert len(vector) == 3 and float(first) == first.mean and first and not np.iterable(first)
    assert (np.float64(2) * first).mean == (first + first).mean == (-first / -0.5).mean
    assert (np.arange(3) - vector)[2].values == pytest.approx(2 - last.values)
    assert (vector / first)[0].std_error == pytest.approx(0, abs=1e-15)
    assert sum(vector).std_error == pytest.approx(stats.sem(vector.values.sum(axis=1)))
    assert repr(Estimate.stack(vector)) == repr(pickle.loads(pickle.dumps(vector)))
    with pytest.raises(TypeError, match="vector"):
        float(vector)
    with pytest.warns(IntervalWarning, match="may be zero"):
        first / (first - 10)


def test_an_estimate_stands_for_its_mean():
    vector = Estimate.of([2, -5, 3] + NOISE[0, :, :3])
    a, b, c = vector
    assert b < a <= a < c and c > 2.5 >= a and np.float64(0) < a and a == a.mean and a != b
    assert (vector > 0).tolist() == [True, False, True] and vector != -vector
    assert [x.mean for x in sorted(vector)] == sorted(vector.mean) and max(vector) == c
    assert np.argmax(vector) == np.argmax([a, b, c]) == 2 and np.argsort(vector)[0] == 1
    assert (round(b), round(b, 1), round(vector)[1]) == (-5, round(b.mean, 1), -5)
    assert np.exp(vector) == pytest.approx(np.exp(vector.mean)) and np.isfinite(a)
    assert np.concatenate([vector, [1.0]]).tolist() == [*vector.mean, 1]
    table = pd.DataFrame([Result(rate, None) for rate in vector])
    assert table.sort_values("rate").index.tolist() == [1, 0, 2] and table.rate.max() == c
    assert (table.rate > 0).tolist() == [True, False, True]


def test_numpys_arithmetic_keeps_the_error():
    vector = Estimate.of([2, -5, 3] + NOISE[0, :, :3])
    for found, rows in [
        (np.sum(vector), vector.values.sum(axis=1)),
        (np.mean(vector), vector.values.mean(axis=1)),
        (np.multiply(2, vector), 2 * vector.values),
        (np.subtract([1, 2, 3], vector), [1, 2, 3] - vector.values),
        (np.abs(vector), [1, -1, 1] * vector.values),
        (abs(vector[1]), -vector.values[:, 1]),
    ]:
        assert found.mean == pytest.approx(rows.mean(axis=0))
        assert found.std_error == pytest.approx(stats.sem(rows))
    assert (vector**2).std_error == pytest.approx((vector * vector).std_error)


def test_matplotlib_draws_the_means():
    vector, axes = Estimate.of(NOISE[0, :, :3]), Figure().subplots()
    for data in [(vector,), ([0, 1, 2], vector), (list(vector),)]:
        (line,) = axes.plot(*data)
        assert line.get_xydata()[:, 1] == pytest.approx(vector.mean)
    assert [bar.get_height() for bar in axes.bar(list("abc"), vector)] == list(vector.mean)
    assert axes.scatter([0, 1, 2], vector).get_offsets()[:, 1].tolist() == list(vector.mean)
    drawn = axes.errorbar([0, 1, 2], vector, yerr=vector.half_width)[0]
    assert drawn.get_xydata()[:, 1] == pytest.approx(vector.mean)
    assert axes.axhline(vector[0]).get_xydata()[0, 1] == vector.mean[0]


def test_a_result_can_be_taken_apart_but_not_changed():
    rate = Estimate.of(NOISE[0, :, 0])
    taken = asdict(Result(rate, None))
    written = {"mean": rate.mean, "std_error": rate.std_error, "replications": 40}
    assert json.loads(json.dumps(taken))["rate"] == written
    assert pd.json_normalize(taken)["rate.mean"][0] == taken["rate"]["mean"] == rate.mean
    assert (taken["rate"] - rate).std_error == 0 and not taken["rate"] != rate  # noqa: SIM202
    assert type(pickle.loads(pickle.dumps(taken["rate"]))) is Estimate
    match rate:
        case Estimate(mean, error, count):
            assert [mean, error, count] == list(written.values())
    with pytest.raises(FrozenInstanceError):
        rate.mean = 0.0


def test_results_make_tables():
    vector = Estimate.of(NOISE[0, :, :2])
    results = [Result(vector[0], vector, "spa"), Result(0.5, np.array([1.0, 2.0]))]
    assert repr(vector[0]) in pd.DataFrame(results).to_string()
    assert pd.DataFrame(results).rate.astype(float).tolist() == [vector.mean[0], 0.5]
    table = tidy({"simulated": results[0], "solved": results[1]})
    assert table.gradient_1.tolist() == [vector.mean[1], 2]
    assert table.rate_half_width["simulated"] == vector.half_width[0]
    gain = vector[1] - vector[0]
    assert tidy({"gain": gain}).loc["gain"].tolist() == [gain.mean, gain.half_width]


def test_a_column_of_estimates_stays_paired():
    vector = Estimate.of(10 + NOISE[0, :, :3])
    column = pd.DataFrame([Result(rate, None) for rate in vector]).rate
    assert list(map(repr, column - vector[0])) == list(map(repr, vector - vector[0]))
    assert list(map(repr, column / vector[0])) == list(map(repr, vector / vector[0]))
    assert repr(vector[0] + list(vector)) == repr(vector[0] + vector)


def runs(plan, curve, noise=1e-3):
    """Twenty replications on common random numbers."""
    return curve(plan.points) * (1 + noise * NOISE[0, :20, :1])


@given(st.floats(0, 2), st.floats(0.001, 0.1), st.lists(st.floats(0, 2), max_size=3))
def test_a_plan_crosses_no_kink_and_is_exact_for_a_cubic(point, step, kinks):
    plan = differences.plan(point, step, high=2, kinks=kinks)
    assert plan.offsets[0] == 0 and 0 <= plan.points.min() < plan.points.max() <= 2
    inside = [k for k in kinks if plan.points.min() < k < plan.points.max()]
    assert inside == pytest.approx([point] * len(inside), abs=1e-8)
    assert plan.weights @ (plan.offsets + plan.step) ** 3 == pytest.approx(3 * plan.step**2)


@pytest.mark.parametrize("point", [0.0, 0.01, 1.0])
def test_the_bias_of_a_step_is_removed(point):
    plan = differences.plan(point, 0.1)
    slope = plan.slope(runs(plan, np.exp, noise=1e-6), "it")
    assert slope.covers(math.exp(point)) and slope.mean == pytest.approx(math.exp(point), 5e-4)


def test_noise_alone_is_not_taken_for_a_bend():
    walks = np.cumsum(NOISE.reshape(20, 5, -1)[..., :1000], axis=1)[:, [2, 3, 1, 4, 0]]
    assert differences.plan(1.0, 0.1).slope(walks, "it").covers(0).mean() > 0.935


def test_a_known_kink_has_two_slopes_and_is_avoided_from_nearby():
    curve = lambda x: np.maximum(x, 3 * x - 0.6)  # noqa: E731
    plan = differences.plan(0.1 + 0.2, 0.05, kinks=[0.3])
    with pytest.warns(AssumptionWarning, match="two slopes"):
        assert_agrees(plan.slope(runs(plan, curve), "it"), 3)
    plan = differences.plan(0.299, 0.05, kinks=[0.3])
    assert_agrees(plan.slope(runs(plan, curve), "it"), 1)


@pytest.mark.parametrize("kink", [1.0, 1.03, 1.067, 1.15])
def test_an_unknown_kink_widens_the_interval_and_warns(kink):
    plan = differences.plan(1.0, 0.1)
    with pytest.warns(IntervalWarning, match="depends on the step"):
        slope = plan.slope(runs(plan, lambda x: x + 3 * np.maximum(x - kink, 0)), "it")
    assert slope.covers(1)


@given(st.lists(st.integers(1, 5000), min_size=1), st.sampled_from([1, 1 / 60, 1 / 7, 86400]))
def test_a_grid_is_found_in_any_unit(steps, unit):
    assert ties.grid(np.multiply(steps, unit)) == pytest.approx(math.gcd(*steps) * unit)
    assert ties.grid([unit, math.pi * unit, math.e * unit]) == 0


def test_ties_survive_rounding():
    assert ties.reached(0.3, 0.1 + 0.2, ties.tolerance(1, math.inf))
    assert ties.snap(0.1 + 0.2 - 0.3, 1e-9) == 0 < ties.snap(1e-8, 1e-9)


def test_heavy_tails_are_warned_of():
    light = {"up": laws.Lognormal(1, 1), "repair": laws.Empirical([0, 1, 9])}
    assert not diagnostics.warn_if_heavy_tailed(light, 1e6, "run longer", power=2)
    hidden = laws.Hyperexponential([1 - 1e-9, 1e-9], [0.5, 1e5])
    for law in (laws.Lognormal(1, 4), hidden, laws.as_law("law", stats.pareto(3.9))):
        with pytest.warns(IntervalWarning, match="service has so heavy a tail"):
            diagnostics.warn_if_heavy_tailed({"service": law}, 1e6, "run longer", power=2)


def test_a_plan_takes_whole_numbers():
    assert differences.plan(1, 0.1, kinks=[1, 3]) == differences.plan(1.0, 0.1, kinks=[1.0, 3.0])


def test_rounding_error_is_not_taken_for_a_slope():
    plan = differences.plan(1.0, 0.01)
    runs = np.random.default_rng(0).uniform(5, 9, (20, 1)) * (1 + 1e-13 * plan.offsets)
    assert plan.slope(runs, "it").mean == 0
    assert plan.slope(runs * (1 + 1e-8 * plan.offsets), "it").mean == pytest.approx(7e-8, rel=0.2)


def test_sums_and_means_heed_their_keywords():
    vector = Estimate.of(NOISE[0, :, :3])
    for found, expected in [
        (np.sum(vector, where=[True, False, True]), vector[0] + vector[2]),
        (np.mean(vector, where=[False, True, True]), (vector[1] + vector[2]) / 2),
        (np.sum(vector, initial=5), sum(vector) + 5),
        (np.sum(vector, axis=0), sum(vector)),
        (np.power(vector[0] + 9, 0.5), (vector[0] + 9) ** 0.5),
        (np.power(vector + 9, [1, 2, 3])[2], (vector[2] + 9) ** 3),
    ]:
        assert (found.mean, found.std_error) == pytest.approx((expected.mean, expected.std_error))
    with pytest.raises(np.exceptions.AxisError):
        np.sum(vector, axis=1)
    assert np.power(vector * [0, 0, 0], 0.5).std_error.tolist() == [0, 0, 0]
    assert np.power(2, vector[0]) == 2 ** vector.mean[0]


def test_equal_estimates_have_equal_hashes():
    assert len({Estimate(2.0, 0.1, 20), Estimate(2.0, 0.1, 20), 2.0}) == 1
