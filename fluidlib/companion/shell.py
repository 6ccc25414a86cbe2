"""Setting up IPython for a notebook: short errors, inline figures and a note while compiling."""

import functools
import io
import traceback
from types import TracebackType
from typing import Any

from IPython import get_ipython
from matplotlib.figure import Figure
from numba.core import event

from fluidlib.replication.progress import NotebookLine

_OUR_PACKAGES = ("fluidlib.", "fluidpapers.")
_SKIPPED_CELL = (
    "If an earlier cell sets this name, run the three opening cells first. Then run any section "
    "that the first line of this section names, and then this section from its start."
)


def is_live() -> bool:
    """Return whether the session is interactive. Papermill's requests do not allow input."""
    kernel = getattr(get_ipython(), "kernel", None)
    return bool(kernel and kernel.get_parent().get("content", {}).get("allow_stdin"))


@functools.cache
def prepare(shell: Any) -> None:
    """Set up an IPython `shell`, once."""
    shell.set_custom_exc((Exception,), _show_error)
    shell.display_formatter.formatters["image/png"].for_type(Figure, _as_png)
    if is_live():
        note = _CompilingNote()
        shell.events.register("pre_run_cell", note.move_to_new_cell)
        event.register("numba:compile", note)


def _as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()


def _show_error(
    shell: Any, kind: type, error: Any, frames: TracebackType, tb_offset: int | None = None
) -> None:
    """Show only the message of an error that arose in fluidlib. `%tb` still has the traceback."""
    lines = [f"{kind.__name__}: {error}"]
    is_bad_input = isinstance(error, ValueError)
    if not is_bad_input:
        lines.append("Check the arguments in this cell. Run %tb to see the whole traceback.")
    if _arose_in_fluidlib(frames) and (is_bad_input or is_live()):
        error._render_traceback_ = lambda: lines
    elif kind is NameError:
        error.add_note(_SKIPPED_CELL)
    shell.showtraceback((kind, error, frames), tb_offset=tb_offset, running_compiled_code=True)
    vars(error).pop("_render_traceback_", None)


def _arose_in_fluidlib(frames: TracebackType) -> bool:
    """Return whether our code was entered after the last line of the notebook's code that ran."""
    for frame, _ in reversed(list(traceback.walk_tb(frames))):
        module = str(frame.f_globals.get("__name__"))
        if module == "__main__":
            return False
        if module.startswith(_OUR_PACKAGES):
            return True
    return False


class _CompilingNote(event.Listener):
    """Shows a line under the running cell while Numba compiles."""

    def __init__(self) -> None:
        self._line = NotebookLine()
        self._depth = 0  # compiling a kernel compiles those that it calls

    def move_to_new_cell(self, _: Any) -> None:
        self._line = NotebookLine()

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._line.write("Compiling. This happens only once, and can take half a minute.")

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._line.write("")
