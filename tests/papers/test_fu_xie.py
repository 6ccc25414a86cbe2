"""The notebook on Fu and Xie: figures that show what the paper describes, and a reader's log."""

import pytest

from fluidlib import transfer_line
from fluidlib.companion import parameters
from fluidlib.companion.notebook import Run
from fluidlib.laws import Exponential
from fluidpapers import fu_xie
from fluidpapers.fu_xie import experiments as drawn
from fluidpapers.fu_xie.experiments import IDLE, REPAIR, T_K, T_NEXT


def names(path):
    return [event.name for event in path[1:-1]]


def first(path, name):
    return next(event for event in path if event.name == name)


def assert_same_after(one, start_1, two, start_2):
    """From those two times on, the paths differ only by a shift."""
    tails = [
        [event for event in path if event.time > start + 1e-3]
        for path, start in ((one, start_1), (two, start_2))
    ]
    assert len(tails[0]) > 2
    for a, b in zip(*tails, strict=True):
        assert (a.name, a.machines) == (b.name, b.machines)
        assert (a.time - start_1, a.level) == pytest.approx((b.time - start_2, b.level), abs=1e-4)


def test_figure_2_has_every_event_and_one_cycle():
    assert " ".join(names(drawn.typical(9))) == "F2 R2 F2 BF R2 F2 R2 F1 F2 R2 BE R1"


def test_figure_3_marks_only_points_at_which_a_clock_starts_anew():
    full, empty = drawn.regeneration_points(drawn.typical(10.6))
    assert {(event.name, event.level) for event in full} == {("F2", 1), ("R2", 1)}
    assert {(event.name, event.level) for event in empty} == {("F1", 0), ("R1", 0)}


@pytest.mark.parametrize(
    ("dnp", "pp", "machine_1"),
    [
        (drawn.degenerate(), drawn.still_down(), REPAIR),
        (drawn.degenerate(), drawn.repaired(), IDLE),
        (*drawn.with_pieces(), IDLE),
    ],
)
def test_pp_and_dnp_agree_until_machine_2_is_repaired(dnp, pp, machine_1):
    assert names(dnp)[:4] == ["F2", "BF", "R2", "F1"]
    assert (first(dnp, "BF").time, first(pp, "F1").time) == pytest.approx((T_K, T_K))
    assert first(dnp, "F1").time == pytest.approx(T_NEXT, abs=1e-4)
    for path in (dnp, pp):
        assert first(path, "R2")[1:4] == pytest.approx((T_NEXT, 1, 0.6))
    assert first(pp, "R2").machines[0] == machine_1


def test_figures_4_to_6_share_what_follows():
    assert_same_after(drawn.degenerate(), T_NEXT, drawn.still_down(), T_NEXT)
    assert_same_after(drawn.degenerate(), T_NEXT, drawn.repaired(), T_NEXT + 1.5 + 0.7)
    dnp, pp = drawn.with_pieces()
    assert_same_after(dnp, drawn.regeneration(dnp).time, pp, drawn.regeneration(pp).time)


def test_figure_7_changes_a_blocking_into_a_failure():
    assert names(drawn.critical(1.0)) == ["F2", "BF", "R2", "F1", "R1"]
    assert names(drawn.critical(1.35)) == ["F2", "F1", "R1", "BF", "R2"]


def test_the_paired_side_paths_meet_in_one_state_with_a_lead():
    dnp, pp = (path[-2] for path in drawn.paired())
    assert dnp.name == pp.name == "R2"
    assert (dnp.made, dnp.level) == pytest.approx((pp.made, pp.level), abs=1e-4)
    assert dnp.time - pp.time == pytest.approx(0.6, abs=1e-4)  # for which DNP was starved


def test_the_critical_path_never_lies_on_a_blocked_or_starved_machine(tmp_path):
    name = "fu_xie_transfer_line"
    run = Run(name, parameters.defaults(name) | {"out": str(tmp_path)})
    machines = [transfer_line.Machine(Exponential(up), Exponential(2)) for up in (9, 5, 7)]
    fu_xie.figures.figure_critical_path(run, transfer_line.Line(machines, [1, 2]))
    bars = dict(iter(run.tables["figure_critical_path"].groupby("bar")))
    idle = {name for name in bars if name.endswith(("blocked", "starved"))}
    assert idle == {"M1 blocked", "M2 blocked", "M2 starved", "M3 starved"}
    for name in idle:
        pairs = bars[name].merge(bars["critical path"], on="machine")
        overlap = pairs.filter(like="end").min(axis=1) - pairs.filter(like="start").max(axis=1)
        assert (overlap < 1e-9).all(), name


@pytest.fixture
def given(tmp_path):
    """The notebook's parameters, with a log of three machines that stop four times each."""
    rows = [f"{name},{10 * k},{10 * k + 1 + k / 2}" for name in "ABC" for k in range(4)]
    (tmp_path / "log.csv").write_text("\n".join(["machine,start,end", *rows]))
    return parameters.defaults("fu_xie_transfer_line") | {"data": str(tmp_path / "log.csv")}


def test_a_log_is_put_in_the_order_of_flow(given):
    assert list(fu_xie.read_data(given | {"data_machines": "C, A"})) == ["C", "A"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, "order in data_machines"),
        ({"data_machines": "A"}, "two or more"),
        ({"data_machines": "A,B,A"}, "named once"),
        ({"data_machines": "A,D"}, "'D'"),
        ({"data_machines": "A,B,C", "data_buffers": [1, 2, 3]}, "data_buffers"),
        ({"data_machines": "A,B", "data_extra": -1}, "data_extra"),
    ],
)
def test_a_bad_description_of_the_line_is_refused(given, changes, named):
    with pytest.raises(ValueError, match=named):
        fu_xie.read_data(given | changes)


def test_table_1_takes_any_horizons(tmp_path):
    name = "fu_xie_transfer_line"
    run = Run(name, parameters.defaults(name) | {"out": str(tmp_path)})
    line = fu_xie.check_model(run.parameters)[0][1]
    found = {t: (t, transfer_line.compare_estimators(line, horizon=t)) for t in (500, 5000)}
    fu_xie.tables.table_1(run, {line: found})
    fu_xie.figures.figure_gradient(run, {line: found})
    assert {500, 5000} <= set(run.tables["table_1"]["t"])
