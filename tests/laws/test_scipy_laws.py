"""One contract, in Python and in kernels, over SciPy's whole catalogue of non-negative laws."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete
from support import FALSE_ALARM

from fluidlib import laws
from fluidlib.laws import kernels

CHANCES = np.array([1e-4, 0.013, 0.31, 0.52, 0.9, 0.9993])
# SciPy integrates or sums for each value of these cdfs, so that a table takes seconds or more.
SLOW = {"gausshyper", "ksone", "kstwo", "recipinvgauss", "studentized_range", "vonmises_line"}


def catalogue(entries):
    """SciPy's own examples that are bounded below, each moved to begin at 0 or later."""
    for name, shapes in entries:
        if isinstance(name, str) and name not in SLOW:
            family = getattr(stats, name)
            if (low := family.support(*shapes)[0]) > -math.inf:
                yield pytest.param(family, shapes, max(0, -low), id=name)


def in_kernels(law, function, x):
    values = np.array(x, float)
    kernels.apply(law.packed, function, values)
    return values


def accepted(frozen):
    """The law; or None, if it is refused for a mean that SciPy does not find finite either."""
    try:
        return laws.as_law("law", frozen)
    except ValueError as error:
        assert "finite mean" in str(error) and not 0 < frozen.mean() < math.inf
        return None


def check_outside(law):
    low, high = law.support
    outside, cdf = [-1.0, low - 1e-6, low / 2 - 1e-6, high + 1e-6, math.inf], [0, 0, 0, 1, 1]
    assert law.cdf(outside).tolist() == cdf
    assert [kernels.cdf(law.packed, x) for x in outside] == cdf
    assert not in_kernels(law, kernels.HAZARD, outside).any()
    assert not np.exp(in_kernels(law, kernels.LOG_DENSITY, outside)).any()
    if law.has_density:
        assert not law.hazard(outside).any() and not law.density(outside).any()
        assert law.quantile([0, 1]) == pytest.approx([low, high])


def check_continuous(law, x, chances, density):
    check_outside(law)
    assert law.cdf(x) == pytest.approx(chances, rel=1e-6)
    assert law.quantile(chances) == pytest.approx(x, rel=1e-6)
    assert law.density(x) == pytest.approx(density, rel=1e-6)
    assert law.hazard(x) == pytest.approx(density / (1 - chances), rel=1e-5)
    exposures = in_kernels(law, kernels.CUMULATIVE_HAZARD, x)
    assert -np.expm1(-exposures) == pytest.approx(chances, abs=1e-5)
    assert in_kernels(law, kernels.AGE_AT, exposures) == pytest.approx(x, rel=1e-6)
    assert in_kernels(law, kernels.HAZARD, x) == pytest.approx(law.hazard(x), rel=0.02)
    assert in_kernels(law, kernels.LOG_DENSITY, x) == pytest.approx(np.log(density), abs=0.02)
    check_draws(law, x, chances)


def check_draws(law, x, chances, size=20_000):
    draws = law.sample(size, seed=0)
    assert law.support[0] <= draws.min() and draws.max() <= law.support[1]
    least, most = stats.binom.interval(1 - FALSE_ALARM / 100, size, chances)
    counts = (draws[:, None] <= x).sum(axis=0)
    assert ((least <= counts) & (counts <= most)).all()
    if law.has_moment(4):
        assert abs(draws.mean() - law.mean) < 5 * math.sqrt(law.variance / size) + 1e-12
        assert draws.var() == pytest.approx(law.variance, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 20])
@pytest.mark.parametrize(("family", "shapes", "start"), list(catalogue(distcont)))
def test_continuous_laws(family, shapes, start, shift):
    frozen = family(*shapes, loc=shift + 3 * start, scale=3)
    if law := accepted(frozen):
        x = frozen.ppf(CHANCES)
        check_continuous(law, x, frozen.cdf(x), frozen.pdf(x))
        if math.isfinite(law.variance) and math.isfinite(frozen.var()):
            assert (law.mean, law.variance) == pytest.approx(frozen.stats())


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 2.1])
@pytest.mark.parametrize(("family", "shapes", "start"), list(catalogue(distdiscrete)))
def test_discrete_laws(family, shapes, start, shift):
    whole = family(*shapes, loc=start)
    if law := accepted(family(*shapes, loc=start + shift)):
        atoms = whole.ppf(CHANCES)
        check_outside(law)
        check_draws(law, atoms + shift + 1e-9, whole.cdf(atoms))
        assert law.cdf(atoms + shift) == pytest.approx(whole.cdf(atoms), abs=1e-9)
        assert law.quantile(CHANCES) == pytest.approx(atoms + shift)


