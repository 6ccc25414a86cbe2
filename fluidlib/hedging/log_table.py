"""A workcenter's log as an array of numbers, with a row for each record."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.hedging.paper import Rates
from fluidlib.jit import step
from fluidlib.laws import ties

Rows = NDArray[np.intp]

TIME, LEVEL, SERVER, HIGH, LOW, SERVICE = range(6)
RATES = ("max_feed", "min_feed", "service_rate")


def as_table(log: pd.DataFrame, **rates: float | None) -> Floats:
    """Validate a log, and return it as an array whose columns are this module's constants."""
    columns: dict[object, ArrayLike] = dict(checks.instance("log", log, pd.DataFrame).items())
    for name, rate in rates.items():
        if rate is not None:
            columns[name] = np.full(len(log), checks.nonnegative(name, rate))
    names = ["time", "level", "server_on", *RATES]
    for name in names:
        if name not in columns:
            remark = ", and no argument of that name is given" if name in RATES else ""
            raise ValueError(f"log has no column {name!r}{remark}")
    others = [checks.durations(name, columns[name]) for name in names[1:]]
    table = np.column_stack([checks.array("time", columns["time"]), *others])
    if (np.diff(table[:, TIME]) < 0).any() or table[-1, TIME] == table[0, TIME]:
        raise ValueError("time must increase along the log")
    if not np.isin(table[:, SERVER], (0, 1)).all():
        raise ValueError("server_on must be true or false")
    for column, other in ((HIGH, SERVICE), (LOW, SERVICE), (LOW, HIGH)):
        tied = np.isclose(table[:, column], table[:, other], rtol=ties.RELATIVE, atol=0)
        table[tied, column] = table[tied, other]
    if (table[:, LOW] > table[:, HIGH]).any():
        raise ValueError("min_feed must not exceed max_feed")
    return table


def stretches(table: Floats) -> Rows:
    """Return the rows that bound the stretches of constant server state and rates.

    These are the first row, the last row, and each row at which the server or a rate changes.
    """
    kept = np.ones(len(table), bool)
    kept[1:-1] = np.diff(table[:-1, SERVER:], axis=0).any(axis=1)
    return np.flatnonzero(kept)


@step
def rates_of(row: Floats) -> Rates:
    """Return the rates that hold from this row until the next."""
    return Rates(int(row[SERVER]), row[HIGH], row[LOW], row[SERVICE] * row[SERVER])
