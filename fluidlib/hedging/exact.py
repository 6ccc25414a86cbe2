"""The long-run performance of both models, without simulation.

The fluid model is a Markov fluid queue with four layers, which z0, z1 and B separate. The discrete
system has the same layers with integer levels, and `exact_discrete` solves it.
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
_HIGHEST_LOAD = 1 - 1e-5  # a cautious limit: rounding error can reach about 1e-16 / (1 - load)


def exact(
    center: Workcenter, *, thresholds: Thresholds, model: str = "fluid"
) -> Performance[float, Floats]:
    """Compute the long-run throughput, overflow and objective, and their gradients.

    Parameters
    ----------
    center : Workcenter
        The model.
    thresholds : (float, float)
        The hedging points (z0, z1), in parts: z0 applies while the server is off, and z1 while it
        is on. They must satisfy 0 <= z0 <= z1 < B.
    model : {"fluid", "discrete"}, default "fluid"
        The stochastic fluid model, or the discrete system with Poisson arrivals and exponential
        service times. The discrete model rounds the thresholds and B up to whole parts.

    Returns
    -------
    Performance
        Floats, and an array for each gradient.

    Raises
    ------
    ValueError
        If an argument is out of range.
    NoExactSolution
        If `Workcenter.least_load` is within 1e-5 of 1.

    See Also
    --------
    estimate : The same quantities by simulation.
    exact_surface : The objective at many points.

    Notes
    -----
    The throughput and the overflow have a relative error below about 1e-10, and usually near 1e-15.
    The derivatives have a similar absolute error, so one that is close to 0 can have few correct
    digits.

    In the fluid model, a threshold that equals 0 or the other threshold is first moved by about
    1e-11 B. That adds an error of this distance multiplied by the gradient.

    Examples
    --------
    >>> from fluidlib import hedging
    >>> center = hedging.Workcenter(
    ...     service_rate=20,
    ...     failure_rate=0.1,
    ...     repair_rate=0.14,
    ...     max_feed=[12],
    ...     min_feed=[6],
    ...     overflow_level=100,
    ...     penalty=9,
    ... )
    >>> result = hedging.exact(center, thresholds=(20, 40))
    >>> round(result.objective, 3)
    7.834
    >>> result.gradient.round(5)
    array([-0.00084,  0.00619])
    """
    marks = check_marks(thresholds, _check_solvable(center).overflow_level, model)
    with single_threaded_algebra():
        if model == "discrete":
            points = np.add(marks.thresholds, [(0, 0), (1, 0), (0, 1)])
            found = exact_discrete.solve(center.phases, points, marks.overflow)
            found[:, 1:] -= found[:, :1]
        else:  # complex-step differentiation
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
    """Compute the long-run objective at many pairs of thresholds.

    Parameters
    ----------
    center : Workcenter
        The model.
    thresholds : array_like of shape (n, 2)
        One row (z0, z1) for each point, in parts, with 0 <= z0 <= z1 < B.
    model : {"fluid", "discrete"}, default "fluid"
        The stochastic fluid model, or the discrete system with Poisson arrivals and exponential
        service times. The discrete model rounds the thresholds and B up to whole parts.

    Returns
    -------
    numpy.ndarray
        The objective J at each point, in parts per unit of time.

    Raises
    ------
    ValueError
        If an argument is out of range.
    NoExactSolution
        If `Workcenter.least_load` is within 1e-5 of 1.

    See Also
    --------
    estimate_surface : The same values by simulation.

    Examples
    --------
    >>> from fluidlib import hedging
    >>> center = hedging.Workcenter(
    ...     service_rate=20,
    ...     failure_rate=0.1,
    ...     repair_rate=0.14,
    ...     max_feed=[12],
    ...     min_feed=[6],
    ...     overflow_level=100,
    ...     penalty=9,
    ... )
    >>> hedging.exact_surface(center, thresholds=[(20, 40), (20, 78)]).round(3)
    array([7.834, 7.939])
    """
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
    """Return the workcenter, unless it is too close to instability to be solved."""
    checks.instance("center", center, Workcenter)
    if center.least_load > _HIGHEST_LOAD:
        raise NoExactSolution(
            "the load at min_feed is within 1e-5 of instability, where rounding error is amplified"
        )
    return center


def _solve_fluid(phases: Phases, marks: Marks, nudges: Matrix) -> Matrix:
    """Return Q and R of the fluid model, with complex `nudges` added to the thresholds."""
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
