"""What `replicate` needs beyond the `Executor` interface when the executor is Dask's."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor

from fluidlib.replication.progress import STOP, Monitor


def dask_executor(address: str) -> Executor:
    """An executor on the Dask scheduler at `address`, whose workers have this same fluidlib."""
    try:
        from distributed import Client

        executor = Client(address, timeout=10, set_as_default=False).get_executor(pure=False)
    except ImportError:
        raise ValueError(
            "a scheduler needs Dask: install fluidlib with its extra, [dask]"
        ) from None
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"no Dask scheduler answers at {address!r}: {error}") from None
    say_if_no_workers(executor)
    return executor


def say_if_no_workers(executor: Executor) -> bool:
    """Tell the user if this is a Dask cluster on which nothing can run yet. Returns whether so."""
    client = getattr(executor, "_client", None)
    if client is None or not hasattr(client, "nthreads") or client.nthreads():
        return False
    address = client.scheduler.address
    print(
        f"Waiting for workers: the Dask scheduler at {address} has none. "
        f"Start one with `dask worker {address}`, or stop with Ctrl-C.",
        file=sys.stderr,
        flush=True,
    )
    return True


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
        while not ended.wait(0.2):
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
