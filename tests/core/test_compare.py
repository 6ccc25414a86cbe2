"""`estimates.compare`, and its table as LaTeX."""

import math
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fluidlib import gg1, overflow, transfer_line
from fluidlib.estimates import Estimate, compare, tidy, to_latex
from fluidlib.laws import Exponential

QUEUE = gg1.Queue(Exponential(1), Exponential(0.5))


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def test_every_column_equals_its_definition():
    def skewed(n):
        return 3.3 + noise(n) + noise(n, 1) ** 2

    table = compare({"b": lambda n: 4 + 2 * noise(n), "a": skewed}, replications=410, exact=4)
    values, first = skewed(410), 4 + 2 * noise(410)

    def half_width(sample):
        return stats.t.ppf(0.975, len(sample) - 1) * stats.sem(sample)

    groups = values[:400].reshape(20, 20)
    expected = {
        "mean": values.mean(),
        "mean_half_width": half_width(values),
        "bias": values.mean() - 4,
        "bias_half_width": half_width(values),
        "variance": values.var(ddof=1),
        "variance_half_width": half_width((values - values.mean()) ** 2) * 410 / 409,
        "seconds": table.loc["a", "seconds"],
        "work": table.loc["a", "seconds"] * values.var(ddof=1),
        "coverage": np.mean([abs(group.mean() - 4) <= half_width(group) for group in groups]),
        "difference": (values - first).mean(),
        "difference_half_width": half_width(values - first),
    }
    assert list(table.index) == ["b", "a"] and (table.dtypes == "float64").all()
    assert table.loc["a"].to_dict() == pytest.approx(expected)
    assert 0 < expected["coverage"] < 1


def test_what_cannot_be_known_is_nan():
    assert compare({"a": noise})[["bias", "coverage"]].isna().all(axis=None)
    few = compare({"a": noise}, replications=19, exact=0).loc["a"]
    assert math.isnan(few["coverage"]) and few["bias"] == few["mean"]
    assert compare({"a": lambda n: [0.1] * n}, exact=0.1).loc["a", "coverage"] == 1


@pytest.mark.parametrize(("processor", "elapsed"), [(6, 3), (0, 6)])
def test_time_is_that_of_one_replication_without_compiling(processor, elapsed, monkeypatch):
    """The clocks are made up: two threads at work, or a wait for another process."""
    calls = []

    def clock(per_replication):
        return lambda: 1000 * bool(calls) + per_replication * sum(calls)

    monkeypatch.setattr(time, "process_time", clock(processor))
    monkeypatch.setattr(time, "perf_counter", clock(elapsed))
    table = compare({"lazy": lambda n: (calls.append(1) or r for r in range(n))})
    assert table.loc["lazy", "seconds"] == 6


def test_a_trial_run_neither_warns_nor_fails():
    def choosy(n):
        warnings.warn(f"{n} replications", stacklevel=1)
        return noise(n).reshape(20, -1).ravel()

    with pytest.warns(UserWarning) as caught:
        table = compare({"stored": lambda _: noise(400), "choosy": choosy})
    assert [str(warning.message) for warning in caught] == ["400 replications"]
    assert list(table.index) == ["stored", "choosy"] and not table["difference"].any()


def test_vectors_have_a_row_for_each_component():
    def pairs(n):
        return np.column_stack([noise(n), 5 + 3 * noise(n, 1)])

    estimators = {
        "estimate": lambda n: Estimate.of(pairs(n)),
        "tuples": lambda n: [(a + 1, b) for a, b in pairs(n)],
        "table": lambda n: pd.DataFrame(pairs(n)),
        "series": lambda n: [row for _, row in pd.DataFrame(pairs(n)).iterrows()],
    }
    table = compare(estimators, exact=[0, 5])
    alone = compare({"second": lambda n: pairs(n)[:, 1]}, exact=5).drop(columns=["seconds", "work"])
    for name in estimators:
        assert table.loc[(name, 1), alone.columns].tolist() == pytest.approx(
            alone.loc["second"].tolist()
        )
    assert table.loc["tuples", "difference"].tolist() == pytest.approx([1, 0])


