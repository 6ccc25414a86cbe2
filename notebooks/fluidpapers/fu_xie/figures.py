"""The notebook's figures. Numbered figures follow the paper, and the others are ours."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from fluidlib import transfer_line
from fluidlib.checks import Floats
from fluidlib.companion import style
from fluidlib.companion.notebook import Run, if_solvable
from fluidlib.companion.subject import made_with
from fluidlib.estimates import Estimate
from fluidlib.transfer_line import Line
from fluidlib.transfer_line.simulate import WithGradients, WithShares
from fluidpapers.fu_xie.experiments import (
    COLUMNS,
    REPAIR,
    SHADES,
    T_K,
    T_NEXT,
    WORKING,
    Event,
    Rows,
    columns,
    critical,
    degenerate,
    example_1_of,
    example_2_of,
    paired,
    papers_example_2,
    regeneration,
    regeneration_points,
    repaired,
    still_down,
    time_unit,
    typical,
    with_pieces,
)
from fluidpapers.logs import readable

_MIN_CYCLES = 30  # of a path on which IPA's convergence can be seen: a rule of thumb
_STRIP_CENTRES = (-0.27, -0.49)  # of the bars that show the states of the two machines
_STRIP_HEIGHT = 0.16
_STOPPAGE_COLOURS = {REPAIR: SHADES[REPAIR], "blocked": style.ORANGE, "starved": style.GREY}


def draw(axes: Axes, path: list[Event], title: str = "", series: int = 0) -> None:
    """Plot the buffer level, with the machines' states below it and the events on the time axis."""
    times = [event.time for event in path]
    levels = [event.level for event in path]
    style.curve(axes, times, levels, "buffer level", series, linestyle="-", marker=".")
    for machine, y in enumerate(_STRIP_CENTRES):
        spans = [(before.time, event.time - before.time) for before, event in pairwise(path)]
        shades = [SHADES[event.machines[machine]] for event in path[1:]]
        strip = y - _STRIP_HEIGHT / 2, _STRIP_HEIGHT
        axes.broken_barh(spans, strip, facecolors=shades, antialiased=False)
        axes.broken_barh([(0, times[-1])], strip, fc="none", ec=style.GREY)
    names: dict[float, list[str]] = {}
    for event in path[1:-1]:
        names.setdefault(round(event.time, 3), []).append(event.name)
    axes.set_xticks(list(names), [",".join(together) for together in names.values()])
    axes.set_yticks([*_STRIP_CENTRES, 0, 1], ["$M_1$", "$M_2$", "0", "$c$"])
    axes.set(title=title, xlim=(0, times[-1]), ylim=(-0.65, 1.55), axisbelow=True)
    axes.set_ylabel("buffer level", y=0.55)
    axes.grid(axis="x", color=style.SHADE)


def events(path: list[Event]) -> pd.DataFrame:
    """A figure's data: each event, with the states that the machines had just before it."""
    rows = [(e.name, round(e.time, 9), round(e.level, 9), *e.machines) for e in path]
    return pd.DataFrame(rows, columns=["event", "time", "level", "machine 1", "machine 2"])


def strip_legend(figure: Figure, shades: dict[str, str]) -> None:
    """Add a legend for the bars that show the machines' states."""
    patches = [Patch(fc=shade, ec=style.GREY, label=name) for name, shade in shades.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(patches))


def _draw_dnp_and_pp(
    panels: Sequence[Axes], dnp: list[Event], pp: list[Event], pp_title: str
) -> pd.DataFrame:
    """Draw both paths, and return their data."""
    draw(panels[0], dnp, "DNP: machine 1 is blocked, and fails as soon as it works again")
    draw(panels[1], pp, pp_title, series=1)
    for axes in panels:
        axes.set_xlim(0, max(dnp[-1].time, pp[-1].time))
        style.label(axes, "$t_k$", T_K, 1)
        style.label(axes, "$t_{k+1}$", T_NEXT, 1, (-3, 6), ha="right")
    return style.stacked("path", {"DNP": events(dnp), "PP": events(pp)})


def figure_1(run: Run) -> None:
    stages = [
        ("text", "raw\nmaterial", "unlimited"),
        ("machine", "$M_1$", "up $X_1$, repair $Y_1$"),
        ("buffer", "$x_t$", "capacity $c$"),
        ("machine", "$M_2$", "up $X_2$, repair $Y_2$"),
        ("text", "output", "throughput $L$"),
    ]
    figure, axes = style.canvas(height=1.6)
    style.flow_diagram(axes, stages)
    run.figure(
        1,
        figure,
        "Two machines, and the finite buffer between them.",
        from_text=True,
        paper_says="two machines with a finite buffer between them",
    )


