"""What every notebook shows first for a user's own data: the log's account and its timeline.

The account is a table of how each row of the log, and each period of time, was classified.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from fluidlib import traces
from fluidlib.companion import catalog, display, parameters, style
from fluidlib.companion.notebook import Run
from fluidlib.companion.tables import Spelled

_MOST_ROWS = 3000  # drawn in a timeline; a longer log is thinned
IN_THE_LOGS_UNIT = " (in the log's unit of time)"
# The symbol and the name of each unit of time, keyed by its length in seconds
_UNITS: dict[Any, tuple[str, str]] = {
    1: ("s", "seconds"),
    60: ("min", "minutes"),
    3600: ("h", "hours"),
    86400: ("days", "days"),
}


class _Time(Spelled):
    """A duration with its unit. A CSV file gets its `value`, in the time unit of the log."""

    value: Any

    def numbers(self) -> dict[str, float]:
        if isinstance(self.value, traces.Range):
            return {"": self.value.value, " low": self.value.low, " high": self.value.high}
        return {"": self.value}


def readable(time: float | traces.Range, unit: float | None) -> Spelled:
    """Format a duration, for example as "12.2 days".

    `unit` is the log's unit of time in seconds, or None if it is unknown. Seconds are converted to
    the largest unit in which the value is at least 2. Any other unit was chosen by the user, and is
    kept.
    """
    shown = unit
    if unit == 1:
        shown = max(size for size in _UNITS if size == 1 or abs(float(time)) >= 2 * size)
    scaled = time * (unit / shown) if unit and shown else time
    if isinstance(scaled, traces.Range):
        number = f"{_rounded(scaled.value)} ({_rounded(scaled.low)} to {_rounded(scaled.high)})"
    else:
        number = _rounded(scaled)
    text = _Time(f"{number} {_UNITS[shown][0]}" if shown in _UNITS else number)
    text.value = time
    return text


def _rounded(number: float) -> str:
    """Round to three significant digits, but keep all digits before the decimal point."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def unit_name(unit: float | None) -> str:
    """Name the unit of time that is `unit` seconds long, in the plural."""
    return _UNITS[unit][1] if unit in _UNITS else "the log's unit"


def yours_or_sample(run: Run, read: Callable[[Mapping[str, Any]], Any], sample: str) -> Any:
    """Apply `read` to the `data` file; or, if there is none, to our file named `sample`."""
    run.reread(*(key for key in parameters.usual(run.name) if key.startswith("data")))
    path = run.parameters["data"] or catalog.HOME / "data" / "samples" / sample
    return read({**settings(run), "data": path})


def settings(run: Run) -> Mapping[str, Any]:
    """Return the parameters that apply to the log. For a sample, these are the defaults."""
    return run.parameters if run.parameters["data"] else parameters.usual(run.name)


def whose_log(run: Run) -> str:
    return "your log" if run.parameters["data"] else "our synthetic sample"


def conclude(run: Run, text: str) -> None:
    """Show the answer. An answer for the user's own data also appears at the top of the report."""
    if run.parameters["data"]:
        run.answer(text)
    else:
        display.plain("Answer for the sample", text)


def show_log(
    run: Run,
    account: pd.DataFrame,
    periods: pd.DataFrame,
    time: str = "time",
    unit: float | None = None,
    drawn_as: str = "",
) -> None:
    """Show the log's `account` as a table, and its `periods` as a timeline.

    `periods` has the columns `start`, `end` and `state`, and optionally `machine`. `time` labels
    the time axis. `drawn_as` is a sentence for the caption, which explains the marks.
    """
    whose = whose_log(run)
    caption = f"How the rows and the time in {whose} were classified."
    caption += f" The CSV file gives the times in {unit_name(unit)}."
    table = account.astype(object)
    for column in account.select_dtypes(float):
        table[column] = pd.Series([readable(t, unit) for t in account[column]], table.index, object)
    table = table.rename(columns=lambda name: name.replace("_", " ")).reset_index(names="of")
    run.table("account", table, caption, title="Account of the log")

    stride = 1 + len(periods) // _MOST_ROWS
    periods = periods[::stride]
    start, end = periods["start"], periods["end"].fillna(periods["start"])
    if start.dtype.kind == "M":
        first = start.min()
        time = f"days since {first:%Y-%m-%d %H:%M}"
        start, end = ((pd.to_datetime(t) - first) / pd.Timedelta(days=1) for t in (start, end))
    lanes, names = pd.factorize(periods.get("machine", periods["state"]))
    figure, axes = style.canvas(height=1.2 + 0.3 * min(len(names), 20))
    for series, state in enumerate(periods["state"].unique()):
        own = (periods["state"] == state).to_numpy()
        colour = style.COLOURS[series % 6]
        axes.hlines(lanes[own], start[own], end[own].astype(float), colour, linewidth=9)
        axes.plot(start[own], lanes[own], "|", color=colour, ms=9, mew=0.5, label=state)
    axes.set_yticks(range(len(names)), [style.literal(str(name)) for name in names])
    axes.set(xlabel=time, ylim=(len(names) - 0.5, -0.5))
    if "machine" in periods:
        figure.legend(loc="outside upper right", ncols=4, markerscale=1.5)
    caption = f"The timeline of {whose}. {drawn_as}"
    if stride > 1:
        caption += f" Only one row in every {stride} is drawn."
    data = periods.filter(["machine", "state"]).assign(start=start, end=end.astype(float))
    run.figure("timeline", figure, caption, data, title="Timeline of the log")
