"""Showing the progress of compiled loops, and stopping them.

A compiled loop does not respond to Ctrl-C. So our loops run in worker threads, and call `running`
to learn whether to continue. The main thread draws the progress bar and handles the interrupt.
"""

import io
import os
import sys
from typing import Any

import numpy as np
from tqdm import tqdm

from fluidlib.checks import Floats
from fluidlib.jit import read_shared, step

Monitor = Floats
DONE, TOTAL, STOP = range(3)


def new_monitor() -> Monitor:
    """Create the array that a kernel shares with the thread that watches it."""
    return np.zeros(32)  # padded, so that two threads never write to one cache line


@step
def stopped(monitor: Monitor) -> bool:
    """Whether the work has been cancelled."""
    return read_shared(monitor, STOP) != 0


@step
def running(monitor: Monitor, done: float, total: float) -> bool:
    """Report a kernel's progress, and return whether its loop should continue."""
    monitor[DONE] = done
    monitor[TOTAL] = total
    return done < total and not stopped(monitor)


def fraction_done(monitor: Monitor) -> float:
    """Return the fraction of the kernel's work that is done."""
    return min(monitor[DONE] / monitor[TOTAL], 1.0) if monitor[TOTAL] > 0 else 0.0


def progress_bar(total: float, progress: bool | None, label: str = "simulating") -> tqdm:
    """Create a progress bar that appears after a second, and is erased when it closes.

    With `progress=None` it is shown in a terminal or a notebook, unless the environment has
    `FLUIDLIB_PROGRESS=0`.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    if progress is None:
        watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        progress = watched and os.environ.get("FLUIDLIB_PROGRESS") != "0"
    return tqdm(
        total=total,
        desc=label,
        file=NotebookLine() if in_notebook else sys.stderr,
        disable=not progress,
        delay=1,
        leave=False,
        miniters=0,
        bar_format="{desc} {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}",
    )


class NotebookLine(io.StringIO):
    """A notebook output that is updated in place. Text on stderr would stay in the saved file."""

    handle: Any = None

    def write(self, text: str) -> int:
        from IPython.display import display

        content = {"text/plain": text.strip()} if text.strip() else {}
        if self.handle:
            self.handle.update(content, raw=True)
        elif content:
            self.handle = display(content, raw=True, display_id=True)
        return len(text)
