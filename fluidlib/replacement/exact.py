"""Exact costs: for one or two components, exponential lifetimes, or extreme thresholds.

Below, f is the density of a lifetime and S its survival function. With two components, a cycle runs
from one replacement of both components to the next. Let u(y) S(y) dy be the expected number of
epochs in a cycle after which the surviving component has an age y below the threshold. Then

    u(y) = 2 f(y) + int_0^theta2 u(x) f(x + y) dx + int_0^y u(x) f(y - x) dx.

The three terms are the failure of either of two new components, of the older component, and of the
newer one. On average a cycle has 1 + int u S epochs, and lasts w(0) + int u w, where
w(x) = int S(t) S(x + t) dt. The cap causes S(cap) (S(cap) + int u(x) S(cap - x) dx) of its epochs.

On a lattice, the integrals are convolutions with differences of the distribution function F. That
form allows a cap, and a density with jumps or poles. The lattice is refined until the result
converges.

Each solver returns a table. Its columns are the replacements, the length and the failures of an
epoch. Its rows are their means, and the derivatives of the means with respect to the cap and to the
threshold.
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

_MOST_WORK = 12e6  # cells times convolutions; this takes about a second
_POINTS, _WEIGHTS = legendre.leggauss(8)
_LOG_ODDS = np.r_[-24:-6:2, -6:6:0.5, 6:36:2]  # of the quantiles that split each integral

_TOLERANCE = 5e-7  # relative range of three successive extrapolations: half the promised error
_SMALL = 0.02  # in natural units; for smaller values the tolerance is absolute, not relative
_CELL_COUNTS = 2 ** np.arange(7, 19)  # cells below the threshold; extrapolation needs doubling
_FEWEST_CELLS_TO_CAP = 8  # from the threshold, so that their finite differences do not overlap
_ON_LATTICE = 1e-6  # in cells; a cap that exceeds a lattice point by less is taken to lie on it

_TINY_AGE = 1e-80  # in mean lifetimes: so small that F shows only its leading power
_LINEAR = 0.999  # a measured power above this value is at least 1, apart from rounding error

_SPLINE_REACH = 1.02  # times the threshold; finite differences use two cells more, of 128 or more
_SPLINE_TOLERANCE = 1e-8  # relative to w(0), and well below `_TOLERANCE`
_MOST_KNOTS = 2000  # bounds the work on a lifetime distribution that is not smooth


def exact(policy: Policy) -> Performance[float, Floats]:
    """Compute the long-run costs of a replacement policy, and their gradients, without simulation.

    The solver covers:

    - one component, with any law;
    - two components, with any law that has a density;
    - more components, if the lifetimes are exponential and there is no cap;
    - more components whose lifetime has a density, if the threshold is exceeded at every epoch
      (as 0 is) or never.

    The relative error of each quantity is at most 1e-6. For a quantity near 0, that bound is
    relative to its natural unit, which the costs and the mean lifetime set.

    Parameters
    ----------
    policy : Policy
        The model.

    Returns
    -------
    Performance
        The costs as floats, and their gradients as arrays.

    Raises
    ------
    NoExactSolution
        If the solver does not cover the policy, or a gradient is infinite. Also if the solver has
        not converged after about a second, which happens for a narrow density with jumps, such as
        that of ``Uniform(0.99, 1.01)``.

    Warns
    -----
    AssumptionWarning
        If the policy is at a kink of the cost. The derivatives are then one-sided. Where the cap is
        exactly twice the threshold, they are those towards a larger cap and a smaller threshold.

    See Also
    --------
    estimate : The same quantities by simulation, for any policy.

    Examples
    --------
    >>> from fluidlib import laws, replacement
    >>> policy = replacement.Policy(
    ...     2, laws.Uniform(0, 1), threshold=0.4, intervention_cost=5, replacement_cost=1
    ... )
    >>> replacement.exact(policy).cost_gradient.round(4).tolist()
    [0.5024, -1.2559]
    """
    table = _table(checks.instance("policy", policy, Policy), slopes=True)
    if not np.isfinite(table).all():
        raise NoExactSolution("the gradient is infinite here, because the density is infinite")
    if policy.at_kink:
        warn("the cost has two slopes at this kink, and only one is reported", AssumptionWarning)
    means, d_theta1, d_threshold = table
    if policy.age_cap is None:
        d_theta1 = policy.by_scale(means[LENGTH], d_threshold)
    return Performance(**policy.costs(means, np.array([d_theta1, d_threshold])))


def cost_rate(policy: Policy) -> float:
    """Return `exact(policy).cost_rate`, more quickly, and even where a gradient is infinite."""
    means = _table(policy, slopes=False)[0]
    return float(policy.price(means)[RATE])


def _table(policy: Policy, slopes: bool) -> Floats:
    """Choose a solver, and return its table. Without `slopes`, only the first row is needed."""
    law = policy.lifetime
    count = policy.components
    if count == 1:
        return _in_groups(policy, 1)
    if not law.has_density:
        raise NoExactSolution("with several components, the solver needs a lifetime with a density")
    if law.cdf(min(policy.threshold, policy.cap)) == 0:  # each epoch replaces all components
        return _in_groups(policy, count)
    if not policy.threshold_is_reached:
        return _in_groups(policy, 1)
    if law.is_exponential and policy.age_cap is None:
        young = (1 - 1 / count) * math.exp(-policy.threshold / law.mean)
        d_threshold = [-young / (1 - young) ** 2 / law.mean, 0, 0]
        return np.array([[1 / (1 - young), law.mean / count, 1], [0, 0, 0], d_threshold])
    if count > 2:
        raise NoExactSolution(
            "with more than two components, the solver needs exponential lifetimes and no age_cap, "
            "or a threshold of 0 or infinity"
        )
    with single_threaded_algebra():
        return _two_parts(policy, slopes)


def _in_groups(policy: Policy, size: int) -> Floats:
    """Return the table for components that are replaced in fixed groups of `size`.

    The replacements of each group then form a renewal process.
    """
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
    # With a threshold just above 0, the other components are kept after a very early failure.
    spared = size * (size - 1) * law.density(0) if policy.threshold == 0 and size > 1 else 0.0
    return np.array(
        [
            [size, group_life / groups, 1 - alive**size],
            [0, law.survival(cap) ** size / groups, size * alive ** (size - 1) * dying],
            [-spared, 0, 0],
        ]
    )


def _two_parts(policy: Policy, slopes: bool) -> Floats:
    """Return the table for two components, or its first row, by refining the lattice."""
    law = policy.lifetime
    lattice = _Lattice(policy)
    row_units = [1, 1 / law.mean, 1 / law.mean] if slopes else [1]
    floor = _SMALL * np.outer(row_units, [1, law.mean, 1])
    powers = _error_powers(law)
    found = []
    for cells in _CELL_COUNTS:
        if (policy.cap - policy.threshold) * cells < _FEWEST_CELLS_TO_CAP * policy.threshold:
            continue
        if 2 * lattice.work > _MOST_WORK:  # each lattice costs as much as all the earlier ones
            break
        found.append(lattice.table(int(cells), slopes))
        tables = np.array(found)
        for power in powers[: max(len(found) - 3, 0)]:  # Richardson extrapolation, term by term
            tables = tables[1:] + np.diff(tables, axis=0) / (2**power - 1)
            allowed = _TOLERANCE * np.maximum(abs(tables[-1]), floor)
            converged = np.ptp(tables[-3:], axis=0) < allowed
            if not policy.failure_cost:
                converged[:, FAILURES] = True
            if converged.all():
                return tables[-1]
    raise NoExactSolution("the integral equation of this policy did not converge to within 1e-6")


def _error_powers(law: Law) -> Floats:
    """Return the powers of the lattice spacing that occur in the discretization error.

    The power is 2 for a smooth law. There are others if F(x) grows like x^k near 0, with k < 2.
    """
    earliest, early = law.cdf(np.array([_TINY_AGE, 2 * _TINY_AGE]) * law.mean)
    k = math.log2(early / earliest) if earliest > 0 else 1
    if k > _LINEAR:  # k itself matters only next to the kink
        return np.array([2.0, k] if k < 2 else [2.0])
    powers = np.add.outer(k * np.arange(1, 8), [k, 1])  # 2k, 3k, ... and k + 1, 2k + 1, ...
    return np.unique(powers.round(9))[:6]  # the six lowest, with repeats merged


class _Lattice:
    """The discretized integral equation of one policy, and the `work` spent on it so far."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.overlap = _overlap(policy)
        self.work = 0

    def table(self, cells: int, slopes: bool) -> Floats:
        """Solve on a lattice with this number of `cells` below the threshold.

        The derivatives are one-sided finite differences on the lattice, taken away from the kink.
        """
        law = self.policy.lifetime
        threshold, cap = self.policy.threshold, self.policy.cap
        spacing = threshold / cells
        side = 1 if cap < 2 * threshold * (1 - ties.RELATIVE) else -1
        ages = (np.arange(2 * cells + 6) + 0.5) * spacing
        alive = law.survival(ages)
        starts = np.append(0, ages[: cells + 2])  # the older component's age after an epoch
        lengths = self.overlap(starts)
        source = 2 * np.diff(law.cdf(np.arange(cells + 3) * spacing))

        def means(cells: int, moved_cap: float) -> Floats:
            alive_below_cap = np.where(ages < moved_cap, alive, 0.0)
            visits = np.append(1, self._visits(alive_below_cap, source[:cells]))
            epochs = 1 + visits[1:] @ alive[:cells]
            time = visits @ lengths[: cells + 1]

            def reaching(age: float) -> float:
                """Return the mean number of epochs per cycle that a cap at this age causes."""
                return visits @ law.survival(age - starts[: cells + 1]) * law.survival(age)

            capped = 0.0
            if cap < math.inf:
                capped = reaching(moved_cap)
                time += (moved_cap - cap) * reaching((moved_cap + cap) / 2)
            return np.array([epochs + 1, time, epochs - capped]) / epochs

        def at_cap(cells: int) -> Floats:
            """Interpolate the means, and their derivatives with respect to the cap."""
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
        """Return the integral of u over each cell, given S at the midpoints and `source`, 2 f."""
        cells = len(source)
        size = fft.next_fast_len(2 * cells, real=True)
        dying = -np.diff(alive, prepend=1)  # P(a lifetime is within half a cell of k cells)
        newer = fft.rfft(dying[:cells], size)
        older = fft.rfft(dying[1 : 2 * cells], size)

        def apply(visits: Floats) -> Floats:
            self.work += cells
            spectrum = fft.rfft(visits, size)
            return visits - fft.irfft(newer * spectrum + older * spectrum.conj(), size)[:cells]

        operator = LinearOperator((cells, cells), apply, dtype=float)
        # Solve to rounding error, but with at most 60 iterations, which bounds the work.
        return gmres(operator, source, rtol=1e-14, restart=60, maxiter=1)[0]


def _overlap(policy: Policy) -> CubicSpline:
    """Return a spline of w(x), from 0 to slightly beyond the threshold.

    Each value is integrated piecewise, between the quantiles of both components' lifetimes.
    """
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
    while len(spans):  # halve each span at whose midpoint the spline is not yet accurate
        if len(known) + len(spans) > _MOST_KNOTS:
            raise NoExactSolution("the lifetime distribution is not smooth enough to be integrated")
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
    """Return ages from 0 upwards, between which the survival function of a group is smooth."""
    if not law.has_density:
        return np.append(0, law.atoms)
    low, high = law.support
    exposures = np.logaddexp(0, _LOG_ODDS) / size  # the cumulative hazard of each member
    quantiles = law.quantile(-np.expm1(-exposures))
    return np.array([0, low, *quantiles, high if high < math.inf else quantiles[-1]])


def _integral(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Integrate by Gaussian quadrature between the `edges`, which run along the last axis."""
    halves = np.diff(edges)[..., None] / 2
    values = function(edges[..., :-1, None] + halves * (_POINTS + 1))
    return (halves * _WEIGHTS * values).sum(axis=(-2, -1))