def test_a_truncated_random_variable():
    given = stats.truncate(stats.Normal(mu=5, sigma=4), lb=0)
    x = given.icdf(CHANCES)
    check_continuous(laws.as_law("law", given).scaled(2), 2 * x, CHANCES, given.pdf(x) / 2)


def test_a_histogram_keeps_its_gap_and_a_list_its_values():
    law = laws.as_law("law", stats.rv_histogram(([3, 0, 1], [1, 2, 50, 60]), density=False))
    x = np.linspace(0, 70, 701)
    assert [kernels.cdf(law.packed, age) for age in x] == pytest.approx(law.cdf(x), abs=1e-5)
    law = laws.as_law("law", stats.rv_discrete(values=([0.5, 2.25], [0.3, 0.7]))).scaled(1 / 7)
    assert law.cdf(law.atoms) == pytest.approx([0.3, 1]) and set(law.sample(99, seed=0)) == set(
        law.atoms
    )


@pytest.mark.parametrize(
    ("frozen", "index"),
    [
        (stats.invweibull(1.9, scale=0.2), 1.9),
        (stats.fisk(1.5), 1.5),
        (stats.pareto(2, 7, 1e6), 2),
        (stats.burr12(0.5, 7), 3.5),
        (stats.burr(3, 2), 3),
        (stats.mielke(2, 2.5), 2.5),
        (stats.kappa3(3), 3),
        (stats.genpareto(0.25), 4),
        (stats.f(3, 6), 3),
        (stats.ncf(3, 7, 1), 3.5),
        (stats.invgamma(2.2), 2.2),
        (stats.loglaplace(4), 4),
        (stats.zipf(2.5), 1.5),
        (stats.yulesimon(3), 3),
        (stats.betanbinom(2, 2.5, 3), 2.5),
        (stats.lognorm(3, 1), math.inf),
        (stats.invgauss(50), math.inf),
        (stats.truncpareto(1.1, 1e6), math.inf),
        (stats.geom(1e-7), math.inf),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", value),
)
def test_a_law_knows_which_moments_it_has(frozen, index):
    law = laws.as_law("law", frozen)
    assert law.tail_index == pytest.approx(index, abs=2e-3)
    assert law.variance > 0 and math.isfinite(law.variance) == law.has_moment(2) == (index > 2)


def test_no_moment_is_lost_in_a_cut_tail():
    law = laws.as_law("law", stats.zipf(3.5))
    assert law.variance == pytest.approx(stats.zipf(3.5).var())
    assert law.survival(10**6) == pytest.approx(1e-15 / 2.5 / 1.12673, rel=0.01, abs=0)


@pytest.mark.parametrize("frozen", [stats.invweibull(0.4), stats.pareto(1), stats.zipf(2)])
def test_an_infinite_mean_is_refused_whatever_scipy_says(frozen):
    with pytest.raises(ValueError, match="up must have a positive and finite mean"):
        laws.as_law("up", frozen)


def test_a_far_mode_of_tiny_weight_is_in_the_table():
    near, far = stats.Uniform(a=0.0, b=1.0), stats.Uniform(a=4000.0, b=4001.0)
    law = laws.as_law("law", stats.Mixture([near, far], weights=[1 - 1e-7, 1e-7]))
    assert laws.kernels.age_at(law.packed, math.log(2e7)) == pytest.approx(4000.5, abs=0.01)


@pytest.mark.parametrize("name", ["expon", "uniform", "gamma"])
def test_a_distribution_is_known_by_its_class_and_not_by_its_name(name):
    triangle = type(stats.triang)(a=0, b=1, name=name)(0.25)
    assert laws.as_law("law", triangle).cdf(0.25) == pytest.approx(0.25)
