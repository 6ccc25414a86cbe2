"""Estimate the value of more buffer space from the user's own log of stoppages."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fluidlib import checks, traces, transfer_line
from fluidlib.companion import style
from fluidlib.companion.notebook import Run
from fluidlib.laws import Empirical, Law
from fluidlib.transfer_line import Line, Machine
from fluidpapers.fu_xie.figures import figure_losses
from fluidpapers.logs import (
    IN_THE_LOGS_UNIT,
    conclude,
    readable,
    settings,
    show_log,
    unit_name,
    whose_log,
    yours_or_sample,
)


class Question(NamedTuple):
    """A `line`, and the `larger` one with `extra` space in the buffer whose index is `after`."""

    line: Line
    larger: Line
    extra: float
    after: int


def read_data(given: Mapping[str, Any]) -> traces.Stoppages:
    """Read the log that the `data` parameter names, with its machines in the order of flow."""
    options = given["data_options"]
    by_state = {"state", "running", "down", "idle"} & set(options)
    log = (traces.read_states if by_state else traces.read_stoppages)(given["data"], **options)
    named = given["data_machines"]
    names = [name.strip() for name in named.split(",")] if named else list(log)
    if len(names) > 2 and not named:
        raise ValueError(f"the log has {len(names)} machines: give their order in data_machines")
    if len(set(names)) < max(len(names), 2):
        raise ValueError(f"a line needs two or more machines, each named once, not {names}")
    for name in names:
        if len(log[name].up) < 2:
            raise ValueError(f"machine {name!r} needs three stoppages, to give two up times")
    sizes = checks.each("data_buffers", given["data_buffers"], checks.nonnegative)
    if len(sizes) not in (1, len(names) - 1):
        raise ValueError(
            f"data_buffers must have one capacity for each of {len(names) - 1} buffers"
        )
    checks.nonnegative("data_extra", given["data_extra"])
    chosen = traces.Stoppages({name: log[name] for name in names})
    chosen.account = log.account
    chosen.periods = log.periods
    chosen.unit = log.unit
    return chosen


def the_log(run: Run) -> traces.Stoppages:
    """Read the user's log or the synthetic sample, and show its account and its timeline."""
    log = yours_or_sample(run, read_data, "synthetic_stoppages.csv")
    marks = "Each bar is a logged period. A period with no log entries appears as a gap."
    show_log(run, log.account, log.periods, unit=log.unit, drawn_as=marks)
    return log


def own_line(run: Run, log: traces.Stoppages) -> Question:
    """Fit and show the laws, chart the line's losses, and choose the buffer to enlarge."""
    machines = [Machine(*record.laws()) for record in log.values()]
    line = Line(machines, np.resize(settings(run)["data_buffers"], len(log) - 1).tolist())
    _figure_laws(run, log, line)
    usual_repair = np.mean([machine.repair.mean for machine in machines])
    extra = settings(run)["data_extra"] or float(f"{usual_repair:.1g}")

    horizon = run.size(5e4, 1e4) / line.failure_rate
    seed = run.seed("data")
    shares = transfer_line.estimate(line, gradient=False, horizon=horizon, seed=seed)
    slopes = transfer_line.estimate(line, horizon=horizon, seed=seed)
    figure_losses(
        run, line, shares, slopes, extra / 10, list(log), key="your_losses", unit=log.unit
    )

    buffers = list(line.buffers)
    after = int(np.argmax(slopes.gradient.mean))
    buffers[after] += extra
    return Question(line, line.with_buffers(buffers), extra, after)


def _figure_laws(run: Run, log: traces.Stoppages, line: Line) -> None:
    figure, panels = style.canvas(
        len(log), 2, height=2.4 * len(log), width_ratios=(3, 2), squeeze=False
    )
    drawn = {}
    unit = unit_name(log.unit)
    for (name, record), machine, (left, right) in zip(
        log.items(), line.machines, panels, strict=True
    ):
        fitted = {type(machine.up).__name__: machine.up}
        up, repair = f"up time of {name}", f"repair time of {name}"
        drawn[up] = style.fit_plot(left, record.up_times, fitted, f"{up}, in {unit}")
        drawn[repair] = style.fit_plot(
            right, record.repair, {}, f"repair time in {unit}, resampled"
        )
    data = style.stacked("quantity", drawn)
    run.figure(
        "your_laws", figure, f"The laws estimated from {whose_log(run)}.", data, title="Your laws"
    )


def observed_up(record: traces.Record) -> Law:
    """A machine's empirical law of up times, scaled to account for the censored last up time."""
    return Empirical(record.up * (record.mean_up / record.up.mean()))


def answer(run: Run, log: traces.Stoppages, question: Question, found: traces.Range) -> None:
    """Show the result. `found` holds the current throughput, and the gain from the extra space."""
    now, gain = found
    name = list(log)[question.after]
    capacity = question.line.buffers[question.after]
    before, extra, after = (
        readable(time, log.unit) for time in (capacity, question.extra, capacity + question.extra)
    )
    rows = [(name, before, now, extra, gain)]
    headings = ["after machine", "capacity", "line throughput", "extra space", "gain"]
    caption = (
        "Throughput as a fraction of full speed, with 95% bootstrap confidence intervals from "
        f"{whose_log(run)}."
    )
    caption += " Buffer space is given as the time that it takes to fill at full speed."
    run.table("your_line", rows, caption, headings, title="Your line")
    order = ""
    if not settings(run)["data_machines"]:
        order = (
            f" We assumed that {name} is the first machine, which affects only the chart. Set "
            "data_machines to give the order."
        )
    pays = ""
    if round(gain.low, 4) > 0:
        pays = (
            f"is worthwhile if it costs less than the value of {gain.low:.2%} of that output, and "
        )
    conclude(
        run,
        f"The line ({', '.join(log)}) produces {now.value:.1%} of its full-speed output "
        f"({now.low:.1%} to {now.high:.1%}). Enlarging the buffer after {name} from {before} to "
        f"{after} of production{'' if log.unit else IN_THE_LOGS_UNIT} would add {gain.value:.2%} "
        f"of the full-speed output. So the extra space {pays}is not worthwhile if it costs more "
        f"than the value of {gain.high:.2%} of that output. These limits are 95% confidence "
        f"limits, which include the sampling error of the log.{order}",
    )
