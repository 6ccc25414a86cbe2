"""The main job at quick scale, from the command line to the browser.

Only what needs the real notebooks is here: test_runner.py and test_output.py have the rest.
"""

import ast
import builtins
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import distributed
import live
import nbformat
import pandas as pd
import pytest
from PIL import Image
from standin import CENTER, FLOW, LINE, PARTS, QUEUE, contents
from support import ROOT

from fluidlib.companion import catalog, excerpt, manifest, parameters, store
from fluidlib.companion.catalog import PAPERS
from fluidlib.companion.cli import main

pytestmark = pytest.mark.slow


def arguments(out, *words, **given):
    pairs = [str(word) for name, value in given.items() for word in ("-p", name, value)]
    return ["reproduce", "--scale", "quick", *words, "--out", str(out), *pairs]


def reproduce(out, *words, **given):
    return main(arguments(out, *words, **given))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "déjà vu"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "fluidlib", *arguments(out)]
    done = subprocess.run(command, env=ascii_only, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(paper.authors in done.stdout for paper in PAPERS.values())
    return out


@pytest.fixture
def copy(built, tmp_path):
    return Path(shutil.copytree(built, tmp_path / "copy"))


def test_every_table_figure_and_number_is_there(built):
    card = store.read_csv(built / "data/results/scorecard.csv")
    assert len(card) == sum(len(store.read_csv(path)) for path in ROOT.glob("data/published/*.csv"))
    assert "unexplained" not in set(card["verdict"]) and (card["exact"] != "").all()
    for kind in ("png", "pdf"):
        assert len([*built.glob(f"figures/*/figure_[0-9].{kind}")]) == 19
    assert len([*built.glob("data/results/*/table_[0-9].csv")]) == 5
    recorded = manifest.read(built)
    assert list(recorded["notebooks"]) == list(PAPERS) and recorded["format_version"] == 4
    assert all(
        manifest.checksum(built / path) == digest for path, digest in recorded["checksums"].items()
    )


def test_the_answer_for_a_sample_is_in_its_notebook_and_does_not_head_the_report(built):
    for name in (LINE, PARTS, CENTER):
        assert "Answer for the sample" in (built / store.page_of(name)).read_text("utf-8")
    assert "The best is Weibull(shape=2.869, scale=1186)." in (built / store.REPORT).read_text(
        "utf-8"
    )
    assert "Answer" not in (built / store.REPORT).read_text("utf-8")


def test_every_table_reads_as_numbers_and_has_its_latex(built):
    for path in built.glob("data/results/*/table_*.csv"):
        assert path.with_suffix(".tex").read_text("utf-8").isascii(), path
        for name, column in pd.read_csv(path).select_dtypes(exclude="number").items():
            numbers = column.dropna().astype(str).str.fullmatch(r"[-+\d.,e() ±%∞]+")
            assert not numbers.any(), f"{path.name} of {path.parent.name}: {name}"


def folds(notebook):
    """The code under each table, figure and finding of an executed notebook."""
    outputs = (piece for cell in notebook.cells for piece in cell.get("outputs", ()))
    shown = [piece.get("data", {}).get("text/html", "") for piece in outputs]
    codes = [live.program_of(text) for text in shown if "<pre>" in text]
    assert len(codes) == sum(text.startswith("<a id=") for text in shown)
    return codes


@pytest.mark.parametrize("name", PAPERS)
def test_every_result_has_all_its_code_under_it(built, name):
    at_hand = {*dir(builtins), *parameters.defaults(name)}
    at_hand |= excerpt.names(catalog.code_cells(name)[1].code).stored
    for code in folds(nbformat.read(built / store.executed_of(name), 4)):
        defined = [n.name for n in ast.parse(code).body if isinstance(n, ast.FunctionDef)]
        assert excerpt.names(code).needed <= at_hand and len(set(defined)) == len(defined), code


def test_originals_stand_beside_ours(copy, tmp_path, capsys):
    theirs = tmp_path / "originals" / FLOW
    theirs.mkdir(parents=True)
    Image.new("RGB", (40, 30), "teal").save(theirs / "figure_3.png")
    (theirs / "figure_2.png").write_text("no picture")
    assert reproduce(copy, QUEUE, "--originals", str(theirs.parent)) == 0
    said, page = capsys.readouterr().out, (copy / store.REPORT).read_text("utf-8")
    assert f"{FLOW}/figure_2.png cannot be read" in said and "figure_1.png is missing" in said
    assert page.count("The paper's own Figure") == 1 and "it shows ." not in page


def test_outputs_hold_no_path_warning_or_progress_bar(built):
    places = [os.fsencode(place) for place in (ROOT, built.parent, sys.prefix)]
    for path, content in contents(built).items():
        assert not any(place in content for place in places), path
    for path in built.glob("notebooks/*.ipynb"):
        for cell in json.loads(path.read_bytes())["cells"]:
            for output in cell.get("outputs", []):
                assert output.get("data") or output.get("name") == "stdout", output


def test_a_rerun_on_a_cluster_changes_no_byte(built, copy):
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=1, dashboard_address=None, **local) as cluster:
        assert reproduce(copy, QUEUE, "--scheduler", cluster.scheduler_address) == 0
        assert cluster.scheduler.n_tasks > 100
    before, after = contents(built), contents(copy)
    changed = {path for path in before | after if before.get(path) != after.get(path)}
    assert changed == {manifest.FILE}
    assert list(manifest.read(copy)["notebooks"]) == list(PAPERS)


