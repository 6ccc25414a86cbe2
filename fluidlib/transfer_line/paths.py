"""Single paths, event by event."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fluidlib import checks
from fluidlib.laws import kernels
from fluidlib.streams import spawn, subseed
from fluidlib.transfer_line.beyond import any_line, longest_path
from fluidlib.transfer_line.beyond.any_line import EMPTY, FULL, PAUSE, STATION, EndlessRun
from fluidlib.transfer_line.model import Line

_STARTS = ("empty", "perturbed", "degenerate")


def sample_path(
    line: Line, *, horizon: float = 20.0, start: str = "empty", seed: int = 0, replication: int = 0
) -> pd.DataFrame:
    """The state after each event of one run, with machines and buffers numbered from 1.

    The columns are `time`, `event`, `output`, `level_k` for each buffer, and for each machine
    `up_i` and `left_i`, the time left on its clock. Events are `start`, `end`, `Fi` (failure), `Ri`
    (repair), `BF` (buffer full) and `BE` (empty); the last two are numbered in a longer line.

    `start="perturbed"` and `"degenerate"` give the paper's PP and DNP. Both begin with the first
    buffer full and machine 2 in repair; machine 1 fails at once, or as soon as it works again.

    From the empty start, it is that `replication` of `estimate` with the same `seed`, counted from
    0. Any warm-up is part of the path.
    """
    horizon = _checked_horizon(line, horizon)
    size = len(line.machines)
    run = EndlessRun(line, horizon, spawn(seed, 2 * size, replication))
    if checks.choice("start", start, _STARTS) != "empty":
        if line.buffers[0] == math.inf:
            raise ValueError(f"start={start!r} needs a first buffer that can be full")
        first, second = run.stations[:2]
        first["level"] = line.buffers[0]
        first["wall"] = FULL
        # In DNP, machine 1 has just enough life left not to fail before it is blocked.
        first["fails_at"] = 0 if start == "perturbed" else max(2 * first["tolerance"], 1e-300)
        second["able"] = 0
        (stream,) = spawn(subseed(seed, "repair"), 1, replication)
        second["back_at"] = kernels.sample(line.machines[1].repair.packed, stream)

    parts = []
    while run.time < horizon:
        began = run.time
        before = run.events
        log = np.empty((4 * run.block, 2), int)
        states = np.empty((len(log), size), STATION)
        run.proceed(horizon, log, states)
        rows = run.events - before + 1
        parts.append(_columns(line, began, log[:rows], states[:rows]))
    path = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    path["event"][[0, -1]] = "start", "end"
    path["time"][-1] = horizon
    shown = path["event"] != ""
    return pd.DataFrame({name: column[shown] for name, column in path.items()})


def _columns(
    line: Line, began: float, log: NDArray[np.int64], states: any_line.Records
) -> dict[str, NDArray[Any]]:
    """Part of a `sample_path`. Pauses have no name, and nor do the walls of a buffer of size 0."""
    size = len(line.machines)
    names = np.full((size, PAUSE + 1), "", object)
    for i in range(size):
        names[i, :FULL] = f"F{i + 1}", f"R{i + 1}"
        if i < size - 1 and line.buffers[i] > 0:
            names[i, [FULL, EMPTY]] = ("BF", "BE") if size == 2 else (f"BF{i + 1}", f"BE{i + 1}")
    columns = {
        "time": began + states["since"][:, 0],
        "event": names[log[:, 1], log[:, 0]],
        "output": states["level"][:, -1].copy(),
    }
    for number, station in enumerate(states.T, start=1):
        if number < size:
            columns[f"level_{number}"] = station["level"].copy()
        up = columns[f"up_{number}"] = station["able"] > 0
        life = (station["fails_at"] - station["made"]) / station["speed"]
        repair = station["back_at"] - station["since"]
        columns[f"left_{number}"] = np.maximum(np.where(up, life, repair), 0)
    return columns


def critical_path(
    line: Line, *, horizon: float = 20.0, seed: int = 0, replication: int = 0
) -> pd.DataFrame:
    """The chain of work and repairs that holds back the output of the same `sample_path`.

    Each row is a stretch from the time `start` to `end`, spent at one `machine`, which is under
    `repair` or else working at full speed, and has made `output` by the end. Shortening a repair
    on this path raises the line's output; shortening any other changes nothing.
    """
    horizon = _checked_horizon(line, horizon)
    failures = longest_path.Failures(line, spawn(seed, 2 * len(line.machines), replication))
    window = failures.window(0.0, 2 * horizon * line.speeds.max())
    path = longest_path.Pass(line, window, horizon).critical_path(horizon)
    ends = np.append(path["time"][1:], horizon)
    rates = np.where(path["stopped"], 0, line.speeds[path["leader"]])
    stretches = {
        "machine": path["leader"].astype(int) + 1,
        "start": path["time"],
        "end": ends,
        "output": path["made"] + rates * (ends - path["time"]),
        "repair": path["stopped"] == 1,
    }
    return pd.DataFrame(stretches)


def _checked_horizon(line: Line, horizon: float) -> float:
    checks.instance("line", line, Line)
    horizon = checks.positive("horizon", horizon)
    checks.path_length(4 * horizon * line.failure_rate * len(line.machines), "horizon")
    return horizon
