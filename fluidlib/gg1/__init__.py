"""The mean wait in a single-server queue, and its derivatives (Zhang and Chan).

Customers are served first come, first served, in a GI/G/1 queue. The waiting times of one sample
path solve a linear program, and its dual values give the derivative of the mean wait with respect
to a parameter of the service times. The method is called LP-IPA: infinitesimal perturbation
analysis by linear programming.

For a model, build a `Queue`. Then:

- `estimate` simulates the long-run mean wait and its derivatives, with confidence intervals;
- `exact` computes them, for Poisson arrivals or phase-type laws;
- `sample_path` lists the customers of one replication.

For one observed or simulated path, given as two arrays:

- `solve` finds the waiting times, the dual values and the derivatives;
- `solve_dual` solves the dual program itself;
- `finite_perturbation` compares the derivative with a finite change of the parameter.
"""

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
