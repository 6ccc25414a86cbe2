"""A common style for all figures, and the plots that several notebooks share.

Start a figure with `canvas`. Most of the other functions draw on one of its axes. Their argument
``series``, from 0 to 5, selects a colour together with a marker or a dash pattern, so that the
series can also be told apart without colour.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from fluidlib.checks import Floats
from fluidlib.estimates import Estimate
from fluidlib.laws import Law

if TYPE_CHECKING:
    from fluidlib.traces import Lifetimes

# Okabe and Ito's colours, which can be told apart with every common form of colour blindness
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = COLOURS
INK = "#222222"
GREY = "#999999"
SHADE = "#EEEEEE"
MARKERS = "os^Dv<"
DASHES = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))
_MOST_STEPS = 1000  # of a survival curve; more cannot be seen, and only enlarge the files
_DEEP_TAIL = 0.05  # rule of thumb: a survival curve that falls below this gets a logarithmic axis

_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "errorbar.capsize": 2.5,
    "font.size": 9.5,
    "image.cmap": "cividis",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "savefig.dpi": 150,
}


class Chart(Figure):
    """A matplotlib figure that can carry the numbers that it plots.

    Attributes
    ----------
    data : pandas.DataFrame or dict or None
        The plotted numbers, which `Run.figure` stores as the figure's CSV file.
    """

    data: Any = None


def canvas(
    rows: int = 1, columns: int = 1, *, height: float = 3.3, **options: Any
) -> tuple[Chart, Any]:
    """Create a figure and its axes in the common style.

    This resets matplotlib's global style, so that a figure does not depend on the user's settings.

    Parameters
    ----------
    rows : int, default 1
        Number of rows of panels.
    columns : int, default 1
        Number of columns of panels.
    height : float, default 3.3
        Height of the figure in inches. The width is always 8 inches.
    **options
        Further arguments of matplotlib's ``subplots``, such as ``sharex``.

    Returns
    -------
    figure : Chart
        The figure.
    axes : matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of axes if there are several panels.
    """
    matplotlib.style.use(["default", _SETTINGS])
    figure = Chart(figsize=(8, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def points(
    axes: Axes, x: Any, estimates: Iterable[Estimate], label: str = "", series: int = 0
) -> None:
    """Plot estimates as points, with their 95% confidence intervals as error bars.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    x : array_like
        The horizontal coordinates.
    estimates : iterable of Estimate
        One estimate for each entry of `x`.
    label : str, optional
        The entry in the legend. By default there is none.
    series : int, default 0
        Selects the colour and the marker, from 0 to 5.
    """
    means, half_widths = np.transpose([(e.mean, e.half_width) for e in estimates])
    axes.errorbar(x, means, half_widths, label=label, linewidth=1, **_marks(series))


def quartiles_of(samples: Any) -> dict[str, Floats]:
    """Compute the quartiles of several samples, as columns for the data of a figure.

    Parameters
    ----------
    samples : array_like
        A two-dimensional array, with one sample in each row.

    Returns
    -------
    dict of numpy.ndarray
        The "lower quartile", "median" and "upper quartile" of each row. Each is the nearest value
        of the sample, without interpolation.
    """
    values = np.quantile(samples, [0.25, 0.5, 0.75], axis=1, method="nearest")
    return dict(zip(("lower quartile", "median", "upper quartile"), values, strict=True))


def quartiles(axes: Axes, x: Any, samples: Any, label: str = "", series: int = 0) -> Floats:
    """Plot the medians of several samples, with error bars between their quartiles.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    x : array_like
        The horizontal coordinate of each sample.
    samples : array_like
        A two-dimensional array, with one sample in each row.
    label : str, optional
        The entry in the legend. By default there is none.
    series : int, default 0
        Selects the colour and the marker, from 0 to 5.

    Returns
    -------
    numpy.ndarray
        The medians.
    """
    low, median, high = quartiles_of(samples).values()
    axes.errorbar(x, median, [median - low, high - median], label=label, **_marks(series))
    return median


def dots(axes: Axes, x: Any, y: Any, label: str = "", series: int = 0, **options: Any) -> None:
    """Plot points without error bars.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    x : array_like
        The horizontal coordinates.
    y : array_like
        The vertical coordinates.
    label : str, optional
        The entry in the legend. By default there is none.
    series : int, default 0
        Selects the colour and the marker, from 0 to 5.
    **options
        Further arguments of matplotlib's ``plot``, which override the style.
    """
    axes.plot(x, y, label=label, **_marks(series) | options)


def _marks(series: int) -> dict[str, Any]:
    return {"color": COLOURS[series], "marker": MARKERS[series], "linestyle": "none"}


def curve(axes: Axes, x: Any, y: Any, label: str = "", series: int = 0, **options: Any) -> None:
    """Plot a line.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    x : array_like
        The horizontal coordinates.
    y : array_like
        The vertical coordinates.
    label : str, optional
        The entry in the legend. By default there is none.
    series : int, default 0
        Selects the colour and the dash pattern, from 0 to 5.
    **options
        Further arguments of matplotlib's ``plot``, which override the style.
    """
    look: dict[str, Any] = {"color": COLOURS[series], "linestyle": DASHES[series]}
    axes.plot(x, y, label=label, **look | options)


def exact(axes: Axes, x: Any, y: Any, label: str = "exact", **options: Any) -> None:
    """Plot exact values as a thin dark line, behind the other series.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    x : array_like
        The horizontal coordinates.
    y : array_like
        The exact values.
    label : str, default "exact"
        The entry in the legend.
    **options
        Further arguments of matplotlib's ``plot``, which override the style.

    Examples
    --------
    >>> from fluidlib.companion import style
    >>> figure, axes = style.canvas()
    >>> style.exact(axes, [0, 1, 2], [0, 1, 4])
    >>> style.dots(axes, [0, 1, 2], [0.1, 0.9, 4.2], "simulated")
    >>> [line.get_label() for line in axes.lines]
    ['exact', 'simulated']
    """
    look: dict[str, Any] = {"color": INK, "linewidth": 1, "zorder": 1}
    curve(axes, x, y, label, **look | options)


def mark(axes: Axes, text: str, *, x: float | None = None, y: float | None = None) -> None:
    """Draw a labelled dotted line across the axes.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    text : str
        The label.
    x : float, optional
        The position of a vertical line.
    y : float, optional
        The position of a horizontal line.
    """
    look: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1, "zorder": 0}
    if x is not None:
        axes.axvline(x, **look)
        label(axes, text, x, 1, (0, 2), xycoords=("data", "axes fraction"))
    if y is not None:
        axes.axhline(y, **look)
        label(axes, text, 1, y, (3, 0), xycoords=("axes fraction", "data"), ha="left", va="center")


def label(
    axes: Axes, text: str, x: float, y: float, shift: tuple[float, float] = (0, 6), **options: Any
) -> None:
    """Write text beside a point.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    text : str
        The text.
    x, y : float
        The coordinates of the point.
    shift : tuple of float, default (0, 6)
        The offset of the text to the right and upwards, in typographic points.
    **options
        Further arguments of matplotlib's ``annotate``.
    """
    look: dict[str, Any] = {"ha": "center", "fontsize": 9}
    axes.annotate(text, (x, y), shift, textcoords="offset points", **look | options)


def literal(text: str) -> str:
    """Escape dollar signs, so that matplotlib does not read the text as a formula.

    Parameters
    ----------
    text : str
        Any text, such as a name from a user's data.

    Returns
    -------
    str
        The escaped text.
    """
    return text.replace("$", r"\$")


def span(axes: Axes, text: str, start: float, end: float, y: float) -> None:
    """Draw a labelled horizontal arrow with two heads.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    text : str
        The label, which is written above the middle of the arrow.
    start, end : float
        The horizontal coordinates of the two ends.
    y : float
        The vertical coordinate.
    """
    arrow = {"arrowstyle": "<->", "color": INK, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", (start, y), (end, y), arrowprops=arrow)
    label(axes, text, (start + end) / 2, y, (0, 4))


def error_against_work(
    axes: Axes, runs: dict[str, list[Any]], pick: Callable[[Any], Estimate], what: str
) -> pd.DataFrame:
    """Plot the half-width of each method's confidence interval against the simulated events.

    Both axes are logarithmic.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    runs : dict of list
        For the name of each method, its results at increasing sample sizes. Each result must have
        the attribute ``events``.
    pick : callable
        Takes a result, and returns the `Estimate` whose half-width is plotted.
    what : str
        The name of the estimated quantity, for the label of the vertical axis.

    Returns
    -------
    pandas.DataFrame
        The plotted numbers, in the columns "method", "events" and "half_width".
    """
    rows = [(method, r.events, pick(r).half_width) for method in runs for r in runs[method]]
    data = pd.DataFrame(rows, columns=["method", "events", "half_width"])
    for series, (method, own) in enumerate(data.groupby("method", sort=False)):
        curve(axes, own["events"], own["half_width"], str(method), series, marker=MARKERS[series])
    axes.set(xscale="log", xlabel="work (events simulated)")
    axes.set(yscale="log", ylabel=f"95% half-width of {what}")
    axes.legend(loc="lower left", ncols=1 + len(runs) // 3)
    axes.set_ylim(bottom=axes.get_ylim()[0] / 1.7)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    plain_log_ticks(axes)
    return data


def plain_log_ticks(axes: Axes) -> None:
    """Label a logarithmic vertical axis at 1, 2 and 5 times each power of ten.

    This suits an axis that spans only a few powers of ten.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to change.
    """
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def flow_diagram(axes: Axes, stages: Sequence[tuple[str, str, str]]) -> None:
    """Draw a line of machines and buffers from left to right, joined by arrows.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    stages : sequence of tuple
        For each stage: its kind, its name, and a remark to write below it. The kind is "machine",
        "buffer" or "text".
    """
    for x, (kind, name, remark) in enumerate(stages):
        if kind == "machine":
            box = FancyBboxPatch((x - 0.25, -0.2), 0.5, 0.4, "round,pad=0.02", fc="#DCEBF5")
            axes.add_patch(box).set_edgecolor(BLUE)
        if kind == "buffer":
            walls = x + np.array([-0.25, -0.25, 0.25, 0.25])
            axes.fill(walls, [0, -0.24, -0.24, 0], facecolor="#F8E3B4")
            axes.plot(walls, [0.26, -0.24, -0.24, 0.26], color=INK)
        height = 0.12 if kind == "buffer" else 0
        size = 9.5 if kind == "text" else 11
        axes.text(x, height, name, ha="center", va="center", fontsize=size)
        axes.text(x, -0.33, remark, ha="center", va="top", fontsize=8.5)
        if x:
            arrow = {"arrowstyle": "-|>", "color": INK}
            axes.annotate("", (x - 0.3, 0), (x - 0.7, 0), arrowprops=arrow)
    axes.set(xlim=(-0.5, len(stages) - 0.5), ylim=(-0.75, 0.4))
    axes.set_axis_off()


def fit_plot(
    axes: Axes, values: "ArrayLike | Lifetimes", laws: Mapping[str, Law], what: str = "duration"
) -> pd.DataFrame:
    """Plot the empirical survival function of some durations, together with fitted laws.

    The empirical curve is the Kaplan-Meier estimate. If it falls to a positive value below 0.05,
    the vertical axis is logarithmic, to show the tail.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    values : array_like or fluidlib.traces.Lifetimes
        The observed durations. `Lifetimes` may include censored ones.
    laws : dict of Law
        The laws to compare with the data, by their names in the legend.
    what : str, default "duration"
        The label of the horizontal axis.

    Returns
    -------
    pandas.DataFrame
        The plotted numbers, in the columns "law", "duration" and "survival". The empirical curve
        has "observed" in the column "law".
    """
    from fluidlib.traces.samples import as_lifetimes  # slow to import, and seldom needed

    lives = as_lifetimes(values)
    survival = lives.kaplan_meier()
    if len(survival) > _MOST_STEPS:  # keep the whole tail, and thin out the rest
        from_the_end = np.geomspace(1, len(survival), _MOST_STEPS).astype(int)
        survival = survival.iloc[np.unique(len(survival) - from_the_end)]
    first, last = lives.entry.min(), lives.time.max()
    ages, fractions = np.append(first, survival.index), np.append(1, survival)
    label = f"{lives.units:,} observed" if lives.complete else "Kaplan–Meier"
    if lives.inspected.any():  # nothing is known of the curve between inspections
        axes.plot(ages, fractions, "o", color=INK, markersize=3, zorder=3, label=label)
    else:
        steps = [*ages, last], [*fractions, fractions[-1]]
        axes.step(*steps, where="post", color=INK, linewidth=1, zorder=3, label=label)

    lengths = np.linspace(first, last, 200)
    drawn = {"observed": {"duration": ages, "survival": fractions}}
    for series, (name, law) in enumerate(laws.items()):
        drawn[name] = {"duration": lengths, "survival": lives.expected(law, lengths)}
        curve(axes, lengths, drawn[name]["survival"], name, series % len(COLOURS))
    if (lowest := fractions[fractions > 0].min()) < _DEEP_TAIL:
        axes.set(yscale="log", ylim=(0.4 * lowest, 1.2))
    axes.set(xlabel=literal(what), ylabel="fraction that lasts longer")
    axes.legend()
    return stacked("law", drawn)


def stacked(by: str, parts: Mapping[Any, Any]) -> pd.DataFrame:
    """Join several tables into one, with a first column that names each table.

    Parameters
    ----------
    by : str
        The name of the new column.
    parts : dict
        The tables by name, each a DataFrame or a dict of columns.

    Returns
    -------
    pandas.DataFrame
        The rows of all the tables.
    """
    frames = {name: pd.DataFrame(part) for name, part in parts.items()}
    return pd.concat(frames, names=[by]).reset_index(by).reset_index(drop=True)
