"""Probability distributions of durations, which fluidlib calls laws.

Every `Law` has moments, a distribution function, quantiles and a sampler. The families are:

- `Exponential`, `Erlang`, `Hyperexponential` and `PhaseType`, which are of phase type, as most
  exact solvers require;
- `Gamma`, `Weibull`, `Lognormal`, `Uniform` and `Deterministic`;
- `Empirical`, for observed values.

Wherever a law is expected, you can also pass a distribution of scipy.stats. The functions are:

- `as_law` converts such a distribution to a `Law`;
- `parse` reads a law from text, such as "Erlang(2, 1)";
- `pack` puts several laws into one array, for compiled code.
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
