import itertools
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats
from support import FALSE_ALARM, assert_agrees

from fluidlib import gg1, laws, streams
from fluidlib.estimates import Estimate
from fluidlib.laws import kernels

COXIAN = laws.PhaseType([0.7, 0.3, 0], [[-3, 2, 0.5], [0.2, -1, 0.4], [0, 0, -40]])
TWINS = [
    (laws.Exponential(2), stats.expon(scale=2)),
    (laws.Erlang(3, 1.5), stats.gamma(3, scale=0.5)),
    (laws.Erlang(40, 1), stats.gamma(40, scale=1 / 40)),
    (laws.Gamma(0.4, 2), stats.gamma(0.4, scale=2)),
    (laws.Gamma(2.5, 2), stats.gamma(a=2.5, scale=2)),
    (laws.Weibull(0.7, 3), stats.weibull_min(0.7, scale=3)),
    (laws.Lognormal(math.exp(0.5), math.sqrt(math.e - 1)), stats.lognorm(1)),
    (laws.Uniform(1, 4), stats.uniform(1, 3)),
    (laws.PhaseType([1, 0], [[-2, 2], [0, -2]]), stats.gamma(2, scale=0.5)),
]
OTHERS = [
    COXIAN,
    laws.Hyperexponential([0.9, 0.1], [0.2, 30]),
    laws.as_law("law", stats.triang(0.3, 1, 2)),
    laws.as_law("law", stats.expon(1, 2)),
]
SMOOTH = [law for law, _ in TWINS] + OTHERS
CHANCES = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])


@pytest.mark.parametrize(("law", "twin"), TWINS)
def test_functions_equal_scipys(law, twin):
    x = twin.ppf(CHANCES)
    for ours in (law, laws.as_law("law", twin)):
        assert ours.cdf(x) == pytest.approx(twin.cdf(x), rel=1e-9)
        assert ours.density(x) == pytest.approx(twin.pdf(x), rel=1e-9)
        assert ours.hazard(x) == pytest.approx(twin.pdf(x) / twin.sf(x), rel=1e-6)
        assert ours.quantile(CHANCES) == pytest.approx(x, rel=1e-7)
        assert (ours.mean, ours.variance) == pytest.approx(twin.stats())


@pytest.mark.parametrize("law", SMOOTH, ids=repr)
def test_draws_follow_the_law(law):
    draws = law.sample(200_000, seed=1)
    assert stats.kstest(draws, law.cdf).pvalue > FALSE_ALARM
    assert_agrees(Estimate.of(draws), law.mean)


@pytest.mark.parametrize("law", SMOOTH, ids=repr)
def test_functions_are_consistent(law):
    low, high = law.quantile([0.2, 0.8])
    assert integrate.quad(law.density, low, high)[0] == pytest.approx(0.6)
    assert law.cdf([-1, 0, 1e300, math.inf]).tolist() == [0, 0, 1, 1]
    assert law.density([-1, math.inf]).tolist() == [0, 0]


def test_phase_type_equals_the_matrix_exponential():
    initial, rates = COXIAN.phase_type()
    for x in (0, 0.01, 1, 20):
        inside = initial @ linalg.expm(rates * x)
        assert COXIAN.survival(x) == pytest.approx(inside.sum(), rel=1e-9)
        assert COXIAN.density(x) == pytest.approx(-inside @ rates.sum(axis=1), rel=1e-9)


@pytest.mark.parametrize("frozen", [stats.triang(0.3, 1, 2), stats.lomax(3), stats.beta(0.5, 2)])
def test_kernels_see_a_scipy_law_closely(frozen):
    packed = laws.as_law("law", frozen).packed
    chances = np.linspace(0.001, 0.999, 300)
    assert [kernels.cdf(packed, x) for x in frozen.ppf(chances)] == pytest.approx(chances, abs=1e-5)


