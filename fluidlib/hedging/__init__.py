"""Yu and Cassandras: tuning the hedging points of a workcenter by perturbation analysis."""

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
