import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import assert_agrees, phase_type_laws, recorded_warnings

from fluidlib import gg1
from fluidlib.errors import AssumptionWarning, DataWarning, IntervalWarning, NoExactSolution
from fluidlib.estimates import Estimate
from fluidlib.laws import (
    Deterministic,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    Lognormal,
    Uniform,
    Weibull,
)

MM1 = gg1.Queue(Exponential(1), Exponential(0.8))


def draw(customers, seed=0):
    path = gg1.sample_path(MM1, customers=customers, seed=seed)
    return path["interarrival"].to_numpy(), path["service"].to_numpy()


def test_a_path_worked_by_hand():
    found = gg1.solve([9, 1, 1, 5, 1], [2, 2, 1, 3, 2])
    assert found.waits.tolist() == [0, 1, 2, 0, 2]
    assert found.duals.tolist() == [0, 2, 1, 0, 1]
    assert found.gradient == pytest.approx((2 * 2 + 2 + 3) / 2 / 5)
    assert found.basis_range == pytest.approx((1, 2.8))
    assert found.culprits(2).to_dict("list") == {
        "service": [2, 3],
        "delayed": [2, 1],
        "blame": [4, 3],
        "saved": [2, 2],
    }


@given(st.integers(1, 300), st.integers(0, 1000), st.sampled_from([1e-9, 1, 1e7]))
def test_the_solver_and_the_pass_agree_in_any_unit(customers, seed, unit):
    gaps, services = (times * unit for times in draw(customers, seed))
    by_solver, by_pass = (gg1.solve(gaps, services, method=m) for m in ("lp", "recursion"))
    assert by_solver.waits == pytest.approx(by_pass.waits, abs=1e-9 * unit)
    assert by_solver.duals == pytest.approx(by_pass.duals)
    assert by_solver.gradient == pytest.approx(by_pass.gradient)
    if customers > 1:
        optimum, duals = gg1.solve_dual(gaps, services)
        assert optimum == pytest.approx(by_pass.wait, abs=1e-9 * unit)
        assert duals == pytest.approx(by_pass.duals)


def test_the_printed_dual_is_unbounded_just_if_the_last_customer_waits():
    assert gg1.solve_dual([0, 1, 1], [2, 2, 2], as_printed=True) == (math.inf, None)
    for gaps, services in np.random.default_rng(0).exponential([[1], [0.7]], (20, 2, 6)):
        path = gg1.solve(gaps, services)
        optimum = gg1.solve_dual(gaps, services, as_printed=True)[0]
        assert optimum == pytest.approx(math.inf if path.waits[-1] > 0 else path.wait)


@given(st.integers(0, 1000), st.booleans())
def test_basis_range_ends_where_the_solvers_duals_change(seed, location):
    gaps, services = draw(100, seed)
    services = services + 0.2
    slopes = np.ones(100) if location else services / services.mean()
    found = gg1.solve(gaps, services, slopes=slopes if location else None)
    for end in found.basis_range:
        for share, same in ((0.99, True), (1.01, False)):
            moved = services + share * (end - found.theta) * slopes
            assert np.allclose(gg1.solve(gaps, moved, method="lp").duals, found.duals) == same


@given(st.integers(0, 1000))
def test_ties_give_the_one_sided_derivatives(seed):
    random = np.random.default_rng(seed)
    gaps, services = random.integers(0, 6, 400) / 10, random.integers(1, 4, 400) / 10
    slopes = random.normal(size=400)
    found = gg1.solve(gaps, services, slopes=slopes)
    right, left = (
        (gg1.solve(gaps, services + h * slopes).wait - found.wait) / h for h in (1e-7, -1e-7)
    )
    assert found.ties > 0
    assert (found.gradient, found.left_gradient) == pytest.approx((right, left), abs=1e-6)


def test_arrival_gradient_and_culprits_equal_replays():
    gaps, services = draw(2000)
    found = gg1.solve(gaps, services)
    slower = gg1.solve(gaps * (1 + 1e-8), services)
    assert found.arrival_gradient == pytest.approx(
        (slower.wait - found.wait) / 1e-8 / gaps[1:].mean(), 1e-5
    )
    for customer, saved in found.culprits(5)["saved"].items():
        without = gg1.solve(gaps, services * (np.arange(2000) != customer))
        assert saved == pytest.approx(2000 * (found.wait - without.wait))


@pytest.mark.slow
def test_ten_million_customers_in_one_busy_period():
    found = gg1.solve(np.ones(10**7), np.ones(10**7))
    assert (found.ties, found.duals[1], found.wait) == (10**7 - 1, 10**7 - 1, 0)


def test_the_interval_of_a_trace_covers_the_long_run_wait():
    found = gg1.solve(*draw(10**6))
    assert_agrees(found.long_run(found.waits), 3.2)
    assert found.long_run(found.waits).mean == pytest.approx(found.wait)


