"""The time scales of a workcenter, which determine the default length of a run."""

import math

import numpy as np

from fluidlib.hedging.model import Marks, Workcenter
from fluidlib.markov_fluid import stationary_vector

# Rules of thumb for the default horizon
_EVENTS_PER_MEMORY = 1000  # a run lasts at least one `memory` for each 1,000 events requested
_MOST_LENGTHENING = 20  # limits the cost of that, as a fast discrete system has very many events


def memory(center: Workcenter, marks: Marks, model: str) -> float:
    """Return roughly how long the initial state affects the path.

    This is one cycle of the outages or regimes, plus the time to fill the buffer. In each layer
    between the thresholds, the level is approximated by a Brownian motion.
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
    """Return the approximate number of events per unit of time."""
    flow = min(center.capacity, float(center.regime_shares @ center.max_feed))
    return 2 * center.switch_rate + (2 * flow if model == "discrete" else 0)


def natural_horizon(center: Workcenter, marks: Marks, model: str, events: float) -> float:
    """Return the time for this number of `events`, lengthened if the model's memory is long."""
    usual = events / event_rate(center, model)
    return min(
        max(usual, events / _EVENTS_PER_MEMORY * memory(center, marks, model)),
        _MOST_LENGTHENING * usual,
    )
