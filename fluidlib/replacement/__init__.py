"""The cost of a group replacement policy, and its gradients (Fu, Hu and Shi).

A system has identical components, each of which is replaced when it fails. At the same
intervention, every component that is older than a threshold is replaced preventively. The time of
an intervention is called an epoch. A small change of the threshold changes the cost of a sample
path by a jump or not at all, so the paper estimates the gradient by smoothed perturbation analysis
(SPA).

Build a `Policy`. Then:

- `estimate` simulates the long-run costs and their gradients, with confidence intervals;
- `paper_estimate` runs the paper's own estimators, as printed or with corrections;
- `exact` computes the costs and gradients, for one or two components and in some other cases;
- `optimize` finds the threshold or age cap with the lowest cost per unit of time;
- `sample_path` lists the epochs of one replication.
"""

from fluidlib.replacement.exact import exact
from fluidlib.replacement.model import Performance, Policy
from fluidlib.replacement.optimize import Optimum, optimize
from fluidlib.replacement.paths import sample_path
from fluidlib.replacement.simulate import estimate, paper_estimate

__all__ = [
    "Optimum",
    "Performance",
    "Policy",
    "estimate",
    "exact",
    "optimize",
    "paper_estimate",
    "sample_path",
]
