"""Zhang and Chan: the sensitivity of a queue's wait, from the dual of a linear program."""

from fluidlib.gg1.exact import exact
from fluidlib.gg1.model import FinitePerturbation, Performance, Queue
from fluidlib.gg1.paper import solve_dual
from fluidlib.gg1.paths import sample_path
from fluidlib.gg1.simulate import estimate
from fluidlib.gg1.solve import Solution, finite_perturbation, solve

__all__ = [
    "FinitePerturbation",
    "Performance",
    "Queue",
    "Solution",
    "estimate",
    "exact",
    "finite_perturbation",
    "sample_path",
    "solve",
    "solve_dual",
]
