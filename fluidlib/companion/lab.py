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
    """Change to the project's root folder, if an editor started the kernel in `notebooks/`.

    JupyterLab and VS Code do that. Afterwards, paths mean the same as on the command line.
    """
    in_editor = "JPY_SESSION_NAME" in os.environ or "__vsc_ipynb_file__" in namespace
    if in_editor and Path.cwd() == (catalog.HOME / "notebooks").resolve():
        os.chdir(catalog.HOME)


def search_project() -> None:
    """Let the functions that read logs search `notebooks/` and the project's root folder."""
    from fluidlib.traces import files

    files.OTHER_FOLDERS[:] = [catalog.HOME / "notebooks", catalog.HOME]


def locate(file: str) -> Path:
    """Return the path of a data file, searching the same folders as a notebook does."""
    from fluidlib.traces import files

    search_project()
    return files.locate(file)


def before_saving(model: dict[str, Any], path: str, contents_manager: Any) -> None:
    """Remove from a notebook what depends on the running kernel. `make lab` installs this hook.

    Sliders are removed, because without their kernel they appear as an error. The file keeps its
    recorded version of Python, so that saving an unchanged notebook does not change the file.
    """
    if model["type"] != "notebook":
        return
    for cell in model["content"]["cells"]:
        if outputs := cell.get("outputs"):
            outputs[:] = [piece for piece in outputs if _WIDGET not in piece.get("data", {})]
    with contextlib.suppress(OSError, ValueError, KeyError):  # a new notebook has none
        saved = json.loads(Path(contents_manager.root_dir, path).read_bytes())
        model["content"]["metadata"]["language_info"] = saved["metadata"]["language_info"]
