"""From a reader's own file to an answer."""

import warnings
from collections.abc import Mapping
from typing import Any

from fluidlib import gg1, traces
from fluidlib.companion.notebook import Run
from fluidlib.errors import DataWarning
from fluidpapers.logs import readable, show_log, unit_name, yours_or_sample
from fluidpapers.zhang_chan.experiments import Path


def read_data(given: Mapping[str, Any]) -> Path:
    """The user's log."""
    options = dict(given["data_options"])
    if given["data_service_unit"] != 1:
        options["unit"] = given["data_service_unit"]
    columns = {"arrival": given["data_arrival"], "service": given["data_service"]}
    return traces.read_customers(given["data"], **columns | options)


def the_log(run: Run) -> Path:
    """Read the reader's log or the sample, and show its account and its timeline."""
    log = yours_or_sample(run, read_data, "synthetic_customers.csv")
    marks = "Each mark is an arrival. A stretch in which nothing was logged shows as a hole."
    show_log(run, log.account, log.periods, unit=log.unit, drawn_as=marks)
    return log


def own_queue(run: Run, log: Path, ranges: traces.Range) -> None:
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
        f"{whose} {len(gaps):,} customers: each answer, and its 95% range for other such logs."
    )
    run.table("your_queue", rows, caption, ["quantity", "value"], title="The answers")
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
            "cannot keep up with it, so a longer log would give a longer wait, and no range "
            f"holds.{in_unit}"
        )
    else:
        run.answer(
            f"The mean wait is {wait}. Services 1% shorter would cut it by {by_duals}, and 10% "
            f"shorter by {replayed}. The ranges are 95% ones, for other logs like this.{in_unit}"
        )
