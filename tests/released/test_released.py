"""What was written against a release keeps working. add_release.py says what is kept of each.

A test's name holds its release and its package, page or notebook, for `pytest -k`.
"""

import functools
import io
import json
import pickle
import re
import shutil
import tarfile
import warnings
from pathlib import PurePosixPath

import jupytext
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from released import signatures, specimens
from released.transcripts import agrees, printed, words
from support import ROOT

from fluidlib.companion import cli, manifest
from fluidlib.companion.check import check

HERE = ROOT / "tests" / "released"
RELEASES = sorted(path.parent.name for path in HERE.glob("*/programs.tar.xz"))
SAMPLES = ROOT / "data" / "samples"
# Small samples, and a file for the section on one's own data
GIVEN = {
    "fu_xie_transfer_line": {"replications": 4, "data": SAMPLES / "synthetic_stoppages.csv"},
    "zhang_chan_lp_ipa": {"customers": 10_000, "data": SAMPLES / "synthetic_customers.csv"},
    "kroese_nicola_overflow": {"cycles": 2000},
    "fu_hu_shi_replacement": {"epochs": 1000, "data": SAMPLES / "synthetic_lifetimes.csv"},
    "yu_cassandras_hedging": {
        "horizon": 20_000,
        "iterations": 10,
        "data": SAMPLES / "synthetic_events.csv",
    },
}


@functools.cache
def files(release):
    with tarfile.open(HERE / release / "programs.tar.xz") as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


def each(pattern):
    """Run a test on every file of every release that fits the `pattern`."""
    paths = [(release, PurePosixPath(path)) for release in RELEASES for path in files(release)]
    cases = [(release, path.stem) for release, path in paths if path.match(pattern)]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("part", sorted({line.split(":")[0] for line in signatures.promised()}))
def test_signatures(part):
    lines = [line for line in signatures.promised() if line.startswith(f"{part}:")]
    assert {line: why for line in lines if (why := signatures.breaks(line))} == {}


@each("columns/*.json")
def test_tables_keep_their_names_and_columns(release, name):
    for file, promised in json.loads(files(release)[f"columns/{name}.json"]).items():
        if file.startswith("figure_"):  # these held drawing coordinates, and are no tables
            continue
        columns = pd.read_csv(ROOT / "data" / "results" / name / file, nrows=0).columns
        assert [column for column in columns if column in promised] == promised, file


@each("pickles/*.pickle")
def test_pickles(release, name):
    notes = json.loads(files(release)[f"pickles/{name}.json"])
    it = pickle.loads(files(release)[f"pickles/{name}.pickle"])
    namespace = specimens.setting() | {"it": pickle.loads(pickle.dumps(it))}
    for source, value in notes["holds"].items():
        np.testing.assert_allclose(eval(source, namespace), value, rtol=1e-9, err_msg=source)
    for source, old in notes["uses"]:
        new = printed(source, namespace)
        assert agrees(old, new), f"{source}\nwas\n{old}and is\n{new}"


@pytest.mark.slow
@each("examples/*.json")
def test_examples(release, name):
    namespace = {}
    for source, old in json.loads(files(release)[f"examples/{name}.json"]):
        new = printed(source, namespace)
        if "critical_path(" in source:  # one random path, of which only the columns must stay
            assert words(new).startswith(words(old.splitlines()[0]))
        else:
            assert agrees(old, new, drawn="tidy(" in source), f"{source}was\n{old}and is\n{new}"


