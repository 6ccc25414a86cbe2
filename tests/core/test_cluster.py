"""A real Dask cluster on this machine, in processes of its own, that goes wrong in several ways."""

import os
import shutil
import subprocess
import sys
import threading
import time

import pytest
from support import ROOT

from fluidlib import gg1
from fluidlib.companion import cli
from fluidlib.laws import Exponential
from fluidlib.replication import dask_executor, replicate

pytestmark = pytest.mark.slow
QUEUE = gg1.Queue(Exponential(1), Exponential(0.5))


class Cluster:
    """A scheduler that cannot import fluidlib, and workers that run any copy of it."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.file = folder / "scheduler.json"
        unwatched = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.options = ["--host", "127.0.0.1", "--scheduler-file", self.file, *unwatched]
        self.scheduler = self._start("scheduler", self.copy(None), "--port", "0")
        while not (self.file.exists() and self.file.read_text("utf-8").endswith("}")):
            assert self.scheduler.poll() is None
            time.sleep(0.05)
        self.address = self.file.read_text("utf-8").split('"address": "')[1].split('"')[0]
        self.executor = dask_executor(self.address)

    def copy(self, edit):
        """A place with fluidlib in it, after an `edit` of one file; with None, it has none."""
        package = self.folder / f"copy-{len(self.processes)}" / "fluidlib"
        shutil.copytree(ROOT / "fluidlib", package, ignore=shutil.ignore_patterns("__pycache__"))
        if edit is None:
            (package / "__init__.py").write_text("raise ImportError", "utf-8")
        else:
            file = package / "gg1" / "beyond" / "streaming.py"
            code = file.read_text("utf-8")
            assert edit[0] in code
            file.write_text(code.replace(*edit), "utf-8")
        return package.parent

    def add_worker(self, edit=("", "")):
        return self._start("worker", self.copy(edit), "--no-nanny", "--nthreads", "1")

    def _start(self, role, place, *more):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *self.options, *more]
        patience = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
        started = subprocess.Popen(command, cwd=place, env=os.environ | patience)
        self.processes.append(started)
        return started


@pytest.fixture
def cluster(tmp_path):
    started = Cluster(tmp_path)
    yield started
    started.executor._client.close()
    for process in started.processes:
        process.kill()
        process.wait()


def test_a_worker_with_other_code_is_refused(cluster, tmp_path, capsys):
    for edit, said in [
        (("self.sums[batch] += sums", "self.sums[batch] += sums[0]"), "whose code differs"),
        (None, "no fluidlib, or an older release"),
    ]:
        worker = cluster.add_worker(edit)  # it joins after the connection was made
        with pytest.raises(ValueError, match=f"the Dask worker at .*{said}"):
            gg1.estimate(QUEUE, replications=2, executor=cluster.executor)
        words = ["reproduce", "--scheduler", cluster.address, "--out", str(tmp_path / "out")]
        assert cli.main(words) == 2 and said in capsys.readouterr().err
        worker.terminate()
        worker.wait()

    cluster.add_worker(("LP-IPA on paths", "Another docstring, on paths"))
    assert gg1.estimate(QUEUE, executor=cluster.executor).wait == gg1.estimate(QUEUE).wait


def test_a_run_says_why_it_lost_its_workers_or_its_scheduler(cluster, tmp_path, capsys):
    cluster.add_worker()
    with pytest.raises(RuntimeError, match=r"lost every worker.*memory"):
        replicate(lambda *_: os._exit(1), 1, sources=1, seed=0, executor=cluster.executor)

    def endless(streams, monitor):
        (tmp_path / "began").touch()
        time.sleep(600)

    def lose_the_scheduler():
        while not (tmp_path / "began").exists():
            time.sleep(0.05)
        cluster.scheduler.kill()

    cluster.add_worker()
    threading.Thread(target=lose_the_scheduler, daemon=True).start()
    for _ in ("while it runs", "before it starts"):
        with pytest.raises(ConnectionError, match="scheduler was lost"):
            replicate(endless, 1, sources=1, seed=0, executor=cluster.executor)
    assert "Waiting for workers" in capsys.readouterr().err
