"""The repository as a whole: what is committed, the docs and the layers."""

import ast
import doctest
import re
import shlex
import subprocess
import sys

import jupytext
import nbformat
import papermill
import pytest
from support import ROOT

from fluidlib.companion import catalog, cli, manifest, parameters, report, reproduce, store
from fluidlib.companion.scorecard import tally

PAGES = [ROOT / page for page in ("README.md", "CONTRIBUTING.md", "figures/README.md")]
PAGES += sorted(ROOT.glob("docs/**/*.md"))
PACKAGES = {"transfer_line", "gg1", "overflow", "replacement", "hedging"}
ABOVE = {"companion", "fluidpapers", "matplotlib", "papermill", "jupytext"}


@pytest.mark.parametrize("name", catalog.PAPERS)
def test_each_pair_is_in_sync_and_executed(name):
    path = ROOT / "notebooks" / f"{name}.ipynb"
    executed, text = nbformat.read(path, 4), jupytext.read(path.with_suffix(".py"))
    assert [cell.source for cell in executed.cells] == [cell.source for cell in text.cells], (
        "run `make record`"
    )
    assert all(cell.execution_count for cell in executed.cells if cell.cell_type == "code")
    assert "Not computed" not in str(executed.cells)
    assert parameters.usual(name) == parameters.defaults(name)
    assert list(papermill.inspect_notebook(str(path))) == list(parameters.defaults(name))


@pytest.mark.parametrize("name", catalog.PAPERS)
def test_committed_results_are_those_of_this_code(name):
    entry = manifest.read(ROOT)["notebooks"][name]
    assert entry["code"] == manifest.code_digest(name), "run `make record`"
    assert entry["parameters"] | {"out": "build"} == parameters.defaults(name)
    assert entry["as_printed"]
    summary = report.Summary(ROOT, name, entry)
    assert not summary.failures
    assert {*summary.findings["confirmed"], *summary.remarks["confirmed"]} == {"True"}
    assert summary.card["resolution"].all() and summary.claims["relation"].all()  # none by hand


def exercises(cells):
    """The text of the three cells before each solution in code."""
    for place, cell in enumerate(cells):
        if "solution" in cell.metadata.get("tags", []):
            yield [before.source for before in cells[place - 3 : place]]


@pytest.mark.parametrize("name", catalog.PAPERS)
def test_each_notebook_follows_the_plan(name):
    cells = catalog.code_cells(name)
    (estimator,) = (cell.code for cell in cells if "estimator" in cell.tags)
    assert 15 <= len(estimator.splitlines()) <= 40 and "fluidlib" not in estimator
    folded = [cell.code.splitlines()[0] for cell in cells if "solution" in cell.tags]
    assert folded == ["# The solution in code"] * 2  # JupyterLab shows the first line
    for before, answer, prose in exercises(catalog.source(name).cells):
        assert "**Exercise" in before and answer == "# Your answer"
        assert re.fullmatch(
            r"<details><summary>Solution</summary>\n\n.{150,}</details>", prose, re.S
        )
    assert "](../fluidlib/" in catalog.source(name).cells[0].source  # the paper's own method
    assert sum("run.explore(" in cell.code for cell in cells) == 1
    text = "\n".join(cell.source for cell in catalog.source(name).cells)
    assert text.count("**How the exact solver works.**") == 1
    assert set(catalog.committed_titles(name)) <= set(catalog.result_names(name))  # for --only
    sections = {catalog.anchor(title) for title in re.findall(r"^## (.*)", text, re.MULTILINE)}
    assert set(re.findall(r"\]\(#(.+?)\)", text)) == sections and "Coverage" in sections
    for link in re.findall(r"\]\(([^#)][^)]*)\)", text):
        file, _, heading = link.partition("#")
        assert (ROOT / "notebooks" / file).is_file(), link
        if heading and file.endswith(".ipynb"):
            linked = (ROOT / "notebooks" / file).with_suffix(".py").read_text("utf-8")
            assert heading in map(catalog.anchor, re.findall(r"^# #+ (.*)", linked, re.M)), link


