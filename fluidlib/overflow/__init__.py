"""Kroese and Nicola: the chance that the second buffer of a flow line overflows."""

from fluidlib.overflow.exact import exact, exact_moment, exact_variation
from fluidlib.overflow.model import FlowLine, FluidQueue, Performance
from fluidlib.overflow.optimize import smallest_buffer
from fluidlib.overflow.paper.conjugate import Conjugate, conjugate, decay_rate, mode_expansion
from fluidlib.overflow.paths import sample_path
from fluidlib.overflow.simulate import estimate

__all__ = [
    "Conjugate",
    "FlowLine",
    "FluidQueue",
    "Performance",
    "conjugate",
    "decay_rate",
    "estimate",
    "exact",
    "exact_moment",
    "exact_variation",
    "mode_expansion",
    "sample_path",
    "smallest_buffer",
]
