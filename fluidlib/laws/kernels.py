"""Functions of a law that compiled code can call.

Numba cannot use a `fluidlib.laws.Law`, so it takes the array ``law.packed`` instead. One compiled
function then serves every law. These functions do not validate their arguments.

- `sample` draws a duration;
- `cdf`, `survival`, `cumulative_hazard`, `density`, `log_density` and `hazard` evaluate the law at
  a duration, which may be outside the support;
- `age_at` inverts the cumulative hazard.
"""

import math

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import kernel, special, step
from fluidlib.streams import Stream, exponential, fill_exponential, gamma, normal, uniform

# A packed law is a header (kind, shape, scale, shift, size) and, for some kinds, a table of `size`
# columns. The duration is `shift + scale * z`, where z is drawn from the standard form of the kind.
Packed = Floats
KIND, SHAPE, SCALE, SHIFT, SIZE, TABLE = range(6)

EXPONENTIAL, UNIFORM, WEIBULL, GAMMA, LOGNORMAL = range(5)
ATOMS = 5  # table: sorted values, equally likely
HYPEREXPONENTIAL = 6  # table: probabilities; means, of which the shape is the largest
ERLANG_MIXTURE = 7  # table: -P(more than k stages), for k = 0, 1, ..., so that it increases
# In the next two, the shape is the upper end of the support. Table: ages; cumulative hazards
PIECEWISE = 8  # the hazard rate is constant between those ages
STEPS = 9  # all the probability is on those ages

_ROUNDING = 1e-12  # a value within this relative distance below an atom counts as reaching it
_SMALLEST_TAIL = 1e-280  # a probability that is safely above underflow
_LARGEST_SCORE = 35  # in standard deviations; a little further out, the normal tail underflows
_FAR_GAMMA_TAIL = 1e6  # in means; beyond it, log density and cumulative hazard nearly cancel
_LARGEST_EXPONENT = 700.0  # `exp` overflows a little above this
_NEWTON_TOLERANCE = 1e-8  # a relative step; the error after it is about its square
_NEWTON_STEPS = 200  # a safeguard, which leaves room for many bisections
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

_gammainc = special("gammainc")
_gammaincc = special("gammaincc")
_ndtri = special("ndtri")


@step
def sample(law: Packed, stream: Stream) -> float:
    """Draw one duration.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    stream : numpy.void
        One element of the array from `fluidlib.streams.spawn`. Its state is advanced.

    Returns
    -------
    float
        The duration.

    Examples
    --------
    >>> from numba import njit
    >>> from fluidlib import laws, streams
    >>> from fluidlib.laws import kernels
    >>> @njit
    ... def longer_of_two(law, sources):
    ...     return max(kernels.sample(law, sources[0]), kernels.sample(law, sources[1]))
    >>> 2 <= longer_of_two(laws.Uniform(2, 3).packed, streams.spawn(seed=0, sources=2)) <= 3
    True
    """
    if law[KIND] == EXPONENTIAL:
        return law[SCALE] * exponential(stream)
    return law[SHIFT] + law[SCALE] * _sample_standard(law, stream)


@kernel
def _sample_standard(law: Packed, stream: Stream) -> float:
    kind = law[KIND]
    shape = law[SHAPE]
    size = int(law[SIZE])
    if kind == GAMMA:
        return gamma(stream, shape)
    if kind == UNIFORM:
        return uniform(stream)
    if kind == WEIBULL:
        return exponential(stream) ** (1 / shape)
    if kind == LOGNORMAL:
        return math.exp(shape * normal(stream))
    if kind == ATOMS:
        return law[TABLE + int(size * uniform(stream))]
    if kind == ERLANG_MIXTURE:
        stages = _count_at_most(law, 0, -uniform(stream))
        return gamma(stream, float(stages))
    if kind == HYPEREXPONENTIAL:
        branch = 0
        remainder = uniform(stream) - law[TABLE]
        while remainder >= 0 and branch < size - 1:
            branch += 1
            remainder -= law[TABLE + branch]
        return law[TABLE + size + branch] * exponential(stream)
    return _tabulated_age(law, exponential(stream))