def test_committed_results_are_untouched_and_as_the_readme_says():
    for path, digest in manifest.read(ROOT)["checksums"].items():
        assert manifest.checksum(ROOT / path) == digest, path
    counts, readme = tally(store.read_csv(ROOT / store.SCORECARD)), PAGES[0].read_text("utf-8")
    assert f"Of the {sum(counts.values())} printed numbers" in readme
    for verdict, words in {"reproduced": "are reproduced", "consistent": "are consistent"}.items():
        assert f"{counts[verdict]} {words}" in readme
    for name in catalog.PAPERS:
        (row,) = (line for line in readme.splitlines() if f"(notebooks/{name}.ipynb)" in line)
        assert report.Summary(ROOT, name, {}).faults in row.lower()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_lead_somewhere(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text = page.read_text("utf-8")
    examples = doctest.DocTestParser().get_doctest(
        text.replace("\n```", "\n\n```"), {}, page.name, None, 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples).failed == 0
    spelled_out = re.sub(r'make ARGS="(.*?)"', r"fluidlib reproduce \1", text)
    for command in re.findall(r"^(?:\.venv/bin/)?fluidlib (reproduce.*)", spelled_out, re.M):
        options = cli._parser().parse_args(shlex.split(command, comments=True))
        for name in reproduce.plan(options.notebooks, dict(options.given)):
            assert set(options.only or ()) <= set(catalog.result_names(name))
    for target in re.findall(r"(?:^|`)make ([a-z]+)", text, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text("utf-8")
    for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_imports_run_downwards():
    for path in (ROOT / "fluidlib").rglob("*.py"):
        home = path.relative_to(ROOT / "fluidlib").parts[0]
        used = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                    for alias in node.names
                )
                used |= {name.removeprefix("fluidlib.").split(".")[0] for name in names}
        if home not in ("companion", "__main__.py", "compat.py"):
            assert not used & (PACKAGES - {home} | ABOVE), path


def test_each_paper_has_the_main_loops_of_the_code_map_and_loads_without_beyond():
    """Each package is an empty shell here, since its own `__init__` would import everything."""
    page = (ROOT / "docs" / "code-map.md").read_text("utf-8")
    rows = dict(re.findall(r"\| \[`(\w+)/paper.*?\) \| (.*?) \|", page))
    loops = [
        f"fluidlib.{package}.paper.{loop}"
        for package in sorted(PACKAGES)
        for loop in re.findall(r"`(.*?)`", rows[package])
    ]
    program = f"""
import pkgutil, sys, types
import fluidlib
for package in {PACKAGES}:
    shell = sys.modules[f"fluidlib.{{package}}"] = types.ModuleType(f"fluidlib.{{package}}")
    shell.__path__ = [f"{{fluidlib.__path__[0]}}/{{package}}"]
    for module in pkgutil.iter_modules([shell.__path__[0] + "/paper"]):
        pkgutil.resolve_name(f"fluidlib.{{package}}.paper.{{module.name}}")
assert all(callable(pkgutil.resolve_name(loop)) for loop in {loops})
assert not [name for name in sys.modules if ".beyond" in name or ".simulate" in name]
"""
    assert len(loops) == 6 and subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("title", ["Compare your own estimator", "Measure something else"])
def test_a_recipe_is_short_and_imports_only_public_names(title):
    page = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    section = page.split(f"## {title}\n")[1].split("\n## ")[0]
    lines = re.findall(r"^(?:>>>|\.\.\.) (.*)", section, re.MULTILINE)
    assert 5 < len(lines) < 25
    assert not re.search(r"\b(paper|beyond|_\w+)\b", "\n".join(lines))


def test_every_module_is_an_attribute_of_the_package():
    program = """
import fluidlib
assert {"errors", "estimates", *fluidlib.__all__} <= set(dir(fluidlib))
assert fluidlib.errors.IntervalWarning and fluidlib.estimates.Estimate
assert not hasattr(fluidlib, "guess")
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_library_loads_neither_matplotlib_nor_papermill():
    program = """
import sys
from fluidlib import *
assert not {"matplotlib", "papermill"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
