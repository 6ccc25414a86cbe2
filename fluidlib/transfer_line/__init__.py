"""The throughput of a line of unreliable machines, and its derivatives (Fu and Xie).

Material flows like a fluid through machines in series, with a buffer between each pair. A machine
can fail only while it works. Fu and Xie estimate the derivative of the throughput with respect to
the capacity of the buffer, for two machines of equal speed, by smoothed perturbation analysis
(SPA). This package also handles up to 200 machines, of any speeds.

For a model, build a `Line` of `Machine` objects. Then:

- `estimate` simulates the throughput and its gradients, with confidence intervals;
- `exact` computes them, for two machines with phase-type laws;
- `optimize` allocates capacity among the buffers;
- `sample_path` lists the events of one replication;
- `critical_path` lists the periods of work and repair that determine that replication's output.

To study the paper's own estimators:

- `compare_estimators` repeats a row of the paper's tables;
- `estimator_limits` computes the values to which those estimators converge;
- `finite_horizon` applies the finite-horizon estimator, equation (1);
- `sensitivities` applies infinitesimal perturbation analysis (IPA) to each event of a path.
"""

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
