"""A finding's evidence runs the thing that it is about, so it fails if that thing is changed."""

from dataclasses import replace

import pytest
from standin import CENTER, FLOW, LINE, PARTS, QUEUE

from fluidlib import gg1, hedging, overflow, replacement, transfer_line
from fluidlib.companion import catalog, parameters, verdicts
from fluidlib.companion.notebook import Run
from fluidlib.estimates import Estimate

pytestmark = pytest.mark.slow


@pytest.fixture
def begin(tmp_path):
    """Start a run of a notebook. Returns it, its `fluidpapers` package and its model."""

    def begin(name):
        given = parameters.defaults(name) | {"out": str(tmp_path), "scale": "quick"}
        return Run(name, given), catalog.module(name), catalog.module(name).check_model(given)

    return begin


def words(run):
    return [verdicts.word_of(row) for row in run.tables["findings"].to_dict("records")]


def test_fu_hu_and_shis_misprints_have_evidence_of_their_own(begin, monkeypatch):
    run, paper, policy = begin(PARTS)
    ladder = paper.experiments.Ladder(policy, [replacement.paper_estimate(policy, epochs=10**4)])
    paper.findings.misprints(run, ladder)
    assert words(run) == ["shown", "shown"]
    as_printed, half_width = run.tables["findings"]["evidence"][1].split(" is ")[1].split()[:3:2]
    assert abs(float(as_printed) - 0.5575) < 2 * float(half_width)

    density = paper.findings._density
    monkeypatch.setattr(paper.findings, "_density", lambda *given: -density(*given))
    paper.findings.misprints(run, ladder)
    assert words(run)[0] == "refuted"
    monkeypatch.setattr(paper.findings, "_density", lambda *given: 0.9 * density(*given))
    paper.findings.misprints(run, ladder)
    assert words(run) == ["shown", "not shown"]


@pytest.mark.parametrize(
    ("printed", "repaired", "word"),
    [(1.2, 1.0, "shown"), (1.0, 1.0, "not shown"), (1.0, 1.2, "refuted")],
)
def test_a_repair_must_be_right_and_must_matter(begin, printed, repaired, word):
    run, paper, _ = begin(PARTS)
    noise = [0.01, -0.01] * 10
    before = Estimate.of([printed + error for error in noise])
    after = Estimate.of([repaired - error for error in noise])
    paper.findings.swap(run, before, after, 1.0)
    assert words(run) == [word]


def test_the_sign_of_the_dual_would_not_matter_to_a_solver_that_ignored_it(begin, monkeypatch):
    run, paper, queue = begin(QUEUE)
    solve = gg1.solve_dual
    monkeypatch.setattr(gg1, "solve_dual", lambda *path, **_: solve(*path))
    paper.findings.dual_sign(run, queue)
    assert words(run) == ["refuted"]


def test_fu_and_xies_labels_are_judged_by_spa0(begin, monkeypatch):
    run, paper, _ = begin(LINE)
    compare = transfer_line.compare_estimators

    def with_the_lists_labels(*line, **options):
        found = compare(*line, **options)
        return replace(found, spa0=found.ipa * 2 - found.spa0)

    monkeypatch.setattr(transfer_line, "compare_estimators", with_the_lists_labels)
    paper.findings.slips_before_3(run)
    assert words(run) == ["shown", "refuted"]


def test_the_level_of_table_2_is_found_by_simulation(begin, monkeypatch):
    run, paper, _ = begin(FLOW)
    estimate = overflow.estimate
    monkeypatch.setattr(
        overflow, "estimate", lambda flow, level, **rest: estimate(flow, level=5 - level, **rest)
    )
    paper.findings.level_of_table_2(run)
    assert words(run) == ["not shown"]


def test_only_our_step_reaches_the_limits_and_the_printed_one_must_be_stuck(begin):
    run, paper, scenarios = begin(CENTER)
    options = {"model": "discrete", "method": "literal", "start": (40, 50), "horizon": 1e4}
    for step, word in [(1 / 50, "shown"), (1000, "refuted")]:
        with paper.experiments.poor_estimates_expected():
            walk = hedging.optimize(scenarios[1], steps=step, iterations=3, **options)
        paper.findings.printed_steps(run, scenarios[1], walk)
        assert words(run)[0] == word
    on_a_limit = run.tables["table_steps"].set_index("factor")["iterates on a limit"]
    assert on_a_limit[5e6] > 0 and not on_a_limit[2e5].any()