@pytest.mark.filterwarnings("ignore::fluidlib.errors.IntervalWarning")
def test_the_librarys_estimates_pair_with_sample_paths():
    machine = transfer_line.Machine(Exponential(2), Exponential(1))
    line = transfer_line.Line([machine] * 2, [1])
    flow = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1)

    def counted(n):
        return overflow.estimate(flow, level=0.2, method="standard", cycles=n, replications=n)

    def overflows(r):
        return overflow.sample_path(flow, level=0.2, replication=r)["level_2"].iloc[-1] > 0.1

    estimators = {
        "ours": lambda n: counted(n).probability,
        "mine": lambda n: map(overflows, range(n)),
    }
    mine = compare(estimators, replications=40).loc["mine"]
    assert mine["variance"] > 0 and mine["difference_half_width"] < 1e-12

    def slopes(n):
        return transfer_line.estimate(line, horizon=50, replications=n).gradient

    table = compare({"vector of one": slopes, "number": lambda n: slopes(n)[0]}, replications=20)
    assert table.loc["number", "difference"] == 0


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (lambda n: 1 / 0, "failed with ZeroDivisionError"),
        (lambda: 1, "failed with TypeError"),
        (lambda n: (1 / (r - 7) for r in range(n)), "failed with ZeroDivisionError"),
        (lambda n: noise(n - 1), "each of the 400 replications, but returned 399"),
        (lambda n: noise(n).mean(), "returned 1:"),
        (lambda n: None, "returned 0:"),
        (lambda n: Estimate.of(noise(20)), "returned 20: .*replications=n"),
        (lambda n: Estimate(1.0, 0.1, n), "has no `values`"),
        (lambda n: gg1.exact(QUEUE), "one of its fields"),
        (lambda n: [math.nan if r == 7 else r for r in range(n)], r"\[7, 0\] must be finite"),
        (lambda n: [None] * n, "must be"),
        (lambda n: ["one"] * n, "plain numbers"),
        (lambda n: [[0] * (1 + r % 2) for r in range(n)], "plain numbers"),
        (lambda n: np.zeros((n, 2, 2)), "dimensional"),
        (lambda n: np.zeros((n, 3)), "has 3"),
        (noise(400), "must be a function"),
    ],
)
def test_an_error_names_the_estimator(estimator, cause):
    with pytest.raises(ValueError, match=f"estimator 'mine'.*{cause}"):
        compare({"good": noise, "mine": estimator})


def test_a_broken_estimator_fails_before_the_others_run():
    sizes = []
    with pytest.raises(ValueError, match="KeyError") as caught:
        compare({"slow": lambda n: noise(sizes.append(n) or n), "broken": lambda n: {}["wait"]})
    assert sizes == [2] and isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"estimators": [noise]}, "dict of functions"),
        ({"estimators": {}}, "dict of functions"),
        ({"replications": 1}, "replications"),
        ({"exact": math.nan}, "exact"),
        ({"exact": gg1.exact(QUEUE)}, "exact"),
        ({"exact": [1, 2]}, "exact has 2, estimator 'a' has 1"),
    ],
)
def test_refusals(options, named):
    with pytest.raises(ValueError, match=named):
        compare(**{"estimators": {"a": noise}} | options)


def body(latex):
    """The cells of each row, the head included."""
    return [line.removesuffix(r" \\").split(" & ") for line in latex.splitlines() if " & " in line]


def test_latex_puts_each_half_width_after_its_number():
    columns = {
        "p": [1.739e-83, -0.51234],
        "p_half_width": [4e-85, 0.0021],
        "work": [1.23456e-5, math.nan],
        "events": [1234567, 2],
        "method": ["a & b_1", None],
        "gain": [Estimate(2.0, 0.06, 10**6), math.inf],
    }
    table = pd.DataFrame(columns, pd.Index(["50% $x", "β"], name="name"))
    assert body(to_latex(table)) == [
        ["name", "p", "work", "events", "method", "gain"],
        [
            r"50\% \$x",
            r"$(1.739 \pm 0.040) \times 10^{-83}$",
            r"$1.23 \times 10^{-5}$",
            "$1234567$",
            r"a \& b\_1",
            r"$2.00 \pm 0.12$",
        ],
        [r"$\beta$", r"$-0.5123 \pm 0.0021$", "", "$2$", "", r"$\infty$"],
    ]
    chosen = to_latex(table, columns=["work", "p"], digits=2)
    assert body(chosen)[1][1:] == [r"$1.2 \times 10^{-5}$", body(to_latex(table))[1][1]]
    with pytest.raises(ValueError, match="did you mean 'work'"):
        to_latex(table, columns=["wrok"])
    with pytest.raises(ValueError, match="different names"):
        to_latex(table[["p", "p"]])


def test_latex_of_vectors_and_of_tidy_results():
    head, *rows = body(to_latex(compare({"a": lambda n: noise((n, 2))}, exact=[0, 0])))
    assert head[:4] == ["estimator", "component", "mean", "bias"] and len(head) == 9
    assert [row[:2] for row in rows] == [["a", "0"], ["a", "1"]]
    assert body(to_latex(tidy({"x": Estimate(2.0, 0.06, 10**6)})))[1] == ["x", r"$2.00 \pm 0.12$"]


@given(st.floats(-1e200, 1e200), st.floats(1e-6, 10))
def test_latex_keeps_a_number_to_within_its_half_width(mean, relative):
    half_width = max(abs(mean), 1e-200) * relative
    (_, (_, cell)) = body(to_latex(pd.DataFrame({"x": [mean], "x_half_width": [half_width]})))
    numbers, _, power = cell.strip("$").partition(r" \times 10^")
    shown = np.array(numbers.strip("()").split(r" \pm "), float) * 10.0 ** int(power[1:-1] or 0)
    assert shown == pytest.approx([mean, half_width], abs=0.06 * half_width)
