"""From a reader's own file to an answer."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fluidlib import traces
from fluidlib.checks import Floats
from fluidlib.companion.notebook import Run
from fluidlib.errors import DataWarning, warn
from fluidlib.estimates import Estimate
from fluidlib.hedging.log_table import RATES
from fluidlib.hedging.model import check_marks
from fluidlib.hedging.simulate import Simulated
from fluidpapers.logs import conclude, settings, show_log, whose_log, yours_or_sample
from fluidpapers.yu_cassandras.experiments import shown


def read_data(given: Mapping[str, Any]) -> pd.DataFrame:
    """The log, with Scenario 1's rates where it has none of its own."""
    check_marks(given["data_thresholds"], given["overflow_level"], "fluid")
    log = traces.read_events(given["data"], **given["data_options"])
    return log.assign(**{name: given[name] for name in RATES if name not in log})


def the_log(run: Run) -> pd.DataFrame:
    """Read the reader's log or the sample, and show its account and its timeline."""
    log = yours_or_sample(run, read_data, "synthetic_events.csv")
    states = np.where(log["server_on"], "on", "off")
    lengths = log["time"].diff().shift(-1)
    account = lengths.groupby(states).agg(rows_used="size", time="sum", longest_gap="max")
    events = pd.DataFrame({"start": log["time"], "end": log["time"], "state": states})
    show_log(
        run, account, events, drawn_as="Each mark is an event, by the server's state after it."
    )
    return log


def as_recorded(run: Run) -> tuple[list[float], dict[str, float]]:
    """The log's hedging points, and the overflow level and penalty by which to judge it."""
    given = settings(run)
    return given["data_thresholds"], {key: given[key] for key in ("overflow_level", "penalty")}


def own_log(run: Run, found: Simulated) -> Floats:
    """Show what the log gave. Returns the thresholds, each moved by B / 10 if its sign is clear."""
    rows = [
        ("throughput", found.throughput, *found.throughput_gradient),
        ("share of time in overflow", found.overflow, *found.overflow_gradient),
        ("objective", found.objective, *found.gradient),
    ]
    columns = ["quantity", "now", "with z0 one higher", "with z1 one higher"]
    caption = f"From {whose_log(run)}: the changes that one more unit of each hedging point brings."
    run.table("your_workcenter", rows, caption, columns, title="Your workcenter")
    top = settings(run)["overflow_level"]
    direction = np.where(found.gradient.covers(0), 0, np.sign(found.gradient.mean))
    moved = settings(run)["data_thresholds"] + direction * top / 10
    if moved[0] > moved[1]:
        moved[:] = moved.mean()
    return moved.clip(0, max(0.99 * top, settings(run)["data_thresholds"][1]))


def bootstrap(
    run: Run, function: Callable[[pd.DataFrame], Estimate[float]], log: pd.DataFrame
) -> traces.Range:
    """`traces.bootstrap`; or the interval from batches, for a log that never repeats a state."""
    found = function(log)
    try:
        return traces.bootstrap(
            lambda again: function(again).mean,
            log,
            resamples=run.size(200, 79),
            seed=run.seed("log"),
        )
    except ValueError as error:
        warn(f"the range is from consecutive batches of the log, since {error}", DataWarning)
        low, high = found.mean - found.half_width, found.mean + found.half_width
        return traces.Range(found.mean, low, high, np.asarray(found.values))


def answer(run: Run, found: Simulated, moved: Floats, gain: traces.Range) -> None:
    now = settings(run)["data_thresholds"]
    state = f"With hedging points {shown(now)}, the objective is {found.objective}."
    if np.array_equal(moved, now):
        conclude(run, f"{state} The log shows no clear way to improve it: {found.gradient} a unit.")
        return
    verdict = "pay" if gain.low > 0 else "not pay" if gain.high < 0 else "have no clear effect"
    conclude(
        run,
        f"{state} Moving them to {shown(moved)} would {verdict}: replayed as a fluid on the log's "
        f"outages, it changes the objective by {gain}, a 95% range for the data's error.",
    )
