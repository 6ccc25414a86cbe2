"""The ledger: a record of the state of a sample path, and of the totals along it."""

from typing import Any

import numpy as np

from fluidlib.checks import Floats
from fluidlib.hedging.model import ON

# The totals `fed` and `over` have three entries. [VALUE] is the total itself, and [GRADIENT + r] is
# its derivative with respect to the threshold z_r. So [GRADIENT:] is the whole gradient.
VALUE, GRADIENT = range(2)

LEDGER = np.dtype(
    [
        # The state, from which a run can continue
        ("level", float),
        ("phase", np.int64),
        ("extra", float, 2),  # dx / dz_r
        ("fresh", np.int64),  # whether this buffering period has yet to reach a threshold
        # The totals
        ("time", float),
        ("events", np.int64),
        ("fed", float, 3),  # the amount fed, and its two derivatives
        ("over", float, 3),  # the time at or above B, and its two derivatives
        ("noise", float, (2, 2)),  # predicted second and third cumulants of d(over) / dz_r
        # A discrete path since the last exogenous event: three levels, and the time at B - 1 or B
        ("start", float),
        ("lowest", float),
        ("highest", float),
        ("near", float),
    ]
)
Ledger = Any  # one record of type LEDGER


def new_ledger(earlier: Ledger = None) -> Ledger:
    """Return a ledger with totals of 0.

    It has the state of the `earlier` ledger, or else an empty buffer and a server that is on.
    """
    ledger = np.zeros(1, LEDGER)[0]
    ledger["phase"] = ON
    ledger["fresh"] = True
    if earlier is not None:
        for name in ("level", "phase", "extra", "fresh"):
            ledger[name] = earlier[name]
    return ledger


def as_runs(ledgers: Any) -> dict[str, Floats]:
    """Convert a list of ledgers into one array for each field."""
    table = np.array(ledgers, LEDGER)
    return {name: table[name] for name in LEDGER.names or ()}
