"""The paper's cycles, with a likelihood ratio that is computed once, at the end of each cycle.

Rejected candidate events are not part of the path, so their factors in the likelihood ratio only
add noise. The ratio of the path itself telescopes to w(start) / w(end) exp(alpha k), as in any
exponential change of measure of a Markov additive process. Beta then has no effect on the variance,
and can be as low as possible.
"""

import math

from fluidlib.jit import kernel
from fluidlib.overflow.paper.dynamics import NO_CYCLES, Sums, add_cycle, new_cycle, wait_for_filling
from fluidlib.overflow.paper.uniformization import Sampler, cycle
from fluidlib.overflow.rate_table import look_up
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams


@kernel
def run(sampler: Sampler, level: float, cycles: int, streams: Streams, monitor: Monitor) -> Sums:
    """Simulate `cycles` cycles, and add up I L in multiples of exp(alpha k)."""
    sums = NO_CYCLES
    table = sampler.table
    while running(monitor, sums.cycles, cycles):
        stream = new_cycle(streams)
        state, first = wait_for_filling(sampler.phases, table.capacity, stream, monitor)
        end = cycle(sampler, state, first, level, stream, monitor)
        ratio = 0.0
        if end.overflowed:
            log_start = look_up(table, table.log_weights[state], first)
            log_end = look_up(table, table.log_weights[end.state], end.first)
            ratio = math.exp(log_start - log_end)
        sums = add_cycle(sums, ratio, end.events)
    return sums
