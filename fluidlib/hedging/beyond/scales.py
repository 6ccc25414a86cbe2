"""How long a workcenter takes to forget its state, and so how long a run should be."""

import math

import numpy as np

from fluidlib.hedging.model import Marks, Workcenter
from fluidlib.markov_fluid import stationary_vector

# Rules of thumb for the default horizon
_EVENTS_PER_MEMORY = 1000  # a run lasts at least one `memory` for each 1,000 events requested
_MOST_LENGTHENING = 20  # limits the cost of that, as a fast discrete system has very many events


def memory(center: Workcenter, marks: Marks, model: str) -> float:
    """Roughly how long the start is felt: a round of the environment, and the buffer's filling.

    In each layer between thresholds, the level is taken for a Brownian motion.
    """
    phases = center.phases
    total = center.slowest_cycle
    shares = stationary_vector(phases.generator)
    pace = abs(phases.generator).max()
    deviation = np.linalg.inv(pace * shares - phases.generator)
    z0, z1 = marks.thresholds
    for bottom, height in ((0, z0), (z0, z1 - z0), (z1, math.inf)):
        feed = phases.feed(bottom, marks.thresholds)
        drifts = feed - phases.service
        drift = float(shares @ drifts)
        variance = 2 * float((shares * (drifts - drift)) @ deviation @ (drifts - drift))
        if model == "discrete":
            variance += float(shares @ (feed + phases.service))
        by_diffusion = height**2 / variance if variance > 0 else math.inf
        if drift > 0:
            total += min(by_diffusion, height / drift)
        elif drift < 0:
            total += min(by_diffusion, variance / drift**2)
        elif variance > 0:
            total += by_diffusion
    return float(total)


def event_rate(center: Workcenter, model: str) -> float:
    """About how many events a unit of time has."""
    flow = min(center.capacity, float(center.regime_shares @ center.max_feed))
    return 2 * center.switch_rate + (2 * flow if model == "discrete" else 0)


def natural_horizon(center: Workcenter, marks: Marks, model: str, events: float) -> float:
    """The time for so many `events`, or for a thousandth as many memories if that is longer.

    The second is held to 20 times the first, since a fast discrete system has so many events.
    """
    usual = events / event_rate(center, model)
    return min(
        max(usual, events / _EVENTS_PER_MEMORY * memory(center, marks, model)),
        _MOST_LENGTHENING * usual,
    )