@given(st.sampled_from([*SMOOTH, laws.Empirical([0, 1, 5])]), st.floats(0.01, 100))
def test_scaling_keeps_common_random_numbers(law, factor):
    assert law.scaled(factor).sample(50, seed=0) == pytest.approx(factor * law.sample(50, seed=0))


def test_logarithms_reach_where_probabilities_underflow():
    for law, twin, x in [
        (laws.Weibull(40, 60), stats.weibull_min(40, scale=60), 6000),
        (laws.Lognormal(math.exp(0.005), math.sqrt(math.expm1(0.01))), stats.lognorm(0.1), 50),
    ]:
        assert law.log_density(x) == pytest.approx(twin.logpdf(x), rel=1e-9)
        assert law.log_survival(x) == pytest.approx(twin.logsf(x), rel=1e-9)
    assert laws.Erlang(2, 2).log_survival(2000) == pytest.approx(math.log(2001) - 2000, rel=1e-12)
    assert laws.Erlang(2, 2).hazard([2000, 1e18]) == pytest.approx([2000 / 2001, 1])
    assert laws.Hyperexponential([0.5, 0.5], [1, 2]).hazard(1e4) == pytest.approx(0.5)


@given(st.lists(st.integers(1, 9), min_size=1), st.sampled_from([1, 1 / 60, 0.1]))
def test_the_quantile_of_an_atom_is_that_atom(values, unit):
    law = laws.Empirical(values).scaled(unit)
    assert law.quantile(law.cdf(law.atoms)).tolist() == law.atoms.tolist()
    assert law.quantile([0, 1]).tolist() == list(law.support)


def test_masked_values_are_left_out():
    assert laws.Empirical(np.ma.masked_greater([1, 3, 999], 100)).mean == 2


def test_laws_without_a_density():
    law = laws.Empirical([3, 1, 1, 2])
    assert law.cdf([0.5, 1, 2.5, 3]) == pytest.approx([0, 0.5, 0.75, 1])
    assert_agrees(Estimate.of(law.sample(10_000, seed=0) == 1), 0.5)
    assert set(laws.Deterministic(2).sample(5, seed=0)) == {2}
    assert laws.as_law("law", stats.poisson(3)).cdf(2) == pytest.approx(
        stats.poisson(3).cdf(2), 1e-5
    )
    with pytest.raises(ValueError, match="no density"):
        law.hazard(1)


def test_memoryless_laws_are_known_in_any_family():
    assert laws.Weibull(1, 2).is_exponential and laws.Erlang(1, 2).is_exponential
    assert not laws.Erlang(2, 2).is_exponential and not COXIAN.is_exponential


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: laws.Exponential(-1), "mean"),
        (lambda: laws.Exponential(math.nan), "mean"),
        (lambda: laws.Exponential("1"), "mean"),
        (lambda: laws.Exponential(10**400), "mean"),
        (lambda: laws.Empirical([10**400]), "values"),
        (lambda: laws.Hyperexponential([0.5, 0.5], pd.DataFrame([[3, 4]])), "means.*table"),
        (lambda: laws.Hyperexponential([0.5, 0.5], np.ma.masked_less([1, 2], 2)), "means"),
        (lambda: laws.Erlang(1.5, 1), "stages"),
        (lambda: laws.Uniform(2, 1), "low"),
        (lambda: laws.Hyperexponential([0.5, 0.4], [1, 2]), "probabilities"),
        (lambda: laws.Hyperexponential([0.5, 0.5], [1]), "means"),
        (lambda: laws.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never leads to absorption"),
        (lambda: laws.Empirical([1, -2]), r"values\[1\]"),
        (lambda: laws.Empirical([]), "values"),
        (lambda: laws.as_law("up", stats.norm(5)), "up"),
        (lambda: laws.as_law("up", 3.0), "up"),
        (lambda: laws.parse("up", 3.0), "up = 3.0: expected a law"),
        (lambda: laws.parse("up", "Erlang(2,"), "up = 'Erlang"),
        (lambda: laws.parse("up", "Erlang(1.5, 1)"), "up = .*stages"),
        (lambda: laws.parse("up", "Exponential(len('ab'))"), "up = "),
        (lambda: laws.parse("up", "parse('up', 'Exponential(1)')"), "up = .*Weibull"),
    ],
)
def test_bad_input_is_named(build, named):
    with pytest.raises(ValueError, match=named):
        build()


