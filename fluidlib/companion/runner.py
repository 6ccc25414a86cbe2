"""Running notebooks through papermill, each in its own Jupyter kernel and its own folder."""

import asyncio
import contextlib
import io
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import papermill
import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from tqdm import tqdm

from fluidlib.companion import catalog, output, parameters, store
from fluidlib.companion.store import RunFailed

# The kernel uses this Python and this fluidlib, whatever else is registered or installed. Importing
# and compiling create millions of long-lived objects, so the garbage collector is run less often.
# Nobody can attach a debugger, so none is loaded.
_LAUNCH = f"""
import gc, sys
sys.path[:] = {[str(Path(place).resolve()) for place in sys.path]!a}
gc.set_threshold(100_000, 20, 100)
sys.modules["debugpy"] = None
from ipykernel import kernelapp
kernelapp.launch_new_instance()
"""
_KERNEL = KernelSpec(
    argv=[sys.executable, "-c", _LAUNCH, "-f", "{connection_file}"], language="python"
)
_NOT_INHERITED = ("JPY_SESSION_NAME", "PYTHONWARNINGS")
_OUT = "build"  # where a notebook writes, under its own folder
_MEMORY = 700 * 2**20  # bytes to allow for each notebook; the largest takes about 550 MB
_TIMEOUT = 300  # seconds to wait for a kernel to start or to send output, on a busy machine
_KILLED = -9  # the exit status after SIGKILL, which Windows does not define
_BAD_INPUT = ("ValueError", "NoExactSolution")
# Without the script's blank lines, JupyterLab would think that the paired files differ.
_KEPT_METADATA = ("tags", "lines_to_next_cell")
_COLLAPSED = {
    "hide-input": {"source_hidden": True},
    "solution": {"source_hidden": True, "outputs_hidden": True},
}

logging.getLogger("papermill").addHandler(logging.NullHandler())  # we report a failure ourselves


class Job(NamedTuple):
    """A notebook to run, the parameters that differ from its defaults, and its label for messages.

    If `only` names some results, only the cells that those results need are run.
    """

    name: str
    given: dict[str, Any]
    label: str
    only: tuple[str, ...] = ()

    def source(self) -> Any:
        return catalog.cells_for(self.name, self.only) if self.only else catalog.source(self.name)


class _Relay(io.StringIO):
    """Receives the notebooks' stderr, and forwards only the notice about waiting for workers."""

    def write(self, text: str) -> int:
        if "Waiting for workers" in text and text not in self.getvalue():
            tqdm.write(text.strip(), sys.stderr)
            super().write(text)
        return len(text)


class Execution:
    """A running job. A thread runs papermill, which only relays the kernel's messages."""

    def __init__(self, job: Job, folder: Path, environment: dict[str, str], bar: tqdm) -> None:
        self.job = job
        self.results = folder / _OUT
        self._folder = folder
        self._environment = environment
        self._bar = bar
        self._kernel: subprocess.Popen[bytes] | None = None
        self._future: Future[Any] = Future()

    def notebook(self) -> Any:
        """Return the executed notebook. Raise `ValueError` for bad input, or `RunFailed`."""
        return self._future.result()

    def start(self, pool: ThreadPoolExecutor) -> Future[Any]:
        self._future = pool.submit(self._run)
        return self._future

    def kill(self) -> None:
        if self._kernel:
            self._kernel.kill()

    def _run(self) -> Any:
        name, given, label, _ = self.job
        if parameters.saved(name).get("out") != _OUT:  # a reader has edited the script
            given = given | {"out": _OUT}
        self._folder.mkdir()
        self._bar.write(f"running   {label}", sys.stderr)
        try:
            notebook = papermill.execute_notebook(
                self.job.source(),
                None,
                parameters=given,
                progress_bar=False,
                stderr_file=_Relay(),
                start_timeout=_TIMEOUT,
                iopub_timeout=_TIMEOUT,
                shutdown_kernel="immediate",
                kernel_manager_class=self._manager(),
                on_cell_start=lambda **_: self._bar.update(),
            )
        except papermill.PapermillExecutionError as error:
            if error.ename in _BAD_INPUT:
                raise ValueError(f"{label}: {error.evalue}") from None
            raise RunFailed(f"{label}: {error.ename}: {error.evalue}") from None
        except RuntimeError as error:
            raise RunFailed(f"{label}: {self._cause_of_death(error)}") from None
        finally:
            _close_event_loop()
        if not store.notebooks_in(self.results):
            raise RunFailed(f"{label}: the notebook ended without writing its results")
        return tidy(notebook, catalog.source(name).metadata)

    def _manager(self) -> type[AsyncKernelManager]:
        execution = self

        class Manager(AsyncKernelManager):
            kernel_spec = _KERNEL

            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                with (execution._folder / "log").open("wb") as log:
                    options |= {"cwd": execution._folder, "env": execution._environment}
                    await super().start_kernel(**options, stdout=log, stderr=log)
                execution._kernel = getattr(self.provisioner, "process", None)

        return Manager

    def _cause_of_death(self, error: Exception) -> str:
        status = self._kernel.poll() if self._kernel else None
        if status == _KILLED:
            return "the Jupyter kernel was killed, which usually means that memory ran out"
        if status and status < 0:
            return f"the Jupyter kernel was ended by a signal ({signal.strsignal(-status)})"
        last_line = (self._folder / "log").read_text("utf-8", "replace").strip().split("\n")[-1]
        return f"the Jupyter kernel stopped ({error}; exit status {status}): {last_line}"


