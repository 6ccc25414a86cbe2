"""Measuring a notebook's time and memory. These go into the manifest, never into results."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event

from fluidlib import replication


class Stopwatch(event.Listener):
    """Measures the wall-clock time spent compiling or loading kernels, simulating and plotting."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._replicated = replication.process.seconds
        self._compiling = self._compiling_in_replicate = self._plotting = 0.0
        self._depth = 0
        self._since = 0.0
        event.register("numba:compiler_lock", self)

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._since = time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            spent = time.perf_counter() - self._since
            self._compiling += spent
            if replication.process.busy:
                self._compiling_in_replicate += spent

    @contextlib.contextmanager
    def plotting(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._plotting += time.perf_counter() - started

    def reading(self) -> dict[str, Any]:
        """Return the time and memory so far, as fields of the notebook's manifest entry."""
        simulating = replication.process.seconds - self._replicated - self._compiling_in_replicate
        parts = {"compiling": self._compiling, "simulating": simulating, "plotting": self._plotting}
        seconds = parts | {"total": time.perf_counter() - self._started}
        return {
            "seconds": {name: round(value, 1) for name, value in seconds.items()},
            "peak_megabytes": peak_megabytes(),
        }


def peak_megabytes() -> int | None:
    """Return the peak memory of this process, or None on Windows."""
    if sys.platform == "win32":
        return None
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // unit