def figure_2(run: Run) -> None:
    path = typical(until=9)
    figure, axes = style.canvas(height=2.9)
    draw(axes, path)
    full, empty = (next(event for event in path if event.name == name) for name in ("BF", "BE"))
    style.label(axes, "$t_H$", full.time, full.level)
    style.label(axes, "$t_O$", empty.time, empty.level, (5, 6))
    style.span(axes, "one cycle: empty, full, empty", 0, regeneration(path).time, 1.33)
    axes.set(xlabel="time, marked by the events")
    strip_legend(figure, SHADES)
    caption = "A sample path that contains all six kinds of event. Its first cycle is marked."
    run.figure(2, figure, caption, events(path), from_text=True, paper_says="a typical sample path")


def figure_perturbed(run: Run) -> None:
    nominal = typical(10.6)
    perturbed = typical(10.6, 1.2)
    figure, axes = style.canvas(height=2.6)
    for series, (label, path) in enumerate({"$c$": nominal, r"$c + \Delta$": perturbed}.items()):
        times = [e.time for e in path]
        levels = [e.level for e in path]
        style.curve(axes, times, levels, f"capacity {label}", series)
        style.dots(axes, regeneration(path).time, 0, series=series)
    style.span(
        axes, r"$\Delta$ earlier", regeneration(perturbed).time, regeneration(nominal).time, 0.2
    )
    axes.set(xlabel="time", ylabel="buffer level")
    figure.legend(loc="outside upper right", ncols=2)
    caption = (
        "The path of Figure 2, and the path with the same up times and repair times but a larger "
        "buffer. Each dot marks the end of the starvation."
    )
    data = style.stacked("capacity", {1.0: events(nominal), 1.2: events(perturbed)})
    run.figure("perturbed", figure, caption, data, title="Nominal and perturbed paths")


def figure_3(run: Run) -> None:
    path = typical(until=10.6)
    figure, axes = style.canvas(height=3.1)
    draw(axes, path)
    data = events(path)
    for machine, points in enumerate(regeneration_points(path), start=1):
        times = [event.time for event in points]
        levels = [event.level for event in points]
        label = f"regenerates if $X_{machine}$ is exponential"
        data[f"regenerates if X{machine} is exponential"] = [event in points for event in path]
        style.dots(axes, times, levels, label, machine, markersize=8)
    axes.legend(handles=axes.lines[1:], loc="upper center", ncols=2, borderaxespad=0)
    strip_legend(figure, SHADES)
    caption = (
        "Possible regeneration points. We cannot tell which of them the paper calls A, B, C and D."
    )
    run.figure(
        3,
        figure,
        caption,
        data,
        from_text=True,
        paper_says="four possible regeneration points, A to D",
    )


def figure_4(run: Run) -> None:
    figure, panels = style.canvas(2, height=4.4)
    data = _draw_dnp_and_pp(
        panels, degenerate(), still_down(), "PP: machine 1 fails first, and is still down at R2"
    )
    strip_legend(figure, SHADES)
    caption = "Case (i): in PP, machine 1 is still down when machine 2 is repaired."
    run.figure(
        4,
        figure,
        caption,
        data,
        from_text=True,
        paper_says="PP and DNP if machine 1 is still down at R2",
    )


def figure_5(run: Run) -> None:
    pp = repaired()
    figure, panels = style.canvas(2, height=4.4)
    data = _draw_dnp_and_pp(
        panels, degenerate(), pp, "PP: machine 1 fails first, and is repaired before R2"
    )
    rejoined = next(event.time for event in pp if event.name == "F1" and event.time > T_NEXT)
    style.span(panels[1], "inserted, of length $T$", T_NEXT, rejoined, 1.25)
    style.span(panels[1], "as DNP after $t_{k+1}$", rejoined, pp[-1].time, 1.25)
    strip_legend(figure, SHADES)
    caption = "Case (ii): in PP, machine 1 is repaired before machine 2."
    run.figure(
        5,
        figure,
        caption,
        data,
        from_text=True,
        paper_says="PP and DNP if machine 1 is repaired by R2",
    )


