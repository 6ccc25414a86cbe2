"""Support for Dask: checking the workers, explaining failures, and cancelling work."""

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
    """Connect to a Dask cluster, to run replications on it.

    This needs fluidlib's ``dask`` extra. Every worker must have the same simulation code as this
    process, but the scheduler needs only Dask. If there are no workers yet, a message says so, and
    a run waits for one.

    Parameters
    ----------
    address : str
        Address of the Dask scheduler, such as ``"tcp://localhost:8786"``.

    Returns
    -------
    concurrent.futures.Executor
        An executor to pass as the ``executor`` of `replicate`, or of a function such as
        ``estimate``.

    Raises
    ------
    ValueError
        If Dask is not installed, no scheduler answers within 10 seconds, or a worker does not have
        the same code.
    """
    try:
        from distributed import Client

        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ImportError:
        raise ValueError("a scheduler needs Dask: install fluidlib with the [dask] extra") from None
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"no Dask scheduler answers at {address!r}: {error}") from None
    executor = client.get_executor(pure=False)
    with Cluster(executor) as cluster:
        client.run(_with_version_check(int))  # `int()` does nothing, so only the check runs
        cluster.say_if_no_workers()
    return executor


class Cluster:
    """A wrapper of any executor. Inside a `with` block, Dask's failures get clear messages."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        is_dask = type(executor).__module__.startswith("distributed.")
        self._client: Any = getattr(executor, "_client", None) if is_dask else None
        self._had_workers = True
        self._next_count = 0.0

    def submit(self, work: Callable[[], Any]) -> Future[Any]:
        return self._executor.submit(work if self._client is None else _with_version_check(work))

    def say_if_no_workers(self) -> None:
        """Print a message each time that the cluster is left with no workers."""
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
                "the Dask cluster lost every worker that started this run, the last at "
                f"{error.last_worker.address}. The usual cause is too little memory: see that "
                "worker's log"
            ) from error
        if isinstance(error, CancelledError | CommClosedError) or self._client.status != "running":
            raise ConnectionError(
                "the connection to the Dask scheduler was lost, so the run has failed: restart "
                "the scheduler, connect to it, and repeat the run"
            ) from error


def _with_version_check(work: Callable[[], Any]) -> Callable[[], Any]:
    """Wrap `work` in a function that runs it only on a worker with the same simulation code.

    Dask serializes an inner function by value, and `work` is stored inside it as bytes. So the
    scheduler needs no fluidlib, and a worker with a different fluidlib, or none, can report that.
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
    """On a Dask worker, stop the kernel if its task is cancelled or its client disconnects.

    Dask itself only marks such a task as cancelled, and lets it run to the end.
    """
    dask = sys.modules.get("distributed")
    try:
        worker = dask.get_worker() if dask else None
        key = worker.get_current_task() if worker else None
    except (ValueError, KeyError):  # this thread does not belong to a worker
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
    if monitor[STOP]:  # if the task is requested again, it must not return an incomplete run
        raise dask.Reschedule
