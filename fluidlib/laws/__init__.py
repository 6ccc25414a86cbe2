"""Laws of durations.

Every law has `mean`, `variance`, `sample`, `cdf`, `survival`, `quantile` and, if it has a density,
`density` and `hazard`. Kernels take `law.packed`, and call the functions of `laws.kernels` on it.
A frozen scipy.stats distribution is accepted wherever a law is.
"""

from fluidlib.laws.base import Law, pack
from fluidlib.laws.parametric import (
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Lognormal,
    Uniform,
    Weibull,
)
from fluidlib.laws.phase_type import Hyperexponential, PhaseType
from fluidlib.laws.tabulated import Empirical, as_law
from fluidlib.laws.text import parse

__all__ = [
    "Deterministic",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Law",
    "Lognormal",
    "PhaseType",
    "Uniform",
    "Weibull",
    "as_law",
    "pack",
    "parse",
]
