"""Costs without simulation: for one part or two, for exponential lives, and for extreme thresholds.

With two components, a cycle runs from one double replacement to the next. Let u(y) S(y) dy be the
expected number of its epochs that leave a survivor of age y, below the threshold. Then

    u(y) = 2 f(y) + int_0^theta2 u(x) f(x + y) dx + int_0^y u(x) f(y - x) dx,

the terms being a failure of either new component, of the older one, and of the newer one. A cycle
has 1 + int u S epochs and lasts w(0) + int u w, where w(x) = int S(t) S(x + t) dt. The cap causes
S(cap) (S(cap) + int u(x) S(cap - x) dx) of its epochs. On a lattice the integrals are convolutions
of differences of F, which tolerates a density with jumps or poles, and a cap. The lattice is
refined until the answer settles.

Each solver gives a table. Its columns are the replacements, length and failures of an epoch, and
its rows their means, and the derivatives of those by the cap and by the threshold.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, gmres

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import AssumptionWarning, NoExactSolution, warn
from fluidlib.laws import Law, ties
from fluidlib.replacement.model import FAILURES, LENGTH, RATE, Performance, Policy
from fluidlib.replication import single_threaded_algebra

_MOST_WORK = 12e6  # cells times convolutions: about a second
_POINTS, _WEIGHTS = legendre.leggauss(8)
_LOG_ODDS = np.r_[-24:-6:2, -6:6:0.5, 6:36:2]  # of the quantiles between which Gauss's rule is used

_TOLERANCE = 5e-7  # relative, among three extrapolations in a row: half the promised error
_SMALL = 0.02  # of its natural unit: a smaller value gets the absolute tolerance of this one
_CELL_COUNTS = 2 ** np.arange(7, 19)  # below the threshold; extrapolation needs them to double
_FEWEST_CELLS_TO_CAP = 8  # from the threshold, so that the two differences do not overlap
_ON_LATTICE = 1e-6  # of a cell: a cap this little above a lattice point lies on it

_TINY_AGE = 1e-80  # in mean lifetimes: so small that F shows only its leading power
_LINEAR = 0.999  # a measured power above this is at least 1, but for rounding

_SPLINE_REACH = 1.02  # thresholds: the differences use up to two cells more, of at least 128
_SPLINE_TOLERANCE = 1e-8  # of w(0), and so well below `_TOLERANCE`
_MOST_KNOTS = 2000  # bounds the work on a lifetime distribution that is not smooth


def exact(policy: Policy) -> Performance[float, Floats]:
    """Both costs and all gradients, to 1e-6 of their size or of their natural unit.

    At a kink it warns, and gives the slopes on one side. Where the cap is just twice the
    threshold, that is the side of a larger cap and a smaller threshold.
    """
    table = _table(checks.instance("policy", policy, Policy), slopes=True)
    if not np.isfinite(table).all():
        raise NoExactSolution("the gradient is infinite here, as the density is")
    if policy.at_kink:
        warn("the cost has two slopes at this kink, and one of them is given", AssumptionWarning)
    means, d_theta1, d_threshold = table
    if policy.age_cap is None:
        d_theta1 = policy.by_scale(means[LENGTH], d_threshold)
    return Performance(**policy.costs(means, np.array([d_theta1, d_threshold])))


def cost_rate(policy: Policy) -> float:
    """`exact(policy).cost_rate`, which is found sooner, and also where a gradient is infinite."""
    means = _table(policy, slopes=False)[0]
    return float(policy.price(means)[RATE])


def _table(policy: Policy, slopes: bool) -> Floats:
    law = policy.lifetime
    count = policy.components
    if count == 1:
        return _in_groups(policy, 1)
    if not law.has_density:
        raise NoExactSolution("several components are solved only for a lifetime with a density")
    if law.cdf(min(policy.threshold, policy.cap)) == 0:  # all are old by the first epoch
        return _in_groups(policy, count)
    if not policy.threshold_is_reached:
        return _in_groups(policy, 1)
    if law.is_exponential and policy.age_cap is None:
        young = (1 - 1 / count) * math.exp(-policy.threshold / law.mean)
        d_threshold = [-young / (1 - young) ** 2 / law.mean, 0, 0]
        return np.array([[1 / (1 - young), law.mean / count, 1], [0, 0, 0], d_threshold])
    if count > 2:
        raise NoExactSolution(
            "more than two components are solved only for uncapped exponential lives, "
            "or a threshold of 0 or infinity"
        )
    with single_threaded_algebra():
        return _two_parts(policy, slopes)


def _in_groups(policy: Policy, size: int) -> Floats:
    """The parts go in fixed groups of this `size`, each of them a renewal process."""
    law = policy.lifetime
    cap = policy.cap
    groups = policy.components // size
    if size == 1 and cap == math.inf:
        group_life = law.mean
    else:
        edges = np.minimum(_breakpoints(law, size), cap)
        group_life = float(_integral(lambda t: law.survival(t) ** size, edges))
    alive = float(law.survival(cap * (1 - ties.RELATIVE)))
    dying = float(law.density(cap)) if law.has_density and cap < math.inf else 0.0
    # A threshold just above 0 spares the others at a very early failure.
    spared = size * (size - 1) * law.density(0) if policy.threshold == 0 and size > 1 else 0.0
    return np.array(
        [
            [size, group_life / groups, 1 - alive**size],
            [0, law.survival(cap) ** size / groups, size * alive ** (size - 1) * dying],
            [-spared, 0, 0],
        ]
    )


def _two_parts(policy: Policy, slopes: bool) -> Floats:
    """The table for two components, or its first row, from ever finer lattices."""
    law = policy.lifetime
    lattice = _Lattice(policy)
    row_units = [1, 1 / law.mean, 1 / law.mean] if slopes else [1]
    floor = _SMALL * np.outer(row_units, [1, law.mean, 1])
    powers = _error_powers(law)
    found = []
    for cells in _CELL_COUNTS:
        if (policy.cap - policy.threshold) * cells < _FEWEST_CELLS_TO_CAP * policy.threshold:
            continue
        if 2 * lattice.work > _MOST_WORK:  # each lattice takes as much as all before it
            break
        found.append(lattice.table(int(cells), slopes))
        tables = np.array(found)
        for power in powers[: max(len(found) - 3, 0)]:  # Richardson's extrapolation, term by term
            tables = tables[1:] + np.diff(tables, axis=0) / (2**power - 1)
            allowed = _TOLERANCE * np.maximum(abs(tables[-1]), floor)
            converged = np.ptp(tables[-3:], axis=0) < allowed
            if not policy.failure_cost:
                converged[:, FAILURES] = True
            if converged.all():
                return tables[-1]
    raise NoExactSolution("the integral equation of this policy did not settle to 1e-6")


def _error_powers(law: Law) -> Floats:
    """Powers of the spacing in the error: 2, and others if F(x) grows like x^k with k < 2."""
    earliest, early = law.cdf(np.array([_TINY_AGE, 2 * _TINY_AGE]) * law.mean)
    k = math.log2(early / earliest) if earliest > 0 else 1
    if k > _LINEAR:  # k itself matters only next to the kink
        return np.array([2.0, k] if k < 2 else [2.0])
    powers = np.add.outer(k * np.arange(1, 8), [k, 1])  # 2k, 3k, ... and k + 1, 2k + 1, ...
    return np.unique(powers.round(9))[:6]  # the six lowest, with repeats merged


class _Lattice:
    """The integral equation of one policy, and the `work` spent on it so far."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.overlap = _overlap(policy)
        self.work = 0

    def table(self, cells: int, slopes: bool) -> Floats:
        """Derivatives are one-sided differences on the lattice, taken away from the kink."""
        law = self.policy.lifetime
        threshold, cap = self.policy.threshold, self.policy.cap
        spacing = threshold / cells
        side = 1 if cap < 2 * threshold * (1 - ties.RELATIVE) else -1
        ages = (np.arange(2 * cells + 6) + 0.5) * spacing
        alive = law.survival(ages)
        starts = np.append(0, ages[: cells + 2])  # the older part's age after an epoch
        lengths = self.overlap(starts)
        source = 2 * np.diff(law.cdf(np.arange(cells + 3) * spacing))

        def means(cells: int, moved_cap: float) -> Floats:
            alive_below_cap = np.where(ages < moved_cap, alive, 0.0)
            visits = np.append(1, self._visits(alive_below_cap, source[:cells]))
            epochs = 1 + visits[1:] @ alive[:cells]
            time = visits @ lengths[: cells + 1]

            def reaching(age: float) -> float:
                """How many epochs of a cycle a cap at this age would cause."""
                return visits @ law.survival(age - starts[: cells + 1]) * law.survival(age)

            capped = 0.0
            if cap < math.inf:
                capped = reaching(moved_cap)
                time += (moved_cap - cap) * reaching((moved_cap + cap) / 2)
            return np.array([epochs + 1, time, epochs - capped]) / epochs

        def at_cap(cells: int) -> Floats:
            """The means, and their derivative by the cap, from three caps on the lattice."""
            if cap == math.inf:
                return np.array([means(cells, cap), np.zeros(3)])
            position = cap / spacing
            nearest = math.floor(position) if side > 0 else math.ceil(position - _ON_LATTICE)
            caps = nearest - side * np.arange(3)
            values = [means(cells, k * spacing) for k in caps]
            value, slope, _ = polynomial.polyfit(caps - position, values, 2).real
            return np.array([value, slope / spacing])

        here = at_cap(cells)
        if not slopes:
            return here[:1]
        once, twice = (at_cap(cells + side * k)[0] - here[0] for k in (1, 2))
        return np.vstack([here, side * (2 * once - twice / 2) / spacing])

    def _visits(self, alive: Floats, source: Floats) -> Floats:
        """The integral of u over each cell, given S at the cells' middles and the `source` 2 f."""
        cells = len(source)
        size = fft.next_fast_len(2 * cells, real=True)
        dying = -np.diff(alive, prepend=1)  # dying[k]: within half a cell of k cells
        newer = fft.rfft(dying[:cells], size)
        older = fft.rfft(dying[1 : 2 * cells], size)

        def apply(visits: Floats) -> Floats:
            self.work += cells
            spectrum = fft.rfft(visits, size)
            return visits - fft.irfft(newer * spectrum + older * spectrum.conj(), size)[:cells]

        operator = LinearOperator((cells, cells), apply, dtype=float)
        # To rounding error, but in at most 60 iterations, which bounds the work.
        return gmres(operator, source, rtol=1e-14, restart=60, maxiter=1)[0]


