"""The command line, the runner and sweeps, on a stand-in for the notebooks."""

import asyncio
import enum
import json
import os
import signal
import subprocess
import sys
import time

import jupytext
import nbformat
import pandas as pd
import psutil
import pytest
import standin
from standin import FLOW, LINE, QUEUE, contents
from support import ROOT

from fluidlib import replication
from fluidlib.companion import manifest, output, pages, reproduce, runner, store, sweep
from fluidlib.companion.cli import main

slow = pytest.mark.slow


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command in this process, into `tmp_path`."""
    standin.install(monkeypatch.setattr)
    return lambda *words: main([*map(str, words), "--out", str(tmp_path)])


@pytest.fixture
def no_kernels(monkeypatch):
    monkeypatch.setattr(runner, "running", lambda *_: pytest.fail("a notebook was started"))


@pytest.fixture
def launch(tmp_path):
    """Starts the command in a process of its own."""
    children = []

    def start(*words):
        words = [sys.executable, standin.__file__, *map(str, words), "--out", tmp_path]
        children.append(subprocess.Popen(words, stderr=subprocess.PIPE, text=True))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def hanging_kernel(child, out):
    while not (found := list(out.glob(".fluidlib-*/*/pid"))):
        assert child.poll() is None, child.stderr.read()
        time.sleep(0.05)
    return psutil.Process(int(found[0].read_text()))


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("reproduce fu_xie_transfer_lin", f"did you mean '{LINE}'"),
        ("reproduce -p cylces 10", "did you mean 'cycles'"),
        ("reproduce -p cycles -1e3", "cycles must be at least 1"),
        ("reproduce -p capacity nan", "capacity"),
        ("reproduce --scale fast", "scale"),
        ("reproduce --seed 1.5", "seed"),
        (f"reproduce {QUEUE} -p data absent.csv", "absent.csv"),
        ("reproduce --out LICENSE/x", "cannot be written"),
        (f"reproduce {QUEUE} --originals absent", "no folder 'absent'"),
        (f"sweep {QUEUE} --over interarrival Exponential(1e300)", "choose another unit"),
        ("check docs", "no results"),
        ("repro", "invalid choice"),
        (f"sweep {FLOW}", "--over"),
        (f"sweep {FLOW} --over capacity", "needs values"),
        (f"sweep {FLOW} --over capacty 1 2", "did you mean 'capacity'"),
        (f"sweep {FLOW} --over capacity 1 two", "two"),
        (f"sweep {FLOW} --over capacity 1 -1e0", "capacity = -1e0"),
        (f"sweep {FLOW} --over capacity 2 2.0", "twice"),
        (f"sweep {FLOW} --over beta 80 5", "beta = 5: beta must exceed"),
        (f"sweep {FLOW} --over seed 1 2 --seed 3", "seed cannot be swept"),
        (f"sweep {FLOW} --over out a b", "out cannot be swept"),
        (f"sweep {FLOW} --over seed 1 2 --over beta 80 90", "one parameter"),
    ],
)
def test_bad_arguments_get_one_line_before_any_run(words, named, capsys, monkeypatch, no_kernels):
    monkeypatch.chdir(ROOT)
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line


@slow
def test_a_run_leaves_no_event_loop_open(command, monkeypatch):
    loops = []

    def new_event_loop(original=asyncio.new_event_loop):
        loops.append(original())
        return loops[-1]

    monkeypatch.setattr(asyncio, "new_event_loop", new_event_loop)
    assert command("reproduce", FLOW) == 0
    assert loops and all(loop.is_closed() for loop in loops)


def test_data_is_read_before_the_notebook_starts(command, tmp_path, capsys, no_kernels):
    (tmp_path / "log.csv").write_text("minutes\n1\n")
    assert command("reproduce", FLOW, "-p", "data", tmp_path / "log.csv") == 2
    assert "no column 'hours'" in capsys.readouterr().err


def test_a_sweep_leaves_a_users_own_tables_alone(command, tmp_path, capsys, no_kernels):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "mine.csv").touch()
    assert command("sweep", FLOW, "--over", "size", 1, 2) == 2
    assert "not written by a sweep" in capsys.readouterr().err


def test_a_sweep_plots_the_first_result_that_its_parameter_moves():
    rows = [(c, name, n * c, n * c if n else 5) for c in (1, 2) for n, name in enumerate("abc")]
    table = pd.DataFrame(rows, columns=["c", "quantity", "ours", "exact"]).astype(str)
    assert list(sweep.main_result(table, "c")["quantity"]) == ["b", "b"]
    assert list(sweep.main_result(table.assign(exact=""), "c")["quantity"]) == ["b", "b"]
    assert list(sweep.main_result(table.assign(exact="", ours="1"), "c")["quantity"]) == ["a", "a"]


def test_a_kernel_need_not_wait_for_the_slow_imports():
    program = (
        "import sys, fluidlib.companion.cli, fluidlib.companion.reproduce; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"pandas", "scipy", "numba", "matplotlib", "nbconvert"} & set(loaded)


def test_more_cores_run_more_notebooks(monkeypatch):
    monkeypatch.setattr(runner, "_MEMORY", 1)
    for cores, expected in [(1, 2), (2, 3), (8, 9)]:
        monkeypatch.setattr(replication, "cores", lambda cores=cores: cores)
        assert runner.at_a_time() == expected
    monkeypatch.setattr(runner, "_MEMORY", 2**60)
    assert runner.at_a_time() == 1


@slow
def test_a_run_in_place_with_ones_own_data(command, tmp_path, capsys):
    standin.save(tmp_path)
    (tmp_path / "notebooks").mkdir()
    script = tmp_path / "notebooks" / f"{FLOW}.py"
    script.write_text(standin.script(FLOW))
    os.utime(script, (10**9, 10**9))
    (tmp_path / "log.csv").write_text("hours\n1\n")
    assert command("reproduce", FLOW, "-p", "data", tmp_path / "log.csv") == 0

    said = capsys.readouterr().out
    assert "Answer: Buy" in said and "Warning: The log is short." in said and "\x1b" not in said
    assert f"kept in {tmp_path / 'earlier' / '1'}" in said
    assert manifest.read(tmp_path)["notebooks"][FLOW]["code"] == manifest.code_digest(FLOW)

    *_, hidden, solution = nbformat.read(script.with_suffix(".ipynb"), 4).cells
    assert hidden.metadata.jupyter == {"source_hidden": True}
    assert solution.metadata.jupyter == {"source_hidden": True, "outputs_hidden": True}
    assert [piece.text for piece in solution.outputs] == ["one\ntwo\n"]
    jupyter = jupytext.TextFileContentsManager(root_dir=str(script.parent))
    jupyter.notary = nbformat.sign.NotebookNotary(db_file=":memory:", secret=b"test")
    for suffix in (".ipynb", ".py"):
        assert jupyter.get(FLOW + suffix, type="notebook")["content"].cells


@slow
def test_a_users_own_pages_and_notebook_are_kept_and_named(command, tmp_path, capsys):
    mine = ["index.html", "docs/errata.md", f"notebooks/{FLOW}.ipynb"]
    for file in mine:
        store.write_text(tmp_path / file, "mine")
    assert command("reproduce", FLOW) == 0
    said = capsys.readouterr().out
    assert all(f in said and (tmp_path / "earlier/1" / f).read_text() == "mine" for f in mine)
    assert command("reproduce", FLOW) == 0 and "Note" not in capsys.readouterr().out


def test_tuples_in_options_reach_the_kernel_as_lists():
    given = {"data_options": '{"where": {"category": ("fault", "jam")}}'}
    planned = reproduce.plan([LINE], given)[LINE]
    assert planned["data_options"] == {"where": {"category": ["fault", "jam"]}}


@slow
def test_a_copy_of_the_project_runs_its_own_code_and_writes_a_report_despite_warnings(tmp_path):
    parts = ["fluidlib", "notebooks", "data/published", "docs", "manifest.json", "tests/standin.py"]
    store.copy(ROOT, tmp_path, store.files(ROOT, parts))
    edited = tmp_path / "fluidlib" / "companion" / "tables.py"
    edited.write_text(edited.read_text("utf-8").replace('" half_width"', '" spread"'), "utf-8")
    program = "import sys; sys.path[1:1] = ['tests']; import standin; standin.install(); "
    program += f"from fluidlib.companion import cli; sys.exit(cli.main(['reproduce', {FLOW!r}]))"
    strict = os.environ | {"PYTHONWARNINGS": "error"}
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=strict).returncode == 0
    assert "ours spread" in pd.read_csv(tmp_path / "build" / store.RESULTS / FLOW / "headline.csv")
    assert manifest.read(tmp_path / "build")["notebooks"][FLOW]["code"] != manifest.code_digest(
        FLOW
    )
    assert (tmp_path / "build" / store.REPORT).is_file()


@slow
def test_a_killed_kernel_is_not_called_bad_input(command, tmp_path, capsys):
    standin.save(tmp_path)
    before = contents(tmp_path)
    assert command("reproduce", FLOW, "-p", "size", standin.IS_KILLED) == 3
    assert "killed" in capsys.readouterr().err and contents(tmp_path) == before


@slow
def test_results_are_kept_if_a_page_cannot_be_made(command, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pages, "notebook_page", lambda *_: 1 / 0)
    assert command("reproduce", FLOW) == 3
    assert "results are kept" in capsys.readouterr().err
    assert store.notebooks_in(tmp_path) == [FLOW] and (tmp_path / output.executed_of(FLOW)).exists()


@slow
def test_a_closed_terminal_stops_the_notebooks_and_cleans_up(launch, tmp_path):
    standin.save(tmp_path)
    before = contents(tmp_path)
    child = launch("reproduce", FLOW, "-p", "size", standin.HANGS)
    kernel = hanging_kernel(child, tmp_path)
    child.send_signal(signal.SIGHUP)
    child.send_signal(signal.SIGTERM)
    assert child.wait(120) == 130 and not kernel.is_running()
    assert contents(tmp_path) == before and not list(tmp_path.glob(".*"))
    said = child.stderr.read().splitlines()
    assert said[1:] == ["fluidlib: interrupted; no earlier results were lost"]


def test_ctrl_c_where_the_signals_include_0_as_on_windows(monkeypatch):
    on_windows = enum.IntEnum("Signals", {"CTRL_C_EVENT": 0, "SIGINT": 2, "SIGTERM": 15})
    monkeypatch.setattr(signal, "Signals", on_windows)
    monkeypatch.setattr(reproduce, "reproduce", lambda *_: signal.raise_signal(signal.SIGINT))
    with store.handling([signal.SIGINT], signal.default_int_handler):
        assert main(["reproduce"]) == 130


@slow
def test_a_sweep_of_519728b_is_kept_whole(command, tmp_path):
    assert command("sweep", FLOW, "--over", "size", 2) == 0
    record = json.loads((tmp_path / store.SWEEP_RECORD).read_bytes())
    del record["checksums"]  # which that release did not write
    (tmp_path / store.SWEEP_RECORD).write_text(json.dumps(record), "utf-8")
    before = contents(tmp_path)
    assert command("sweep", FLOW, "--over", "size", 2) == 0
    assert before.items() < contents(tmp_path / "earlier" / "1").items()


@slow
def test_two_runs_on_one_folder_lose_nothing(launch, tmp_path):
    children = [launch("reproduce", name) for name in (LINE, QUEUE)]
    assert [child.wait(300) for child in children] == [0, 0]
    assert list(manifest.read(tmp_path)["notebooks"]) == [LINE, QUEUE]
    report = (tmp_path / store.REPORT).read_text("utf-8")
    assert all(f"html/{name}.html" in report for name in (LINE, QUEUE))


@slow
def test_a_sweep_joins_its_tables_and_outlives_failed_runs(command, tmp_path, capsys):
    standin.save(tmp_path)
    reviewers = contents(tmp_path)
    sizes = [3, standin.IS_REFUSED, "1e0", standin.HAS_A_BUG]
    assert command("sweep", FLOW, "--over", "size", *sizes, "--seed", 4) == 3
    said, complained = capsys.readouterr()
    assert "size = 103: this size is too large" in complained and "KeyError" in complained
    assert "size = 3: square = 9" in said

    table = pd.read_csv(tmp_path / "tables" / "table_1.csv")
    assert table.to_dict("list") == {
        "size": [3, 3, 1, 1],
        "size (in the table)": [7, 8, 7, 8],
        "twice": [6, 6, 2, 2],
    }
    assert (tmp_path / "sweep" / "headline.png").read_bytes().startswith(b"\x89PNG")
    runs = json.loads((tmp_path / "sweep" / "sweep.json").read_bytes())["runs"]
    assert [run["folder"] for run in runs] == ["run-1", None, "run-3", None]
    assert manifest.read(tmp_path / "sweep" / "run-3")["seed"] == 4
    assert reviewers.items() < contents(tmp_path).items()

    (tmp_path / "tables" / "mine.xlsx").write_text("mine")
    assert command("sweep", FLOW, "--over", "size", standin.FAILS_A_CHECK) == 1
    assert (tmp_path / "tables" / "mine.xlsx").read_text() == "mine"
    assert "held a different sweep" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "earlier" / "1" / "tables" / "table_1.csv").equals(table)


@slow
def test_an_interrupted_sweep_keeps_the_runs_that_ended(launch, tmp_path):
    child = launch("sweep", FLOW, "--over", "size", standin.HANGS, 2)
    kernel = hanging_kernel(child, tmp_path)
    next(line for line in child.stderr if line.startswith("finished"))
    child.send_signal(signal.SIGTERM)
    assert child.wait(120) == 130 and not kernel.is_running()
    assert set(pd.read_csv(tmp_path / "tables" / "table_1.csv")["size"]) == {2}
