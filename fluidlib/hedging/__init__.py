"""Threshold control of the feed to an unreliable server (Yu and Cassandras).

A source feeds a buffer in front of a server that is sometimes off. The feed is fast while the
buffer's level is below a threshold, or hedging point, and slow above it. The objective is the
throughput minus a penalty for overflow. Infinitesimal perturbation analysis (IPA) of a fluid model
gives the gradient of the objective with respect to the thresholds, from one sample path.

For a model, build a `Workcenter`. Each of these functions treats it as a fluid or as a discrete
system of single parts:

- `estimate` simulates the throughput, the overflow, the objective and their gradients, with
  confidence intervals;
- `exact` computes their long-run values without simulation;
- `estimate_surface` and `exact_surface` give the objective at many pairs of thresholds;
- `optimize` finds the best thresholds;
- `sample_path` lists the events of one replication.

For an observed or simulated log, with no model of the outages:

- `from_log` estimates the objective and its gradient;
- `replay` gives the fluid path that the same outages would cause under other thresholds.
"""

from fluidlib.hedging.exact import exact, exact_surface
from fluidlib.hedging.logs import from_log
from fluidlib.hedging.model import Performance, Workcenter
from fluidlib.hedging.optimize import Optimum, optimize
from fluidlib.hedging.paths import replay, sample_path
from fluidlib.hedging.simulate import estimate, estimate_surface

__all__ = [
    "Optimum",
    "Performance",
    "Workcenter",
    "estimate",
    "estimate_surface",
    "exact",
    "exact_surface",
    "from_log",
    "optimize",
    "replay",
    "sample_path",
]
