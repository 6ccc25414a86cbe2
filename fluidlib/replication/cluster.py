"""What `replicate` needs beyond the `Executor` interface when the executor is Dask's."""

import contextlib
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

from fluidlib import cache
from fluidlib.replication.progress import STOP, Monitor

_CONNECT_SECONDS = 10  # how long a user waits to learn that an address is wrong
_COUNT_SECONDS = 2  # between counts of the workers, each of which is a request to the scheduler
_POLL_SECONDS = 0.2  # between a worker's checks for cancellation


def dask_executor(address: str) -> Executor:
    """An executor on the Dask scheduler at `address`, whose workers must have this same code."""
    try:
        from distributed import Client

        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ImportError:
        raise ValueError(
            "a scheduler needs Dask: install fluidlib with its extra, [dask]"
        ) from None
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"no Dask scheduler answers at {address!r}: {error}") from None
    executor = client.get_executor(pure=False)
    with Cluster(executor) as cluster:
        client.run(_with_version_check(int))  # `int()` does nothing, so only the check runs
        cluster.say_if_no_workers()
    return executor


class Cluster:
    """Work on any executor. If it is Dask's, its failures are explained inside a `with` block."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        is_dask = type(executor).__module__.startswith("distributed.")
        self._client: Any = getattr(executor, "_client", None) if is_dask else None
        self._had_workers = True
        self._next_count = 0.0

    def submit(self, work: Callable[[], Any]) -> Future[Any]:
        return self._executor.submit(work if self._client is None else _with_version_check(work))

    def say_if_no_workers(self) -> None:
        """Tell the user each time that the cluster is left with nobody to do the work."""
        if self._client is None or time.monotonic() < self._next_count:
            return
        self._next_count = time.monotonic() + _COUNT_SECONDS
        has_workers = bool(self._client.nthreads())
        if self._had_workers and not has_workers:
            address = self._client.scheduler.address
            print(
                f"Waiting for workers: the Dask scheduler at {address} has none, or has lost them "
                f"all. Start one with `dask worker {address}`, or stop with Ctrl-C.",
                file=sys.stderr,
                flush=True,
            )
        self._had_workers = has_workers

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        if self._client is None or not isinstance(error, Exception):
            return
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if isinstance(error, KilledWorker):
            raise RuntimeError(
                "the Dask cluster lost every worker that took up this run, the last at "
                f"{error.last_worker.address}. The usual cause is too little memory: see its log"
            ) from error
        if isinstance(error, CancelledError | CommClosedError) or self._client.status != "running":
            raise ConnectionError(
                "the connection to the Dask scheduler was lost, and the run with it: start the "
                "scheduler again, connect to it, and repeat the run"
            ) from error


def _with_version_check(work: Callable[[], Any]) -> Callable[[], Any]:
    """A function that does the `work`, but only on a worker whose simulators are the same as ours.

    Dask sends an inner function whole, and the work travels inside it as bytes. So the scheduler
    needs no fluidlib, and a worker with another one, or none, lives to say so.
    """
    import cloudpickle

    payload = cloudpickle.dumps(work)
    ours = cache.version()

    def replications(dask_worker: Any = None) -> Any:  # `Client.run` passes the worker
        from distributed import get_worker

        try:
            from fluidlib.cache import version
        except ImportError:
            problem = "has no fluidlib, or an older release"
        else:
            if version() == ours:
                return pickle.loads(payload)()
            problem = "has a fluidlib whose code differs from this one"
        address = (dask_worker or get_worker()).address
        raise ValueError(
            f"the Dask worker at {address} {problem}: install this same code on "
            "every worker, and restart the workers"
        )

    return replications


@contextlib.contextmanager
def obeying_cancellation(monitor: Monitor) -> Iterator[None]:
    """On a Dask worker, stop the kernel if its task is cancelled or its client has gone.

    Dask itself only marks such a task, and lets it run to its end.
    """
    dask = sys.modules.get("distributed")
    try:
        worker = dask.get_worker() if dask else None
        key = worker.get_current_task() if worker else None
    except (ValueError, KeyError):  # this thread is not one of a worker's
        worker = None
    if dask is None or worker is None:
        yield
        return

    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_POLL_SECONDS):
            task = worker.state.tasks.get(key)
            if task is None or task.state == "cancelled":
                monitor[STOP] = 1

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
    if monitor[STOP]:  # should the task be wanted again, half a run must not pass for a whole one
        raise dask.Reschedule
