"""All five notebooks in a live kernel: in parts, and with seeded random edits."""

import random
import re
import shutil

import live
import pytest
from standin import CENTER, FLOW, LINE, PARTS, QUEUE, contents

from fluidlib.companion import catalog, store

pytestmark = pytest.mark.slow

SMALL = {
    LINE: "replications = 4",
    QUEUE: "customers = 10_000",
    FLOW: "cycles = 2000",
    PARTS: "epochs = 1000",
    CENTER: "horizon, iterations = 20_000, 10",
}
NEED_A_FILE = {"table_your_policy", "table_your_culprits"}
OWN_CELLS = [
    "%matplotlib inline",
    "run.finish?",
    "%time mine = sum(range(9))",
    "%%capture\nprint(run.tables)",
    "!echo hello",
    "# Parameters\nmine = 3",
    "def start_again(): return run",
    "for name, kept in run.tables.items(): kept.head()",
    "",
]
TABLES = """dict.fromkeys(run.figures, "a diagram") | {
    name: table.to_csv() for name, table in run.tables.items() if "_" in name
}"""


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    with live.reader_of(tmp_path_factory.mktemp("project")) as reader:
        yield reader


@pytest.fixture(scope="module", params=catalog.PAPERS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def cells(name):
    first, *others = catalog.code_cells(name)
    return [first._replace(code=f"{first.code}\nscale = 'quick'\n{SMALL[name]}"), *others]


@pytest.fixture(scope="module")
def whole(reader, name, cells):
    """Every table and figure of a Run All, which is also written to build/."""
    shutil.rmtree(reader.project / "build", ignore_errors=True)
    reader.restart()
    assert "Not computed" not in reader(*(cell.code for cell in cells))
    tagged = set(catalog.result_names(name)) - NEED_A_FILE
    assert tagged <= set(reader.value(TABLES))
    return reader.value(TABLES)


def test_each_section_runs_after_the_opening_cells_and_those_it_names(reader, name, cells, whole):
    assert [bool({"parameters", "opening"} & set(cell.tags)) for cell in cells[:4]] == [1, 1, 1, 0]
    text = "\n".join(cell.source for cell in catalog.source(name).cells)
    before = contents(reader.project / "build")
    for section in dict.fromkeys(cell.section for cell in cells[3:-1]):
        first_line = text.split(f"## {section}\n\n")[1].split("\n\n")[0]
        needed = re.findall(r"\[(.+?)\]", first_line) if first_line.startswith("*") else []
        chosen = [cell for cell in cells[3:] if cell.section in [*needed, section]]
        reader.restart()
        said = reader(*(cell.code for cell in [*cells[:3], *chosen, cells[-1]]))
        assert reader.value(TABLES).items() <= whole.items(), section
        assert "Not computed" in said or "nothing was written" in said, section
        assert contents(reader.project / "build") == before, section


def test_each_result_comes_from_its_tagged_cells_alone(reader, name, cells, whole):
    programs = {}
    for result in whole:
        chosen = tuple(cell.code for cell in cells if result in cell.tags)
        programs.setdefault(chosen, []).append(result)
    for chosen, results in programs.items():
        reader.restart()
        reader(*(cell.code for cell in cells[:3]), *chosen)
        made = reader.value(TABLES)
        assert [made.get(result) for result in results] == [whole[result] for result in results]


def test_saved_comments_and_added_cells_change_no_result(reader, name, cells, whole):
    draw, edited = random.Random(name), []
    for cell in cells:
        lines = cell.code.splitlines()
        lines.insert(draw.randrange(len(lines) + 1), "# the reader's remark" * draw.randint(0, 4))
        edited.append("\n".join(lines))
    added = [(draw.randrange(len(cells)), own) for own in OWN_CELLS if "run" not in own]
    added += [(draw.randrange(1, len(cells)), own) for own in OWN_CELLS if "run" in own]
    before = contents(reader.project / "build" / store.RESULTS)
    reader.restart()
    said = reader(*reader.save(name, edited, added))
    assert "Not computed" not in said and "Note." not in said
    assert contents(reader.project / "build" / store.RESULTS) == before


def test_deleted_and_shuffled_cells_give_the_same_numbers_or_a_hint(reader, name, cells, whole):
    draw = random.Random(name)
    reader.restart()
    reader(*(cell.code for cell in cells[:3]))
    for cell in draw.sample(cells[3:], k=len(cells) * 2 // 3):
        error = reader.attempt(cell.code).error
        assert not error or ("NameError" in error and "run the three opening cells" in error), error
    made = reader.value(TABLES)
    assert made and made.items() <= whole.items()
