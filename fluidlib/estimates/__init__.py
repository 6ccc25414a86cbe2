"""Simulated quantities with their confidence intervals, and tables of them.

An `Estimate` holds a mean and its standard error, and supports arithmetic. To make tables:

- `tidy` converts results or estimates to a DataFrame of plain numbers;
- `compare` runs several estimators, and tabulates their bias, variance, time and coverage;
- `to_latex` writes either table as LaTeX.

For writing an estimator or a result of your own:

- `Printable` is the base class of results, and `describe` formats their fields;
- `plus_minus` formats a mean with its half-width;
- `warn_if_few` warns that an estimate depends on too few events;
- `stencil` gives the points and weights of a finite difference.
"""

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