def figure_6(run: Run) -> None:
    paths = with_pieces()
    figure, panels = style.canvas(2, height=4.4)
    data = _draw_dnp_and_pp(panels, *paths, "PP: machine 1 fails first")
    for axes, path, piece in zip(panels, paths, ("I", "II"), strict=True):
        point = regeneration(path)
        style.span(axes, f"piece {piece}", T_NEXT, point.time, 1.25)
        style.span(axes, "piece III, the same in both", point.time, path[-1].time, 1.25)
        style.dots(axes, point.time, point.level, "regeneration point", 2, markersize=8)
        style.label(axes, "sr", point.time, point.level, (0, 8))
    strip_legend(figure, SHADES)
    caption = (
        "The construction of PP and DNP: pieces I and II both end at the regeneration point sr."
    )
    run.figure(
        6,
        figure,
        caption,
        data,
        from_text=True,
        paper_says="pieces I and II, each up to a regeneration point",
    )


def figure_7(run: Run) -> None:
    larger = 1.35
    figure, (above, below) = style.canvas(2, height=4.4)
    draw(above, critical(1.0), "Capacity $c$: machine 1 is blocked at BF, so F1 has to wait for R2")
    draw(below, critical(larger), r"Capacity $c + \Delta$: F1 comes first", series=1)
    style.mark(below, r"$c + \Delta$", y=larger)
    strip_legend(figure, SHADES)
    caption = "A critical event change. Both paths have the same up times and repair times."
    run.figure(
        7,
        figure,
        caption,
        style.stacked("capacity", {c: events(critical(c)) for c in (1.0, larger)}),
        from_text=True,
        paper_says="machine 1 blocked in DNP, and in repair in PP",
    )


def figure_paired(run: Run) -> None:
    dnp, pp = paired()
    figure, panels = style.canvas(2, height=4.4)
    data = _draw_dnp_and_pp(
        panels, dnp, pp, "PP: machine 1 fails first, so machine 2 is not starved"
    )
    late = dnp[-2].time
    early = pp[-2].time
    for axes, time in zip(panels, (late, early), strict=True):
        style.dots(axes, time, 1, "the same state", 2, markersize=8)
    style.span(panels[1], "$s_k$", early, late, 1.25)
    strip_legend(figure, SHADES)
    caption = (
        "PP and DNP with the same up times and repair times. At the two large markers, both paths "
        "have the same output and are in the same state."
    )
    run.figure("paired", figure, caption, data, title="Paired side paths")


def figure_ipa_forms(run: Run, line: Line) -> None:
    def forms_of(line: Line) -> pd.DataFrame:
        horizon = 3000 * time_unit(line)
        path = transfer_line.sample_path(line, horizon=horizon, seed=run.seed("forms"))
        return transfer_line.sensitivities(path).assign(time=path["time"])[20:]

    forms = forms_of(line)
    if forms["cycles"].max() < _MIN_CYCLES:
        line = papers_example_2(run, "Your buffer seldom goes from empty to full and back")
        forms = forms_of(line)
    at_repairs = forms.dropna()[::25]
    times = np.linspace(40, 2990, 120) * time_unit(line)
    at_times = forms.iloc[np.maximum(forms["time"].searchsorted(times) - 1, 0)]

    figure, axes = style.canvas()
    data = {
        "IPA1": {"time": at_repairs["time"], "estimate": at_repairs["ipa1"]},
        "IPA2": {"time": times, "estimate": at_times["ipa2"]},
        "IPA3": {"time": forms["time"][::5], "estimate": forms["ipa3"][::5]},
    }
    for series, (name, form) in enumerate(data.items()):
        look = {"linestyle": "-", "marker": ""} if name == "IPA3" else {}
        style.dots(axes, form["time"], form["estimate"], name, series, **look)
    if solved := if_solvable(transfer_line.exact, line):
        style.mark(axes, "true $dL/dc$", y=solved.gradient[0])
        data["exact"] = {"estimate": solved.gradient}
    axes.set(xlabel="time", ylabel="estimate of $dL/dc$")
    figure.legend(loc="outside upper right", ncols=3)
    run.figure(
        "ipa_forms",
        figure,
        f"The three forms of IPA, along one path of Example 2.{run.note(line, of=example_2_of)}",
        style.stacked("form", data),
        title="The forms of IPA",
    )


