"""What a reader does to a notebook, played on a live kernel."""

import re
import shutil

import live
import pandas as pd
import pytest
from standin import CENTER, FLOW, LINE, PARTS, QUEUE, contents
from support import ROOT

from fluidlib.companion import catalog, manifest, store

pytestmark = pytest.mark.slow


def cell(piece, *edit, name=FLOW):
    """The first cell that holds this `piece` of code, perhaps with one text put for another."""
    code = next(cell.code for cell in catalog.code_cells(name) if piece in cell.code)
    assert not edit or edit[0] in code
    return code.replace(*edit) if edit else code


def opening(name=FLOW, change=""):
    parameters, setup, model = (cell.code for cell in catalog.code_cells(name)[:3])
    return f"{parameters}\nscale = 'quick'\n{change}", setup, model


PARAMETERS, SETUP, MODEL = OPENING = opening()
FIGURE, TABLE_3, FINISH = cell("figure_1("), cell("table_3("), cell("run.finish()")
EVERY_CELL = [PARAMETERS, *(cell.code for cell in catalog.code_cells(FLOW)[1:])]


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    with live.reader_of(tmp_path_factory.mktemp("project")) as reader:
        yield reader


@pytest.fixture
def reader(kernel):
    kernel.restart()
    shutil.rmtree(kernel.project / "build", ignore_errors=True)
    shutil.copy(ROOT / "notebooks" / f"{FLOW}.py", kernel.project / "notebooks")
    return kernel


def scored(reader, item=None):
    rows = reader.value("run.tables['scorecard'][['item', 'quantity', 'verdict']].values.tolist()")
    assert "unexplained" not in [verdict for *_, verdict in rows]
    return [quantity for home, quantity, _ in rows if item in (None, home)]


def written(reader, table, name=FLOW):
    return store.read_csv(reader.project / "build" / store.RESULTS / name / f"{table}.csv")


# The model, and stale variables


def test_numbers_never_stand_under_the_name_of_another_model(reader):
    reader(*OPENING, PARAMETERS + "capacity = 3.0", SETUP)
    said = reader(cell("table_3(", "cycles or run.size(10**6, 20_000)", "2000"))
    assert "the paper's model, with capacity = 1.0. The notebook now has another model." in said

    said = reader(MODEL, TABLE_3)
    assert "Computed with capacity = 3.0, which is not the paper's model." in said
    assert "printed" not in said and "now has another" not in said and not scored(reader)

    said = reader(*OPENING, "tables.table_3(run, standard, tilted)", cell("half_widths("))
    assert "capacity = 3.0" in said and "No finding about the paper" in said and not scored(reader)
    assert reader.value("run.tables['table_3']['exact'].tolist()") == reader.value(
        "[overflow.exact(overflow.FlowLine([5, 2], [1, 1], speeds, 3), level=k).probability"
        " for k in levels]"
    )


def test_an_edit_of_the_cell_that_builds_the_model_is_noticed_and_can_be_undone(reader):
    for cells, as_printed in [
        (OPENING, True),
        ([MODEL.replace("capacity)", "2.0)")], False),
        ([MODEL], True),
    ]:
        reader(*cells)
        assert reader.value("run.as_printed") == as_printed


def test_a_parameter_counts_without_the_setup_cell_or_is_said_not_to(reader):
    _, _, model = cells = opening(QUEUE)
    assert "service changed" in reader(*cells, "service = 'Erlang(2, 0.5)'", model)
    assert reader.value("queue.service.stages") == 2
    said = reader("seed = 5", cell("figure_duals(", name=QUEUE))
    assert "You have changed seed since the setup cell ran" in said


def test_starting_again_unchanged_loses_nothing(reader):
    reader(*OPENING, FIGURE, PARAMETERS, SETUP, "run.finish(partial=True)")
    assert (reader.project / "build" / "figures" / FLOW / "figure_1.png").is_file()


