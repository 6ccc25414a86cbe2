"""What every section on a reader's own data shows first: the log's account, and its timeline."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from fluidlib.companion import catalog, parameters, style
from fluidlib.companion.notebook import Run

_MOST_ROWS = 3000  # that a timeline draws


def yours_or_sample(run: Run, read: Callable[[Mapping[str, Any]], Any], sample: str) -> Any:
    """What `read` makes of the `data` file; or, if there is none, of one of our `sample` files."""
    if run.parameters["data"]:
        return read(run.parameters)
    path = catalog.HOME / "data" / "samples" / sample
    return read(parameters.usual(run.name) | {"data": path})


def show_log(run: Run, account: pd.DataFrame, periods: pd.DataFrame, time: str = "time") -> None:
    """`periods` has a `start`, an `end` and a `state` for each row, and perhaps a `machine`."""
    whose = "your log" if run.parameters["data"] else "our synthetic sample"
    caption = f"What became of every row and all the time in {whose}. Clock times are in seconds."
    table = account.rename(columns=lambda name: name.replace("_", " ")).reset_index(names="of")
    run.table("account", table, caption, title="The account")

    periods = periods[:: 1 + len(periods) // _MOST_ROWS]
    start, end = periods["start"], periods["end"].fillna(periods["start"])
    if start.dtype.kind == "M":
        first, time = start.min(), f"days since {start.min():%Y-%m-%d %H:%M}"
        start, end = ((pd.to_datetime(t) - first) / pd.Timedelta(days=1) for t in (start, end))
    lanes, names = pd.factorize(periods.get("machine", periods["state"]))
    figure, axes = style.canvas(height=1.2 + 0.3 * min(len(names), 20))
    for series, state in enumerate(periods["state"].unique()):
        own, colour = (periods["state"] == state).to_numpy(), style.COLOURS[series % 6]
        axes.hlines(lanes[own], start[own], end[own].astype(float), colour, linewidth=9)
        axes.plot(start[own], lanes[own], "|", color=colour, ms=9, mew=0.5, label=state)
    axes.set_yticks(range(len(names)), [style.literal(str(name)) for name in names])
    axes.set(xlabel=time, ylim=(len(names) - 0.5, -0.5))
    if "machine" in periods:
        figure.legend(loc="outside upper right", ncols=4, markerscale=1.5)
    caption = f"The rows of {whose}. A stretch in which nothing was logged shows as a hole."
    run.figure("timeline", figure, caption, title="The timeline")
