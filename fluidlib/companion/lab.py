"""What the notebooks need in JupyterLab, beyond their own code."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fluidlib.companion import catalog

_WIDGET = "application/vnd.jupyter.widget-view+json"


def enter_project(namespace: Mapping[str, Any]) -> None:
    """JupyterLab and VS Code start a kernel beside its notebook. Move it to the project's root,
    so that paths mean what they do on the command line.
    """
    in_editor = "JPY_SESSION_NAME" in os.environ or "__vsc_ipynb_file__" in namespace
    if in_editor and Path.cwd() == (catalog.HOME / "notebooks").resolve():
        os.chdir(catalog.HOME)


def search_project() -> None:
    """Let the readers of logs find a file beside the notebooks, or from the project's root."""
    from fluidlib.traces import files

    files.OTHER_FOLDERS[:] = [catalog.HOME / "notebooks", catalog.HOME]


def locate(file: str) -> Path:
    """The file that a notebook means by this name."""
    from fluidlib.traces import files

    search_project()
    return files.locate(file)


def before_saving(model: dict[str, Any], path: str, contents_manager: Any) -> None:
    """A hook of `make lab`, which takes out of a notebook what only suits the running kernel.

    Sliders are dropped, since without their kernel they show as an error. The version of Python
    stays as it is in the file, so that saving an unchanged notebook changes nothing.
    """
    if model["type"] != "notebook":
        return
    for cell in model["content"]["cells"]:
        if outputs := cell.get("outputs"):
            outputs[:] = [piece for piece in outputs if _WIDGET not in piece.get("data", {})]
    with contextlib.suppress(OSError, ValueError, KeyError):  # a new notebook has none
        saved = json.loads(Path(contents_manager.root_dir, path).read_bytes())
        model["content"]["metadata"]["language_info"] = saved["metadata"]["language_info"]
