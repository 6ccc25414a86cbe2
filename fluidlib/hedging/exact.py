"""Both models without simulation.

The fluid is a Markov fluid queue in four layers, parted by z0, z1 and B. The discrete system is
its twin with whole levels, which `exact_discrete` solves.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.hedging import exact_discrete
from fluidlib.hedging.model import (
    Marks,
    Performance,
    Phases,
    Thresholds,
    Workcenter,
    check_marks,
    check_points,
)
from fluidlib.markov_fluid import Layer, occupancy
from fluidlib.markov_fluid.chains import Matrix
from fluidlib.replication import single_threaded_algebra

_COMPLEX_STEP = 1e-30  # relative to B; its square is far below rounding error
_HIGHEST_LOAD = 1 - 1e-5  # closer to instability, rounding error dominates the solution


def exact(
    center: Workcenter, *, thresholds: Thresholds, model: str = "fluid"
) -> Performance[float, Floats]:
    """Throughput, overflow, the objective and their gradients, to about 1e-10."""
    marks = check_marks(thresholds, _check_solvable(center).overflow_level, model)
    with single_threaded_algebra():
        if model == "discrete":
            points = np.add(marks.thresholds, [(0, 0), (1, 0), (0, 1)])
            found = exact_discrete.solve(center.phases, points, marks.overflow)
            found[:, 1:] -= found[:, :1]
        else:  # by the complex step
            nudge = _COMPLEX_STEP * marks.overflow
            nudged = np.transpose(
                [_solve_fluid(center.phases, marks, 1j * z) for z in nudge * np.eye(2)]
            )
            found = np.column_stack([nudged[:, 0].real, nudged.imag / nudge])
    throughput, overflow = found  # each is a value, followed by its two derivatives
    objective = throughput - center.penalty * overflow
    return Performance(
        throughput=float(throughput[0]),
        overflow=float(overflow[0]),
        objective=float(objective[0]),
        gradient=objective[1:],
        throughput_gradient=throughput[1:],
        overflow_gradient=overflow[1:],
    )


def exact_surface(center: Workcenter, *, thresholds: ArrayLike, model: str = "fluid") -> Floats:
    """The objective at many points, one row (z0, z1) each."""
    marks = check_points(thresholds, _check_solvable(center).overflow_level, model)
    phases = center.phases
    with single_threaded_algebra():
        if model == "discrete":
            points = np.array([each.thresholds for each in marks])
            throughput, overflow = exact_discrete.solve(phases, points, marks[0].overflow)
        else:
            throughput, overflow = np.transpose(
                [_solve_fluid(phases, m, np.zeros(2)) for m in marks]
            )
    return throughput - center.penalty * overflow


def _check_solvable(center: Workcenter) -> Workcenter:
    checks.instance("center", center, Workcenter)
    if center.least_load > _HIGHEST_LOAD:
        raise NoExactSolution("min_feed is within 1e-5 of instability, where rounding decides")
    return center


def _solve_fluid(phases: Phases, marks: Marks, nudges: Matrix) -> Matrix:
    """Q and R, at thresholds moved by complex `nudges`."""
    z0, z1 = marks.thresholds + nudges
    bottoms = (0, *marks.thresholds, marks.overflow)
    feeds = np.array([phases.feed(bottom, marks.thresholds) for bottom in bottoms])
    heights = (z0, z1 - z0, marks.overflow - z1, math.inf)
    generator = phases.generator
    layers = [
        Layer(generator, feed - phases.service, h) for feed, h in zip(feeds, heights, strict=True)
    ]
    found = occupancy(layers, [generator] * 4)
    at_rest = found.borders.sum(axis=0) @ np.minimum(phases.high, phases.service)
    overflow = found.layers[3].sum() + found.borders[3].sum()
    return np.array([(found.layers * feeds).sum() + at_rest, overflow])
