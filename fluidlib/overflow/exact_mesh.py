"""The overflow probability on one mesh.

p(k) = w(start) exp(alpha k) E*[1 / w(end); overflow], where E* is the expectation under the
conjugate line. That expectation has a moderate size however rare the overflow is, and it solves a
transport equation in the two buffer levels. Buffer 1 is divided into cells, with a polynomial in
each (the upwind discontinuous Galerkin method). Along buffer 2, the solution for a thin slab is
doubled until it reaches the level.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fluidlib.checks import Floats
from fluidlib.markov_fluid.scattering import censor, scatter
from fluidlib.overflow.model import FlowLine
from fluidlib.overflow.paper.conjugate import conjugate, decay_rate

_INSTANT = 1e-20  # in cells: the distance from a boundary to the interior, which is nearly 0
_ALWAYS_TILTED = 20  # a value of -alpha k, above which p is below about 1e-9


class Mesh(NamedTuple):
    """Cells across buffer 1."""

    edges: Floats
    nodes: int  # in each cell: one more than the degree of its polynomial


def solve(
    flow: FlowLine, mesh: Mesh, level: float, power: int, beta: float, guarded: bool
) -> float:
    """Return the logarithm of the mean of (I L) ** `power`, or NaN if the mesh is too coarse.

    `beta` is the uniformization rate, or infinity for the method "conjugate". If `guarded`, an
    infinite moment raises `Divergent`.
    """
    phases = flow.phases
    alpha = decay_rate(flow)
    places, upwards, downwards = _generators(*mesh)
    if not (phases.first > 0).any():  # buffer 1 stays empty
        places = places[:1]
        upwards = downwards = np.zeros((1, 1))
    logs = np.zeros((len(places), len(phases.first)))
    rates = np.tile(phases.rates, (len(places), 1, 1))
    if alpha > -math.inf and (power > 1 or _is_worth_tilting(flow, level)):
        logs = conjugate(flow).log_weights(places)
        rates = conjugate(flow).rates(places)
    else:
        alpha = 0.0
    leaving = rates.sum(axis=2)
    noise = rejection_noise(phases.rates.sum(axis=1), leaving, beta, power)

    # The unknowns are ordered by place, then state.
    operator = np.kron(upwards, np.diag(np.maximum(phases.first, 0)))
    operator += np.kron(downwards, np.diag(np.maximum(-phases.first, 0)))
    index = np.arange(len(operator)).reshape(logs.shape)
    operator[index, index] -= leaving
    operator[index[..., None], index[:, phases.neighbour]] += rates
    drifts = np.append(phases.second_at_empty, np.tile(phases.second, len(places) - 1))
    start = index[0, -1]  # buffer 1 is empty, and all machines are up
    fills_at_once = phases.second_at_empty[-1] > 0
    leaves_empty = index[0, phases.first > 0]
    leaves_full = index[1:][-1:, phases.first < 0]  # none if there is only one place
    left_at_once = np.append(leaves_empty, leaves_full)
    drifts[left_at_once] = noise.flat[left_at_once] = 0
    operator[left_at_once] /= -operator[left_at_once, left_at_once, None]
    moving = drifts != 0
    rising = drifts > 0

    inner, at_rest = censor(operator + np.diag(noise.ravel()), moving)
    slab = scatter(inner, drifts[moving], level, guarded=guarded)
    log_weights = logs.ravel()
    values = np.zeros(len(drifts))
    values[rising] = slab.up.matrix @ np.exp(-power * log_weights[rising])
    values[~moving] = at_rest @ values[moving]
    if not fills_at_once:  # the original line first waits at 0, without draining: undo that tilt
        values *= np.exp((power - 1) * log_weights)
        values[~rising] = censor(operator + np.diag(alpha * drifts), rising)[1] @ values[rising]
        log_weights = log_weights / power
    if not values[start] > 0:
        return math.nan
    log_tilt = power * (log_weights[start] + alpha * level)
    return float(math.log(values[start]) + log_tilt + slab.up.gain.item())


def _is_worth_tilting(flow: FlowLine, level: float) -> bool:
    """Return whether E* varies less across buffer 1 than p does, and so needs a coarser mesh.

    Together the two vary as much as w does, and p varies by at most the factor exp(-alpha k). A
    very small p is always computed under the conjugate line.
    """
    spread = np.ptp(conjugate(flow).log_weights([0, flow.capacity]))
    return bool(-decay_rate(flow) * level > min(spread / 2, _ALWAYS_TILTED))


def rejection_noise(true: Floats, sampled: Floats, beta: float, power: int = 2) -> Floats:
    """Return the rate at which rejected candidate events increase a moment of the likelihood ratio.

    `true` and `sampled` are the total transition rates q and q*.
    """
    excess = sampled - true
    noise = np.zeros_like(sampled)
    for order in range(2, power + 1):
        noise += math.comb(power, order) * excess**order / (beta - sampled) ** (order - 1)
    return noise


def _generators(edges: Floats, nodes: int) -> tuple[Floats, Floats, Floats]:
    """Return points of buffer 1, and the generators on them of rising and falling at unit speed.

    The points are 0, the Gauss points of each cell, and the capacity.
    """
    points, weights = legendre.leggauss(nodes)
    basis = np.linalg.inv(legendre.legvander(points, nodes - 1))
    slopes = legendre.legval(points, legendre.legder(basis)).T
    left, right = legendre.legvander([-1, 1], nodes - 1) @ basis
    halves = np.diff(edges) / 2
    interior = edges[:-1, None] + np.outer(halves, points + 1)
    places = np.concatenate([edges[:1], interior.ravel(), edges[-1:]])

    def moving_up(halves: Floats) -> Floats:
        matrix = np.zeros((len(places), len(places)))
        matrix[0, : 1 + nodes] = np.append(-1, left) / (_INSTANT * halves[0])
        for cell, half in enumerate(halves):
            own = slice(1 + cell * nodes, 1 + (cell + 1) * nodes)
            beyond = left if cell + 1 < len(halves) else [1.0]
            matrix[own, own] = (slopes - np.outer(right / weights, right)) / half
            onward = slice(own.stop, own.stop + len(beyond))
            matrix[own, onward] = np.outer(right / weights, beyond) / half
        return matrix

    return places, moving_up(halves), moving_up(halves[::-1])[::-1, ::-1]
