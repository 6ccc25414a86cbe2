"""The exogenous events: the server goes off and on, and the source changes its regime.

These events have their own random streams. With one seed they are therefore the same in the fluid
and the discrete model, and for all thresholds.
"""

from typing import NamedTuple

from fluidlib.hedging.model import Phases
from fluidlib.jit import step
from fluidlib.streams import Streams, exponential

SERVER, REGIME, PARTS = range(3)
SOURCES = 3


class Environment(NamedTuple):
    """The phase, and the times until the server and the regime change."""

    phase: int
    server_left: float
    regime_left: float


@step
def begin(phase: int, phases: Phases, streams: Streams) -> Environment:
    """Start in `phase`. Its remaining times are exponential, however long it has lasted."""
    server_left = exponential(streams[SERVER]) / phases.server_rate[phase]
    regime_left = exponential(streams[REGIME]) / phases.regime_rate[phase]
    return Environment(phase, server_left, regime_left)


@step
def switch(
    now: Environment, phases: Phases, streams: Streams, most: float
) -> tuple[float, Environment]:
    """Return the rest of the present phase's duration, up to `most`, and the state after it."""
    length = min(now.server_left, now.regime_left, most)
    phase = now.phase
    server_left = now.server_left - length
    regime_left = now.regime_left - length
    if server_left == 0:
        phase ^= 1  # the other state of the server
        server_left = exponential(streams[SERVER]) / phases.server_rate[phase]
    elif regime_left == 0:
        phase = (phase + 2) % len(phases.high)  # the next regime
        regime_left = exponential(streams[REGIME]) / phases.regime_rate[phase]
    return length, Environment(phase, server_left, regime_left)
