"""The cache of compiled code, tried on a copy of the library, and kernels run as plain Python."""

import json
import os
import shutil
import subprocess
import sys
import time

import pytest
from support import ROOT

from fluidlib import cache

# A kernel that calls one of another file, and whether it came from the disk
ASK = """
from fluidlib.caller import run
print(run(5), bool(run.stats.cache_hits))
"""
CALLEE = "from fluidlib.jit import step\n@step\ndef scale(x):\n    return 2 * x\n"
CALLER = """
from fluidlib.callee import scale
from fluidlib.jit import kernel
@kernel
def run(x):
    return scale(x)
"""


class Project:
    """The ground floor of the library, with two more files and a cache of its own."""

    def __init__(self, folder):
        self.folder, self.kernels = folder, folder / "cache" / "fluidlib-kernels"
        (folder / "fluidlib").mkdir()
        for name in ("__init__", "cache", "compat", "errors", "jit", "sources"):
            shutil.copy(ROOT / "fluidlib" / f"{name}.py", folder / "fluidlib")
        (folder / "fluidlib" / "caller.py").write_text(CALLER, "utf-8")
        (folder / "fluidlib" / "callee.py").write_text(CALLEE, "utf-8")

    def start(self, program=ASK):
        settings = os.environ | {"NUMBA_CACHE_DIR": str(self.kernels.parent)}
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.Popen(command, cwd=self.folder, env=settings, **streams)

    def run(self, program=ASK):
        return self.start(program).communicate()[0].strip()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def editing(factor):
    return f"open('fluidlib/callee.py', 'w').write({CALLEE.replace('2', str(factor))!r})\n"


@pytest.mark.slow
def test_three_processes_compile_at_once_and_an_edited_callee_recompiles(project):
    started = [project.start() for _ in range(3)]
    assert [process.communicate()[0].split()[0] for process in started] == ["10"] * 3
    assert project.run() == "10 True"
    assert project.run(editing(3) + ASK) == "15 False"


@pytest.mark.slow
def test_an_edit_under_an_open_process_is_not_filed_under_the_old_source(project):
    edited_and_undone = f"import fluidlib.jit\n{editing(3)}import fluidlib.callee\n{editing(2)}"
    assert project.run(edited_and_undone + ASK) == "15 False"
    assert project.run() == "10 False"
    reloaded = "import importlib, fluidlib.callee as a, fluidlib.caller as b\n"
    reloaded += f"{editing(4)}importlib.reload(a), importlib.reload(b)"
    assert project.run(ASK + reloaded + ASK).splitlines() == ["10 True", "20 False"]


def test_neither_a_docstring_nor_another_programs_file_discards_a_kernel(project):
    assert project.run() == "10 False"
    package = project.folder / "fluidlib"
    (package / "callee.py").write_text(f'"""A docstring."""\n# and a comment\n{CALLEE}', "utf-8")
    (package / ".ipynb_checkpoints").mkdir()
    (package / ".ipynb_checkpoints" / "callee-checkpoint.py").write_text(CALLEE, "utf-8")
    (package / "._callee.py").write_bytes(b"\0\5\26\7\xff")
    (package / ".#callee.py").symlink_to("user@host.1234")
    assert project.run() == "10 True"


def test_defining_a_kernel_does_not_look_at_every_source(project):
    counting = "from fluidlib import cache\nlooks = []\ncache._dates = lambda: looks.append(1)\n"
    assert project.run(counting + "import fluidlib.caller\nprint(len(looks))") == "0"


@pytest.mark.slow
def test_a_damaged_entry_is_compiled_again_and_old_ones_are_pruned(project):
    project.run()
    for entry in project.kernels.iterdir():
        entry.write_bytes(entry.read_bytes()[:-40] + bytes(40))
    long_ago = time.time() - 86400 * (cache.KEPT_DAYS + 1)
    old, foreign = project.kernels / "old.nbc", project.kernels.parent / "another.nbc"
    for path in (old, foreign):
        path.touch()
        os.utime(path, (long_ago, long_ago))
    assert [project.run(), project.run()] == ["10 False", "10 True"]
    assert foreign.exists() and not old.exists()


def test_a_folder_that_cannot_be_written_costs_only_time(project):
    project.kernels.parent.write_text("a file", "utf-8")
    assert project.run() == "10 False"


def test_an_unknown_numba_gets_plain_njit_and_one_warning(project):
    said = project.run("import numba\ndel numba.core.compiler.CompileResult._reduce" + ASK)
    assert said.count("FluidlibWarning") == 1 and said.endswith("10 False")
    assert not project.kernels.exists()


EVERY_ESTIMATOR = """
import json, warnings
import numpy as np
from fluidlib import gg1, hedging, overflow, replacement, transfer_line
from fluidlib.laws import Erlang, Exponential, Lognormal, Uniform

warnings.simplefilter("ignore", UserWarning)
found, one, few = {}, Exponential(1), {"replications": 2, "workers": 1}
line = transfer_line.Line([transfer_line.Machine(Erlang(2, 1), one)] * 2, [1])
for method in transfer_line.methods.METHODS:
    found["line", method] = transfer_line.estimate(line, method=method, horizon=20, **few).gradient
queue = gg1.Queue(one, Lognormal(0.5, 1))
for method in ("recursion", "lp", "difference"):
    found["queue", method] = gg1.estimate(queue, method=method, customers=50, **few).gradient
flow = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1)
for method in overflow.simulate.METHODS:
    run = overflow.estimate(flow, level=0.3, method=method, cycles=40, workers=1)
    found["overflow", method] = run.probability
policy = replacement.Policy(2, Uniform(0, 1), 0.4, 5, 1)
for method in replacement.simulate.METHODS:
    found["parts", method] = replacement.estimate(policy, method=method, epochs=30, **few).cost
center = hedging.Workcenter(service_rate=2, failure_rate=0.5, repair_rate=1, max_feed=[3],
                            min_feed=[0.5], overflow_level=5, penalty=9)
for model, methods in hedging.model.METHODS.items():
    for method in methods:
        options = {"thresholds": (2, 3), "model": model, "method": method, "horizon": 30}
        found[model, method] = hedging.estimate(center, **options, **few).gradient
means = {" ".join(name): float(np.sum(estimate.mean)) for name, estimate in found.items()}
print(json.dumps(means))
"""


@pytest.mark.slow
def test_every_estimator_gives_the_same_numbers_as_plain_python():
    def run(disabled):
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        command = [sys.executable, "-W", "error::RuntimeWarning", "-c", EVERY_ESTIMATOR]
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert run("1") == pytest.approx(run("0"), rel=1e-6)
