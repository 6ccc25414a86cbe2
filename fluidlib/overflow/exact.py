"""The overflow probability without simulation: `exact_mesh`, on finer meshes until it settles."""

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
_NODES = (4, 6, 8, 12, 16, 24, 32)  # in a cell: the usual number, and those to extrapolate from
_MOST_UNKNOWNS = 700  # about a second's work, with the coarser meshes before it
_REFINEMENT = 1.4  # the ratio of the numbers of cells of two meshes in a row
_CELLS = 4  # of a mesh whose degree is raised instead

_CERTAIN_UNDERFLOW = -1e6  # of alpha k: far below the logarithm of the smallest float
_NEGLIGIBLE = 1e-6  # the probability of any event before `_lowest_level` is reached

# The rest are rules of thumb. First, where a jump of the solution matters, in relative terms:
_NEAR_JUMP = 0.03  # a level this near is within the smoothing of the mesh
_EQUAL_SPEEDS = 0.01  # a first and a third speed this near act as equal ones
_CLEAR_OF_WALL = 0.98  # of the capacity; an edge above it would leave a very thin cell

# Convergence, as changes from one mesh to the next in multiples of the tolerance
_TINY_CHANGE = 0.01  # one is enough
_SMALL_CHANGES = (1.5, 0.3)  # two in a row
_FINAL_CHANGES = np.array([3, 0.7])  # the same, when no finer mesh is left
_STRAIGHT = 0.25  # the relative range of the slopes of values that lie on a line
_ROUGHLY_KNOWN = 0.1  # a relative change up to which a refusal still quotes the value

# The cells that `_spacing` sets aside for the jumps of a low level
_MOST_SET_ASIDE = 0.65  # as a fraction of all cells
_HIGH_LEVEL = 12  # of -alpha k, beyond which that fraction quickly falls to 0


