"""Running independent replications, on threads or on any executor.

Replication r always gets the random streams of `(seed, r)`, and the values are returned in the
order of r. So the result is bit-identical wherever, and in whatever order, the replications ran.
"""

import contextlib
import dataclasses
import functools
import importlib
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.replication import cluster
from fluidlib.replication.cluster import dask_executor as dask_executor
from fluidlib.replication.progress import STOP, fraction_done, new_monitor, progress_bar
from fluidlib.streams import check_seed, spawn

Task = Callable[..., Mapping[str, ArrayLike]]  # takes streams, a monitor and perhaps a state
Runs = dict[str, Floats]  # by name, a row for each replication

MOST_REPLICATIONS = 10**6  # the values of all replications are held in memory
_MOST_BATCHES = 64  # unless there are more threads; each batch submitted has an overhead
_POLL_SECONDS = 0.2  # between updates of the progress bar


class RunOptions(TypedDict, total=False):
    """The options that every `estimate` passes to `replicate`."""

    seed: int
    workers: int | None
    executor: Executor | None
    progress: bool | None


@dataclasses.dataclass
class _Process:
    """State of this process, which `fluidlib reproduce` sets and reads for a whole notebook."""

    executor: Executor | None = None  # used by calls that name neither workers nor an executor
    seconds: float = 0.0  # total time spent in `replicate`
    busy: bool = False  # whether `replicate` is running now


process = _Process()