def test_only_restores_one_result_and_touches_no_other(built, copy, capsys):
    (copy / store.RESULTS / FLOW / "table_3.csv").unlink()
    assert reproduce(copy, FLOW, "--only", "table_3") == 0
    said = capsys.readouterr().out
    assert "IS, k=4" in said and "Compared with the paper: " in said and "scale = 'quick'" in said
    assert "1.739e-7 ± 0.48%" in said and contents(copy) == contents(built)

    assert reproduce(copy, FLOW, "--only", "table_1", "--seed", "7") == 0
    assert (copy / "only" / store.RESULTS / FLOW / "table_1.csv").is_file()
    shutil.rmtree(copy / "only")
    assert contents(copy) == contents(built)


def test_only_gives_the_committed_numbers_and_adds_up(tmp_path, capsys):
    for results in (["--only", "figure_2", "--only", "table_constants"], ["--only", "table_3"]):
        assert main(["reproduce", FLOW, *results, "--out", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    assert said.count("The numbers agree with the committed") == 2 and "A diagram has no" in said
    made = {file.stem for file in tmp_path.rglob("*") if file.match("[ft]*_*.???")}
    listed = store.read_csv(tmp_path / store.RESULTS / FLOW / "contents.csv")["file"]
    assert made == set(listed) == {"figure_2", "table_constants", "table_3"}
    assert (store.read_csv(tmp_path / store.SCORECARD)["item"] == "Table 3").sum() == 7
    assert not (tmp_path / "earlier").exists()


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ([FLOW, "--only", "Table 3"], "table_1, table_2, table_3"),
        (["--only", "table_3"], "needs one notebook"),
        ([PARTS, "--only", "table_your_policy"], "-p data FILE"),
    ],
)
def test_only_says_what_it_needs(tmp_path, capsys, words, advice):
    assert reproduce(tmp_path, *words) == 2
    assert advice in capsys.readouterr().err and not contents(tmp_path)


def test_another_scale_moves_digits_and_loses_precision_but_contradicts_nothing(built, capsys):
    assert main(["check", str(built)]) == 1
    assert "scale = 'quick', not 'paper'" in capsys.readouterr().out
    assert main(["check", "--verdicts", str(built)]) == 0
    said = capsys.readouterr().out
    assert said.startswith("loss of precision") and "not computed" not in said


def test_a_model_that_the_notebook_refuses_changes_nothing(built, copy, capsys):
    assert reproduce(copy, QUEUE, service="Exponential(2)") == 2
    _, error = capsys.readouterr().err.splitlines()
    assert "unstable" in error and contents(copy) == contents(built)


@pytest.mark.parametrize("notebook", [LINE, QUEUE, PARTS, CENTER])
def test_a_wrong_column_is_reported_before_the_notebook_starts(tmp_path, capsys, notebook):
    (tmp_path / "log.csv").write_text("colour,shape\nred,round\nblue,square\n")
    assert reproduce(tmp_path, notebook, data=tmp_path / "log.csv") == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert "column" in error


