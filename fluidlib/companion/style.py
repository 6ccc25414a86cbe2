"""One look for all figures, and the plots that several notebooks share."""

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

# Okabe and Ito's colours, which stay apart under every common colour blindness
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
    """A figure that can carry its `data`, in any form that `Run.figure` takes."""

    data: Any = None


def canvas(
    rows: int = 1, columns: int = 1, *, height: float = 3.3, **options: Any
) -> tuple[Chart, Any]:
    """A figure and its axes, in the house style whatever the user's own settings."""
    matplotlib.style.use(["default", _SETTINGS])
    figure = Chart(figsize=(8, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def points(
    axes: Axes, x: Any, estimates: Iterable[Estimate], label: str = "", series: int = 0
) -> None:
    """Estimates with their 95% intervals. Each `series` has a colour and a marker of its own."""
    means, half_widths = np.transpose([(e.mean, e.half_width) for e in estimates])
    axes.errorbar(x, means, half_widths, label=label, linewidth=1, **_marks(series))


def quartiles_of(samples: Any) -> dict[str, Floats]:
    """The quartiles of each row of `samples`, by the names of their columns in a figure's data."""
    values = np.quantile(samples, [0.25, 0.5, 0.75], axis=1, method="nearest")
    return dict(zip(("lower quartile", "median", "upper quartile"), values, strict=True))


def quartiles(axes: Axes, x: Any, samples: Any, label: str = "", series: int = 0) -> Floats:
    """The median and quartiles of each row of `samples`. Returns the medians."""
    low, median, high = quartiles_of(samples).values()
    axes.errorbar(x, median, [median - low, high - median], label=label, **_marks(series))
    return median


def dots(axes: Axes, x: Any, y: Any, label: str = "", series: int = 0, **options: Any) -> None:
    """Points that have no interval."""
    axes.plot(x, y, label=label, **_marks(series) | options)


def _marks(series: int) -> dict[str, Any]:
    return {"color": COLOURS[series], "marker": MARKERS[series], "linestyle": "none"}


def curve(axes: Axes, x: Any, y: Any, label: str = "", series: int = 0, **options: Any) -> None:
    """A line. Each `series` has a colour and a dash of its own."""
    look: dict[str, Any] = {"color": COLOURS[series], "linestyle": DASHES[series]}
    axes.plot(x, y, label=label, **look | options)


def exact(axes: Axes, x: Any, y: Any, label: str = "exact", **options: Any) -> None:
    """The exact curve, under the points."""
    look: dict[str, Any] = {"color": INK, "linewidth": 1, "zorder": 1}
    curve(axes, x, y, label, **look | options)


def mark(axes: Axes, text: str, *, x: float | None = None, y: float | None = None) -> None:
    """A labelled dotted line at one `x` or one `y`."""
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
    """Text beside a point, `shift` points away."""
    look: dict[str, Any] = {"ha": "center", "fontsize": 9}
    axes.annotate(text, (x, y), shift, textcoords="offset points", **look | options)


def literal(text: str) -> str:
    """Text that matplotlib will not take for a formula."""
    return text.replace("$", r"\$")


def span(axes: Axes, text: str, start: float, end: float, y: float) -> None:
    """A labelled double arrow."""
    arrow = {"arrowstyle": "<->", "color": INK, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", (start, y), (end, y), arrowprops=arrow)
    label(axes, text, (start + end) / 2, y, (0, 4))


def error_against_work(
    axes: Axes, runs: dict[str, list[Any]], pick: Callable[[Any], Estimate], what: str
) -> pd.DataFrame:
    """For each method's results at growing sizes, the half-width of one quantity against events.

    Returns the data that it draws.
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
    """Label a short logarithmic y axis at 1, 2 and 5."""
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def flow_diagram(axes: Axes, stages: Sequence[tuple[str, str, str]]) -> None:
    """Stages from left to right, each a (kind, name, remark); a kind is machine, buffer or text."""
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
    """The share of `values` that last beyond each length, by Kaplan and Meier, and the `laws`.

    If the data reach far into the tail, a logarithmic scale shows it. Returns the data that it
    draws.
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
    axes.set(xlabel=literal(what), ylabel="share that last longer")
    axes.legend()
    return stacked("law", drawn)


def stacked(by: str, parts: Mapping[Any, Any]) -> pd.DataFrame:
    """Several tables as one, with the name of each in a first column that is called `by`."""
    frames = {name: pd.DataFrame(part) for name, part in parts.items()}
    return pd.concat(frames, names=[by]).reset_index(by).reset_index(drop=True)