@kernel
def cumulative_hazard(law: Packed, x: float) -> float:
    """Evaluate the cumulative hazard, which is accurate in both tails.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    x : float
        A duration.

    Returns
    -------
    float
        H(x) = -log P(X > x).
    """
    kind = law[KIND]
    shape = law[SHAPE]
    z = (x - law[SHIFT]) / law[SCALE]
    if z < 0:
        return 0.0
    if kind == EXPONENTIAL or z == math.inf:
        return z
    if kind == UNIFORM:
        return -math.log1p(-z) if z < 1 else math.inf
    if kind == WEIBULL:
        return z**shape
    if kind == GAMMA:
        return _gamma_cumulative_hazard(shape, z)
    if kind == LOGNORMAL:
        return _normal_cumulative_hazard(math.log(z) / shape) if z > 0 else 0.0
    if kind == PIECEWISE:
        return _interpolate(law, 0, z)[0] if z < shape else math.inf
    if kind in (ATOMS, STEPS):
        passed = _count_at_most(law, 0, z * (1 + _ROUNDING))
        if passed == law[SIZE]:
            return math.inf
        if kind == ATOMS or passed == 0:
            return -math.log1p(-passed / law[SIZE])
        return law[TABLE + int(law[SIZE]) + passed - 1]
    return _mixture_hazards(law, z)[0]


@step
def _gamma_cumulative_hazard(shape: float, z: float) -> float:
    if z < shape:
        return -math.log1p(-_gammainc(shape, z, 0))
    tail = _gammaincc(shape, z, 0)
    if tail > _SMALLEST_TAIL:
        return -math.log(tail)
    fraction = z  # Legendre's continued fraction, which needs few terms this far out
    for k in range(12, 0, -1):
        fraction = z + 2 * k - 1 - shape - k * (k - shape) / fraction
    return z - shape * math.log(z) + math.lgamma(shape) + math.log(fraction)


@step
def _normal_cumulative_hazard(score: float) -> float:
    if score > _LARGEST_SCORE:  # use the continued fraction for Mills's ratio
        ratio = score + 1 / (score + 2 / (score + 3 / score))
        return score * score / 2 + _LOG_ROOT_TWO_PI + math.log(ratio)
    tail = math.erfc(abs(score) / math.sqrt(2)) / 2
    return -math.log1p(-tail) if score < 0 else -math.log(tail)


@kernel
def hazard(law: Packed, x: float) -> float:
    """Evaluate the hazard rate: the density divided by the survival function.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    x : float
        A duration.

    Returns
    -------
    float
        The rate per unit of time. It is 0 outside the support, and for a law with no density.
    """
    kind = law[KIND]
    shape = law[SHAPE]
    z = (x - law[SHIFT]) / law[SCALE]
    if z < 0 or z == math.inf or kind in (ATOMS, STEPS):
        return 0.0
    if kind == EXPONENTIAL:
        return 1 / law[SCALE]
    if kind == UNIFORM:
        return 1 / (1 - z) / law[SCALE] if z < 1 else 0.0
    if kind == WEIBULL:
        return shape * z ** (shape - 1) / law[SCALE]
    if kind == PIECEWISE:
        return _interpolate(law, 0, z)[1] / law[SCALE] if z < shape else 0.0
    if kind == GAMMA and z > _FAR_GAMMA_TAIL * max(shape, 1.0):
        return (1 - (shape - 1) / z) / law[SCALE]
    if kind in (GAMMA, LOGNORMAL):
        return math.exp(log_density(law, x) + cumulative_hazard(law, x))
    return _mixture_hazards(law, z)[1] / law[SCALE]


