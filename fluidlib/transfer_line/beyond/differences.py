"""Finite differences on common random numbers, which are slower but apply to every line."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fluidlib.checks import Floats
from fluidlib.differences import Plan, plan, warn_of_staircase
from fluidlib.laws import ties
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams
from fluidlib.transfer_line.beyond.scales import RELATIVE_STEP, curvature_scales
from fluidlib.transfer_line.model import Line, Machine

Simulator = Callable[[Line, float, Streams, Monitor], dict[str, Any]]

# Rules of thumb: a difference avoids the kinks of a law with so few values, in all or within its
# reach. If there are more, each kink is slight, and the difference steps over them.
_FEW_VALUES = 10
_FEW_NEARBY = 2


def plans(line: Line, horizon: float, step: float | None) -> dict[int, Plan]:
    """Plan a finite difference for each buffer that could fill within the `horizon`."""
    steps = (
        RELATIVE_STEP * curvature_scales(line) if step is None else np.full(len(line.buffers), step)
    )
    return {
        k: _plan(line, k, steps[k])
        for k, capacity in enumerate(line.buffers)
        if capacity < horizon * line.speeds[k]
    }


def _plan(line: Line, k: int, step: float) -> Plan:
    """Plan a difference that avoids the kinks and jumps that discrete laws cause.

    The throughput has a kink where the capacity equals the output lost in a repair, and a jump
    where it equals the output between two failures. If the kinks are dense, the step spans a whole
    number of them instead.
    """
    capacity = line.buffers[k]
    pair = line.machines[k : k + 2]
    kinks: list[float] = []
    grain = 0.0
    for amounts in _rounded_amounts(pair):
        spacing = ties.grid(amounts)
        near = np.count_nonzero(abs(amounts - capacity) < 2 * step)
        if spacing >= step:
            kinks.extend(spacing * (round(capacity / spacing) + np.arange(-1, 2)))
        elif len(amounts) <= _FEW_VALUES or near <= _FEW_NEARBY:
            kinks.extend(amounts)
        else:
            grain = max(grain, 4 * step / near)
            if spacing:
                step = spacing * round(step / spacing)
    if kinks and not any(machine.up.has_density for machine in pair):
        warn_of_staircase(
            f"the up times beside buffers[{k}]", "the throughput", "between its steps"
        )
    return replace(plan(capacity, step, kinks=kinks), grain=grain)


def _rounded_amounts(pair: Sequence[Machine]) -> Iterator[Floats]:
    """Yield the atoms of the laws in units of output, as one array if they lie on one grid."""
    lives = []
    if not any(machine.up.has_density for machine in pair):
        lives = [machine.speed * machine.up.atoms for machine in pair]
    for speed in {machine.speed for machine in pair}:
        by_law = [speed * machine.repair.atoms for machine in pair] + lives
        together = np.unique(np.concatenate(by_law))
        yield from [together] if ties.grid(together) else by_law


def changed(line: Line, k: int, offset: float) -> Line:
    """Return the line with `offset` added to the capacity of buffer k, which stays at least 0."""
    buffers = list(line.buffers)
    buffers[k] = max(buffers[k] + offset, 0.0)
    return line.with_buffers(buffers)


def replication(
    simulator: Simulator,
    others: list[Line],
    line: Line,
    horizon: float,
    streams: Streams,
    monitor: Monitor,
) -> dict[str, Any]:
    """Simulate the line, and then each of the `others` on the same random numbers."""
    runs = [simulator(each, horizon, streams.copy(), monitor) for each in (line, *others)]
    return runs[0] | {
        "throughputs": np.stack([run["throughput"] for run in runs], axis=-1),
        "events": sum(run["events"] for run in runs),
    }
