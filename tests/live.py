"""A reader at a real kernel, which is started and addressed as JupyterLab does it."""

import contextlib
import html
import os
import re
import sys
from typing import NamedTuple

import jupytext
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import KernelManager
from nbformat.v4 import new_code_cell
from support import PATIENCE, ROOT

from fluidlib.companion import store

# Figures are built, but their pixels would take most of the time.
_BLANK_PICTURES = """
import fluidlib.companion.figures
fluidlib.companion.figures.render = lambda figure, kinds=("png", "pdf"): dict.fromkeys(kinds, b"x")
"""


class Shown(NamedTuple):
    """What some cells displayed, the traceback of the one that failed, and every message."""

    text: str
    error: str
    messages: list


class Reader:
    """Runs cells in a copy of the project, where edits can be saved."""

    def __init__(self, client, project):
        self.client, self.project = client, project

    def attempt(self, *cells):
        """Run cells until one fails, as Run All does."""
        messages = []
        for cell in cells:
            reply = self.client.execute_interactive(
                cell,
                allow_stdin=True,
                stop_on_error=False,
                output_hook=messages.append,
                timeout=PATIENCE,
            )
            if reply["content"]["status"] != "ok":
                break
        contents = [message["content"] for message in messages]
        pieces = [piece.get("text") or _text(piece.get("data", {})) for piece in contents]
        error = "\n".join(line for piece in contents for line in piece.get("traceback", ()))
        return Shown("\n".join(filter(None, pieces)), re.sub(r"\x1b\[.*?m", "", error), messages)

    def __call__(self, *cells):
        """Run cells that must not fail. Returns what they displayed."""
        shown = self.attempt(*cells)
        assert not shown.error, shown.error
        return shown.text

    def value(self, expression):
        return eval(self(f"print(repr({expression}))"))

    def restart(self):
        """Forget all variables and all history, which is quicker than a new kernel."""
        self("%reset -f")

    def save(self, name, edited=(), added=()):
        """Save the notebook with its first code cells `edited`, and with `added` (place, code)
        pairs. Each goes after the code cell of that number. Returns the code of all the cells.
        """
        notebook = jupytext.read(ROOT / "notebooks" / f"{name}.py")
        own = [cell for cell in notebook.cells if cell.cell_type == "code"]
        for cell, code in zip(own, edited, strict=False):
            cell.source = code
        for place, code in reversed(added):
            notebook.cells.insert(notebook.cells.index(own[place]) + 1, new_code_cell(code))
        jupytext.write(notebook, self.project / "notebooks" / f"{name}.py")
        return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def _text(data):
    source = data.get("text/html") or data.get("text/markdown") or data.get("text/plain") or ""
    if 'class="made-by"' in source:
        return ""
    return html.unescape(
        re.sub(r"<t[dh]\b[^>]*>", " | ", re.sub(r"<(?!t[dh]\b)[^>]*>", "", source))
    )


@contextlib.contextmanager
def reader_of(project):
    parts = ["fluidlib", "notebooks", "data", "docs", "manifest.json"]
    store.copy(ROOT, project, store.files(ROOT, parts))

    class Manager(KernelManager):
        kernel_spec = KernelSpec(
            argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        )

    environment = os.environ | {
        "JPY_SESSION_NAME": "notebook.ipynb",
        "PYTHONPATH": str(project),
        "IPYTHONDIR": str(project / ".ipython"),
    }
    manager = Manager(connection_file=str(project / "kernel.json"))
    manager.start_kernel(cwd=project / "notebooks", env=environment)
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(PATIENCE)
        reader = Reader(client, project)
        reader(_BLANK_PICTURES)
        yield reader
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def program_of(fold):
    """The whole program in the fold under a result."""
    return html.unescape(fold.rpartition("<pre>")[2].partition("</pre>")[0])