@kernel
def log_density(law: Packed, x: float) -> float:
    """Evaluate the logarithm of the density, even where the density underflows.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    x : float
        A duration.

    Returns
    -------
    float
        The natural logarithm. It is -inf outside the support, and for a law with no density.
    """
    kind = law[KIND]
    shape = law[SHAPE]
    z = (x - law[SHIFT]) / law[SCALE]
    if z < 0 or z == math.inf or kind in (ATOMS, STEPS):
        return -math.inf
    if kind == EXPONENTIAL:
        standard = -z
    elif kind == UNIFORM:
        standard = 0.0 if z <= 1 else -math.inf
    elif kind in (WEIBULL, GAMMA):
        power = (shape - 1) * _log(z) if shape != 1 else 0.0
        rest = math.log(shape) - z**shape if kind == WEIBULL else -z - math.lgamma(shape)
        standard = power + rest
    elif kind == LOGNORMAL:
        score = _log(z) / shape
        standard = -score * (score / 2 + shape) - math.log(shape) - _LOG_ROOT_TWO_PI
    elif kind == PIECEWISE:
        exposure, rate = _interpolate(law, 0, z)
        standard = -math.inf if z > shape else _log(rate) - exposure
    else:
        exposure, rate = _mixture_hazards(law, z)
        standard = _log(rate) - exposure
    return standard - math.log(law[SCALE])


@step
def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


@step
def cdf(law: Packed, x: float) -> float:
    """Evaluate the cumulative distribution function.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    x : float
        A duration.

    Returns
    -------
    float
        P(X <= x).
    """
    return -math.expm1(-cumulative_hazard(law, x))


@step
def survival(law: Packed, x: float) -> float:
    """Evaluate the survival function.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    x : float
        A duration.

    Returns
    -------
    float
        P(X > x).
    """
    return math.exp(-cumulative_hazard(law, x))


@step
def density(law: Packed, x: float) -> float:
    """Evaluate the probability density function.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    x : float
        A duration.

    Returns
    -------
    float
        The density. It is 0 outside the support, and for a law with no density.
    """
    return math.exp(log_density(law, x))


@kernel
def age_at(law: Packed, exposure: float) -> float:
    """Invert the cumulative hazard.

    If E is exponential with mean 1, then ``age_at(law, cumulative_hazard(law, a) + E)`` is a
    lifetime conditioned to exceed the age a.

    Parameters
    ----------
    law : numpy.ndarray
        The array ``law.packed``, or a row from `fluidlib.laws.pack`.
    exposure : float
        A cumulative hazard, zero or more.

    Returns
    -------
    float
        The age at which the cumulative hazard reaches `exposure`.
    """
    kind = law[KIND]
    shape = law[SHAPE]
    if kind == EXPONENTIAL:
        z = exposure
    elif kind == UNIFORM:
        z = -math.expm1(-exposure)
    elif kind == WEIBULL:
        z = exposure ** (1 / shape)
    elif kind == LOGNORMAL:
        tail = min(math.exp(-exposure), -math.expm1(-exposure))  # the smaller is more accurate
        z = math.exp(math.copysign(shape * _ndtri(tail, 0), exposure - math.log(2)))
    elif kind == ATOMS:
        probability = -math.expm1(-exposure)
        z = law[TABLE + int(probability * law[SIZE] * (1 - _ROUNDING))]
    elif kind in (PIECEWISE, STEPS):
        z = _tabulated_age(law, exposure) if exposure < math.inf else shape
    else:
        return _solve_for_age(law, exposure)
    return law[SHIFT] + law[SCALE] * z


@kernel
def _solve_for_age(law: Packed, exposure: float) -> float:
    """Solve for `age_at` by Newton's method on log H against log age, inside a bracket."""
    if exposure == 0 or exposure == math.inf:
        return law[SHIFT] + exposure
    low, high = 0.0, math.inf
    age = law[SCALE] * max(law[SHAPE], 1.0)
    for _ in range(_NEWTON_STEPS):
        reached = cumulative_hazard(law, law[SHIFT] + age)
        if reached < exposure:
            low = age
        else:
            high = age
        move = _log(exposure / reached) * reached / (age * hazard(law, law[SHIFT] + age))
        age *= math.exp(min(move, _LARGEST_EXPONENT))
        if abs(move) < _NEWTON_TOLERANCE:
            break
        if not low < age < high:
            age = min((low + high) / 2, 4 * low) if low > 0 else high / 2
    return law[SHIFT] + age


