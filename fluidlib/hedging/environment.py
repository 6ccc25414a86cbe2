"""The exogenous events: the server going off and on, and the source changing regime.

They have streams of their own, so the fluid and the discrete model, and any two pairs of
thresholds, see the same ones.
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
    """In this `phase`. The times left are exponential however long it has lasted."""
    server_left = exponential(streams[SERVER]) / phases.server_rate[phase]
    regime_left = exponential(streams[REGIME]) / phases.regime_rate[phase]
    return Environment(phase, server_left, regime_left)


@step
def switch(
    now: Environment, phases: Phases, streams: Streams, most: float
) -> tuple[float, Environment]:
    """How long the present phase lasts, up to `most`, and how things stand then."""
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
