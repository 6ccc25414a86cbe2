"""The notebook's figures: the paper's, under their original numbers, and our own."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from fluidlib import hedging
from fluidlib.checks import Floats
from fluidlib.companion import style
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.estimates import Estimate
from fluidlib.hedging import Workcenter
from fluidpapers.yu_cassandras.experiments import (
    WALKS,
    Search,
    Walks,
    as_simulated,
    pairs,
    point_as_printed,
    printed_point,
    shown,
    solved,
    walks_of,
    whole_surface,
)

_NO_WALKS: Walks = {}
_PATH = ["time", "level", "event", "server_on"]  # the data of a sample path
_FIGURE_2_EVENTS = [  # as section 3.1 describes them, each with the symbol for its time
    ("off", r"$\alpha_1$"),
    ("z↑", r"$\tau_1$"),
    ("B↑", r"$\delta_1$"),
    ("on", ""),
    ("B↓", r"$\xi_1$"),
    ("z↓", r"$\tau_2$"),
    ("empty", r"$\eta_1$"),
    ("off", r"$\alpha_2$"),
    ("z↑", r"$\tau_3$"),
    ("on", ""),
    ("empty", r"$\eta_2$"),
]


def figure_1(run: Run) -> None:
    stages = [
        ("machine", "source", r"$u = \lambda_{max}$ below $z$," "\n" r"$\lambda_{min}$ above it"),
        ("buffer", "$x(t)$", "hedging point $z_0$ or $z_1$\noverflow level $B$"),
        ("machine", "server", r"on: rate $\mu(t)$" "\noff: rate 0"),
        ("text", "output $v(t)$", ""),
    ]
    figure, axes = style.canvas(height=1.7)
    style.flow_diagram(axes, stages)
    run.figure(
        1,
        figure,
        "The stochastic fluid model.",
        from_text=True,
        paper_says="the fluid model, with a server that is on or off",
    )


def figure_2(run: Run) -> None:
    """Draw the path that the paper describes. Its rates are ours, not those of the scenarios."""
    time = np.arange(0, 43, 0.05)
    levels = {"$z_0$": 30, "$z_1$": 65, "$B$": 85}
    off = ((time >= 1) & (time < 15)) | ((time >= 29) & (time < 35))
    rates = pd.DataFrame({"time": time, "server_on": ~off}).assign(
        max_feed=11 + 3 * np.sin(0.9 * time),
        min_feed=5.8 + 2 * np.sin(0.8 * time + 1),
        service_rate=21 + 3 * np.cos(0.7 * time),
    )
    z0, z1, top = levels.values()
    path = hedging.replay(rates, thresholds=(z0, z1), overflow_level=top)
    events = path[~path["event"].isin(["start", "rates", "end"])]
    if list(events["event"]) != [event for event, _ in _FIGURE_2_EVENTS]:
        raise RuntimeError("the path of Figure 2 no longer has the events of the paper's text")

    figure, axes = style.canvas(height=3.6)
    style.curve(axes, path["time"], path["level"])
    _shade_outages(axes, path)
    moments = {}
    for row, (event, name) in zip(events.to_dict("records"), _FIGURE_2_EVENTS, strict=True):
        if name:
            moments[name] = row["time"]
            axes.vlines(row["time"], 0, row["level"], style.GREY, "dotted", linewidth=0.8)
        if event[0] in "zB":
            style.dots(axes, row["time"], row["level"], series=5, marker="o")
            side = -11 if event[1] == "↑" else 11
            style.label(axes, event, row["time"], row["level"], (side, 4))
    for name, level in levels.items():
        style.mark(axes, name, y=level)
    times = events["time"].to_list()
    for text, first, last in (("buffering", 0, 6), ("empty", 6, 7), ("buffering", 7, 10)):
        style.span(axes, text, times[first], times[last], 122)
    style.span(axes, "overflow", times[2], times[4], 108)
    axes.set_xticks(list(moments.values()), list(moments))
    axes.set(xlabel="time (grey: server off)", ylabel="buffer level $x$", yticks=[0])
    axes.set(xlim=(0, time[-1]), ylim=(0, 133))
    caption = (
        "A typical sample path with time-varying rates: two buffering periods and an empty period."
    )
    run.figure(
        2,
        figure,
        caption,
        path[_PATH],
        from_text=True,
        paper_says="two buffering periods, an empty period and an overflow",
    )


def _shade_outages(axes: Axes, path: pd.DataFrame) -> None:
    times = [*path["time"][path["event"].isin(["off", "on"])], path["time"].max()]
    for start, end in zip(times[::2], times[1::2], strict=False):
        axes.axvspan(start, end, color=style.SHADE, linewidth=0, zorder=0)


def figure_perturbed(run: Run) -> None:
    outage = pd.DataFrame({"time": [0, 18, 32], "server_on": [False, True, True]})
    outage = outage.assign(max_feed=12, min_feed=6, service_rate=20)
    figure, axes = style.canvas(height=2.8)
    paths = {}
    for series, (name, z0) in enumerate({"nominal": 20, "perturbed": 40}.items()):
        path = hedging.replay(outage, thresholds=(z0, 60), overflow_level=100)
        style.curve(axes, path["time"], path["level"], f"{name}: $z_0 = {z0}$", series)
        paths[z0] = path[_PATH]
        bends = path[path["event"].str.startswith("z")]
        style.dots(axes, bends["time"], bends["level"], series=series)
    for name, level in {"$z_1$": 60, "$B$": 100}.items():
        style.mark(axes, name, y=level)
    axes.axvspan(0, 18, color=style.SHADE, linewidth=0, zorder=-1)
    axes.set(xlabel="time (grey: server off)", ylabel="buffer level $x$")
    figure.legend(loc="outside upper right", ncols=2)
    caption = "One outage in Scenario 1, with two values of z0. The feed rate changes at each dot."
    data = style.stacked("z0", paths)
    run.figure("perturbed", figure, caption, data, title="Nominal and perturbed paths")


def figure_varying(run: Run, path: pd.DataFrame, seen: pd.DataFrame) -> None:
    """Draw the start of a `path` with varying rates, and mark the rows `seen` by the estimator."""
    path = path[path["time"] < 90]
    seen = seen[seen["time"] < 90]
    figure, (upper, lower) = style.canvas(2, height=3.9, sharex=True)
    rates = {
        "service_rate": r"$\mu$",
        "max_feed": r"$\lambda_{max}$",
        "min_feed": r"$\lambda_{min}$",
    }
    for series, (column, label) in enumerate(rates.items()):
        style.curve(upper, path["time"], path[column], label, series, linewidth=1)
        style.dots(upper, seen["time"], seen[column], series=series, markersize=3)
    style.curve(lower, path["time"], path["level"], color=style.INK, linewidth=1)
    style.dots(lower, seen["time"], seen["level"], color=style.INK, markersize=3)
    _shade_outages(lower, path)
    upper.set(ylabel="rate", ylim=(0, 36))
    upper.legend(ncols=3, loc="upper right", borderaxespad=0)
    lower.set(xlabel="time (grey: server off)", ylabel="buffer level $x$")
    caption = (
        "Continuously varying rates, and the resulting buffer level. The estimator uses only the "
        "events that are marked with dots."
    )
    data = path[[*_PATH, *rates]].assign(given_to_the_estimator=path.index.isin(seen.index))
    run.figure("varying_rates", figure, caption, data, title="Time-varying rates")


def _draw_surface(axes: Axes, points: Floats, values: Floats) -> None:
    shading = axes.tricontourf(points[:, 0], points[:, 1], values, levels=24)
    axes.figure.colorbar(shading, ticks=MaxNLocator(6)).ax.set(title="$J$")
    axes.set(xlabel="$z_0$", ylabel="$z_1$")


def _surface_data(points: Floats, values: Any = None) -> dict[str, Any]:
    z0, z1 = np.atleast_2d(points).T
    return {"z0": z0, "z1": z1, "J": values}


def _draw_points(
    axes: Axes, points: Floats, label: str = "", series: int = 0, **look: object
) -> None:
    style.dots(axes, points[..., 0], points[..., 1], label, series, **look)


def figure_surface(run: Run, number: int, center: Workcenter, search: Search) -> None:
    """Draw Figure 3 or 4: the exact surface, and the simulated and printed optima on it."""
    center, search = as_simulated(search, center)
    subject = run.subject(search.objective, of=itemgetter(number), model="discrete")
    points, values = whole_surface(center)
    best = search.solved.thresholds
    top = float(search.solved.objective)
    figure, (whole, near) = style.canvas(1, 2, height=4.3, width_ratios=[1.1, 1])
    _draw_surface(whole, points, values)

    offsets = np.arange(-13, 14) * max(1, round(center.overflow_level / 100))
    close = pairs(center, *(z + offsets for z in best))
    low, high = close.min(axis=0), close.max(axis=0)
    whole.add_patch(Rectangle(tuple(low), *(high - low), fill=False, edgecolor=style.INK))
    losses = top - hedging.exact_surface(center, thresholds=close, model="discrete")
    if 0 < search.resolution < losses.max():
        bands = [-search.resolution, search.resolution]
        near.tricontourf(close[:, 0], close[:, 1], losses, levels=bands, colors="#F8E3B4")
        near.fill([], [], color="#F8E3B4", label="loss too small to detect")
    _draw_points(near, search.points, "simulated", color=style.GREY, marker=".", markersize=3)
    _draw_points(near, search.thresholds, "best simulated", markersize=11, fillstyle="none")
    _draw_points(near, best, f"exact optimum {shown(best)}", color=style.INK, marker="*", ms=8)
    data = {
        "exact": _surface_data(points, values),
        "simulated": _surface_data(search.points, list(search.objective)),
        "exact optimum": _surface_data(best, top),
    }
    if subject.is_papers:
        for name, series in (("exhaustive", 5), ("DES", 2), ("SFM", 3)):
            theirs = printed_point(run, number, name)
            label = f"printed, {name} {point_as_printed(run, number, name)}"
            _draw_points(near, theirs, label, series)
            data[f"printed, {name}"] = _surface_data(theirs)
    near.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="$z_0$", ylabel="$z_1$")
    near.set(title="The box, enlarged")
    whole.set(title=f"Exact, from {values.min():.3g} to {values.max():.3g}")
    figure.legend(loc="outside lower center", ncols=3, fontsize=8.5)

    exact = hedging.exact_surface(center, thresholds=search.points, model="discrete")
    mean_gap = Estimate.of(np.asarray(search.gaps.values).mean(axis=1))
    text = (
        f"In Scenario {number}, the simulated and the exact J have the same mean loss near the "
        "optimum"
    )
    run.claim(text, mean_gap, exact[search.top] - exact.mean())
    caption = (
        f"The objective of the discrete system in Scenario {number}. In the shaded region, J is "
        f"within {search.resolution:.1e} of its maximum. This is the smallest loss that one run of "
        "our search can detect."
    )
    says = f"the simulated response surface of Scenario {number}, which is flat near its optimum"
    caption += subject.note
    run.figure(number + 2, figure, caption, style.stacked("series", data), paper_says=says)


def _optimal_points(
    run: Run, center: Workcenter, walks: Walks
) -> tuple[Workcenter, dict[str, Floats]]:
    """Return the workcenter of Scenario 2's walks, and its exact optima.

    For the paper's model, the optima also include "OPT", the printed result of exhaustive search.
    """
    if not (own := list(walks_of(walks, 2).values())):
        raise ValueError("this figure needs a walk of Scenario 2, under a key such as (2, 'SFM')")
    (center,) = made_with(own[0], center)
    points = {model: solved(center, model).thresholds for model in ("fluid", "discrete")}
    if run.subject(own, of=itemgetter(2)).is_papers:
        points["OPT"] = printed_point(run, 2, "exhaustive")
    return center, points


def _draw_walks(
    early: Axes, late: Axes, walks: Walks, column: str, levels: Mapping[str, float]
) -> None:
    """Draw the first iterations, which oscillate widely, on `early`, and the rest on `late`."""
    drawn = walks_of(walks, 2)
    usual = drawn.get("DES, ours") or next(iter(drawn.values()))
    split = min(12, len(usual.history) // 2)
    colours = dict(zip(WALKS, (0, 5, 1), strict=True))
    for place, (name, walk) in enumerate(drawn.items()):
        values = walk.history[column]
        series = colours.get(name, 2 + place % 3)
        look = {
            "marker": style.MARKERS[series],
            "markersize": 2.5,
            "linestyle": "-",
            "linewidth": 1,
        }
        style.curve(early, values.index[:split] + 1, values[:split], name, series, **look)
        if name != "DES, literal":
            style.curve(late, values.index[split:] + 1, values[split:], "", series, **look)
    for label, key, series in (("exact, fluid", "fluid", 0), ("exact, discrete", "discrete", 1)):
        late.axhline(levels[key], color=style.COLOURS[series], linestyle=":", label=label)
    if "OPT" in levels:
        late.axhline(levels["OPT"], color=style.INK, linestyle="--", linewidth=1, label="OPT")
    early.locator_params(axis="x", integer=True)
    late.set(xscale="log")
    late.xaxis.set(major_locator=LogLocator(subs=(1, 2, 4)), minor_formatter=NullFormatter())
    late.xaxis.set_major_formatter("{x:g}")


def _walk_data(walks: Walks, columns: list[str], levels: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate these `columns` for every iteration, followed by the reference `levels`."""
    data = {}
    for name, walk in walks_of(walks, 2).items():
        data[name] = {"iteration": walk.history.index + 1, **walk.history[columns]}
    for name, values in levels.items():
        label = name if name == "OPT" else f"exact, {name}"
        data[label] = pd.DataFrame([np.atleast_1d(values)], columns=columns)
    return style.stacked("series", data)


