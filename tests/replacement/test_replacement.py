import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import assert_agrees, reference

from fluidlib import replacement
from fluidlib.errors import AssumptionWarning, IntervalWarning, NoExactSolution
from fluidlib.estimates import Estimate
from fluidlib.laws import Empirical, Erlang, Exponential, Gamma, Lognormal, Uniform, Weibull
from fluidlib.replacement import Policy

EXAMPLE = Policy(2, Uniform(0, 1), 0.4, 5, 1)
WEIBULL = Policy(2, Weibull(2, 1), 0.5, 5, 1)
FIELDS = ("cost", "cost_rate", "cost_gradient", "cost_rate_gradient")
CASES = reference("replacement")["cases"]


def flat(result):
    return np.hstack([getattr(result, name) for name in FIELDS])


def assert_same(found, truth):
    for name in FIELDS:
        assert_agrees(getattr(found, name), getattr(truth, name))


@pytest.mark.parametrize("case", CASES[:3])
def test_exact_values_equal_the_reference(case):
    policy = EXAMPLE if case["params"]["dist"] == "uniform" else WEIBULL
    found = replacement.exact(replace(policy, threshold=case["params"]["theta2"]))
    assert flat(found) == pytest.approx(list(case["values"].values()), rel=1e-7)


def test_spa_equals_the_simulated_reference_for_five_components():
    found = replacement.estimate(replace(WEIBULL, components=5, threshold=0.4), epochs=10_000)
    truth = Estimate(
        *(np.array(list(CASES[3][key].values())) for key in ("values", "std_error")), 20
    )
    assert_agrees(found.cost_gradient, truth[2:4])
    assert_agrees(found.cost_rate_gradient, truth[4:])


def test_the_integral_equation_equals_the_exponential_closed_form():
    policy = Policy(2, Exponential(3), 2, 4, 1.5)
    numerical = replacement.exact(replace(policy, lifetime=Weibull(1 + 1e-10, 3)))
    assert flat(numerical) == pytest.approx(flat(replacement.exact(policy)), rel=1e-6)


@pytest.mark.parametrize(
    "policy",
    [
        replace(EXAMPLE, threshold=0),
        replace(EXAMPLE, threshold=1.5),
        replace(EXAMPLE, lifetime=Uniform(0.1, 0.6), threshold=0.37),
        replace(EXAMPLE, lifetime=Weibull(0.7, 2)),
        replace(EXAMPLE, lifetime=Gamma(0.6, 1)),
        replace(EXAMPLE, lifetime=stats.triang(0.3)),
        replace(EXAMPLE, components=4, lifetime=Exponential(2), threshold=1),
        replace(EXAMPLE, components=7, threshold=0, age_cap=0.2, failure_cost=3),
        replace(WEIBULL, age_cap=0.8, failure_cost=9),
        replace(WEIBULL, age_cap=1.3, failure_cost=9),
        replace(WEIBULL, components=1, age_cap=0.3, failure_cost=9),
        replace(WEIBULL, components=3, threshold=math.inf, age_cap=0.9, failure_cost=9),
        replace(EXAMPLE, threshold=0.41, age_cap=0.7),
    ],
    ids=repr,
)
def test_spa_equals_exact(policy):
    found = replacement.estimate(policy, method="spa", epochs=10_000)
    truth = replacement.exact(policy)
    for name in FIELDS:
        assert_agrees(getattr(found, name), np.round(getattr(truth, name), 8))


@pytest.mark.slow
@given(
    st.sampled_from(
        [Weibull(1.5, 1), Weibull(4, 1), Lognormal(1, 0.6), Erlang(3, 1), Uniform(0.2, 2)]
    ),
    st.floats(0.1, 10),
    st.floats(0.3, 1),
    st.sampled_from(["spa", "difference"]),
)
def test_random_pairs(law, unit, threshold, method):
    policy = Policy(2, law.scaled(unit), threshold * unit, 3, 2)
    assert_same(replacement.estimate(policy, method=method, epochs=2000), replacement.exact(policy))


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        replace(WEIBULL, components=3, age_cap=0.8, failure_cost=9),
        Policy(4, Lognormal(2, 0.5), 1.1, 1, 3),
    ],
)
def test_spa_equals_differences_where_nothing_is_exact(policy):
    spa = replacement.estimate(policy, method="spa", epochs=15_000)
    assert_same(spa, replacement.estimate(policy, method="difference", epochs=40_000, seed=1))


