"""Saving a figure as PNG and PDF, with no date in them."""

import io
from collections.abc import Iterable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_OMITTED = {"png": ["Software"], "pdf": ["CreationDate", "Creator", "Producer"]}
_NO_LAYOUT: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}


def render(figure: Figure, suffixes: Iterable[str] = ("png", "pdf")) -> dict[str, bytes]:
    """The files' contents, by suffix."""
    files = {}
    for suffix in suffixes:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, metadata=dict.fromkeys(_OMITTED[suffix]))
        with matplotlib.rc_context(_NO_LAYOUT):
            figure.set_layout_engine(None)  # the layout stands; "none" would cost a second drawing
        files[suffix] = buffer.getvalue()
    return files