def _overlap(policy: Policy) -> CubicSpline:
    """w(x) up to a little past the threshold, integrated between quantiles of both lives."""
    law = policy.lifetime
    cap = policy.cap
    breakpoints = _breakpoints(law)

    def at(x: Floats) -> Floats:
        edges = np.hstack([np.tile(breakpoints, (len(x), 1)), breakpoints[1:] - x[:, None]])
        edges = np.sort(np.clip(edges, 0, np.maximum(cap - x, 0)[:, None]))
        return _integral(lambda t: law.survival(t) * law.survival(t + x[:, None, None]), edges)

    ages = min(_SPLINE_REACH * policy.threshold, cap) * np.linspace(0, 1, 17) ** 2  # denser near 0
    known = dict(zip(ages, at(ages), strict=True))
    spans = np.column_stack([ages[:-1], ages[1:]])
    while len(spans):  # halve each span whose middle the spline does not yet predict
        if len(known) + len(spans) > _MOST_KNOTS:
            raise NoExactSolution("the lifetime's distribution is too rough to integrate")
        middles = spans.mean(axis=1)
        values = at(middles)
        rough = abs(_spline(known)(middles) - values) > _SPLINE_TOLERANCE * known[0]
        known.update(zip(middles, values, strict=True))
        halves = np.column_stack([spans[:, 0], middles, middles, spans[:, 1]])
        spans = halves[rough].reshape(-1, 2)
    return _spline(known)


def _spline(known: dict[float, float]) -> CubicSpline:
    ages = sorted(known)
    return CubicSpline(ages, [known[age] for age in ages])


def _breakpoints(law: Law, size: int = 1) -> Floats:
    """Ages from 0 upwards, between which the survival of a group of this `size` is smooth."""
    if not law.has_density:
        return np.append(0, law.atoms)
    low, high = law.support
    exposures = np.logaddexp(0, _LOG_ODDS) / size  # the cumulative hazard of each member
    quantiles = law.quantile(-np.expm1(-exposures))
    return np.array([0, low, *quantiles, high if high < math.inf else quantiles[-1]])


def _integral(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Gauss's rule between the `edges`, which run along the last axis."""
    halves = np.diff(edges)[..., None] / 2
    values = function(edges[..., :-1, None] + halves * (_POINTS + 1))
    return (halves * _WEIGHTS * values).sum(axis=(-2, -1))