def figure_gradient(run: Run, results: Mapping[Line, Rows]) -> None:
    nearest = [rows[min(rows, key=lambda t: abs(t - 10**4))] for rows in results.values()]
    made = [made_with(one, key, horizon=t) for key, (t, one) in zip(results, nearest, strict=True)]
    first, horizon = made[0]
    capacities = np.array([line.buffers[0] for line, _ in made])
    sizes = np.linspace(0, 1.25 * max(*capacities, time_unit(first)), 30)
    lines = [first.with_buffers([c]) for c in sizes]
    found = [columns(one) for _, one in nearest]

    figure, axes = style.canvas()
    data: dict[str, Any] = {}
    if if_solvable(transfer_line.exact, first):
        true = [transfer_line.exact(line).gradient[0] for line in lines]
        ipa = [transfer_line.estimator_limits(line)["ipa"] for line in lines]
        for name, slopes, dash in (("exact", true, "-"), ("limit of IPA", ipa, "--")):
            style.exact(axes, sizes, slopes, name, linestyle=dash)
            data[name] = {"capacity": sizes, "dL/dc": slopes}
    for series, name in enumerate(COLUMNS[1:]):
        offset = 0.008 * sizes[-1] * (series - 2.5) if series else 0
        if all(name in row for row in found):
            data[name] = {"capacity": capacities, "dL/dc": [row[name] for row in found]}
            style.points(axes, capacities + offset, data[name]["dL/dc"], name, series)
    axes.set(xlabel="buffer capacity $c$", ylabel="$dL/dc$", ylim=(0, None))
    axes.legend(ncols=2)
    caption = (
        f"The estimates for Example 1 at t = {horizon:,.8g}, and the exact curves. Points for the "
        "same capacity are shifted slightly so that they do not overlap."
    )
    caption += run.note([one for _, one in nearest], of=example_1_of)
    run.figure(
        "gradient",
        figure,
        caption,
        style.stacked("series", data),
        title="Estimates and exact values",
    )


def figure_critical_path(run: Run, line: Line) -> None:
    """Plot the critical path that includes the most machines, among a few short runs."""
    horizon = 16 * time_unit(line)
    seeds = [run.seed("critical path", k) for k in range(8)]
    paths = {seed: transfer_line.critical_path(line, horizon=horizon, seed=seed) for seed in seeds}
    seed = max(paths, key=lambda seed: paths[seed].query("repair")["machine"].nunique())
    critical = paths[seed]
    path = transfer_line.sample_path(line, horizon=horizon, seed=seed)

    numbers = range(1, len(line.machines) + 1)
    spans = np.transpose([path["time"][:-1], np.diff(path["time"])])
    data = {"critical path": critical[["machine", "start", "end"]]}
    figure, axes = style.canvas(height=1.2 + 0.45 * len(numbers))
    for number in numbers:
        strip = number - 0.25, 0.5
        bars = [axes.broken_barh([(0, horizon)], strip, color=SHADES[WORKING], label=WORKING)]
        for state, during in _stoppage_masks(line, path, number).items():
            starts, lengths = spans[during].T
            data[f"M{number} {state}"] = pd.DataFrame(
                {"machine": number, "start": starts, "end": starts + lengths}
            )
            bars.append(
                axes.broken_barh(spans[during], strip, color=_STOPPAGE_COLOURS[state], label=state)
            )
    times = critical[["start", "end"]].to_numpy().ravel()
    machines = critical["machine"].repeat(2)
    style.exact(axes, times, machines, "critical path", linewidth=2, zorder=3)
    axes.set_yticks(numbers, [f"$M_{{{number}}}$" for number in numbers])
    axes.set(xlabel="time", xlim=(0, horizon), ylim=(len(numbers) + 0.5, 0.5))
    figure.legend(handles=[*bars, *axes.lines], loc="outside upper right", ncols=5)
    caption = "The critical path of one short run. A working machine may be slowed by a neighbour."
    run.figure(
        "critical_path", figure, caption, style.stacked("bar", data), title="A critical path"
    )


def _stoppage_masks(line: Line, path: pd.DataFrame, number: int) -> dict[str, Any]:
    """For each kind of stoppage, whether machine `number` is in it between successive events."""
    after = path.filter(like="level_").to_numpy()[:, number - 1 :]
    made = path["output"] + after.sum(axis=1)
    is_up = path[f"up_{number}"].to_numpy()[:-1]
    is_idle = is_up & np.isclose(np.diff(made), 0)
    is_full = np.isclose(after[:-1, :1], line.buffers[number - 1 : number]).any(axis=1)
    return {REPAIR: ~is_up, "blocked": is_idle & is_full, "starved": is_idle & ~is_full}


