"""What a reader does to a notebook, played on an IPython shell in this process."""

import re
import sys
import warnings

import pandas as pd
import pytest
from IPython.core.interactiveshell import InteractiveShell
from matplotlib.figure import Figure
from traitlets.config import Config

from fluidlib.companion import catalog, display, guard, manifest, store

NAME = "kroese_nicola_overflow"
PARAMETERS, SETUP, MODEL, FIGURE, *_, FINISH = (cell.code for cell in catalog.code_cells(NAME))


class Reader:
    def __init__(self, shell, out):
        self.shell, self.out = shell, out

    def __call__(self, *cells):
        """Run cells, and return the message of the first that fails."""
        for cell in cells:
            result = self.shell.run_cell(cell.replace('"build"', repr(str(self.out))), True)
            if not result.success:
                return str(result.error_before_exec or result.error_in_exec)
        return ""

    @property
    def run(self):
        return self.shell.user_ns["run"]


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setattr(guard, "is_live", lambda: True)
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    yield Reader(shell, tmp_path / "out")
    InteractiveShell.clear_instance()


def test_an_edit_saved_into_the_script_is_not_the_papers_model(reader, tmp_path, monkeypatch):
    edited = (catalog.HOME / "notebooks" / f"{NAME}.py").read_text("utf-8")
    (tmp_path / "notebooks").mkdir()
    script = tmp_path / "notebooks" / f"{NAME}.py"
    script.write_text(edited.replace("capacity = 1.0", "capacity = 2.0"), "utf-8")
    monkeypatch.setattr(catalog, "HOME", tmp_path)
    try:
        assert not reader(PARAMETERS.replace("capacity = 1.0", "capacity = 2.0"), SETUP, MODEL)
    finally:
        catalog.source.cache_clear()
    assert not reader.run.as_printed and reader.run.card.table().empty


def test_an_edit_of_the_cell_that_builds_the_model_is_noticed_and_can_be_undone(reader):
    assert not reader(PARAMETERS, SETUP, MODEL) and reader.run.as_printed
    assert not reader(MODEL.replace("capacity)", "2.0)")) and not reader.run.as_printed
    assert not reader(MODEL) and reader.run.as_printed


@pytest.mark.parametrize(
    "edit", [PARAMETERS.replace("capacity = 1.0", "capacity = 2.0"), "capacity = 2"]
)
def test_after_a_change_each_cell_says_what_to_rerun(reader, edit):
    assert not reader(PARAMETERS, SETUP, MODEL, FIGURE, edit)
    assert "capacity changed. Run the setup cell" in reader(FIGURE)
    assert "`flow` was made for the earlier model" in reader(SETUP, FIGURE)
    assert not reader("mine = flow.capacity", MODEL, FIGURE)
    assert reader.shell.user_ns["flow"].capacity == 2 and not reader.run.as_printed


def test_starting_again_unchanged_loses_nothing(reader):
    assert not reader(
        PARAMETERS, SETUP, MODEL, FIGURE, PARAMETERS, SETUP, "run.finish(partial=True)"
    )
    assert (reader.out / "figures" / NAME / "figure_1.png").is_file()


def test_a_run_with_cells_left_out_writes_nothing(reader):
    assert "nothing was written" in reader(PARAMETERS, SETUP, FINISH)
    assert "'The idea'" in reader(MODEL, FIGURE, FINISH)
    assert not (reader.out / manifest.FILE).exists()


def test_an_edited_cell_keeps_its_section(reader):
    assert not reader(PARAMETERS, SETUP, MODEL, "# look\n" + FIGURE, "run.finish(partial=True)")
    contents = store.read_csv(reader.out / store.RESULTS / NAME / "contents.csv")
    assert list(contents["section"]) == ["The problem"]


def test_a_readers_own_cell_may_be_headed_parameters(reader):
    assert not reader(PARAMETERS, "# Parameters\nmine = 3", SETUP)


def test_a_bound_holds_on_its_side_only(reader):
    claims = ["'a', 0.8, 1, relation='≤'", "'b', 1.2, 1, relation='≤'", "'c', 1.2, 1, relation='≥'"]
    cells = [f"run.claim({claim})" for claim in claims]
    assert not reader(PARAMETERS, SETUP, MODEL, FIGURE, *cells, "run.finish(partial=True)")
    written = store.read_csv(reader.out / store.RESULTS / NAME / "claims.csv")
    assert list(written["holds"]) == ["True", "False", "True"]
    assert list(written["relation"]) == ["at most", "at most", "at least"]


def test_results_are_handed_back_and_the_code_under_one_can_be_pasted(reader, monkeypatch):
    folds = []
    monkeypatch.setattr(display, "code", folds.append)
    assert not reader(PARAMETERS, SETUP, MODEL, FIGURE, "paper.tables.table_1(run, flow)")
    first, table = reader.run.figures["figure_1"], reader.run.tables["table_1"]
    assert isinstance(first, Figure) and table["a"].dtype == float

    assert not reader(folds[0].replace("height=1.8", "height=3"), folds[-1])
    assert reader.run.figures["figure_1"].get_figheight() == 3 != first.get_figheight()
    assert reader.run.tables["table_1"].equals(table)


def test_the_recipes_run(reader, tmp_path, monkeypatch):
    page = (catalog.HOME / "docs" / "recipes.md").read_text("utf-8")
    cells = [cell.code for cell in catalog.code_cells(NAME)]
    needed = [cell for cell in cells if re.search(r"^exact =|figure_3\(|table_3\(", cell, re.M)]
    monkeypatch.chdir(tmp_path)
    assert not reader(PARAMETERS.replace('"paper"', '"quick"'), SETUP, MODEL, *needed)
    assert not reader(*re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    assert pd.read_csv("my_table.csv")["IS half_width"].gt(0).all()
    assert (tmp_path / "my_figure.pdf").read_bytes().startswith(b"%PDF")