def replicate(
    task: Task,
    replications: int,
    *,
    sources: int,
    seed: int,
    lanes: int | None = None,
    states: Sequence[object] | Floats | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Runs:
    """Run independent replications of a simulation in parallel.

    Parameters
    ----------
    task : callable
        ``task(streams, monitor)`` runs one replication, and returns a dict of numbers or arrays.
        ``streams`` is the array that `fluidlib.streams.spawn` gives for that replication.
        ``monitor`` is an array through which the library's kernels report progress and are stopped,
        and your task may ignore it. To run in other processes, the task must be picklable, as is a
        `functools.partial` of a function defined in a module.
    replications : int
        Number of replications, up to 1,000,000.
    sources : int
        Number of independent random streams that one replication needs.
    seed : int
        Seed of the random numbers. Calls with the same seed use common random numbers.
    lanes : int, optional
        If given, one call of the task runs up to this many replications. It gets a row of streams
        for each, and returns a row of values for each.
    states : sequence, optional
        If given, replication r is ``task(streams, monitor, states[r])``, so that it can continue an
        earlier run. With `lanes`, the task gets a list of states.
    workers : int, optional
        Number of threads. By default, one for each core that the process may use. The result does
        not depend on it. Threads run in parallel only while the task releases the GIL.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster. It is left open.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    dict
        For each name that the task returns, an array of floats with a row for each replication.

    Raises
    ------
    ValueError
        If an argument is out of range, or a Dask worker does not have the same code as this
        process.
    ConnectionError
        If the connection to a Dask scheduler is lost.
    RuntimeError
        If the work kills one Dask worker after another, as when memory runs out.

    See Also
    --------
    dask_executor : Connect to a Dask cluster.

    Examples
    --------
    >>> from fluidlib import streams
    >>> from fluidlib.estimates import Estimate
    >>> from fluidlib.replication import replicate
    >>> def task(sources, monitor):
    ...     return {"largest": max(streams.uniform(sources[0]) for _ in range(3))}
    >>> runs = replicate(task, 1000, sources=1, seed=0)
    >>> Estimate.of(runs["largest"])  # the exact mean is 3/4
    0.745 ± 0.012
    """
    replications = checks.count("replications", replications, most=MOST_REPLICATIONS)
    seed = check_seed(seed)
    if executor is None and workers is None:
        executor = process.executor
    threads = cores() if workers is None else checks.count("workers", workers)
    calls_per_thread = math.ceil(replications / (lanes or 1) / threads)
    calls = min(replications, threads * calls_per_thread)
    groups = [group.tolist() for group in np.array_split(np.arange(replications), calls)]
    work = [
        _Call(numbers, None if states is None else [states[r] for r in numbers])
        for numbers in groups
    ]
    size = math.ceil(calls / max(_MOST_BATCHES, threads))
    batches = [
        _Batch(task, work[i : i + size], sources, seed, bool(lanes)) for i in range(0, calls, size)
    ]

    started = time.perf_counter()
    process.busy = True
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(setattr, process, "busy", False)
        if executor is None:
            executor = ThreadPoolExecutor(threads)
            cleanup.callback(executor.shutdown, wait=False)
        rows = _run_batches(checks.instance("executor", executor, Executor), batches, progress)
    process.seconds += time.perf_counter() - started
    join: Any = np.concatenate if lanes else np.array
    return {name: join([row[name] for row in rows], dtype=float) for name in rows[0]}


def single_threaded_algebra() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread.

    The exact solvers multiply many small matrices, which threads make ten times slower on a busy
    machine.
    """
    try:
        return _thread_pools().limit(limits=1, user_api="blas")
    except (UnicodeError, OSError):  # threadpoolctl assumes that BLAS's path is UTF-8
        return contextlib.nullcontext()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Return a cached controller, as `threadpool_limits` searches all libraries at each call."""
    importlib.import_module("scipy.linalg")  # SciPy loads its own copy of BLAS
    return ThreadpoolController()


def cores() -> int:
    """Return the number of cores that this process may use, within its container's CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _cpu_quota()))


def _cpu_quota(root: Path = Path("/")) -> float:
    """Return the tightest limit, in cores, on our Linux control group or on one above it."""
    try:
        memberships = (root / "proc/self/cgroup").read_text("utf-8", "replace").splitlines()
    except OSError:
        return math.inf
    limits = [math.inf]
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 of control groups names its controllers, and version 2 does not.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
            with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                words = " ".join((folder / file).read_text("ascii") for file in files).split()
                quota, period = map(int, words)
                limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


class _Call(NamedTuple):
    """The replications that one call of a task runs."""

    numbers: list[int]
    states: list[object] | None


@dataclasses.dataclass
class _Batch:
    """Calls of a task that are submitted together. In another process, it reports no progress."""

    task: Task
    calls: list[_Call]
    sources: int
    seed: int
    in_lanes: bool

    def __post_init__(self) -> None:
        self.monitor = new_monitor()
        self.finished = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Batch, (self.task, self.calls, self.sources, self.seed, self.in_lanes)

    def fraction_done(self) -> float:
        current = fraction_done(self.monitor) % 1  # a call that has ended is in `finished`
        return (self.finished + current) / len(self.calls)

    def run(self) -> list[Mapping[str, Any]]:
        rows = []
        with cluster.obeying_cancellation(self.monitor):
            for call in self.calls:
                if self.monitor[STOP]:
                    break
                rows.append(self._call_task(call))
                self.finished += 1
        return rows

    def _call_task(self, call: _Call) -> Mapping[str, Any]:
        streams = np.array([spawn(self.seed, self.sources, number) for number in call.numbers])
        lanes = slice(None) if self.in_lanes else 0
        if call.states is None:
            return self.task(streams[lanes], self.monitor)
        return self.task(streams[lanes], self.monitor, call.states[lanes])


def _run_batches(
    executor: Executor, batches: list[_Batch], progress: bool | None
) -> list[Mapping[str, Any]]:
    """Run all batches and wait for them. After an error or Ctrl-C, cancel the rest."""
    futures = {}
    try:
        with cluster.Cluster(executor) as workers, progress_bar(len(batches), progress) as bar:
            for batch in batches:
                futures[workers.submit(batch.run)] = batch
            while True:
                done, pending = wait(futures, timeout=_POLL_SECONDS, return_when=FIRST_EXCEPTION)
                results = [future.result() for future in futures if future in done]
                if not pending:
                    return [row for rows in results for row in rows]
                workers.say_if_no_workers()
                reached = len(done) + sum(futures[future].fraction_done() for future in pending)
                bar.update(max(0.0, reached - bar.n))
    finally:
        for future, batch in futures.items():
            batch.monitor[STOP] = 1
            future.cancel()