def figure_losses(
    run: Run,
    line: Line,
    shares: WithShares,
    slopes: WithGradients,
    space: float = 1.0,
    names: Sequence[str] = (),
    key: str = "losses",
    unit: float | None = None,
) -> None:
    """Plot each machine's fractions of time, and the gains from shorter repairs and more `space`.

    `unit` is the line's unit of time in seconds, if it is known.
    """
    (line,) = made_with(slopes, line)
    rows = np.arange(len(line.machines))
    figure, (left, middle, right) = style.canvas(
        1, 3, height=1.6 + 0.4 * len(rows), sharey=True, width_ratios=(3, 2, 2)
    )
    parts = {
        "working": (shares.throughput.mean / line.speeds, SHADES[WORKING]),
        "in repair": (shares.down.mean, _STOPPAGE_COLOURS[REPAIR]),
        "blocked": (shares.blocked.mean, _STOPPAGE_COLOURS["blocked"]),
        "starved": (shares.starved.mean, _STOPPAGE_COLOURS["starved"]),
    }
    start = np.zeros(len(rows))
    data: dict[str, Any] = {"machine": list(names) or rows + 1}
    for name, (share, colour) in parts.items():
        left.barh(rows, 100 * share, 0.6, 100 * start, color=colour, label=name)
        start = start + share
        data[f"{name} (%)"] = 100 * share
    labels = [style.literal(name) for name in names] or [f"$M_{{{k + 1}}}$" for k in rows]
    left.set_yticks(rows, labels)
    left.set(title="Time in each state", xlabel="% of the time", xlim=(0, 100))
    left.invert_yaxis()
    figure.legend(loc="outside lower left", ncols=4)

    per_cent = 100 / slopes.throughput.mean
    repairs = np.array([machine.repair.mean for machine in line.machines])
    by_repairs = slopes.repair_gradient * (-0.1 * repairs * per_cent)
    by_space = slopes.gradient * (space * per_cent)
    _draw_gains(middle, rows, by_repairs, "Repairs 10% shorter")
    _draw_gains(right, rows[:-1] + 0.5, by_space, f"Buffer larger by {readable(space, unit)}")
    data["gain from shorter repairs (%)"] = list(by_repairs)
    data["gain from a larger buffer after it (%)"] = [*by_space, None]
    widest = max(axes.get_xlim()[1] for axes in (middle, right))
    for axes in (middle, right):
        axes.set_xlim(0, widest)
    caption = (
        "The fraction of time that each machine spends in each state, and the first-order gain in "
        "throughput from two improvements. A buffer's bar lies between the bars of its two "
        "machines. The confidence intervals include only the simulation error."
    )
    run.figure(key, figure, caption, data, title="Lost time and possible gains")


def _draw_gains(axes: Axes, rows: ArrayLike, gains: Estimate[Floats], title: str) -> None:
    axes.barh(rows, gains.mean, 0.6, xerr=gains.half_width, color=style.BLUE, label=title)
    axes.set(title=title, xlabel="% more output")


def limit_curves(line: Line) -> Figure:
    """Plot three estimators' limits, and their ratios to the true gradient, against capacity."""
    sizes = np.linspace(0, 4, 17)
    lines = [line.with_buffers([c]) for c in sizes]
    found = pd.DataFrame(map(transfer_line.estimator_limits, lines))
    slopes = [transfer_line.exact(one).gradient[0] for one in lines]
    figure, (left, right) = style.canvas(1, 2)
    style.exact(left, sizes, slopes, "true")
    right.axhline(1, color=style.INK, linewidth=1)
    for series, name in enumerate(("ipa", "spa2", "spa1")):
        style.curve(left, sizes, found[name], name.upper(), series, linewidth=2)
        style.curve(right, sizes, found[name] / slopes, name.upper(), series, linewidth=2)
    left.set(xlabel="buffer capacity $c$", ylabel="$dL/dc$", ylim=(0, None))
    right.set(xlabel="buffer capacity $c$", ylabel="limit / true $dL/dc$", ylim=(0, None))
    right.set_ylim(top=1.1 * right.get_ylim()[1])
    left.legend()
    limits = found[["ipa", "spa2", "spa1"]].rename(columns=lambda name: f"limit of {name.upper()}")
    figure.data = {"capacity": sizes, "true dL/dc": slopes, **limits}
    return figure