def _caption_note(run: Run, walks: Walks) -> str:
    """Return the caption's note on the models and settings of Scenario 2's walks."""
    own = walks_of(walks, 2)
    notes = (run.note(own[name], of=itemgetter(2), **WALKS.get(name, {})) for name in own)
    return "".join(dict.fromkeys(notes))


def _draw_legend(figure: Figure, early: Axes, late: Axes) -> None:
    handles = early.get_legend_handles_labels()[0] + late.get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside upper center", ncols=6, fontsize=8.5)


def figure_5(run: Run, center: Workcenter, search: object = None, walks: Walks = _NO_WALKS) -> None:
    """Draw the objective at each iteration. `center` is Scenario 2.

    `search` is unused: only notebooks of earlier releases pass it.
    """
    center, points = _optimal_points(run, center, walks)
    levels = {
        name: hedging.exact(
            center, thresholds=point, model="fluid" if name == "fluid" else "discrete"
        ).objective
        for name, point in points.items()
    }
    figure, (early, late) = style.canvas(1, 2, width_ratios=[1, 2.2])
    _draw_walks(early, late, walks, "objective", levels)
    early.set(xlabel="iteration", ylabel="objective $J$ of each run")
    late.set(xlabel="iteration")
    _draw_legend(figure, early, late)
    caption = (
        "The objective during the tuning of Scenario 2. The left panel shows the first iterations. "
        "The right panel shows the rest, enlarged and on a logarithmic axis. The step size is our "
        "choice, and causes any early oscillation."
    )
    if "OPT" in points:
        caption += " OPT is the discrete system's J at the printed optimum."
    caption += _caption_note(run, walks)
    data = _walk_data(walks, ["objective"], levels)
    run.figure(
        5,
        figure,
        caption,
        data,
        paper_says="the objective in iterations (13) and (14), compared with OPT",
    )


