"""The overflow probability without simulation: `exact_mesh` on finer meshes, to convergence."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.laws import ties
from fluidlib.markov_fluid.scattering import Divergent
from fluidlib.overflow import exact_mesh
from fluidlib.overflow.exact_mesh import Mesh
from fluidlib.overflow.model import FlowLine, FluidQueue, Model, Performance, check_model
from fluidlib.overflow.paper import fluid_queue
from fluidlib.overflow.paper.conjugate import Grading, conjugate, decay_rate, natural_grading
from fluidlib.overflow.paper.uniformization import check_beta
from fluidlib.replication import single_threaded_algebra

TOLERANCE = 1e-4
_NODES = (4, 6, 8, 12, 16, 24, 32)  # per cell: the usual number, then more for extrapolation
_MOST_UNKNOWNS = 700  # about a second's work, with the coarser meshes before it
_REFINEMENT = 1.4  # ratio of the numbers of cells of two successive meshes
_CELLS = 4  # number of cells when the polynomial degree is raised instead

_CERTAIN_UNDERFLOW = -1e6  # a value of alpha k far below the logarithm of the smallest float
_NEGLIGIBLE = 1e-6  # the probability of any event before `_lowest_level` is reached

# The remaining constants are rules of thumb. First, relative distances that concern jumps:
_NEAR_JUMP = 0.03  # the mesh smooths a jump over this distance from the level
_EQUAL_SPEEDS = 0.01  # first and third speeds that are this close behave as if they were equal
_CLEAR_OF_WALL = 0.98  # of the capacity; an edge above it would leave a very thin cell

# Convergence, as changes from one mesh to the next in multiples of the tolerance
_TINY_CHANGE = 0.01  # one such change is enough
_SMALL_CHANGES = (1.5, 0.3)  # two successive changes
_FINAL_CHANGES = np.array([3, 0.7])  # the same, when no finer mesh is left
_STRAIGHT = 0.25  # values lie on a line if their slopes have a smaller relative range
_ROUGHLY_KNOWN = 0.1  # up to this relative change, the error message quotes the last value

# The cells that `_spacing` sets aside for the jumps of a low level
_MOST_SET_ASIDE = 0.65  # as a fraction of all cells
_HIGH_LEVEL = 12  # a value of -alpha k, beyond which that fraction quickly falls to 0


def exact(flow: Model, *, level: float, tolerance: float = TOLERANCE) -> Performance[float]:
    """Compute the probability of overflow in one cycle, without simulation.

    A `FluidQueue` is solved to nearly full precision. For a `FlowLine`, a mesh across buffer 1 is
    refined until the result converges.

    Parameters
    ----------
    flow : FlowLine or FluidQueue
        The model.
    level : float
        The level of buffer 2, or of the queue's only buffer, that counts as an overflow (k in the
        paper), in units of fluid.
    tolerance : float, default 0.0001
        Approximate relative error of the probability, for a `FlowLine`.

    Returns
    -------
    Performance
        The probability, as a float.

    Raises
    ------
    ValueError
        If an argument is out of range.
    NoExactSolution
        If the result has not converged after about a second. The message then gives the last value,
        if that is roughly known. Also if the probability has a jump within 3% of `level`.

    See Also
    --------
    estimate : The same probability by simulation.
    smallest_buffer : The level at which the probability has a given value.

    Examples
    --------
    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> print(f"{overflow.exact(flow, level=50).probability:.2e}")
    1.71e-83
    """
    flow = check_model(flow)
    level = checks.positive("level", level)
    tolerance = checks.positive("tolerance", tolerance)
    if isinstance(flow, FluidQueue):
        return Performance(fluid_queue.probability(flow, level))
    if -math.inf < decay_rate(flow) < _CERTAIN_UNDERFLOW / level:
        return Performance(0.0)
    probability = math.exp(min(_log_moment(flow, level, tolerance), 0))
    if _largest_jump_near(flow, level) > tolerance * probability > 0:
        raise NoExactSolution(
            f"the probability jumps near level {level:g}, where a full buffer 1 just fills buffer "
            "2 to that level, and the solver's mesh cannot resolve the jump"
        )
    return Performance(probability)


def _largest_jump_near(flow: FlowLine, level: float) -> float:
    """Bound the size of a jump of the probability within 3% of `level`.

    The jump is the probability that a cycle begins with buffer 1 full, and drains that buffer with
    no change of state. Only a cycle in which buffer 2 does not fill at once can begin like that.
    """
    phases = flow.phases
    if phases.second_at_empty[-1] > 0:
        return 0.0
    times = flow.capacity * phases.draining
    near = (phases.first < 0) & (abs(phases.second * times - level) < _NEAR_JUMP * level)
    return float(np.exp(-phases.rates.sum(axis=1) * times).max(where=near, initial=0))


def exact_variation(flow: FlowLine, *, level: float, beta: float | None = None) -> float:
    """Compute the coefficient of variation of one cycle under importance sampling.

    This is the true value of the `variation` that `estimate` reports, which a sample tends to
    underestimate. Its relative error is about 0.1%.

    Parameters
    ----------
    flow : FlowLine
        The model.
    level : float
        The level of buffer 2 that counts as an overflow, in units of fluid.
    beta : float, optional
        Uniformization rate, per unit of time, for the method "uniformization" of `estimate`. By
        default the result is that of the method "conjugate".

    Returns
    -------
    float
        Standard deviation of the estimator for one cycle, divided by the probability of overflow.
        It can be infinite if `beta` is given.

    Raises
    ------
    ValueError
        If an argument is out of range, or no conjugate line exists.
    NoExactSolution
        If the result does not converge.

    Examples
    --------
    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> round(overflow.exact_variation(flow, level=4), 1)
    1.3
    """
    return math.sqrt(max(exact_moment(flow, level=level, power=2, beta=beta) - 1, 0))


def exact_moment(flow: FlowLine, *, level: float, power: int, beta: float | None = None) -> float:
    """Compute a higher moment of the importance sampling estimator for one cycle.

    Parameters
    ----------
    flow : FlowLine
        The model.
    level : float
        The level of buffer 2 that counts as an overflow, in units of fluid.
    power : int
        Order of the moment: 2, 3 or 4.
    beta : float, optional
        Uniformization rate, per unit of time, for the method "uniformization" of `estimate`. By
        default the result is that of the method "conjugate".

    Returns
    -------
    float
        The mean of ``(I * L / p) ** power``, where I indicates an overflow, L is the likelihood
        ratio, and p is the probability of overflow. The moment can be infinite.

    Raises
    ------
    ValueError
        If an argument is out of range, or no conjugate line exists.
    NoExactSolution
        If the result does not converge.

    See Also
    --------
    exact_variation : The coefficient of variation, from the second moment.
    """
    checks.instance("flow", flow, FlowLine)
    level = checks.positive("level", level)
    power = checks.count("power", power, least=2, most=4)
    conjugate(flow)  # raises an error if there is no conjugate line
    rate = math.inf if beta is None else check_beta(flow, beta)
    try:
        moment = _log_moment(flow, level, 10 * TOLERANCE, power, rate)
        return math.exp(moment - power * _log_moment(flow, level, TOLERANCE))
    except (Divergent, OverflowError):
        return math.inf


@functools.lru_cache(maxsize=256)
def _log_moment(
    flow: FlowLine, level: float, tolerance: float, power: int = 1, beta: float = math.inf
) -> float:
    """Return the logarithm of the mean of (I L) ** `power`. For the power 1, that is log p."""
    if not ties.below(level, flow.highest_level):
        return -math.inf
    if level <= _lowest_level(flow):
        return 0.0
    one, two, three = flow.speeds
    most = _MOST_UNKNOWNS // int(np.count_nonzero(flow.phases.second))  # nodes across buffer 1
    has_jump = two > one and math.isclose(one, three, rel_tol=_EQUAL_SPEEDS)
    refinements = [(_more_cells, _converged), (_higher_degrees, _extrapolated)]
    if has_jump:
        most = 3 * most // 4  # both kinds of refinement are then likely to run
        refinements.reverse()
    # Floating-point errors can be ignored, because NaN never passes a test of convergence.
    with single_threaded_algebra(), np.errstate(over="ignore", invalid="ignore"):
        for meshes, limit in refinements:
            found: list[float] = []
            for mesh in meshes(flow, level, most):
                guarded = beta < math.inf and not found  # the test for divergence is slow
                found.append(exact_mesh.solve(flow, mesh, level, power, beta, guarded))
                if (value := limit(found, tolerance)) is not None:
                    return value
            if meshes is _more_cells:
                finest = found[-1]
                changes = abs(np.diff(found[-3:]))
                if (changes < _FINAL_CHANGES * tolerance).all():
                    return finest
    message = f"the result at level {level:g} did not converge to a `tolerance` of {tolerance:g}"
    if power == 1 and changes.sum() < _ROUGHLY_KNOWN:
        message += (
            f": the probability is about {math.exp(finest):.3g}, and its relative change in the "
            f"last two refinements of the mesh was {changes.sum():.2g}"
        )
    raise NoExactSolution(message)


def _lowest_level(flow: FlowLine) -> float:
    """Return a level so low that it is reached before any event, with probability 1 - 1e-6."""
    rises = np.append(flow.phases.second, flow.phases.second_at_empty)
    shortest = min(natural_grading(flow).width, flow.capacity)
    return float(_NEGLIGIBLE * shortest * rises[rises > 0].min() / max(flow.speeds))


def _converged(found: list[float], tolerance: float) -> float | None:
    """Return the last value if one change was tiny, or two successive changes were small."""
    changes = abs(np.diff(found[-3:])) / tolerance
    if len(changes) == 2 and (changes < _SMALL_CHANGES).all():
        return found[-1]
    return found[-1] if len(changes) and changes[-1] < _TINY_CHANGE else None


def _extrapolated(found: list[float], tolerance: float) -> float | None:
    """Extrapolate values whose error is proportional to 1 / nodes, if two fits agree on the limit.

    If the first and third speeds are equal, the total content of the buffers stays constant both
    while buffer 2 fills and while it drains. The solution then has a discontinuity that no path
    crosses. A level that buffer 2 reaches just as buffer 1 becomes empty has a similar effect. More
    cells then converge only slowly, but the error at higher degrees is regular enough to remove.
    """
    if len(found) < 4:
        return None
    widths = 1 / np.array(_NODES[: len(found)])
    slopes = np.diff(found[-4:]) / np.diff(widths[-4:])
    # Two fits can also agree by chance, on values that oscillate about the limit.
    is_straight = np.ptp(slopes) < _STRAIGHT * abs(slopes[-1])
    is_flat = abs(slopes).max() * widths[-1] < tolerance / 2
    if not (is_straight or is_flat):
        return None
    earlier = np.polyfit(widths[-4:-1], found[-4:-1], 2)[-1]
    later = np.polyfit(widths[-3:], found[-3:], 2)[-1]
    return float(later) if abs(later - earlier) < tolerance else None


def _more_cells(flow: FlowLine, level: float, most: int) -> Iterator[Mesh]:
    """Yield meshes that each have 1.4 times as many cells as the last, up to `most` nodes."""
    marks, levels, fewest = _spacing(flow, level)
    cells = most // _NODES[0]
    steps = max(round(math.log(cells / fewest, _REFINEMENT)), 2)  # `_converged` needs two changes
    for steps_left in range(steps, -1, -1):
        fractions = np.linspace(0, 1, round(cells / _REFINEMENT**steps_left) + 1)
        yield Mesh(np.interp(fractions, marks, levels), _NODES[0])


def _higher_degrees(flow: FlowLine, level: float, most: int) -> Iterator[Mesh]:
    """Yield meshes of four cells, with an edge at the jump, and up to `most` nodes in all."""
    marks, levels, _ = _spacing(flow, level)
    edges = np.interp(np.linspace(0, 1, _CELLS + 1), marks, levels)
    for jump in _jumps(flow, level)[-1:]:
        if jump < _CLEAR_OF_WALL * flow.capacity:
            edges[1 + np.argmin(abs(edges[1:-1] - jump))] = jump
    for nodes in _NODES:
        if _CELLS * nodes <= most:
            yield Mesh(edges, nodes)


def _jumps(flow: FlowLine, level: float) -> Floats:
    """Return the contents of buffer 1 at which the solution jumps.

    For each state that drains buffer 1 into buffer 2, this is the least content that lets buffer 2
    reach `level`.
    """
    phases = flow.phases
    draining = (phases.first < 0) & (phases.second > 0)
    return level * -phases.first[draining] / phases.second[draining]


def _spacing(flow: FlowLine, level: float) -> tuple[Floats, Floats, float]:
    """Return fractions, the levels below which those fractions of the cells lie, and a cell count.

    The count is that of the coarsest mesh. Cells become smaller towards both boundaries of
    buffer 1. A low `level` also causes `_jumps`, and the range in which they lie gets extra cells.
    """
    grading = Grading(flow.capacity, min(natural_grading(flow).width, level))
    marks = np.linspace(0, 1, 4001)  # far more than there are cells
    levels = grading.level(marks)
    alpha = decay_rate(flow)
    reach = min(flow.capacity, _jumps(flow, level).max(initial=level))
    set_aside = _MOST_SET_ASIDE
    if alpha > -math.inf:
        set_aside *= math.exp(-((alpha * level / _HIGH_LEVEL) ** 2))
    near = levels / (levels**3 + reach**3) ** (1 / 3)  # linear up to `reach`, and then flat
    marks = (1 - set_aside) * marks + set_aside * near / near[-1]
    fewest_cells = (3 + grading.span / 2) / (1 - set_aside / 2)  # more for thin boundary layers
    return marks, levels, fewest_cells
