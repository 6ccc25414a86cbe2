"""Apply LP-IPA to the user's own log of customers."""

import warnings
from collections.abc import Mapping
from typing import Any

from fluidlib import gg1, traces
from fluidlib.companion.notebook import Run
from fluidlib.errors import DataWarning
from fluidpapers.logs import readable, show_log, unit_name, yours_or_sample
from fluidpapers.zhang_chan.experiments import Path


def read_data(given: Mapping[str, Any]) -> Path:
    """Read the log that the `data` parameter names."""
    options = dict(given["data_options"])
    if given["data_service_unit"] != 1:
        options["unit"] = given["data_service_unit"]
    columns = {"arrival": given["data_arrival"], "service": given["data_service"]}
    return traces.read_customers(given["data"], **columns | options)


def the_log(run: Run) -> Path:
    """Read the user's log or the synthetic sample, and show its account and its timeline."""
    log = yours_or_sample(run, read_data, "synthetic_customers.csv")
    marks = "Each mark is an arrival. A period with no log entries appears as a gap."
    show_log(run, log.account, log.periods, unit=log.unit, drawn_as=marks)
    return log


def own_queue(run: Run, log: Path, ranges: traces.Range) -> None:
    """Show the log's mean wait, and how much faster service would reduce it."""
    gaps, services = log
    unit = getattr(log, "unit", None)
    wait, by_duals, replayed = (readable(time, unit) for time in ranges)
    rows = [
        ("mean wait", wait),
        ("its fall if services were 1% shorter, from the duals", by_duals),
        ("its fall if they were 10% shorter, by replaying the log", replayed),
    ]
    whose = "Your" if run.parameters["data"] else "Our"
    caption = (
        f"{whose} {len(gaps):,} customers: each result, with its 95% bootstrap confidence interval."
    )
    run.table("your_queue", rows, caption, ["quantity", "value"], title="Results for the log")
    if not run.parameters["data"]:
        return
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they were shown above
        culprits = gg1.solve(gaps, services).culprits().reset_index()
    caption = "The customers who cause the most waiting, indexed from 0 in order of arrival."
    caption += f" Times are in {unit_name(unit)}."
    run.table("your_culprits", culprits, caption, title="Who causes the waiting")
    in_unit = "" if unit else " Times are in the unit of the log."
    if services[:-1].sum() >= gaps[1:].sum():
        run.answer(
            f"In this log the mean wait is {readable(ranges[0].value, unit)}. But one server "
            "cannot keep up with these arrivals, so a longer log would give a longer mean wait, "
            f"and no confidence interval is valid.{in_unit}"
        )
    else:
        run.answer(
            f"The mean wait is {wait}. Service times 1% shorter would reduce it by {by_duals}, "
            f"and service times 10% shorter by {replayed}. The ranges are 95% bootstrap "
            f"confidence intervals.{in_unit}"
        )