def test_finite_perturbation_is_its_residual_while_the_basis_holds():
    law, gaps = Weibull(1.5, 0.7), draw(100)[0]
    found = gg1.finite_perturbation(
        gaps, law.sample(100, seed=1), law=law, parameter="shape", step=1e-3
    )
    assert found.same_basis
    assert found.difference - found.gradient == pytest.approx(found.residual, rel=1e-6)
    assert 0 < abs(found.residual) < found.bound


def test_exact_mm1_and_md1():
    found = gg1.exact(MM1)
    assert (found.wait, found.gradient, found.arrival_gradient) == pytest.approx((3.2, 24, -16))
    assert gg1.exact(gg1.Queue(Exponential(2), Deterministic(1))).wait == pytest.approx(0.5)


@pytest.mark.parametrize(("stages", "load"), [(2, 0.5), (5, 0.999), (20, 0.02)])
def test_exact_equals_the_gm1_root(stages, load):
    def transform(root):
        return (1 + (1 - root) / load / stages) ** -stages

    root = optimize.brentq(lambda r: transform(r) - r, 0, load, xtol=1e-300, rtol=1e-15)
    steep = root / (load + (1 - root) / stages)  # the transform's slope at the root
    moves = steep * (1 - root) / load / (1 - steep)
    found = gg1.exact(gg1.Queue(Erlang(stages, 1), Exponential(load)))
    assert found.wait == pytest.approx(load * root / (1 - root), rel=1e-8, abs=0)
    assert found.gradient == pytest.approx(
        root / (1 - root) + load * moves / (1 - root) ** 2, rel=1e-8, abs=0
    )


@given(phase_type_laws(1, 1.01), phase_type_laws(0.3, 0.75))
def test_random_queues(interarrival, service):
    queue = gg1.Queue(interarrival, service)
    found, truth = gg1.estimate(queue, customers=50_000), gg1.exact(queue)
    for name in ("wait", "gradient", "arrival_gradient"):
        assert_agrees(getattr(found, name), getattr(truth, name))


@pytest.mark.parametrize("parameter", ["mean", "location", "shape"])
def test_ipa_equals_differences_where_nothing_is_exact(parameter):
    queue = gg1.Queue(Uniform(0.2, 1.8), Weibull(0.9, 0.6))
    ipa = gg1.estimate(queue, parameter=parameter, customers=10**5)
    difference = gg1.estimate(
        queue, parameter=parameter, customers=10**5, method="difference", seed=1
    )
    assert_agrees(ipa.gradient, difference.gradient)
    assert_agrees(ipa.arrival_gradient, difference.arrival_gradient)


def test_estimate_from_the_solvers_duals():
    queue = gg1.Queue(Exponential(1), Exponential(0.5))
    assert_agrees(gg1.estimate(queue, method="lp", customers=3000).gradient, 3)


@pytest.mark.parametrize("method", ["recursion", "difference", "lp"])
def test_whole_minutes_have_two_slopes_in_any_unit(method):
    """The wait steps up by 1 with chance 1/3, and otherwise down: it is geometric, of mean 1."""
    gaps, services = Empirical([1, 3, 3]), Deterministic(2)
    found = []
    for unit in (1, 1 / 60):
        queue = gg1.Queue(gaps.scaled(unit), services.scaled(unit))
        with pytest.warns(AssumptionWarning, match="two slopes"):
            found.append(gg1.estimate(queue, method=method, customers=2500))
    assert found[0].gradient.mean == pytest.approx(found[1].gradient.mean, rel=1e-5)
    assert found[0].arrival_gradient.mean == pytest.approx(found[1].arrival_gradient.mean, rel=1e-5)
    assert_agrees(found[0].wait, 1)

    def replayed(seed):
        times = gaps.sample(10**4, seed=seed), np.full(10**4, 2.0)
        return (gg1.solve(times[0], times[1] + 1e-6).wait - gg1.solve(*times).wait) / 1e-6

    assert_agrees(found[0].gradient, Estimate.of([replayed(seed) for seed in range(1, 21)]))


@given(st.integers(0, 1000), st.sampled_from([1 / 60, 1 / 7, 86400]))
def test_a_rounded_log_gives_one_answer_in_any_unit(seed, unit):
    random = np.random.default_rng(seed)
    clock, services = 1e5 + random.integers(0, 7, 300).cumsum(), random.integers(1, 4, 300)
    whole = gg1.solve(np.diff(clock, prepend=0), services)
    for method in ("recursion", "lp"):
        other = gg1.solve(np.diff(clock * unit, prepend=0), services * unit, method=method)
        assert (other.ties, other.gradient) == (whole.ties, pytest.approx(whole.gradient))
    assert "two slopes" in repr(whole)


