"""Watching and stopping compiled loops.

A compiled loop never sees Ctrl-C. Ours run in worker threads and ask `running` whether to go
on, so the main thread is free to draw the progress bar and to take the interrupt.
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
    """What a kernel shares with the thread that watches it."""
    return np.zeros(32)  # padded, so that two threads never write to one cache line


@step
def stopped(monitor: Monitor) -> bool:
    """Whether the work has been called off."""
    return read_shared(monitor, STOP) != 0


@step
def running(monitor: Monitor, done: float, total: float) -> bool:
    """A kernel's loop condition: report progress, and go on if work is left and still wanted."""
    monitor[DONE] = done
    monitor[TOTAL] = total
    return done < total and not stopped(monitor)


def fraction_done(monitor: Monitor) -> float:
    """How far the kernel has come, from 0 to 1."""
    return min(monitor[DONE] / monitor[TOTAL], 1.0) if monitor[TOTAL] > 0 else 0.0


def progress_bar(total: float, progress: bool | None, label: str = "simulating") -> tqdm:
    """A bar that appears after a second and leaves nothing behind.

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
    """One output that is rewritten in place; text sent to stderr would stay in the saved file."""

    handle: Any = None

    def write(self, text: str) -> int:
        from IPython.display import display

        content = {"text/plain": text.strip()} if text.strip() else {}
        if self.handle:
            self.handle.update(content, raw=True)
        elif content:
            self.handle = display(content, raw=True, display_id=True)
        return len(text)
