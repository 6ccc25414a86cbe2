"""The best thresholds according to the exact solution, and notes on unusual optima."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.hedging.exact import exact, exact_surface
from fluidlib.hedging.model import Workcenter

_MARGIN = 1e-5  # relative to B; keeps the fluid's z1 strictly below B
_TIE = 1e-10  # relative to the capacity; a smaller change of J is within the solver's error
_NO_ROOM = 1e-6  # relative to B; over a shorter range, a constant J does not show "no effect"
_ROUNDING = 1e-14  # a relative gain in J that is only rounding error
_NEAR_ZERO = 1e-3  # relative to B; a rule of thumb for a z1 at which z0 / z1 hardly changes J
_NEWTON_STEP = 1e-5  # relative to B; of the finite differences, and the longest move accepted
_GRID = 32  # intervals on each axis of the first discrete grid; a rule of thumb


class Iterate(NamedTuple):
    """A row of an optimizer's history."""

    z0: float
    z1: float
    objective: float


def highest_threshold(center: Workcenter, model: str) -> float:
    """Return the highest threshold that an optimizer may choose."""
    top = center.overflow_level
    return math.ceil(top) - 1 if model == "discrete" else top * (1 - _MARGIN)


def remarks(center: Workcenter, model: str, point: Floats) -> str | None:
    """Return a note if a threshold has no effect, or is at least as good at one of its bounds."""
    if center.min_feed == center.max_feed:
        return "no effect: min_feed equals max_feed"
    highest = highest_threshold(center, model)
    z0, z1 = np.minimum(point, highest)
    bounds = [  # two for z0 and two for z1, each with the point moved to that bound
        ("z0 = 0", (0, z1)),
        ("z0 = z1", (z1, z1)),
        ("z0 = z1", (z0, z0)),
        ("z1 just below overflow_level", (z0, highest)),
    ]
    try:
        points = [(z0, z1), *(moved for _, moved in bounds)]
        here, *there = exact_surface(center, thresholds=points, model=model)
    except NoExactSolution:
        return None
    gains = np.subtract(there, here).reshape(2, 2)
    tie = _TIE * center.capacity
    said = []
    for r, room in enumerate([z1, highest - z0]):
        if room > _NO_ROOM * highest and abs(gains[r]).max() <= tie:
            said.append(f"no effect: the objective does not depend on z{r}")
        else:
            said += [
                f"at a bound: the objective is at least as high with {bounds[2 * r + k][0]}"
                for k in np.flatnonzero(gains[r] >= -tie)
            ]
    return "; ".join(dict.fromkeys(said)) or None


def solve(center: Workcenter, model: str) -> tuple[Floats, list[Iterate]]:
    """Return the best thresholds, and the history of the search."""
    return _best_discrete(center) if model == "discrete" else _best_fluid(center)


def _best_on_grid(center: Workcenter, model: str, z0: Floats, z1: Floats) -> Iterate:
    """Return the best of the pairs from `z0` and `z1` that satisfy the constraints."""
    highest = highest_threshold(center, model)
    pairs = [(a, b) for a in z0.clip(0, highest) for b in z1.clip(0, highest) if a <= b]
    points: Floats = np.unique(pairs, axis=0)
    values = exact_surface(center, thresholds=points, model=model)
    best = values.argmax()
    return Iterate(points[best, 0], points[best, 1], values[best])


def _best_discrete(center: Workcenter) -> tuple[Floats, list[Iterate]]:
    """Search a grid, and then grids around the best point, refined when they find no gain."""
    stride = math.ceil(center.overflow_level / _GRID)
    everywhere = stride * np.arange(_GRID + 1.0)
    history = [_best_on_grid(center, "discrete", everywhere, everywhere)]
    while True:
        last = history[-1]
        nearby = stride * np.arange(-8.0, 9.0)
        best = _best_on_grid(center, "discrete", last.z0 + nearby, last.z1 + nearby)
        history.append(best)
        if best.objective <= last.objective + _ROUNDING * abs(best.objective):
            if stride == 1:
                return np.array([best.z0, best.z1]), history
            stride = math.ceil(stride / 4)


def _best_fluid(center: Workcenter) -> tuple[Floats, list[Iterate]]:
    """Search a grid, and then take quasi-Newton steps from its best point.

    The variables are z0 / z1 and z1 / highest, because their bounds form a box.
    """
    highest = highest_threshold(center, "fluid")
    everywhere = highest * np.array([0.02, 0.15, 0.4, 0.7, 0.95])
    start = _best_on_grid(center, "fluid", everywhere, everywhere)
    history = [start]

    def loss(shares: Floats) -> tuple[float, Floats]:
        ratio = shares[0]
        z1 = shares[1] * highest
        found = exact(center, thresholds=(ratio * z1, z1))
        history.append(Iterate(ratio * z1, z1, found.objective))
        slopes = np.array([[z1, 0], [ratio * highest, highest]]) @ found.gradient
        return -found.objective / center.capacity, -slopes / center.capacity

    def climb(*shares: float) -> Floats:
        bounds = [(0, 1), (1e-9, 1)]  # at z1 = 0 the ratio would be undefined
        options = {"ftol": 1e-15, "gtol": 1e-11}  # near rounding error, as J is flat at its maximum
        return minimize(loss, shares, jac=True, bounds=bounds, options=options).x

    _, height = climb(start.z0 / start.z1, start.z1 / highest)
    if height < _NEAR_ZERO:  # the ratio may have stuck, so try both its ends
        climb(0, height)
        climb(1, height)
    best = max(history, key=lambda row: row.objective)
    return _refine_by_newton(center, np.array([best.z0, best.z1]), highest), history


def _refine_by_newton(center: Workcenter, point: Floats, highest: float) -> Floats:
    """Take one Newton step. J is so flat at its maximum that only the gradient can locate it."""
    nudge = _NEWTON_STEP * highest
    if min(point[0], point[1] - point[0], highest - point[1]) < 2 * nudge:
        return point
    here = exact(center, thresholds=point).gradient
    others = np.array([exact(center, thresholds=z).gradient for z in point + nudge * np.eye(2)])
    hessian = (others - here).T / nudge
    move = np.linalg.lstsq(hessian, -here)[0]
    return point + move if abs(move).max() < nudge else point
