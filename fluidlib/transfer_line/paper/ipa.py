"""Section 3: what a little more buffer does to a path whose events keep their order."""

from typing import NamedTuple

import pandas as pd

from fluidlib import checks
from fluidlib.errors import AssumptionWarning, warn


class _Shift(NamedTuple):
    """The derivatives of an event's columns by the capacity, within its own cycle."""

    time: int = 0
    level_1: int = 0
    left_1: int = 0
    left_2: int = 0


def sensitivities(path: pd.DataFrame) -> pd.DataFrame:
    """What Theorems 2 to 5 give at each event of a two-machine `sample_path` with speed 1.

    `cycles` is Q. `time`, `level_1`, `left_1` and `left_2` are the derivatives of those columns by
    the capacity (Theorem 2). `ipa1`, `ipa2` and `ipa3` are the leading terms of the three IPA
    estimators of section 3; the first exists only at repairs of machine 2.
    """
    if "up_3" in checks.instance("path", path, pd.DataFrame):
        message = "the theorems are for two machines, and this path has more"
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
    found["time"] -= found["cycles"]  # each completed cycle brings all later events forward

    per_time = found["cycles"] / path["time"]
    producing = path["up_2"] & (path["up_1"] | (path["level_1"] > 0))
    ipa3 = per_time * path["output"] / path["time"]
    return found.assign(
        ipa1=ipa3.where(path["event"] == "R2"), ipa2=per_time * producing, ipa3=ipa3
    )
