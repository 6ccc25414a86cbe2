import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from fluidlib import transfer_line
from fluidlib.companion import store
from fluidlib.companion.comparison import Gap, pooled
from fluidlib.companion.scorecard import FALSE_ALARM, Card, Value, agree
from fluidlib.estimates import Estimate
from fluidlib.laws import Exponential

MACHINE = transfer_line.Machine(Exponential(1), Exponential(1))
LINE = transfer_line.Line([MACHINE, MACHINE], [1])
ROW = ("Table 1", "SPA2, c=1, t=100000")


def scored(ours, exact=0.04, row=ROW, **options):
    card = Card("fu_xie_transfer_line")
    card.add(*row, ours, exact, **options)
    return card.table().set_index(["item", "quantity"]).loc[row]


def verdict(*arguments, **options):
    return scored(*arguments, **options)["verdict"]


def test_a_biased_estimator_turns_its_row_red():
    ours = transfer_line.estimate(LINE, horizon=1e5).gradient[0]
    assert verdict(ours) == "reproduced"
    assert verdict(0.97 * ours) == verdict(0.97 * ours, exact=None) == "unexplained"
    assert verdict(0.97 * ours, cause="a known difference") == "unexplained"


def test_a_noisy_printed_number_is_only_consistent():
    row = scored(Estimate(0.0625, 1e-5, 20), 0.0625, ("Table 1", "SD, c=0.5, t=1000"))
    assert row["verdict"] == "consistent" and row["resolution"] > 0.3


@given(st.floats(0.0398, 0.0402), st.floats(1e-5, 1e-3))
def test_resolution_is_the_largest_error_that_passes(mean, error):
    resolution = scored(Estimate(mean, error, 20), None)["resolution"]

    def passes(share):
        shifted = (Estimate(mean * (1 + sign * share), error, 20) for sign in (-1, 1))
        return any(verdict(ours, None) != "unexplained" for ours in shifted)

    assert passes(0.99 * resolution) and not passes(1.01 * resolution)


def test_a_flat_optimum_is_judged_by_its_range():
    assert verdict(0.035, within=(0.03, 0.05)) == "consistent"
    assert verdict(0.04, within=(0.039, 0.041)) == "reproduced"
    assert verdict(0.029, within=(0.03, 0.05)) == "unexplained"
    assert verdict(0.035, within=(0.03, 0.036)) == "unexplained"


def test_a_verdict_by_a_readers_own_criterion_claims_no_resolution():
    row = scored(0.04, matches_paper=True)
    assert row["verdict"] == "consistent" and np.isnan(row["resolution"])


def column(factor=1.0, widening=1.0):
    """A card whose SD column is the paper's own, times a factor and with other half-widths."""
    card = Card("fu_xie_transfer_line")
    for c in ("0.5", "1", "2"):
        for t in (1000, 10_000, 100_000):
            quantity = f"SD, c={c}, t={t}"
            printed = card.printed("Table 1", quantity)
            error = widening * card.printed_half_width("Table 1", quantity).mean / 2.093
            card.add(
                "Table 1", quantity, Estimate(factor * printed.mean, error, 20), estimator="SD"
            )
    return card


def test_weak_rows_make_a_strong_test():
    fair = column()
    assert set(fair.pooled()["verdict"]) == {"reproduced"}
    alone, together = fair.table()["resolution"].min(), min(test.bias for test in fair.power())
    assert together < 0.7 * alone
    biased = column(factor=1 + (alone + together) / 2)
    assert "unexplained" not in set(biased.table().query("note != 'not computed'")["verdict"])
    assert set(biased.pooled()["verdict"]) == {"unexplained"}


@pytest.mark.parametrize(
    ("widening", "expected"), [(1.0, "consistent"), (2.0, "unexplained"), (0.5, "unexplained")]
)
def test_half_widths_are_scored_by_column(widening, expected):
    card = column(widening=widening)
    assert card.half_widths("Table 1", "SD").mean == pytest.approx(widening, rel=1e-3)
    assert card.pooled()["verdict"].iloc[-1] == expected


@pytest.mark.parametrize("shared", [0.0, 0.9])
def test_a_pooled_interval_covers_whether_or_not_rows_share_paths(shared):
    random, trials, covered = np.random.default_rng(1), 1000, 0
    for _ in range(trials):
        common, own = random.normal(size=(4, 1, 20)), random.normal(size=(4, 3, 20))
        values = (shared**0.5 * common + (1 - shared) ** 0.5 * own) * [[1], [1.5], [2]]
        gaps = [
            Gap(Value.of(Estimate.of(row)), path, row)
            for path, rows in enumerate(values)
            for row in rows
        ]
        together = pooled(gaps)
        covered += abs(together.mean) <= together.half_width
    assert -4.4 < (covered - 0.95 * trials) / (0.95 * 0.05 * trials) ** 0.5 < 4.4


def test_a_cause_excuses_only_the_gap_to_the_paper():
    ours = Estimate(0.05, 1e-4, 20)
    assert verdict(ours, exact=0.05, cause="a misprint") == "differs"
    assert verdict(ours, exact=0.05) == "unexplained"


def test_a_number_that_was_never_computed_is_unexplained():
    assert set(Card("kroese_nicola_overflow").table()["verdict"]) == {"unexplained"}


def test_rounding_allows_half_a_unit_of_the_last_digit():
    printed = Card("fu_xie_transfer_line").printed("Table 1", "L, c=2")
    assert agree(0.42856, printed) and not agree(0.42854, printed)
    assert not agree(np.inf, printed) and not agree(np.nan, printed)


def test_the_rule_has_its_stated_false_alarm_rate(monkeypatch):
    monkeypatch.setattr("fluidlib.companion.comparison.FALSE_ALARM", 0.02)
    random = np.random.default_rng(0)
    ours, theirs = (Estimate.of(random.normal(0, spread, (20, 20_000))) for spread in (1, 3))
    alarms = sum(not agree(ours[k], theirs[k]) for k in range(20_000))
    assert abs(alarms - 400) < 4.4 * 20
    assert agree(Value(1.0, slack=0.1), 1.05)


def test_the_whole_card_stays_within_one_per_cent():
    rows = len(store.read_csv(ROOT / "data/results/scorecard.csv"))
    files = [*ROOT.glob("data/results/*/claims.csv"), *ROOT.glob("data/results/*/pooled.csv")]
    assert (2 * rows + sum(len(store.read_csv(path)) for path in files)) * FALSE_ALARM <= 0.01