def _close_event_loop() -> None:
    """Close the event loop that papermill opens for its thread and leaves open."""
    with contextlib.suppress(RuntimeError):  # papermill failed before it opened a loop
        asyncio.get_event_loop().close()


def at_a_time() -> int:
    """Return how many notebooks to run at once.

    This is one more than the number of cores, if memory allows, because each notebook uses only one
    core for part of its time.
    """
    from fluidlib.replication import cores  # loads Numba, which a single job does not need here

    return max(1, min(cores() + 1, psutil.virtual_memory().available // _MEMORY))


@contextlib.contextmanager
def running(
    jobs: Sequence[Job], out: Path, scheduler: str | None = None
) -> Iterator[Iterator[Execution]]:
    """Start the jobs in order, and yield each as it ends. Leaving the block stops the others."""
    if scheduler:
        from fluidlib.replication import dask_executor

        dask_executor(scheduler).shutdown()  # fail before any kernel starts
    cells = sum(len(job.source().cells) + bool(job.given) for job in jobs)
    shape = "{percentage:3.0f}%|{bar:30}| {elapsed}"
    with (
        store.staging(out) as stage,
        tqdm(total=cells, disable=None, leave=False, bar_format=shape) as bar,
        ThreadPoolExecutor(at_a_time() if len(jobs) > 1 else 1) as pool,
    ):
        executions = [
            Execution(job, stage / f"job-{number}", _environment(stage, scheduler), bar)
            for number, job in enumerate(jobs)
        ]
        started: dict[Future[Any], Execution] = {}
        try:
            for execution in executions:
                started[execution.start(pool)] = execution
            yield _as_they_end(started, bar)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            _kill(started)


def _environment(stage: Path, scheduler: str | None) -> dict[str, str]:
    inherited = {key: value for key, value in os.environ.items() if key not in _NOT_INHERITED}
    return inherited | {
        "IPYTHONDIR": str(stage / "ipython"),
        output.UNDER_RUNNER: "1",
        "FLUIDLIB_PROGRESS": "0",
        "FLUIDLIB_SCHEDULER": scheduler or "",
        "OPENBLAS_NUM_THREADS": "1",
    }


def _as_they_end(started: dict[Future[Any], Execution], bar: tqdm) -> Iterator[Execution]:
    pending = list(started)
    while pending:
        time.sleep(0.05)
        bar.refresh()
        for future in [future for future in pending if future.done()]:
            pending.remove(future)
            yield started[future]
            if not future.exception():
                bar.write(f"finished  {started[future].job.label}", sys.stderr)


def _kill(started: dict[Future[Any], Execution]) -> None:
    """Kill the kernels. A cluster cancels their tasks when they disconnect."""
    while busy := [future for future in started if future.running()]:
        for future in busy:  # repeatedly, because a kernel may still be starting
            started[future].kill()
        wait(busy, 0.1)


def tidy(notebook: Any, metadata: Any) -> Any:
    """Make an executed notebook identical from run to run, and to what JupyterLab would save.

    Times, paths and random ids are removed. `metadata` is the metadata of the notebook's script.
    """
    kept = {"kernelspec": metadata.kernelspec, "language_info": notebook.metadata.language_info}
    tags = {tag for cell in notebook.cells for tag in cell.metadata.get("tags", ())}
    if "injected-parameters" not in tags:  # otherwise the notebook no longer matches its script
        kept["jupytext"] = {
            k: v for k, v in metadata.jupytext.items() if k != "text_representation"
        }
    notebook.metadata = nbformat.from_dict(kept)
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        kept = {
            key: cell.metadata[key] for key in _KEPT_METADATA if cell.metadata.get(key, []) != []
        }
        for tag in _COLLAPSED:
            if tag in kept.get("tags", ()):
                kept["jupyter"] = _COLLAPSED[tag]
        if kept.get("jupyter", {}).get("outputs_hidden"):
            kept["collapsed"] = True  # the older name of the field, which JupyterLab also writes
        cell.metadata = nbformat.from_dict(kept)
        if cell.cell_type == "code":
            cell.outputs = _join_streams(cell.outputs)
    return notebook


def _join_streams(outputs: list[Any]) -> list[Any]:
    """Join consecutive pieces of printed text, because their boundaries depend on timing."""
    joined: list[Any] = []
    for piece in outputs:
        if joined and piece.output_type == "stream" and piece.name == joined[-1].get("name"):
            joined[-1].text += piece.text
        else:
            joined.append(piece)
    return joined
