"""Saving a figure as PNG and PDF, without metadata that changes from run to run."""

import io
from collections.abc import Iterable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_OMITTED = {"png": ["Software"], "pdf": ["CreationDate", "Creator", "Producer"]}
_NO_LAYOUT: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}


def render(figure: Figure, suffixes: Iterable[str] = ("png", "pdf")) -> dict[str, bytes]:
    """Return the contents of the figure's files, by suffix."""
    files = {}
    for suffix in suffixes:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, metadata=dict.fromkeys(_OMITTED[suffix]))
        with matplotlib.rc_context(_NO_LAYOUT):
            figure.set_layout_engine(None)  # keep the layout; "none" would cause a second drawing
        files[suffix] = buffer.getvalue()
    return files