def test_moments_are_not_taken_on_trust():
    for gap, service in [(1, stats.invweibull(1.9, scale=0.2)), (3, stats.zipf(2.5))]:
        queue = gg1.Queue(Exponential(gap), service)
        with pytest.raises(ValueError, match="mean wait is infinite"):
            gg1.exact(queue)
        with pytest.warns(IntervalWarning, match="mean wait is infinite"):
            gg1.estimate(queue, customers=1000)
    assert gg1.exact(gg1.Queue(Exponential(2), stats.zipf(3.5))).wait == pytest.approx(1.432, 1e-3)


def test_heavy_tailed_gaps_are_harmless():
    gaps = stats.pareto(1.5, scale=1 / 3)

    def transform(root):
        return gaps.expect(lambda gap: math.exp(-(1 - root) * gap / 0.4))

    root = optimize.brentq(lambda r: transform(r) - r, 0, 0.9)
    found = gg1.estimate(gg1.Queue(gaps, Exponential(0.4)), customers=50_000)
    assert_agrees(found.wait, 0.4 * root / (1 - root))


def test_two_designs_are_paired():
    faster = gg1.Queue(Exponential(1), Exponential(0.79))
    before, after = (gg1.estimate(queue, customers=10**5).wait for queue in (MM1, faster))
    assert_agrees(before - after, 3.2 - 0.79**2 / 0.21)
    assert (before - after).std_error < before.std_error / 4


def test_a_queue_in_which_nobody_waits():
    found = gg1.estimate(gg1.Queue(Uniform(1, 2), Uniform(0, 1)), customers=1000)
    assert (found.wait.mean, found.gradient.mean) == (0, 0)


def test_warnings():
    gaps, services = draw(200)
    with pytest.warns(DataWarning, match="load of this path is 4"):
        gg1.solve(gaps, services * 45 * gaps[1:].sum() / services[:-1].sum())
    with pytest.warns(IntervalWarning, match="start-up"):
        gg1.estimate(MM1, customers=40, replications=3000)
    with pytest.warns(IntervalWarning, match="customers were simulated in all"):
        gg1.estimate(MM1, customers=300)
    with pytest.warns(IntervalWarning, match="infinite variance"):
        gg1.estimate(gg1.Queue(Exponential(1), stats.lomax(3)), customers=10**4)


def test_refusals():
    with pytest.raises(NoExactSolution, match="estimate"):
        gg1.exact(gg1.Queue(Uniform(0, 2), Lognormal(0.5, 1)))
    for call, named in [
        (lambda: gg1.Queue(Exponential(1), Exponential(1)), "unstable"),
        (lambda: gg1.solve([1, 2], [1]), "services"),
        (lambda: gg1.solve([1, math.nan], [1, 1]), r"interarrivals\[1\]"),
        (lambda: gg1.solve([1, 1], [1, -1]), r"services\[1\]"),
        (lambda: gg1.solve(np.ones(10**6), np.ones(10**6), method="lp"), "recursion"),
        (lambda: gg1.estimate(MM1, parameter="shape"), "parameter"),
        (lambda: gg1.estimate(MM1, customers=2.5), "customers"),
    ]:
        with pytest.raises(ValueError, match=named):
            call()


@pytest.mark.parametrize(
    ("load", "customers", "warned"), [(0.8, 5000, 1), (0.4, 10_000, 0), (0.5, 4750, 0.7)]
)
def test_the_interval_of_a_trace_covers_or_warns(load, customers, warned):
    covered, said = [], []
    for seed in range(0, 600, 2):
        gaps = Exponential(1).sample(customers, seed=seed)
        path = gg1.solve(gaps, Exponential(load).sample(customers, seed=seed + 1))
        with recorded_warnings() as caught:
            covered.append(path.long_run(path.waits).covers(load**2 / (1 - load)))
        said.append(bool(caught))
    assert np.mean(said) == pytest.approx(warned, abs=0.15 * (0 < warned < 1))
    if quiet := np.array(covered)[~np.array(said)].tolist():
        assert np.mean(quiet) > 0.95 - 3 * (0.95 * 0.05 / len(quiet)) ** 0.5


@pytest.mark.parametrize(
    ("service", "cause"),
    [(Lognormal(0.3, 4), "long services"), (Exponential(0.001), "had to wait")],
)
def test_a_trace_that_rests_on_few_customers_warns(service, cause):
    path = gg1.solve(Exponential(1).sample(30_000, seed=0), service.sample(30_000, seed=1))
    with pytest.warns(IntervalWarning, match=cause):
        path.long_run(path.waits)


@pytest.mark.parametrize("method", ["recursion", "difference"])
@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_the_gradient_by_a_gamma_laws_shape(shape, method):
    queue = gg1.Queue(Exponential(1), Gamma(shape, 0.5 / shape))
    by_shape = queue.service.scale**2 * (2 * shape + 1) + 2 * gg1.exact(queue).wait * 0.5 / shape
    found = gg1.estimate(queue, parameter="shape", method=method, customers=10**5)
    assert_agrees(found.gradient, by_shape / (2 * (1 - queue.load)))  # Pollaczek and Khinchine