def figure_6(run: Run, center: Workcenter, search: object = None, walks: Walks = _NO_WALKS) -> None:
    """Draw the hedging points at each iteration. The arguments are those of `figure_5`."""
    _, points = _optimal_points(run, center, walks)
    figure, rows = style.canvas(2, 2, height=4.4, width_ratios=[1, 2.2], sharex="col")
    for r, (early, late) in enumerate(rows):
        _draw_walks(early, late, walks, f"z{r}", {name: z[r] for name, z in points.items()})
        early.set(ylabel=f"hedging point $z_{r}$")
    for axes in rows[1]:
        axes.set(xlabel="iteration")
    _draw_legend(figure, *rows[0])
    caption = (
        "The hedging points in the same runs, with the same layout as Figure 5. The step size is "
        "our choice."
    )
    if "OPT" in points:
        caption += f" OPT is {point_as_printed(run, 2, 'exhaustive')}."
    caption += _caption_note(run, walks)
    data = _walk_data(walks, ["z0", "z1"], points)
    run.figure(6, figure, caption, data, paper_says="both hedging points in those same iterations")


def compare_surfaces(center: Workcenter, changed: Workcenter) -> Figure:
    figure, panels = style.canvas(1, 2, height=3.2)
    data = {}
    for axes, one, title in zip(panels, (center, changed), ("Scenario 1", "Changed"), strict=True):
        points, values = whole_surface(one, side=34)
        _draw_surface(axes, points, values)
        data[title] = _surface_data(points, values)
        best = solved(one, "discrete").thresholds
        _draw_points(axes, best, series=5, marker="*", markersize=10, clip_on=False)
        model = rf"$\gamma = {one.penalty:g}$, $\lambda_{{min}} = {one.min_feed[0]:g}$"
        axes.set(title=f"{title}: {model}\noptimum at {shown(best)}")
    figure.data = style.stacked("workcenter", data)
    return figure