@pytest.mark.parametrize(
    "edit",
    [
        "capacity = 2.0",
        "capacity = 4 / 2\n%matplotlib inline\nmine = lambda x: x\nlen?",
        "capacity, mine = 2, 0\nlevels = range(1, 3)\nflag = False",
    ],
)
def test_an_edit_saved_into_the_parameters_is_not_the_papers_model(reader, edit):
    reader.save(FLOW, [PARAMETERS + edit])
    assert "not the paper's model" in reader(PARAMETERS + edit, SETUP, MODEL, FIGURE, FINISH)
    assert manifest.read(reader.project / "build")["notebooks"][FLOW]["parameters"]["capacity"] == 2


def test_a_notebook_that_was_renamed_runs(reader):
    (reader.project / "notebooks" / f"{FLOW}.py").unlink()
    reader(*OPENING, FIGURE, FINISH)
    assert list(written(reader, "contents")["file"]) == ["figure_1"]


# Tables follow their results


@pytest.mark.parametrize(("levels", "printed"), [([1.5, 2.5], 0), ([1.0, 2.0], 4), ([4, 0.7], 1)])
def test_table_3_has_the_levels_that_it_is_given(reader, levels, printed):
    edited = cell("table_3(", "in levels", f"in {levels}")
    said = reader(*OPENING, TABLE_3, edited, cell("half_widths("), FINISH)
    assert reader.value("run.tables['table_3']['k'].tolist()") == levels
    assert len(scored(reader)) == printed
    assert f"{7 - printed} of the numbers that the paper prints in Table 3" in said


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("beta=beta", "beta=40", "beta = 40, which is not the paper's setting"),
        ("beta=beta, ", "", "method = 'conjugate'"),
    ],
)
def test_table_3_compares_only_the_papers_settings(reader, old, new, reason):
    assert reason in reader(*OPENING, cell("table_3(", old, new))
    assert scored(reader) == ["SS, k=1", "SS, k=2", "SS, k=3"]


def test_table_3_reads_the_results_and_not_their_keys(reader):
    reader(*OPENING, TABLE_3, "import pickle", "stored = pickle.loads(pickle.dumps(tilted))")
    reader("tables.table_3(run, {}, {1.0: stored[2.0]})")
    assert scored(reader) == ["IS, k=2"]
    by_hand = "{1.0: overflow.Performance(tilted[1.0].probability)}"
    assert "do not say which model" in reader(f"tables.table_3(run, {{}}, {by_hand})")
    assert not scored(reader)


def test_table_2_at_another_level_is_not_compared(reader):
    table = cell("table_2(")
    said = reader(*OPENING, table, table.replace("levels[:3][-1]", "2.0"), cell("figure_beta("))
    assert "level = 2.0, which is not the paper's setting" in said and not scored(reader)
    assert reader.value("len(run.tables['pooled'])") == 0


def test_table_1_of_another_line_is_not_compared(reader):
    other = "overflow.FlowLine(failure_rates, repair_rates, speeds, 2)"
    said = reader(*OPENING, cell("table_1("), f"tables.table_1(run, {other})", FINISH)
    assert "capacity = 2.0, which is not the paper's model" in said and "unexplained" not in said
    assert not scored(reader)


def test_other_levels_run_to_the_end_with_or_without_an_exact_value(reader):
    levels = PARAMETERS + "levels = [0.5, 1.0, 1.5, 2.0]"
    assert "p(1.5) = 0.002371" in reader(levels, *EVERY_CELL[1:])
    assert len(scored(reader, "Table 3")) == 4

    refusing = """
from unittest import mock
from fluidlib.errors import NoExactSolution
def refuse(solve):
    def solve_or_refuse(model, *, level, **options):
        if level in (0.5, 2.0):
            raise NoExactSolution("not here")
        return solve(model, level=level, **options)
    return solve_or_refuse
patch = mock.patch.multiple(
    overflow, exact=refuse(overflow.exact), exact_variation=refuse(overflow.exact_variation)
)
patch.start()
"""
    without_the_queue = [code.replace("tables.plain_queue", "print") for code in EVERY_CELL[2:]]
    shown = reader.attempt(refusing, *without_the_queue)
    reader("patch.stop()")
    assert not shown.error and "left out where the solver gives none" in shown.text