def exact(flow: Model, *, level: float, tolerance: float = TOLERANCE) -> Performance[float]:
    """The probability of reaching `level` in a cycle, to a relative error of about `tolerance`.

    Raises `NoExactSolution` if about a second's work does not reach that accuracy.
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
            "2, and the mesh would smear that jump"
        )
    return Performance(probability)


def _largest_jump_near(flow: FlowLine, level: float) -> float:
    """A bound on the probability that a cycle begins with buffer 1 full, drains it in one stay,
    and so peaks within 3% of the `level`. Only a cycle that waits to fill can begin like that.
    """
    phases = flow.phases
    if phases.second_at_empty[-1] > 0:
        return 0.0
    times = flow.capacity * phases.draining
    near = (phases.first < 0) & (abs(phases.second * times - level) < _NEAR_JUMP * level)
    return float(np.exp(-phases.rates.sum(axis=1) * times).max(where=near, initial=0))


def exact_variation(flow: FlowLine, *, level: float, beta: float | None = None) -> float:
    """The true coefficient of variation of one cycle, which a sample tends to understate.

    With `beta` it is that of `method="uniformization"`, and may be infinite; without, that of
    `method="conjugate"`. It is good to about 0.1%.
    """
    return math.sqrt(max(exact_moment(flow, level=level, power=2, beta=beta) - 1, 0))


def exact_moment(flow: FlowLine, *, level: float, power: int, beta: float | None = None) -> float:
    """The mean of (a cycle's value / p) ** `power`, up to the fourth; see `exact_variation`."""
    checks.instance("flow", flow, FlowLine)
    level = checks.positive("level", level)
    power = checks.count("power", power, least=2, most=4)
    conjugate(flow)  # refuses a line that has none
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
    """The logarithm of the mean of a cycle's value to this `power`; the mean itself is p."""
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
    with single_threaded_algebra(), np.errstate(over="ignore", invalid="ignore"):  # NaN is refused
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
    message = f"the probability at level {level:g} did not settle to a `tolerance` of {tolerance:g}"
    if power == 1 and changes.sum() < _ROUGHLY_KNOWN:
        message += (
            f": it is about {math.exp(finest):.3g}, and the last two refinements of the mesh "
            f"moved it by {changes.sum():.2g} of itself"
        )
    raise NoExactSolution(message)


def _lowest_level(flow: FlowLine) -> float:
    """So low a level that it is reached before anything else happens, but for a chance of 1e-6."""
    rises = np.append(flow.phases.second, flow.phases.second_at_empty)
    shortest = min(natural_grading(flow).width, flow.capacity)
    return float(_NEGLIGIBLE * shortest * rises[rises > 0].min() / max(flow.speeds))


def _converged(found: list[float], tolerance: float) -> float | None:
    """The last value, if one change was tiny or two in a row were small."""
    changes = abs(np.diff(found[-3:])) / tolerance
    if len(changes) == 2 and (changes < _SMALL_CHANGES).all():
        return found[-1]
    return found[-1] if len(changes) and changes[-1] < _TINY_CHANGE else None


def _extrapolated(found: list[float], tolerance: float) -> float | None:
    """The limit of values that move like 1 / nodes, if two fits of it agree.

    With equal first and third speeds, the total content stays the same both while buffer 2 fills
    and while it drains. The solution then has a jump that no path crosses. A level that buffer 2
    reaches just as buffer 1 runs dry has a like effect. More cells help only slowly, but the error
    of higher degrees is regular enough to be removed.
    """
    if len(found) < 4:
        return None
    widths = 1 / np.array(_NODES[: len(found)])
    slopes = np.diff(found[-4:]) / np.diff(widths[-4:])
    # Two fits can also agree by chance, on values that only swing about the limit.
    is_straight = np.ptp(slopes) < _STRAIGHT * abs(slopes[-1])
    is_flat = abs(slopes).max() * widths[-1] < tolerance / 2
    if not (is_straight or is_flat):
        return None
    earlier = np.polyfit(widths[-4:-1], found[-4:-1], 2)[-1]
    later = np.polyfit(widths[-3:], found[-3:], 2)[-1]
    return float(later) if abs(later - earlier) < tolerance else None


def _more_cells(flow: FlowLine, level: float, most: int) -> Iterator[Mesh]:
    """Each mesh has 1.4 times the cells of the one before, and the last has the `most` nodes."""
    marks, levels, fewest = _spacing(flow, level)
    cells = most // _NODES[0]
    steps = max(round(math.log(cells / fewest, _REFINEMENT)), 2)  # `_converged` needs two changes
    for steps_left in range(steps, -1, -1):
        fractions = np.linspace(0, 1, round(cells / _REFINEMENT**steps_left) + 1)
        yield Mesh(np.interp(fractions, marks, levels), _NODES[0])


def _higher_degrees(flow: FlowLine, level: float, most: int) -> Iterator[Mesh]:
    """Four cells, one of which ends at the jump, with ever more nodes up to the `most` in all."""
    marks, levels, _ = _spacing(flow, level)
    edges = np.interp(np.linspace(0, 1, _CELLS + 1), marks, levels)
    for jump in _jumps(flow, level)[-1:]:
        if jump < _CLEAR_OF_WALL * flow.capacity:
            edges[1 + np.argmin(abs(edges[1:-1] - jump))] = jump
    for nodes in _NODES:
        if _CELLS * nodes <= most:
            yield Mesh(edges, nodes)


def _jumps(flow: FlowLine, level: float) -> Floats:
    """For each state that drains buffer 1 into buffer 2, the least stock that reaches `level`."""
    phases = flow.phases
    draining = (phases.first < 0) & (phases.second > 0)
    return level * -phases.first[draining] / phases.second[draining]


def _spacing(flow: FlowLine, level: float) -> tuple[Floats, Floats, float]:
    """Shares of the cells, the level of buffer 1 that each lies below, and how many to start with.

    Cells shrink towards both walls. A low `level` also leaves `_jumps` in the solution, and the
    stretch that they cross gets cells of its own.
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
