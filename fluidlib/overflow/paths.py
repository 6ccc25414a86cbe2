"""A single cycle, event by event."""

import math

import numpy as np
import pandas as pd

from fluidlib import checks
from fluidlib.overflow.model import FlowLine
from fluidlib.overflow.paper import uniformization
from fluidlib.overflow.paper.dynamics import SOURCES
from fluidlib.overflow.simulate import choose_method, sampler_for
from fluidlib.replication.progress import new_monitor
from fluidlib.streams import spawn


def sample_path(
    flow: FlowLine,
    *,
    level: float,
    method: str = "standard",
    beta: float | None = None,
    seed: int = 0,
    replication: int = 0,
) -> pd.DataFrame:
    """Simulate one cycle of a flow line, and list its events.

    The path runs from the moment when buffer 2 starts to fill, until that buffer is empty again or
    reaches `level`. It is the first cycle of the same replication of `estimate`, with the same
    `method`, `beta` and `seed`.

    Parameters
    ----------
    flow : FlowLine
        The model.
    level : float
        The level of buffer 2 that counts as an overflow, in units of fluid.
    method : {"standard", "auto", "uniformization", "conjugate"}, default "standard"
        As for `estimate`. "standard" simulates the original line, and the importance sampling
        methods simulate the conjugate line.
    beta : float, optional
        Uniformization rate, as for `estimate`. It needs the method "uniformization" or "auto".
    seed : int, default 0
        Seed of the random numbers.
    replication : int, default 0
        Number of the replication, counted from 0.

    Returns
    -------
    pandas.DataFrame
        A row for each event, including rejected candidate events and the moments when buffer 1
        becomes full or empty. The columns are `time`, `state`, and the buffer levels `level_1` and
        `level_2`. Both levels change linearly between rows. The `state` has a digit for each
        machine that can fail, such as "01" for machine 1 down and machine 2 up.

    Raises
    ------
    ValueError
        If an argument is out of range, the method does not apply to the line, buffer 2 never fills,
        or the path could have more than about 10,000,000 rows.

    Examples
    --------
    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> overflow.sample_path(flow, level=1).head(3).round(2)
       time state  level_1  level_2
    0  0.00    11     0.00     0.00
    1  0.02    01     0.02     0.02
    2  0.03    01     0.00     0.03
    """
    phases = checks.instance("flow", flow, FlowLine).phases
    level = checks.positive("level", level)
    sampler = sampler_for(flow, choose_method(flow, method, beta), beta)
    if flow.highest_level == 0:
        raise ValueError("machine 3 is so fast that buffer 2 of this line never fills")
    checks.path_length(level * sampler.betas.max() / abs(phases.second).max(), "level")
    stays = 0
    for _ in ("count", "record"):  # the first pass finds the length of the log
        log = np.empty((stays, 4))
        streams = spawn(seed, SOURCES, replication)
        sampler = sampler._replace(log=log)
        stays = uniformization.run(sampler, level, 1.0, 1, streams, new_monitor()).events

    rows = []
    time = 0.0
    names = phases.names
    for stay, number, first, second in log:
        state = int(number)
        drift = phases.first[state]
        rows.append((time, names[state], first, second))
        # The path has two linear pieces if buffer 1 becomes full or empty during the stay.
        to_wall = _time_to_wall(first, drift, flow.capacity)
        before = phases.second[state]
        after = phases.second_at_empty[state] if drift < 0 else before
        for part, rise in ((min(stay, to_wall), before), (stay - to_wall, after)):
            if part > 0:
                to_end = _time_to_wall(second, rise, level)
                length = min(part, to_end)
                time += length
                first = min(max(first + drift * length, 0), flow.capacity)
                second = min(max(second + rise * part, 0), level)
                rows.append((time, names[state], first, second))
                if to_end <= part:
                    break
    path = pd.DataFrame(rows, columns=["time", "state", "level_1", "level_2"])
    return path.drop_duplicates("time", keep="last", ignore_index=True)


def _time_to_wall(level: float, drift: float, top: float) -> float:
    """Return the time in which a `level` drifts to 0 or to `top`."""
    wall = top if drift > 0 else 0
    return (wall - level) / drift if drift else math.inf