@pytest.mark.slow
def test_gradients_by_the_cap_equal_differences_of_exact():
    policy = replace(WEIBULL, age_cap=0.8, failure_cost=4)
    above, below = (replacement.exact(replace(policy, age_cap=0.8 + h)) for h in (1e-3, -1e-3))
    slope = (above.cost_rate - below.cost_rate) / 2e-3
    assert replacement.exact(policy).cost_rate_gradient[0] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("policy", [EXAMPLE, Policy(4, Exponential(2), 0.7, 3, 2)])
def test_the_repaired_estimator_equals_exact(policy, side):
    found = replacement.paper_estimate(policy, side=side, epochs=10_000)
    assert_same(found, replacement.exact(policy))


@pytest.mark.slow
def test_a_shift_of_all_lives_needs_the_repair_of_cases_3_and_4():
    above, below = (
        flat(replacement.exact(replace(EXAMPLE, lifetime=Uniform(low, low + 1))))[:2]
        for low in (0.051, 0.049)
    )
    policy, slopes = replace(EXAMPLE, lifetime=Uniform(0.05, 1.05)), (above - below) / 0.002
    for side in ("right", "left"):
        found = replacement.paper_estimate(policy, theta1="shift", side=side, epochs=50_000)
        assert_agrees(Estimate.stack([found.cost_gradient[0], found.cost_rate_gradient[0]]), slopes)
    repairs = ["window", "boundary"]
    found = replacement.paper_estimate(policy, theta1="shift", repairs=repairs, epochs=50_000)
    assert abs(found.cost_gradient.mean[0] - slopes[0]) > 6 * found.cost_gradient.std_error[0]


def test_the_printed_estimators():
    five = replace(EXAMPLE, components=5, lifetime=Exponential(1))
    with pytest.warns(AssumptionWarning, match="printed"):
        pair, many = (
            replacement.estimate(p, method="printed", epochs=20_000) for p in (EXAMPLE, five)
        )
    assert_agrees(pair.cost_gradient[1], replacement.exact(EXAMPLE).cost_gradient[1])
    assert pair.cost_gradient.mean[0] > 2 * replacement.exact(EXAMPLE).cost_gradient[0]
    assert 0.5 < many.cost_gradient.mean[1] / replacement.exact(five).cost_gradient[1] < 0.7
    assert_agrees(Estimate(many.undefined, 0.5 / math.sqrt(4e5), 20), 0.5)


