"""The notebooks in `notebooks/extensions`, used as their readers use them."""

import ast
import importlib
import inspect
import re
import shlex
import subprocess
import sys

import jupytext
import nbformat
import papermill
import pytest
from support import ROOT

from fluidlib.companion import catalog

FOLDER = ROOT / "notebooks" / "extensions"
PAPERS = {f"after_{paper.module}": name for name, paper in catalog.PAPERS.items()}
ALLOWED = {"fluidlib", "matplotlib", "numba", "numpy", "scipy", *sys.stdlib_module_names}

# For each cell tagged `check`, in order, a slip in the method that it must catch.
SLIPS = {
    "after_kroese_nicola": [
        ("cycles, p=line.new)", "cycles)"),
        ("lengths.mean()", "np.median(lengths)"),
    ],
    "after_zhang_chan": [
        ("services[:-1] - gaps[1:]", "services[1:] - gaps[1:]"),
        ("(values - values.mean()) * S", "values * S"),
        ("(2e-5 * law.mean)", "2e-5"),
    ],
    "after_fu_hu_shi": [
        ("total / counts[0]", "total / counts[1]"),
        ('partial(slope, "lives", policy', 'partial(slope, "lives", group(30)'),
        ("replaced += count", "replaced += 1"),
    ],
    "after_fu_xie": [
        ("cycles += was_full", "cycles += 1"),
        ("before[:, None] - before", "before - before[:, None]"),
        (" - up.log_density(a + b))", ")"),
    ],
    "after_yu_cassandras": [
        ("dR[2]) * period", "dR[2])"),
        ("return optimize.brentq(", "return low or optimize.brentq("),
        ("(whole - skipped * first) / (1 - skipped)", "whole / 2"),
        ("prices @ derivatives[:, :2]", "-prices @ derivatives[:, :2]"),
        ("d *= slow / fast", "pass"),
    ],
}

# Values from separately written simulations and solvers, with their 95% half-widths.
KNOWN = {
    "after_kroese_nicola": [
        ("probability(line, w, 8)", 2.83e-12, 0.06e-12),
        ("curves['Erlang up times'][1][3]", 1.148e-20, 0.017e-20),
    ],
    "after_zhang_chan": [("found", 0.677, 0.0005)],
    "after_fu_hu_shi": [("slope('clock', group(8), horizon, 100)", -9.731, 0.039)],
    "after_fu_xie": [("L", 0.375, 0)],
    "after_yu_cassandras": [],
}


def code_cells(name):
    return [cell for cell in jupytext.read(FOLDER / f"{name}.py").cells if cell.cell_type == "code"]


def must_fail(cells):
    """In the notebook: run edited cells, expect a failed check, and undo the edits."""
    before = dict(globals())
    try:
        for cell in cells:
            exec(cell, globals())
    except AssertionError:
        return
    finally:
        globals().update(before)
    raise RuntimeError(f"no check caught the slip in {cells[0]}")


