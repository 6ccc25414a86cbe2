"""Saving a figure: as PNG and PDF with no date in them, and as the numbers that it shows."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

_OMITTED = {"png": ["Software"], "pdf": ["CreationDate", "Creator", "Producer"]}
_NO_LAYOUT: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}
_MOST_POINTS = 500  # kept of one series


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


def plotted_data(figure: Figure) -> pd.DataFrame:
    """The points of every line, error bar, scatter and bar: `panel`, `series`, `x` and `y`."""
    rows = []
    for panel, axes in enumerate(figure.axes, start=1):
        linear = np.array([axes.get_xscale(), axes.get_yscale()]) == "linear"
        noise = 1e-11 * np.abs([axes.get_xlim(), axes.get_ylim()]).max(axis=1) * linear
        for number, (label, points) in enumerate(_series(axes), start=1):
            kept = points[:: 1 + len(points) // _MOST_POINTS]
            name = label if label and not label.startswith("_") else str(number)
            rows += [(panel, name, x, y) for x, y in np.where(abs(kept) < noise, 0, kept)]
    return pd.DataFrame(rows, columns=["panel", "series", "x", "y"])


def _series(axes: Axes) -> Iterator[tuple[Any, Any]]:
    named = {bars[0]: bars.get_label() for bars in axes.containers if len(bars)}
    for line in axes.lines:
        if line.get_marker() != "_":  # the cap of an error bar
            yield named.get(line, line.get_label()), np.asarray(line.get_xydata())
    for group in axes.collections:
        if isinstance(group, LineCollection) and len(group.get_segments()):
            segments = [np.reshape(segment, (-1, 2)) for segment in group.get_segments()]
            yield group.get_label(), np.vstack(segments)
        elif isinstance(group, PathCollection):
            yield group.get_label(), np.asarray(group.get_offsets())
    for patch in axes.patches:
        yield patch.get_label(), patch.get_patch_transform().transform(patch.get_path().vertices)
