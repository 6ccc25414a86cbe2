"""Fitting, the Kaplan-Meier curve and the bootstrap."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import ROOT, recorded_warnings

from fluidlib import traces
from fluidlib.companion import style
from fluidlib.errors import AssumptionWarning, DataWarning, IntervalWarning
from fluidlib.estimates import Estimate
from fluidlib.laws import Exponential, Gamma, Lognormal, Weibull
from fluidlib.traces import Lifetimes
from fluidlib.traces.likelihood import log_likelihood

FILES = ROOT / "tests" / "traces" / "files"
unsettled = pytest.mark.filterwarnings("ignore::fluidlib.errors.AssumptionWarning")


@pytest.mark.parametrize("law", [Weibull(2.5, 3e4), Gamma(3, 0.01), Lognormal(5, 1.2)])
def test_fitting_finds_the_family(law):
    values = law.sample(5000, seed=0)
    fitted = traces.fit(values)
    assert type(fitted) is type(law)
    assert abs(fitted.mean - law.mean) < 4.4 * math.sqrt(law.variance / 5000)
    assert traces.compare_fits(values)["distance"].iloc[0] == pytest.approx(
        stats.kstest(values, fitted.cdf).statistic
    )


def test_censored_values_count():
    lives = Weibull(2, 1).sample(4000, seed=0)
    fitted = traces.fit(lives[lives < 1], "weibull", censored=np.ones((lives >= 1).sum()))
    assert fitted.scale == pytest.approx(1, abs=4.4 * 0.5 / math.sqrt((lives < 1).sum()))


@given(st.floats(0.4, 3), st.integers(0, 100))
def test_a_phase_type_fit_matches_two_moments(cv, seed):
    values = Lognormal(7, cv).sample(500, seed=seed)
    fitted = traces.fit(values, "phase_type")
    assert fitted.phase_type() is not None
    assert (fitted.mean, fitted.variance) == pytest.approx((values.mean(), values.var()))


def test_a_fitted_mean_that_the_data_do_not_support():
    with pytest.warns(AssumptionWarning, match="keep the mean"):
        traces.fit(Gamma(0.3, 1).sample(2000, seed=0), "lognormal")
    with pytest.warns(AssumptionWarning, match="do not determine the mean"):
        traces.fit([1, 2, 3], "exponential", censored=[4] * 50)


def test_fits_that_cannot_be_made():
    with pytest.warns(AssumptionWarning, match="phases"):
        assert traces.fit([10, 10.1], "phase_type").mean == pytest.approx(10.05)
    with pytest.raises(ValueError, match="Empirical"):
        traces.fit([0, 1, 2], "weibull")


@unsettled
def test_status_counts_and_late_entry():
    lives = traces.read_lifetimes(
        FILES / "lives_status_count.csv", failed="status", count="quantity"
    )
    assert repr(lives) == "Lifetimes(20 units: 4 failed, 16 still running)"
    assert traces.fit(lives, "exponential").mean == 1800
    law = traces.fit(lives, "weibull")
    assert (law.shape, law.scale) == pytest.approx((1.4025, 1148.85), rel=4e-5)
    late = traces.read_lifetimes(FILES / "lives_late_entry.csv")
    assert traces.fit(late, "exponential").mean == pytest.approx(40 / 3)


@unsettled
def test_flags_are_not_durations():
    table = pd.read_csv(FILES / "lives_flag.csv")
    for flags in (table["censored"], table["censored"] == 1):
        assert traces.fit(table["lifetime"], "exponential", censored=flags).mean == 500
    assert traces.fit(traces.read_lifetimes(table), "exponential").mean == 500
    with pytest.raises(ValueError, match="2 flags, for 5"):
        traces.fit(table["lifetime"], censored=[True, False])


def test_the_first_arrival_has_no_gap():
    gaps = traces.read_arrivals(FILES / "arrivals.csv")
    assert gaps[0] == 0 and isinstance(gaps.mean(), float)
    for same in (gaps, gaps[1:], gaps[:], (60 * gaps) / 60):
        assert traces.fit(same, "gamma").mean == pytest.approx(4)
    tied = traces.read_arrivals(pd.DataFrame({"t": [0, 0, 6]}))
    assert traces.fit(tied, "exponential").mean == traces.fit(tied[1:], "exponential").mean == 3


def test_a_zero_leaves_the_families_that_can_take_it():
    with pytest.warns(DataWarning, match="left out gamma, weibull, lognormal.*include 0"):
        table = traces.compare_fits(traces.read_durations(FILES / "lives_with_zero.csv"))
    assert table["mean"].to_dict() == {"exponential": 12}


def test_a_line_keeps_the_means_of_the_log():
    heavy, short = (
        traces.read_durations(FILES / f"up_{n}.csv") for n in ("heavy_tail", "short_stops")
    )
    with pytest.warns(AssumptionWarning, match="do not determine the mean"):
        traces.fit(heavy, censored=[100_000])
    with pytest.warns(AssumptionWarning, match=r"mean 96\.67.*data is 119\.4"):
        traces.fit(short)
    for family in ("auto", "lognormal", "phase_type"):
        up, repair = traces.Record(heavy, short, np.array([1e5])).laws(family)
        assert (up.mean, repair.mean) == pytest.approx((10_537.8, 3225 / 27))


def test_an_outlier_does_not_underflow():
    values = np.append(np.random.default_rng(0).normal(60, 1, 5000), 6000)
    table = traces.compare_fits(values)
    assert table.index[0] == "lognormal" and table.loc["weibull", "aic"] > 15_000
    assert np.isfinite(table["aic"]).all()


def watched(law, seed, *, share, late=False, inspections=False):
    """Lives of which about this `share` end while they are watched."""
    rng, horizon = np.random.default_rng(seed), law.quantile(share)
    lives = law.sample(round(60 / share), seed=seed)
    entry = rng.uniform(0, 0.6 * horizon, len(lives)) * (rng.random(len(lives)) < 0.7 * late)
    lives, entry = lives[lives > entry], entry[lives > entry]
    time, failed, step = np.minimum(lives, horizon), lives < horizon, horizon / 5
    if not inspections:
        return Lifetimes(time, failed, entry=entry)
    found = np.where(failed, np.ceil(time / step) * step, time)
    return Lifetimes(found, failed, entry=entry, survived=np.maximum(found - step, 0))


@unsettled
@pytest.mark.parametrize(
    ("family", "law", "theirs"),
    [
        ("weibull", Weibull(0.4, 1e7), lambda law: stats.weibull_min(law.shape, scale=law.scale)),
        ("gamma", Gamma(6, 1e-3), lambda law: stats.gamma(law.shape, scale=law.scale)),
        (
            "lognormal",
            Lognormal(50, 2),
            lambda law: stats.lognorm(
                math.log1p(law.cv**2) ** 0.5, scale=law.mean / math.hypot(1, law.cv)
            ),
        ),
    ],
)
@pytest.mark.parametrize(
    "how", [{"share": 0.01}, {"share": 0.7, "late": True, "inspections": True}]
)
def test_no_law_is_likelier_by_scipy(family, law, theirs, how):
    lives = watched(law, 3, **how)
    fitted = theirs(traces.fit(lives, family))
    exact, between = lives.failed & ~lives.inspected, lives.inspected
    ends, running = np.unique(lives.time[~lives.failed], return_counts=True)

    def cost(point):
        shape, scale = np.exp(point)
        with np.errstate(all="ignore"):
            sf = lambda ages: fitted.dist.sf(ages, shape, scale=scale)  # noqa: E731
            return -(
                fitted.dist.logpdf(lives.time[exact], shape, scale=scale).sum()
                + running @ np.log(sf(ends))
                + np.log(sf(lives.survived[between]) - sf(lives.time[between])).sum()
                - np.log(sf(lives.entry[lives.entry > 0])).sum()
            )

    ours, truth = (np.log([d.args[0], d.kwds["scale"]]) for d in (fitted, theirs(law)))
    assert -cost(ours) == pytest.approx(log_likelihood(traces.fit(lives, family), lives))
    assert cost(ours) <= optimize.minimize(cost, truth, method="Nelder-Mead").fun + 1e-7
    assert cost(truth) - cost(ours) < stats.chi2.isf(1e-5, 2) / 2


@unsettled
def test_ten_failures_among_thousands():
    """With one age of censoring, the Weibull shape solves an equation of its own."""
    failures, end, running = np.array([2, 5, 9, 20, 40, 75, 130, 170, 200, 220.0]), 8e4, 4072
    lives = Lifetimes([*failures, end], [True] * 10 + [False], [1] * 10 + [running])

    def score(shape):
        weights = lives.count * lives.time**shape
        return 1 / shape + np.log(failures).mean() - weights @ np.log(lives.time) / weights.sum()

    assert traces.fit(lives, "weibull").shape == pytest.approx(
        optimize.brentq(score, 0.02, 5), 1e-5
    )


def test_complete_lives_give_the_laws_of_scipy():
    values = Gamma(2, 7).sample(300, seed=0)
    assert traces.fit(values, "gamma").shape == pytest.approx(stats.gamma.fit(values, floc=0)[0])
    shape, _, scale = stats.weibull_min.fit(values, floc=0)
    law = traces.fit(values, "weibull")
    assert (law.shape, law.scale) == pytest.approx((shape, scale), rel=1e-4)


@unsettled
def test_lives_that_fit_nothing():
    with pytest.raises(ValueError, match="no unit failed"):
        traces.fit(Lifetimes([1, 2], failed=False))
    with pytest.raises(ValueError, match=r"no weibull law fits.*equal"):
        traces.fit(Lifetimes([5, 6], survived=[1, 2]), "weibull")
    with pytest.raises(ValueError, match=r"no law fits.*first inspection"):
        traces.fit(Lifetimes([5, 6], survived=0))
    with pytest.raises(ValueError, match=r"entry\[1\]"):
        Lifetimes([5, 6], entry=[0, 7])


@given(
    st.lists(
        st.tuples(st.integers(1, 9), st.booleans(), st.integers(1, 4), st.integers(0, 8)),
        min_size=1,
    )
)
def test_the_curve_is_the_product_over_those_at_risk(rows):
    time, failed, count, entry = map(np.array, zip(*rows, strict=True))
    entry = entry % time
    share, expected = 1.0, {}
    for age in np.unique(time[failed]):
        share *= (
            1 - count[failed & (time == age)].sum() / count[(entry < age) & (age <= time)].sum()
        )
        expected[age] = share
    assert Lifetimes(time, failed, count, entry).kaplan_meier().to_dict() == pytest.approx(expected)


def test_the_curve_between_inspections():
    # The likelihood is p1 p2^2 (p1 + p2)^3 p3^2, greatest at 1/4, 1/2, 1/4
    lives = Lifetimes([1, 2, 2, 2], [1, 1, 1, 0], [1, 2, 3, 2], survived=[0, 1, 0, 2])
    assert lives.kaplan_meier().tolist() == pytest.approx([0.75, 0.25], abs=1e-6)


def test_the_plot_draws_the_curve_and_the_laws():
    _, axes = style.canvas()
    style.fit_plot(axes, Lifetimes([1, 2, 3, 4], [1, 0, 1, 0]), {"law": Exponential(2)})
    curve, law = axes.lines
    assert curve.get_xydata().tolist() == [[0, 1], [1, 0.75], [3, 0.375], [4, 0.375]]
    assert law.get_ydata()[-1] == pytest.approx(math.exp(-2))


def test_the_range_of_a_mean_is_that_of_student():
    values = np.random.default_rng(0).normal(50, 3, 60)
    mean, double = traces.bootstrap(lambda x: [x.mean(), 2 * x.mean()], values, resamples=4000)
    half_width = Estimate.of(values).half_width
    assert (mean.low, mean.high) == pytest.approx(
        values.mean() + np.array([-1, 1]) * half_width, abs=0.1 * half_width
    )
    assert (double.low, float(double)) == ((2 * mean).low, 2 * values.mean())
    assert f"{mean / 10:.0f}" == "5 (5 to 5)" and str(mean).startswith(f"{values.mean():.2f} (")
    assert mean.covers(values.mean()) and (-1 * mean).low == -mean.high


@pytest.mark.filterwarnings("ignore:the level of the data")  # as it does, in blocks of 1
def test_blocks_keep_what_neighbours_share():
    values = np.repeat(np.random.default_rng(1).exponential(size=1000), 9)
    spread = [traces.bootstrap(np.mean, values, block=b).values.std() for b in (None, 1)]
    assert spread == pytest.approx([1000**-0.5, 9000**-0.5], rel=0.3)


def test_a_simulation_adds_its_own_error():
    noisy = Estimate.of([1.0, 2.0, 3.0, 4.0])
    found = traces.bootstrap(lambda data: noisy, np.ones(30), resamples=39)
    assert found.high - found.value == pytest.approx(noisy.half_width)


def test_each_kind_of_data_is_resampled_as_its_own_kind():
    def draws(name):
        data = getattr(traces, f"read_{name}")(ROOT / "data" / "samples" / f"synthetic_{name}.csv")
        seen = []
        traces.bootstrap(lambda drawn: seen.append(drawn) or 0, data, resamples=39)
        return data, seen[1]

    log, drawn = draws("stoppages")
    assert drawn["Oven"].mean_up != log["Oven"].mean_up and set(drawn["Oven"].up) < set(
        log["Oven"].up
    )
    lives, drawn = draws("lifetimes")
    assert drawn.units == lives.units and len(drawn.time) < len(lives.time)
    customers, drawn = draws("customers")
    assert drawn[0][0] == 0 and set(zip(*drawn, strict=True)) < set(zip(*customers, strict=True))
    events, drawn = draws("events")

    def moves(log):
        waits = np.diff(log["time"]).round(5)
        return set(zip(log["level"], log["level"][1:], waits, strict=False))

    assert moves(drawn) < moves(events)


def test_ranges_that_cannot_be_trusted_say_so():
    def stable(values):
        if values.mean() > 16:
            raise ValueError("unstable")
        return math.inf if values.mean() > 15 else values.mean()

    with pytest.warns(IntervalWarning, match="leaves out.*unstable"):
        assert (
            traces.bootstrap(stable, np.random.default_rng(0).permutation(np.arange(30.0))).high
            == math.inf
        )
    with pytest.warns(IntervalWarning, match="only 5"):
        traces.bootstrap(np.mean, [3, 1, 4, 1, 5])
    with pytest.raises(ValueError, match="must return a number"):
        traces.bootstrap(traces.fit, Exponential(1).sample(50, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skewed", "days", "drift", "clean"])
def test_the_range_holds_or_warns(kind):
    rng, quiet_misses, warned = np.random.default_rng(0), 0, 0
    for seed in range(200):
        values = (
            rng.lognormal(-math.log(5) / 2, math.log(5) ** 0.5, 40)
            if kind == "skewed"
            else rng.exponential(1, 1000)
        )
        if kind == "days":
            values *= np.repeat(rng.normal(1, 0.2, 20), 50)
        if kind == "drift":
            values *= 1 + 0.2 * np.sin(np.linspace(0, 10, 1000) + rng.uniform(0, 7))
        with recorded_warnings() as caught:
            held = traces.bootstrap(np.mean, values, resamples=199, seed=seed).covers(1)
        quiet_misses, warned = quiet_misses + (not held and not caught), warned + bool(caught)
    assert quiet_misses <= stats.binom.ppf(0.999, 200, 0.05)
    assert kind != "clean" or warned <= 3
    assert kind != "days" or warned > 100  # though the days differ, the fifths of a log may not
