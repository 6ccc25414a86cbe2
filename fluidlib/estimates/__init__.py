"""Simulated quantities with their errors, and the results that hold them."""

from fluidlib.estimates.comparison import compare
from fluidlib.estimates.estimate import Estimate, plus_minus, stencil, warn_if_few
from fluidlib.estimates.latex import to_latex
from fluidlib.estimates.results import Number, Printable, Vector, describe, tidy

__all__ = [
    "Estimate",
    "Number",
    "Printable",
    "Vector",
    "compare",
    "describe",
    "plus_minus",
    "stencil",
    "tidy",
    "to_latex",
    "warn_if_few",
]