@kernel
def _count_at_most(law: Packed, row: int, value: float) -> int:
    """Count the entries of the table's sorted `row` that are at most `value`."""
    low, high = 0, int(law[SIZE])
    start = TABLE + row * high
    while low < high:
        middle = (low + high) // 2
        if law[start + middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _interpolate(law: Packed, row: int, value: float) -> tuple[float, float]:
    """Return the table's other row, and its slope, where this `row` equals `value`.

    The other row is constant before the table begins, and keeps its last slope after the table
    ends.
    """
    size = int(law[SIZE])
    left = min(_count_at_most(law, row, value) - 1, size - 2)
    known = TABLE + row * size + left
    wanted = TABLE + (1 - row) * size + left
    if left < 0:
        return law[wanted + 1], 0.0
    slope = (law[wanted + 1] - law[wanted]) / (law[known + 1] - law[known])
    return law[wanted] + slope * (value - law[known]), slope


@step
def _tabulated_age(law: Packed, exposure: float) -> float:
    if law[KIND] == STEPS:
        return law[TABLE + _count_at_most(law, 1, exposure * (1 - _ROUNDING))]
    return min(_interpolate(law, 1, exposure)[0], law[SHAPE])


@kernel
def _mixture_hazards(law: Packed, z: float) -> tuple[float, float]:
    """Return the cumulative hazard and hazard rate of a mixture of exponential or Erlang laws."""
    size = int(law[SIZE])
    alive = dying = shared = 0.0  # the survival function and density, divided by exp(-shared)
    if law[KIND] == HYPEREXPONENTIAL:
        shared = z / law[SHAPE]
        for branch in range(size):
            mean = law[TABLE + size + branch]
            term = law[TABLE + branch] * math.exp(shared - z / mean)
            alive += term
            dying += term / mean
    else:
        # The number of stages done by time z is Poisson. Terms beyond `reach` are negligible.
        reach = 12 * math.sqrt(z) + 30
        first = int(min(max(z - reach, 0.0), size))
        log_power = first * math.log(z) if first else 0.0
        poisson = math.exp(log_power - z - math.lgamma(first + 1.0))
        for done in range(first, int(min(z + reach, size - 1))):
            alive -= poisson * law[TABLE + done]
            dying += poisson * (law[TABLE + done + 1] - law[TABLE + done])
            poisson *= z / (done + 1)
    return max(shared - _log(alive), 0.0), dying / alive if alive > 0 else 0.0


@kernel
def fill(law: Packed, stream: Stream, out: Floats) -> None:
    """Fill `out` with the draws that `sample` would give one by one."""
    shape = law[SHAPE]
    scale = law[SCALE]
    shift = law[SHIFT]
    if law[KIND] == EXPONENTIAL:
        fill_exponential(stream, scale, out)
    elif law[KIND] == GAMMA:  # a separate loop, so that its constants are computed only once
        for i in range(out.size):
            out[i] = shift + scale * gamma(stream, shape)
    else:
        for i in range(out.size):
            out[i] = sample(law, stream)


CUMULATIVE_HAZARD, HAZARD, AGE_AT, LOG_DENSITY = range(4)


@kernel
def apply(law: Packed, function: int, values: Floats) -> None:
    """Replace each of the `values` by a function of it, such as HAZARD or AGE_AT."""
    for i in range(values.size):
        if function == CUMULATIVE_HAZARD:
            values[i] = cumulative_hazard(law, values[i])
        elif function == HAZARD:
            values[i] = hazard(law, values[i])
        elif function == LOG_DENSITY:
            values[i] = log_density(law, values[i])
        else:
            values[i] = age_at(law, values[i])


def encode(
    kind: int, *, shape: float = 1, scale: float = 1, shift: float = 0, table: Floats | None = None
) -> Packed:
    """Build the packed array of a law from its header and its table."""
    table = np.empty(0) if table is None else table
    return np.concatenate([[kind, shape, scale, shift, table.shape[-1]], table.ravel()])