def test_side_paths_are_bounded_at_fifty_components():
    policy = Policy(50, Weibull(3, 1), 0.8, 5, 1)
    with pytest.warns(IntervalWarning, match="never met"):
        found = replacement.estimate(policy, method="spa", epochs=2000, replications=2)
    assert found.events < 30 * 2000 * 2


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, "spa"),
        ({"components": 20}, "difference"),
        ({"components": 20, "threshold": 0.01}, "spa"),
        ({"lifetime": Empirical(np.arange(1, 300) / 300)}, "difference"),
        ({"lifetime": Weibull(0.4, 1)}, "difference"),
    ],
)
def test_auto(changes, method):
    assert replacement.estimate(replace(EXAMPLE, **changes), epochs=2000).method == method


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "difference"])
@pytest.mark.parametrize(
    ("policy", "field", "by", "truth"),
    [
        (Policy(2, stats.expon(20, 30), 35, 3, 1), "cost_rate_gradient", 1, 3.0557e-4),
        (Policy(2, stats.loguniform(10, 100), 35, 3, 1), "cost_rate_gradient", 1, -1.7357e-5),
        (Policy(20, Exponential(1), 0.05, 5, 1), "cost_gradient", 1, -97.38),
        (Policy(20, Exponential(1), 0, 5, 1), "cost_gradient", 1, -380),
        (Policy(3, Weibull(2, 1), 0.4, 5, 1, age_cap=0.79), "cost_gradient", 1, -6.20),
        (Policy(8, Weibull(2, 1), 0.4, 5, 1, age_cap=0.805), "cost_gradient", 0, 0),
    ],
)
def test_awkward_gradients(policy, field, by, truth, method):
    found = replacement.estimate(policy, method=method, epochs=40_000 // policy.components)
    assert_agrees(getattr(found, field)[by].widened(2e-4 * abs(truth) + 1e-12), truth)


def test_a_kink_is_said_to_have_two_slopes():
    policy = replace(WEIBULL, threshold=0.4, age_cap=0.8)
    with pytest.warns(AssumptionWarning, match="two slopes"):
        found = replacement.estimate(policy, epochs=20_000)
    right = replacement.exact(replace(policy, threshold=0.400001))
    assert_agrees(found.cost_gradient[1], right.cost_gradient[1])
    with pytest.warns(AssumptionWarning, match="two slopes"):
        assert replacement.exact(policy).cost_gradient[1] > right.cost_gradient[1] / 2


@given(st.floats(1e-3, 1e3), st.sampled_from([None, 10, 14]))
def test_ties_do_not_depend_on_the_unit_of_time(unit, cap):
    def in_units(unit):
        lives = Empirical(np.array([2, 3, 5, 7, 7, 8, 10, 14, 21]) * unit)
        policy = Policy(5, lives, 7 * unit, 5, 1, cap and cap * unit, failure_cost=3)
        with pytest.warns(AssumptionWarning, match="staircase"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(two slopes|start-up)")
            found = replacement.estimate(policy, epochs=500, replications=2)
        return [found.cost.mean, *found.cost_gradient.mean * unit]

    assert in_units(unit) == pytest.approx(in_units(1), abs=1e-7)


def test_many_parts_forget_that_they_began_new():
    policy = Policy(200, Weibull(3, 1000), 1e5, 10, 1)
    assert_agrees(replacement.estimate(policy, epochs=4000).cost_rate, 2200 / policy.lifetime.mean)
    with pytest.warns(IntervalWarning, match="start-up"):
        replacement.estimate(policy, epochs=500)


def test_lives_with_no_variance():
    policy = Policy(8, stats.fisk(1.5), 2, 1, 1)
    assert_agrees(replacement.estimate(policy, epochs=3000).cost_rate.widened(0.005), 12.19)
    with pytest.warns(IntervalWarning, match="heavy a tail"):
        replacement.estimate(replace(policy, components=1), epochs=3000)


def test_two_policies_from_one_seed_are_paired():
    policies = WEIBULL, replace(WEIBULL, threshold=0.52)
    low, high = (replacement.estimate(policy, epochs=5000).cost_rate for policy in policies)
    assert_agrees(high - low, np.diff([replacement.exact(p).cost_rate for p in policies])[0])
    assert (high - low).std_error < 0.5 * low.std_error


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [replace(WEIBULL, intervention_cost=1), EXAMPLE, Policy(6, Exponential(500), 100, 9, 1)],
)
def test_the_search_finds_the_exact_optimum(policy):
    best = replacement.optimize(policy, method="exact")
    found = replacement.optimize(policy, method="search", epochs=5000)
    for threshold in policy.lifetime.quantile(np.linspace(0, 0.99, 6)):
        assert best.cost_rate <= replacement.exact(replace(policy, threshold=threshold)).cost_rate
    there = replacement.exact(replace(policy, threshold=found.threshold)).cost_rate
    assert there < 1.003 * best.cost_rate
    assert_agrees(found.cost_rate, there)


def test_the_best_age_cap_of_one_part():
    law = Weibull(2.5, 1000)
    policy = Policy(1, law, 600, 1, 0, failure_cost=4)
    best = replacement.optimize(policy, over="age_cap")
    assert best.age_cap == pytest.approx(493.05, abs=0.005)
    rate = (1 + 4 * law.cdf(best.age_cap)) / integrate.quad(law.survival, 0, best.age_cap)[0]
    assert float(best.cost_rate) == pytest.approx(rate) == pytest.approx(0.003462, abs=5e-7)
    assert best.note is None
    found = replacement.optimize(policy, over="age_cap", method="search", epochs=10_000)
    assert_agrees(found.cost_rate.widened(1e-3 * rate), rate)


PAIR = Policy(2, Weibull(2.5, 1000), 300, 5, 1, age_cap=800, failure_cost=20)


@pytest.mark.slow
def test_both_ages_are_found_together():
    best = replacement.optimize(PAIR, over="both", method="exact")
    assert (best.threshold, best.age_cap) == pytest.approx((66.07, 429.17), abs=0.005)
    assert best.cost_rate == pytest.approx(0.028110, abs=5e-7) and best.note is None
    tried = best.history.loc[best.history["cost_rate"].idxmin()]
    assert tried.to_dict() == pytest.approx(
        {name: getattr(best, name) for name in tried.index}, 1e-3
    )
    there = replacement.exact(replace(PAIR, threshold=best.threshold, age_cap=best.age_cap))
    assert abs(there.cost_rate_gradient).max() < 1e-9


@pytest.mark.slow
def test_the_search_for_both_ages_comes_near_the_exact_optimum():
    found = replacement.optimize(PAIR, over="both", method="search", epochs=10_000)
    there = replacement.exact(replace(PAIR, threshold=found.threshold, age_cap=found.age_cap))
    assert there.cost_rate < 1.003 * 0.028110
    assert_agrees(found.cost_rate, there.cost_rate)


@pytest.mark.parametrize(
    ("policy", "ages", "notes"),
    [
        (Policy(1, Weibull(2.5, 1000), 600, 1, 0, failure_cost=4), (600, 493.05), ["no effect"]),
        (Policy(3, Weibull(0.8, 1), 0.5, 5, 1, 0.9, 2), (math.inf, math.inf), ["never"] * 2),
        (Policy(3, Weibull(3, 1), 0.5, 5, 0), (0, math.inf), ["at a bound", "never"]),
        (Policy(1, Weibull(3, 1), 0.5, 0, 0), (0.5, math.inf), ["no effect"] * 2),
    ],
)
def test_both_ages_when_one_is_no_ordinary_age(policy, ages, notes):
    best = replacement.optimize(policy, over="both", epochs=2000)
    assert (best.threshold, best.age_cap) == pytest.approx(ages, 1e-4)
    assert sorted(note.split(":")[0] for note in best.note.split("; ")) == notes


def test_the_best_cap_for_observed_lives_is_one_of_them():
    policy = Policy(1, Empirical([3, 8, 9, 10, 12]), 0, 1, 0, failure_cost=2)
    best = replacement.optimize(policy, over="age_cap", method="exact")
    assert (best.age_cap, best.cost_rate) == pytest.approx((8, (1 + 2 / 5) / 7))


@pytest.mark.parametrize(
    ("policy", "over", "answer", "note"),
    [
        (replace(WEIBULL, components=1), "threshold", 0.5, "no effect"),
        (replace(WEIBULL, lifetime=Weibull(0.9, 1000)), "threshold", math.inf, "never"),
        (Policy(4, Weibull(0.8, 1), 0.5, 5, 1), "threshold", math.inf, "never"),
        (Policy(1, Exponential(9), 0, 1, 0, failure_cost=4), "age_cap", math.inf, "never"),
        (replace(WEIBULL, components=3), "age_cap", math.inf, "never"),
        (replace(EXAMPLE, replacement_cost=0), "threshold", 0, "at a bound"),
        (replace(WEIBULL, failure_cost=1000), "age_cap", 0.505, "at a bound"),
    ],
)
def test_answers_that_are_no_ordinary_age(policy, over, answer, note):
    best = replacement.optimize(policy, over=over, epochs=2000)
    assert getattr(best, over) == answer
    assert best.note.startswith(note)
    assert replace(policy, **{over: answer}).components == policy.components


@pytest.mark.slow
def test_the_exact_optimum_of_a_widely_spread_law():
    policy = Policy(2, Lognormal(1000, 2), 500, 5, 1)
    best = replacement.optimize(policy, method="exact")
    assert (best.threshold, best.cost_rate) == pytest.approx((math.inf, 2 * 6 / 1000))


def test_a_path_follows_the_rule():
    path = replacement.sample_path(replace(WEIBULL, components=4, age_cap=0.8), epochs=500)
    reached = path["age"] + path["time"] - path["start"]
    assert (path["event"] == "kept").equals((reached <= 0.5) & (reached < path["life"] - 1e-9))
    assert reached[path["event"] == "cap"].to_numpy() == pytest.approx(0.8)


def test_refusals():
    for policy in (replace(WEIBULL, components=3), replace(EXAMPLE, lifetime=Empirical([1, 2]))):
        with pytest.raises(NoExactSolution, match="estimate"):
            replacement.exact(policy)
    for name, value in [
        ("components", 0),
        ("threshold", -1),
        ("intervention_cost", math.nan),
        ("age_cap", 0.3),
        ("lifetime", 1),
        ("failure_cost", -1),
    ]:
        with pytest.raises(ValueError, match=name):
            replace(EXAMPLE, **{name: value})
    for name, value in [("repairs", ["windows"]), ("theta1", "shape"), ("side", "up")]:
        with pytest.raises(ValueError, match=name):
            replacement.paper_estimate(EXAMPLE, **{name: value})
    with pytest.raises(ValueError, match="over"):
        replacement.optimize(EXAMPLE, over="cap")


def test_any_float_infinity_means_never():
    never = replace(EXAMPLE, threshold=np.float32("inf"), age_cap=np.float32("inf"))
    assert (never.threshold, never.age_cap) == (math.inf, None)


def test_the_search_tries_every_observed_life_as_the_cap():
    lives = Empirical(Weibull(3, 100).sample(25, seed=0))
    policy = Policy(2, lives, 0, 1, 0.2, failure_cost=6)
    ages = lives.atoms  # both parts go together, so the cycle is the lesser life, or the cap
    first = np.minimum.outer(ages, ages)
    rates = [(1.4 + 6 * (first < cap).mean()) / np.minimum(first, cap).mean() for cap in ages]
    assert (
        replacement.optimize(policy, over="age_cap", epochs=5000).age_cap == ages[np.argmin(rates)]
    )