def test_fu_and_xies_tables_follow_their_results(reader):
    define, second = (cell(piece, name=LINE) for piece in ("def experiment(", "table_2("))
    reader(*opening(LINE, "replications = 4\ncapacities = [1.0, 1.5]"), define)
    reader(cell("table_1(", name=LINE), cell("figure_gradient(", name=LINE), second)
    assert len(scored(reader, "Table 1")) == 26 and len(scored(reader, "Table 2")) == 24

    said = reader("tables.table_2(run, example_2, results_1[example_1[0]])")
    assert "which is not the paper's model" in said and not scored(reader, "Table 2")
    reader("tables.table_2(run, example_2, experiment('', example_2, 2, horizons=[500, 1000]))")
    assert {quantity.split("=")[-1] for quantity in scored(reader, "Table 2")} == {"1000"}
    assert "step = 0.5" in reader(define.replace("seed=own", "seed=own, step=0.5"), second)
    assert not scored(reader, "Table 2")


def test_yu_and_cassandras_results_follow_their_walks(reader):
    tuning = [cell.code for cell in catalog.code_cells(CENTER) if "table_points" in cell.tags]
    table = tuning[-1].splitlines()[-1]
    reader(*opening(CENTER, "horizon, iterations = 20_000, 10"), *tuning)
    reader("walks[2, 'mine'] = walks.pop((2, 'SFM'))", cell("figure_6(", name=CENTER), table)
    assert "mine" in reader.value("run.tables['table_points']['how'].tolist()")
    assert "SFM z0" not in reader.value(
        "run.tables['scorecard'].query('item == \"Scenario 2\"')['quantity'].tolist()"
    )
    said = reader("penalty_2 = 5", opening(CENTER)[2], tuning[2], table)
    assert "penalty = 5.0, which is not the paper's model" in said and "it loses" not in said


def test_no_finding_is_drawn_from_another_example(reader):
    first, setup, model = opening(PARTS, "epochs = 1000")
    edited = model.replace("threshold=0.4", "threshold=0.5")
    ladder, finding = (cell(piece, name=PARTS) for piece in ("def one_by_one", "findings.boundary"))
    said = reader(first, setup, edited, ladder, finding)
    assert "No finding about the paper is drawn here. Computed with threshold = 0.5" in said


# The end


def test_finish_says_what_was_not_computed(reader):
    assert "nothing was written" in reader(*OPENING, FINISH)
    assert not (reader.project / "build" / manifest.FILE).exists()
    missing = reader(TABLE_3, FINISH).partition("Not computed.")[2]
    assert "Table 2;" in missing and "Figure 3;" in missing and "Table 3" not in missing
    assert len(written(reader, "scorecard")) == 7


def test_the_recipes_run_as_saved_cells(reader):
    page = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    edited = [code.replace("cycles or run.size(10**6, 20_000)", "2000") for code in EVERY_CELL]
    recipes = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    said = reader(*reader.save(FLOW, edited, [(-1, recipe) for recipe in recipes]))
    assert "Scorecard" in said and "Not computed" not in said
    assert reader.value("len(run.tables['figure_mine'])") == 4
    assert "" not in set(written(reader, "contents")["section"])
    assert pd.read_csv(reader.project / "my_table.csv")["IS half_width"].gt(0).all()
    assert (reader.project / "my_figure.pdf").read_bytes().startswith(b"%PDF")

    before = contents(reader.project / "build")
    reader.restart()
    assert "earlier results are kept" in reader(*OPENING, TABLE_3, FINISH)  # of more cycles
    assert before.items() <= contents(reader.project / "build/earlier/1").items()


def test_a_bound_holds_on_its_side_only(reader):
    claims = ["'a', 0.8, 1, relation='≤'", "'b', 1.2, 1, relation='≤'", "'c', 1.2, 1, relation='≥'"]
    reader(*OPENING, FIGURE, *(f"run.claim({claim})" for claim in claims), FINISH)
    assert list(written(reader, "claims")["holds"]) == ["True", "False", "True"]
    assert list(written(reader, "claims")["relation"]) == ["at most", "at most", "at least"]


