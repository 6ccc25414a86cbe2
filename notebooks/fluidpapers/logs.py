"""What every section on a reader's own data shows first: the log's account, and its timeline."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from fluidlib import traces
from fluidlib.companion import catalog, display, parameters, style
from fluidlib.companion.notebook import Run
from fluidlib.companion.tables import Spelled

_MOST_ROWS = 3000  # that a timeline draws
IN_THE_LOGS_UNIT = " (in the log's unit of time)"
# By their length in seconds: the symbol of each unit of time, and its name
_UNITS: dict[Any, tuple[str, str]] = {
    1: ("s", "seconds"),
    60: ("min", "minutes"),
    3600: ("h", "hours"),
    86400: ("days", "days"),
}


class _Time(Spelled):
    """A length of time with its unit. A CSV file gets its `value`, in the unit of the log."""

    value: Any

    def numbers(self) -> dict[str, float]:
        if isinstance(self.value, traces.Range):
            return {"": self.value.value, " low": self.value.low, " high": self.value.high}
        return {"": self.value}


def readable(time: float | traces.Range, unit: float | None) -> Spelled:
    """Such as "12.2 days". `unit` is the log's unit of time in seconds, or None if it has none.

    Seconds are converted to the largest unit of which there are two or more. Other units are the
    user's own choice, and stay.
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
    """Three significant digits, or all those before the point."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def unit_name(unit: float | None) -> str:
    return _UNITS[unit][1] if unit in _UNITS else "the log's unit"


def yours_or_sample(run: Run, read: Callable[[Mapping[str, Any]], Any], sample: str) -> Any:
    """What `read` makes of the `data` file; or, if there is none, of one of our `sample` files."""
    run.reread(*(key for key in parameters.usual(run.name) if key.startswith("data")))
    path = run.parameters["data"] or catalog.HOME / "data" / "samples" / sample
    return read({**settings(run), "data": path})


def settings(run: Run) -> Mapping[str, Any]:
    """The parameters that go with the log. Those of a sample are the defaults."""
    return run.parameters if run.parameters["data"] else parameters.usual(run.name)


def whose_log(run: Run) -> str:
    return "your log" if run.parameters["data"] else "our synthetic sample"


def conclude(run: Run, text: str) -> None:
    """Show the answer. Only that for a reader's own data also heads the report."""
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
    """`periods` has a `start`, an `end` and a `state` for each row, and perhaps a `machine`.

    `drawn_as` tells the reader of the timeline what its marks are.
    """
    whose = whose_log(run)
    caption = f"What became of every row and all the time in {whose}."
    caption += f" The CSV file has the times in {unit_name(unit)}."
    table = account.astype(object)
    for column in account.select_dtypes(float):
        table[column] = pd.Series([readable(t, unit) for t in account[column]], table.index, object)
    table = table.rename(columns=lambda name: name.replace("_", " ")).reset_index(names="of")
    run.table("account", table, caption, title="The account")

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
        caption += f" One row in {stride} is drawn."
    data = periods.filter(["machine", "state"]).assign(start=start, end=end.astype(float))
    run.figure("timeline", figure, caption, data, title="The timeline")
