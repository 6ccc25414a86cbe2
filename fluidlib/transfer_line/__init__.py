"""Fu and Xie: what one more unit of buffer is worth to a line of unreliable machines."""

from fluidlib.transfer_line.compare import (
    Estimators,
    FiniteHorizon,
    compare_estimators,
    finite_horizon,
)
from fluidlib.transfer_line.exact import estimator_limits, exact
from fluidlib.transfer_line.model import Line, Machine, Performance
from fluidlib.transfer_line.optimize import Optimum, optimize
from fluidlib.transfer_line.paper.ipa import sensitivities
from fluidlib.transfer_line.paths import critical_path, sample_path
from fluidlib.transfer_line.simulate import estimate

__all__ = [
    "Estimators",
    "FiniteHorizon",
    "Line",
    "Machine",
    "Optimum",
    "Performance",
    "compare_estimators",
    "critical_path",
    "estimate",
    "estimator_limits",
    "exact",
    "finite_horizon",
    "optimize",
    "sample_path",
    "sensitivities",
]