def test_the_code_under_a_result_can_be_pasted(reader):
    shown = reader.attempt(*OPENING, FIGURE, cell("table_1("))
    pages = [m["content"].get("data", {}).get("text/html", "") for m in shown.messages]
    folds = [live.program_of(page) for page in pages if "<pre>" in page]
    table = reader.value("run.tables['table_1'].to_csv()")
    reader(folds[0].replace("height=1.8", "height=3"), folds[-1])
    assert reader.value("float(run.figures['figure_1'].get_figheight())") == 3
    assert reader.value("run.tables['table_1'].to_csv()") == table


# Mistakes and comforts


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("data = 'my_lgo.csv'", "my_lgo.csv"),
        (
            "data = 'data/samples/synthetic_stoppages.csv'\ndata_options = {'start': 'strat'}",
            "strat",
        ),
        ("up1 = 'Erlnag(2, 1)'", "did you mean 'Erlang'"),
        ("scale = 'fast'", "choose from paper, quick"),
    ],
)
def test_a_bad_parameter_gets_its_message_alone_from_the_setup_cell(reader, change, named):
    (line,) = reader.attempt(*opening(LINE, change)[:2]).error.splitlines()
    assert line.startswith("ValueError: ") and named in line


def test_an_error_shows_as_much_as_the_reader_needs(reader):
    reader(PARAMETERS, SETUP)
    assert "run the three opening cells" in reader.attempt(FIGURE).error
    message, advice = reader.attempt(MODEL, "overflow.estimate(flow, levle=1)").error.splitlines()
    assert "'levle'" in message and "%tb" in advice
    assert "Traceback" in str(reader.attempt("%tb").messages)
    own_mistake = "run.explore(lambda x=0: float('no number'), '', x=[1])"
    assert "float('no number')" in re.sub(r"\s", " ", reader.attempt(own_mistake).error).replace(
        '"', "'"
    )


@pytest.mark.parametrize("file", ["my_log.csv", "notebooks/my_log.csv"])
def test_a_file_is_found_beside_the_notebook_and_from_the_root(reader, file):
    sample = ROOT / "data" / "samples" / "synthetic_customers.csv"
    shutil.copy(sample, reader.project / "notebooks" / "my_log.csv")
    said = reader(*opening(QUEUE), f"data = {file!r}", cell("the_log(", name=QUEUE))
    assert "your log" in said and re.search(r"The mean wait is 58.2 \(.*\) s\.", said)
    assert reader.value(f"len(traces.read_customers({file!r})[0])") == 2000


def test_a_readers_figure_has_the_data_that_it_is_given(reader):
    reader(*OPENING, "from fluidlib.companion import style", "mine, axes = style.canvas()")
    reader("axes.bar([1, 2], [3, 4])", "run.figure('mine', mine, 'Mine.', {'k': [1, 2]})")
    assert reader.value("run.tables['figure_mine'].to_dict('list')") == {"k": [1, 2]}
    reader("run.figure('mine', mine, 'A diagram.')")
    assert not reader.value("'figure_mine' in run.tables")


def test_a_cell_that_ends_with_a_figure_shows_it(reader):
    reader(*OPENING, FIGURE)
    shown = reader.attempt("run.figures['figure_1']").messages
    assert any("image/png" in message["content"].get("data", {}) for message in shown)


def test_a_cell_that_is_compiling_says_so_and_then_takes_it_back(reader):
    reader(*OPENING, "import numba, threading", "f = numba.njit(lambda x: x + 1)")
    shown = reader.attempt("t = threading.Thread(target=f, args=[1]); t.start(); t.join()")
    note, update = (message for message in shown.messages if "data" in message["content"])
    assert "Compiling" in note["content"]["data"]["text/plain"]
    assert update["msg_type"] == "update_display_data" and not update["content"]["data"]
    assert not reader("f(2);")
