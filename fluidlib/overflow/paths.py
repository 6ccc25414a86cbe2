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
    """One cycle of the true line, or with importance sampling of the conjugate one.

    It runs from the moment when buffer 2 starts to fill until that is empty or reaches `level`.
    The columns are `time`, `state` (such as "01": machine 1 down, machine 2 up), and `level_1` and
    `level_2`, both linear between rows. Rejected candidate events have rows too.

    It is the first cycle of that `replication` of `estimate`, counted from 0, with the same
    `method`, `beta` and `seed`.
    """
    phases = checks.instance("flow", flow, FlowLine).phases
    level = checks.positive("level", level)
    sampler = sampler_for(flow, choose_method(flow, method, beta), beta)
    if flow.highest_level == 0:
        raise ValueError("machine 3 is so fast that buffer 2 of this flow never fills")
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
        # A stay has two straight parts if buffer 1 comes to a wall in it.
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
    """How long a `level` takes to drift to 0 or to the `top`."""
    wall = top if drift > 0 else 0
    return (wall - level) / drift if drift else math.inf