@pytest.fixture
def blank_pictures(monkeypatch):
    """Figures are built, but a blank one is saved in their place: the pixels take most time."""
    blank, save = Figure(figsize=(0.1, 0.1)), Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *to, **how: save(blank, *to, **how))


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
@each("notebooks/*.py")
def test_notebooks(release, name, tmp_path, monkeypatch):
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    notebook = jupytext.reads(files(release)[f"notebooks/{name}.py"].decode(), "py:percent")
    first, *others = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    namespace = {}
    exec(first, namespace)
    namespace |= GIVEN[name] | {"scale": "quick", "out": tmp_path}
    with warnings.catch_warnings(action="ignore"):
        for code in others:
            exec(code, namespace)

    results = tmp_path / "data" / "results" / name
    assert manifest.read(tmp_path)["notebooks"][name]["as_printed"]
    made = pd.read_csv(io.BytesIO(files(release)[f"notebooks/{name}.csv"]))["file"]
    written = [*results.glob("table_*.csv"), *tmp_path.glob(f"figures/{name}/*.png")]
    assert set(made) <= {path.stem for path in written}
    claims = pd.read_csv(results / "claims.csv")
    assert list(claims["claim"][~claims["holds"]]) == []

    old = pd.read_csv(io.BytesIO(files(release)["scorecard.csv"])).query("notebook == @name")
    both = old.merge(pd.read_csv(results / "scorecard.csv"), on=["item", "quantity"])
    assert len(both) == len(old) and both["ours_y"].notna().all()
    was, now = (both[f"exact_{side}"].astype(float) for side in "xy")
    np.testing.assert_allclose(now, was, rtol=1e-3, atol=1e-9)


@pytest.fixture(params=RELEASES)
def folder(request, tmp_path):
    shutil.unpack_archive(HERE / request.param / "output.tar.xz", tmp_path / "old", filter="data")
    return tmp_path / "old"


def test_output_can_be_checked(folder, tmp_path, capsys):
    reference = shutil.copytree(folder, tmp_path / "reference")
    assert check(folder, reference)
    table = folder / "data" / "results" / "kroese_nicola_overflow" / "table_1.csv"
    table.write_text(table.read_text("utf-8").replace("3", "7"), "utf-8")
    assert not check(folder, reference) and "table_1.csv" in capsys.readouterr().out
    assert cli.main(["check", str(folder)]) == 1


@pytest.mark.slow
def test_output_stays_whole_beside_new_results(folder):
    ((name, entry),) = manifest.read(folder)["notebooks"].items()
    own = [path for path in folder.rglob("*.*") if name in path.relative_to(folder).as_posix()]

    def content(path):  # a page gains links to the other notebooks
        return re.sub(rb'<span class="neighbours">.*?</span>', b"", path.read_bytes())

    before = {path: content(path) for path in own}
    quickest = ["zhang_chan_lp_ipa", "--scale", "quick", "-p", "customers", "10000"]
    assert cli.main(["reproduce", *quickest, "--out", str(folder)]) == 0

    assert [path for path in own if content(path) != before[path]] == []
    assert manifest.read(folder)["notebooks"][name] == entry
    assert (pd.read_csv(folder / "data/results/scorecard.csv")["notebook"] == name).sum() == 35
    report = (folder / "index.html").read_text("utf-8")
    pictures = [path.relative_to(folder).as_posix() for path in own if path.suffix == ".png"]
    data = [path.relative_to(folder).as_posix() for path in own if path.match("[ft]*_*.csv")]
    assert [link for link in [f"html/{name}.html", *pictures, *data] if link not in report] == []
    assert "It is shown as its CSV file has it" in report
    assert cli.main(["check", "--verdicts", str(folder)]) == 0


@pytest.mark.parametrize(
    "line",
    [
        "guess:Queue",
        "gg1:guess",
        "gg1:Queue.colour",
        "gg1:Queue(service, interarrival)",
        "gg1:Queue(interarrival, service=)",
        "gg1:Queue(interarrival, service, *, colour=)",
        "command:check --colour",
        "command:guess --help",
        "parameter:zhang_chan_lp_ipa colour",
    ],
)
def test_a_broken_promise_would_show(line):
    assert signatures.breaks(line)


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("wait  2.12 ± 0.03", "wait    2.09 ± 0.04\nlevels  3", True),
        ("wait  2.12 ± 0.03", "wait  0.099 ± 0.002", False),
        ("wait  2.12 ± 0.03", "wait  2.12", False),
        ("wait  2.12\nties  0", "wait  2.12", False),
        ("(1.727 ± 0.044)e-83", "(1.710 ± 0.044)e-83", True),
        ("(1.727 ± 0.044)e-83", "(1.727 ± 0.044)e-84", False),
        ("[0.5024, -1.2559]", "[0.5024, 1.2559]", False),
        ("5.356", "5.36", False),
        ("True", "False", False),
    ],
)
def test_a_changed_number_would_show(old, new, same):
    assert agrees(old, new) == same
