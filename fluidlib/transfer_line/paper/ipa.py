"""Section 3: the effect of a slightly larger buffer on a path whose events keep their order."""

from typing import NamedTuple

import pandas as pd

from fluidlib import checks
from fluidlib.errors import AssumptionWarning, warn


class _Shift(NamedTuple):
    """Derivatives of an event's columns with respect to the capacity, within the event's cycle."""

    time: int = 0
    level_1: int = 0
    left_1: int = 0
    left_2: int = 0


def sensitivities(path: pd.DataFrame) -> pd.DataFrame:
    """Apply the paper's infinitesimal perturbation analysis (IPA) to each event of a path.

    Parameters
    ----------
    path : pandas.DataFrame
        The result of `sample_path`, for two machines of speed 1.

    Returns
    -------
    pandas.DataFrame
        A row for each row of `path`. The columns are:

        - `cycles`, the number of completed cycles (Q in the paper), in each of which the buffer
          goes from empty to full and back to empty;
        - `time`, `level_1`, `left_1` and `left_2`, the derivatives of those columns of `path` with
          respect to the capacity (Theorem 2);
        - `ipa1`, `ipa2` and `ipa3`, the leading terms of the three IPA estimators (Theorems 3 to
          5). `ipa1` is NaN except at the repairs of machine 2.

    Warns
    -----
    AssumptionWarning
        If the path has more than two machines.

    References
    ----------
    Michael Fu and Xiaolan Xie, "Derivative Estimation for Buffer Capacity of Continuous Transfer
    Lines Subject to Operation-Dependent Failures", section 3 and the appendix.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> path = transfer_line.sample_path(line, horizon=1000)
    >>> last = transfer_line.sensitivities(path).iloc[-1]
    >>> int(last["cycles"]), round(float(last["ipa3"]), 3)
    (51, 0.02)
    """
    if "up_3" in checks.instance("path", path, pd.DataFrame):
        message = "the paper's theorems are for two machines, and this path has more"
        warn(f"{message}: use `critical_path` or `estimate`", AssumptionWarning)
    rows = []
    cycles = 0
    phase = "filling"
    for event, up1, up2 in zip(path["event"], path["up_1"], path["up_2"], strict=True):
        if phase == "starved":
            phase = "filling"
            if event == "R1":
                cycles += 1
        if phase == "filling" and event == "BF":
            phase = "draining"
            shift = _Shift(time=1, level_1=1, left_1=-1, left_2=-1)
        elif phase == "filling":
            shift = _Shift()
        elif event == "BE":
            phase = "starved"
            shift = _Shift(left_1=-1)
        elif event in ("F1", "R1"):
            shift = _Shift(time=-1, level_1=up2, left_2=1)
        else:
            shift = _Shift(level_1=up1, left_1=-1)
        rows.append((cycles, *shift))
    found = pd.DataFrame(rows, path.index, ["cycles", *_Shift._fields], int)
    found["time"] -= found["cycles"]  # each completed cycle makes all later events earlier

    per_time = found["cycles"] / path["time"]
    producing = path["up_2"] & (path["up_1"] | (path["level_1"] > 0))
    ipa3 = per_time * path["output"] / path["time"]
    return found.assign(
        ipa1=ipa3.where(path["event"] == "R2"), ipa2=per_time * producing, ipa3=ipa3
    )