def test_a_law_is_read_from_text():
    assert laws.parse("up", " Erlang(2, mean=1.5)") == laws.Erlang(2, 1.5)
    mixed = laws.Hyperexponential([0.8, 0.2], [0.5, 3])
    assert laws.parse("up", repr(mixed)) == mixed


def test_a_stream_gives_numpys_bits():
    stream = streams.spawn(7, sources=3, replication=5)[2]
    expected = np.random.SFC64(np.random.SeedSequence(7, spawn_key=(5, 2))).random_raw(100)
    assert [streams.bits(stream) for _ in expected] == expected.tolist()


def test_the_ziggurat_is_exponential_in_wedges_and_tail():
    edges = np.append(np.linspace(0, 11, 441), math.inf)
    counts = np.histogram(laws.Exponential(1).sample(2 * 10**7, seed=0), edges)[0]
    assert stats.chisquare(counts, -np.diff(np.exp(-edges)) * counts.sum()).pvalue > FALSE_ALARM


def test_the_ziggurat_is_normal_in_wedges_and_tails():
    edges = np.array([-math.inf, *np.linspace(-4.5, 4.5, 451), math.inf])
    scores = np.log(laws.Lognormal(math.exp(0.5), math.sqrt(math.e - 1)).sample(2 * 10**7, seed=0))
    counts = np.histogram(scores, edges)[0]
    chances = np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(counts, chances * counts.sum()).pvalue > FALSE_ALARM


UNSEEDED = """
import multiprocessing, sys
from fluidlib.laws import Exponential

def draw(results):
    results.put(Exponential(1).sample(1)[0])

if __name__ == "__main__":
    print(*Exponential(1).sample(2), *Exponential(1).sample(2))
    results = multiprocessing.SimpleQueue()
    for _ in range(2):
        multiprocessing.Process(target=draw, args=[results]).start()
    print(results.get(), results.get())
"""


def test_calls_with_no_seed_are_independent(monkeypatch):
    monkeypatch.setattr(streams, "_UNUSED_SEEDS", itertools.count())  # as in a new program
    path = gg1.solve(laws.Exponential(1).sample(10**6), laws.Exponential(0.5).sample(10**6))
    assert_agrees(path.long_run(path.waits), 0.5)


@pytest.mark.slow
def test_a_program_repeats_its_unseeded_draws_and_its_workers_do_not_share_them(tmp_path):
    (program := tmp_path / "program.py").write_text(UNSEEDED, "utf-8")
    first, again = (subprocess.check_output([sys.executable, program]).split() for _ in range(2))
    assert first[:4] == again[:4] and len(set(first)) == 6


def test_seeded_calls_keep_the_numbers_of_earlier_releases():
    assert laws.Exponential(1).sample(2, seed=0) == pytest.approx(
        [0.5718506594473641, 2.0374034356800674], rel=1e-12
    )
    assert laws.Weibull(2, 3).sample(2, seed=7) == pytest.approx(
        [3.9039308465971354, 4.245987779357007], rel=1e-12
    )


def test_a_law_leaves_its_argument_as_it_was():
    class NeverCopies:
        """As a Series of pandas 2.2 is, when NumPy 2 asks for a copy."""

        ages = np.array([0.5, 2.0])

        def __array__(self, dtype=None, copy=None):
            return self.ages

    assert laws.Weibull(2, 1).log_survival(NeverCopies()).tolist() == pytest.approx([-0.25, -4])
    assert NeverCopies.ages.tolist() == [0.5, 2]