def further_cells(name):
    """What a sceptical reader adds at the end: comparisons, and slips for the checks to catch."""
    yield inspect.getsource(must_fail)
    for expression, value, half_width in KNOWN[name]:
        yield f"""ours = {expression}
assert abs(ours.mean - {value}) < 2.3 * np.hypot(ours.half_width, {half_width}), ours"""

    if name == "after_kroese_nicola":
        yield "assert factor.mean - factor.half_width > 100  # as its text says"

    cells = code_cells(name)
    checks = [cell.source for cell in cells if "check" in cell.metadata.get("tags", [])]
    for check, (right, wrong) in zip(checks, SLIPS[name], strict=True):
        (home,) = (cell.source for cell in cells if right in cell.source)
        edited = [home.replace(right, wrong)] + [check] * (home != check)
        yield f"must_fail({edited!r})"


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_papermill_runs_it_and_each_check_catches_a_slip(name, tmp_path):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
    notebook.cells += map(nbformat.v4.new_code_cell, further_cells(name))
    nbformat.write(notebook, tmp_path / "copy.ipynb")
    arguments = ["copy.ipynb", "mine.ipynb"]

    manual = (ROOT / "docs" / "running.md").read_text("utf-8")
    if example := re.search(
        rf"papermill notebooks/extensions/{name}.ipynb mine.ipynb (.*)", manual
    ):
        arguments += shlex.split(example[1])
    if name == "after_kroese_nicola":
        arguments += shlex.split(re.search(r"`(-p levels .*?)`", manual)[1])
    if name == "after_fu_hu_shi":
        arguments += ["-p", "components", "[2, 8]"]

    command = [sys.executable, "-m", "papermill", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert {path.name for path in tmp_path.iterdir()} == {"copy.ipynb", "mine.ipynb"}
    assert "Warning" not in (tmp_path / "mine.ipynb").read_text("utf-8")


@pytest.mark.parametrize("name", PAPERS)
def test_each_pair_is_in_sync_executed_and_linked(name):
    path = FOLDER / f"{name}.ipynb"
    executed, text = nbformat.read(path, 4), jupytext.read(path.with_suffix(".py"))
    assert [c.source for c in executed.cells] == [c.source for c in text.cells], "run `make record`"
    code = [cell for cell in executed.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    assert "image/png" in code[-1].outputs[-1].data and "## Limits" in executed.cells[-1].source
    assert "seed" in papermill.inspect_notebook(str(path))
    assert not re.search(r"Warning|/tmp/|site-packages", path.read_text("utf-8"))

    assert f"](../{PAPERS[name]}.ipynb)" in text.cells[0].source
    assert f"(notebooks/extensions/{name}.ipynb)" in (ROOT / "README.md").read_text("utf-8")
    assert f"(extensions/{name}.ipynb)" in catalog.source(PAPERS[name]).cells[0].source


@pytest.mark.parametrize("name", PAPERS)
def test_it_uses_only_public_names(name):
    tree = ast.parse("\n".join(cell.source for cell in code_cells(name)))
    modules, used = {}, []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert {alias.name.partition(".")[0] for alias in node.names} <= ALLOWED - {"fluidlib"}
        elif isinstance(node, ast.ImportFrom):
            assert node.module.partition(".")[0] in ALLOWED
            if node.module == "fluidlib" or node.names[0].name == "kernels":
                modules |= {alias.name: f"{node.module}.{alias.name}" for alias in node.names}
            elif node.module.startswith("fluidlib."):
                used += [(node.module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            if getattr(node.value, "id", None) in modules:
                used.append((modules[node.value.id], node.attr))

    reference = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    for module, attribute in used:
        assert not re.search("companion|paper|beyond", module)
        if exported := getattr(importlib.import_module(module), "__all__", None):
            assert attribute in exported, (module, attribute)
        else:
            assert f":: {attribute}\n" in reference, (module, attribute)
    assert len(used) > 5


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("kroese_nicola", {"speeds": "[6, 5, 4, 3, 2, 1]"}, "6 machines.*two to five"),
        ("kroese_nicola", {"up_times": ["Erlang(9, 1)"] * 4}, "too large, with 10,000 states"),
        ("kroese_nicola", {"up_times": ["Erlang(3, 1)"] * 4}, "too large.*most_states = 16384"),
        ("kroese_nicola", {"up_times": ["Weibull(2, 1)"] * 4}, "not of phase type"),
        ("kroese_nicola", {"up_times": ["Exponental(1)"] * 4}, "up_times.*Exponential"),
        ("kroese_nicola", {"capacities": 1}, "capacities needs 3 entries"),
        ("fu_hu_shi", {"components": 51}, "too many.*limit is 50"),
        ("fu_hu_shi", {"epochs": 1e6}, "too large"),
        ("fu_hu_shi", {"lifetime": "Weibull(0.5, 1)"}, "hazard that never decreases"),
        ("yu_cassandras", {"horizon": 1e8}, "too large"),
        ("yu_cassandras", {"min_feeds": [8, 4]}, "more than 90% of the server"),
        ("fu_xie", {"lives": 1e6}, "too large"),
        ("fu_xie", {"up_times": ["Exponential(1)"] * 11}, "11 machines.*two to ten"),
        ("zhang_chan", {"customers": 1e7}, "too large"),
        ("zhang_chan", {"service": "Uniform(0, 1)"}, "needs a density on all positive numbers"),
    ],
)
def test_a_model_that_it_cannot_take_is_refused_before_any_check(name, given, message):
    parameters, *cells = code_cells(f"after_{name}")
    namespace = {}
    exec(parameters.source, namespace)
    namespace |= given
    with pytest.raises(ValueError, match=message):
        for cell in cells:
            assert "check" not in cell.metadata.get("tags", [])
            exec(cell.source, namespace)
