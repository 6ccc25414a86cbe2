"""Single sample paths, event by event."""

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
    """Simulate one replication of a line, and list the state after each event.

    With the default `start`, the path has the random numbers of the same replication of `estimate`
    with the same seed, and so begins with that replication's warm-up.

    Parameters
    ----------
    line : Line
        The model.
    horizon : float, default 20.0
        Length of the path, in the laws' unit of time.
    start : {"empty", "perturbed", "degenerate"}, default "empty"
        The initial state. "empty" has empty buffers and new machines. The other two start the
        paper's side paths, with the first buffer full and machine 2 under repair. In the perturbed
        path (PP), machine 1 fails at once. In the degenerate nominal path (DNP), it fails as soon
        as it works again.
    seed : int, default 0
        Seed of the random numbers.
    replication : int, default 0
        Number of the replication, counted from 0.

    Returns
    -------
    pandas.DataFrame
        A row for each event. Machines and buffers are numbered from 1. The columns are:

        - `time`, and `output`, which is the cumulative output of the last machine;
        - `event`, which is "start", "end", "F1" or "R1" for a failure or a completed repair of
          machine 1 (and likewise for the others), "BF" for buffer full, or "BE" for buffer empty.
          With more than two machines, the last two also have a number, as in "BF2";
        - `level_k`, the level of buffer k;
        - `up_i`, whether machine i is up;
        - `left_i`, the remaining up time (at full speed) or repair time of machine i.

    Raises
    ------
    ValueError
        If an argument is out of range, the path would be too long to store, or `start` needs a full
        buffer and the first buffer is infinite.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> transfer_line.sample_path(line, horizon=2).round(2)
       time  event  output  level_1   up_1  left_1   up_2  left_2
    0  0.00  start    0.00     0.00   True    0.57   True    1.29
    1  0.57     F1    0.57     0.00  False    0.07   True    0.71
    2  0.64     R1    0.57     0.00   True    2.04   True    0.71
    3  1.35     F2    1.29     0.00   True    1.32  False    0.16
    4  1.51     R2    1.29     0.16   True    1.17   True    0.08
    5  1.59     F2    1.37     0.16   True    1.09  False    1.35
    6  2.00    end    1.37     0.57   True    0.68  False    0.94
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
    """Return the columns for one part of a `sample_path`.

    Pauses get no event name, and nor do the full and empty events of a buffer of capacity 0.
    """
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
    """List the periods of work and repair that determine the output of a sample path.

    The path is that of `sample_path` with the same arguments. Shortening a repair on the critical
    path increases the output of the line. Shortening any other repair does not.

    Parameters
    ----------
    line : Line
        The model.
    horizon : float, default 20.0
        Length of the path, in the laws' unit of time.
    seed : int, default 0
        Seed of the random numbers.
    replication : int, default 0
        Number of the replication, counted from 0.

    Returns
    -------
    pandas.DataFrame
        A row for each period, from the time `start` to the time `end`. `machine` is the machine
        that limits the output, numbered from 1. It is under repair if `repair` is true, and
        otherwise works at full speed. `output` is its cumulative output at the end of the period.

    Raises
    ------
    ValueError
        If an argument is out of range, or the path would be too long to store.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> transfer_line.critical_path(line, horizon=2).round(2)
       machine  start   end  output  repair
    0        1   0.00  0.57    0.57   False
    1        1   0.57  0.64    0.57    True
    2        2   0.64  1.35    1.29   False
    3        2   1.35  1.51    1.29    True
    4        2   1.51  1.59    1.37   False
    5        2   1.59  2.00    1.37    True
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