def test_plain_papermill(built, tmp_path):
    shutil.copytree(built, tmp_path / "build")

    def papermill(*given):
        notebook = ROOT / "notebooks" / f"{QUEUE}.ipynb"
        words = [sys.executable, "-m", "papermill", notebook, "out.ipynb", *given]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)

    assert "did you mean 'seed'" in papermill("-p", "sead", "3").stderr
    done = papermill("-p", "seed", "3", "-p", "scale", "quick", "-y", "customers: 2e4")
    assert done.returncode == 0, done.stderr
    given = manifest.read(tmp_path / "build")["notebooks"][QUEUE]["parameters"]
    assert (given["seed"], given["customers"]) == (3, 20_000)
    assert contents(built).items() < contents(tmp_path / "build" / "earlier" / "1").items()
    assert "The earlier results are kept in" in (tmp_path / "out.ipynb").read_text("utf-8")


@pytest.mark.parametrize(
    ("notebook", "sample", "table", "given"),
    [
        (LINE, "stoppages", "your_line", {"up1": "Weibull(2, 1.5)", "capacities": "[1.5]"}),
        (QUEUE, "customers", "your_queue", {"interarrival": "Uniform(0, 2)"}),
        (FLOW, None, "3", {"speeds": "[2, 3, 1.2]", "levels": "[2, 3]", "cycles": "1e4"}),
        (PARTS, "lifetimes", "your_policy", {"lifetime": "Weibull(3, 1200)", "threshold": 600}),
        (CENTER, "events", "your_workcenter", {"penalty": 7, "iterations": 30}),
    ],
)
def test_another_model_and_ones_own_data(tmp_path, capsys, notebook, sample, table, given):
    if sample:
        log = (ROOT / "data" / "samples" / f"synthetic_{sample}.csv").read_text()
        (tmp_path / "mon été.csv").write_text(log.replace("Oven", "=<script>$x^{"))
        given = given | {"data": tmp_path / "mon été.csv"}
    assert reproduce(tmp_path, notebook, **given) == 0
    said = capsys.readouterr().out
    assert "nothing is compared" in said and ("Answer: " in said) == bool(sample)
    assert len(store.read_csv(tmp_path / store.RESULTS / notebook / "headline.csv"))
    assert store.read_csv(tmp_path / "data/results/scorecard.csv").empty
    assert len(store.read_csv(tmp_path / store.RESULTS / notebook / f"table_{table}.csv"))
    assert not any("<script" in page.read_text("utf-8") for page in tmp_path.rglob("*.html"))


@pytest.mark.parametrize("width", [1200, 390])
def test_the_report_in_a_browser(built, new_page, width):
    requests, links, ids = [], set(), {}
    page = new_page(viewport={"width": width, "height": 800}, offline=True)
    page.on("request", lambda request: requests.append(request.url))
    for path in [*built.glob("html/*.html"), built / "index.html"]:
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width, path
        links |= set(page.evaluate("[...document.links].map(link => link.href)"))
        ids[path] = page.evaluate("[...document.querySelectorAll('[id]')].map(e => e.id)")
        assert page.locator(".block-formula img").count() or path.stem not in PAPERS
        page.evaluate("document.querySelectorAll('pre, code').forEach(e => e.remove())")
        assert not re.search(r"\$|\\[a-z]+", page.inner_text("body")), path
    assert all(url.startswith(("file:", "data:")) for url in requests) and len(links) > 100
    for link in map(urlsplit, links):
        target = Path(url2pathname(link.path))
        if link.scheme != "https":
            assert link.scheme == "file" and target.is_file(), link
            assert not link.fragment or unquote(link.fragment) in ids[target], link


def test_every_page_prints_whole_on_a4_and_follows_a_dark_scheme(built, new_page):
    page = new_page(viewport={"width": 700, "height": 1000}, offline=True)  # 186 mm
    for path in [*built.glob("html/*.html"), built / "index.html"]:
        page.goto(path.as_uri())
        page.emulate_media(media="screen", color_scheme="dark")
        background = page.evaluate("getComputedStyle(document.body).backgroundColor")
        assert max(map(int, re.findall(r"\d+", background)[:3])) < 60, path
        page.emulate_media(media="print")
        for table in page.locator("table.results").all():
            box = table.bounding_box()
            assert box and box["height"] > 0 and box["x"] + box["width"] <= 700, path
