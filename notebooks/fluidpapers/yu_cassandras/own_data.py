"""Estimating the gradient from a user's own event log."""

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
    """Read the log. Any rates that it lacks are taken from Scenario 1."""
    check_marks(given["data_thresholds"], given["overflow_level"], "fluid")
    log = traces.read_events(given["data"], **given["data_options"])
    return log.assign(**{name: given[name] for name in RATES if name not in log})


def the_log(run: Run) -> pd.DataFrame:
    """Read the user's log or the sample, and show its account and its timeline."""
    log = yours_or_sample(run, read_data, "synthetic_events.csv")
    states = np.where(log["server_on"], "on", "off")
    lengths = log["time"].diff().shift(-1)
    account = lengths.groupby(states).agg(rows_used="size", time="sum", longest_gap="max")
    events = pd.DataFrame({"start": log["time"], "end": log["time"], "state": states})
    show_log(
        run,
        account,
        events,
        drawn_as="Each mark is an event, in the row of the server's new state.",
    )
    return log


def as_recorded(run: Run) -> tuple[list[float], dict[str, float]]:
    """Return the log's hedging points, and the overflow level and penalty of its objective."""
    given = settings(run)
    return given["data_thresholds"], {key: given[key] for key in ("overflow_level", "penalty")}


def own_log(run: Run, found: Simulated) -> Floats:
    """Show the estimates from the log, and return new hedging points to try.

    Each point moves uphill by B / 10, unless the confidence interval of its derivative contains 0.
    """
    rows = [
        ("throughput", found.throughput, *found.throughput_gradient),
        ("share of time in overflow", found.overflow, *found.overflow_gradient),
        ("objective", found.objective, *found.gradient),
    ]
    columns = ["quantity", "now", "with z0 one higher", "with z1 one higher"]
    caption = (
        f"Estimates from {whose_log(run)}: each measure, and its change per unit increase of each "
        "hedging point."
    )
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
    """Run `traces.bootstrap`; or, if the log never repeats a state, use batch means instead."""
    found = function(log)
    try:
        return traces.bootstrap(
            lambda again: function(again).mean,
            log,
            resamples=run.size(200, 79),
            seed=run.seed("log"),
        )
    except ValueError as error:
        warn(
            f"the range is based on batch means instead of the bootstrap, because {error}",
            DataWarning,
        )
        low, high = found.mean - found.half_width, found.mean + found.half_width
        return traces.Range(found.mean, low, high, np.asarray(found.values))


def answer(run: Run, found: Simulated, moved: Floats, gain: traces.Range) -> None:
    """State whether the hedging points `moved` would improve the objective."""
    now = settings(run)["data_thresholds"]
    state = f"With hedging points {shown(now)}, the objective is {found.objective}."
    if np.array_equal(moved, now):
        conclude(
            run,
            f"{state} The log shows no clear way to improve it: its gradient is {found.gradient}.",
        )
        return
    if gain.low > 0:
        verdict = "improve it"
    elif gain.high < 0:
        verdict = "worsen it"
    else:
        verdict = "have no clear effect"
    conclude(
        run,
        f"{state} Moving them to {shown(moved)} would {verdict}. When the log's outages are "
        f"replayed in the fluid model, the objective changes by {gain}. This 95% range reflects "
        "the sampling error of the data.",
    )
