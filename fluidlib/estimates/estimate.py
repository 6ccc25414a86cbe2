"""A simulated quantity with its standard error, and arithmetic that propagates the error."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import FrozenInstanceError
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fluidlib import checks, compat
from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn

Value = TypeVar("Value", covariant=True)  # a float, or an array of them

_ROUNDING = 1e-13  # a smaller relative half-width is rounding error, and sets no number of digits
_FIXED_POINT_POWERS = range(-4, 7)  # powers of ten that are short enough without an exponent
_FORMAT = re.compile(r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>\d*)(?P<digits>.*)")
_ARITHMETIC: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.absolute: operator.abs,
}


class Estimate(Generic[Value]):
    """A simulated quantity with its standard error: one number, or a vector that can be indexed.

    An estimate prints as its mean ± the half-width of its 95% confidence interval. The arguments
    below are also its attributes, and cannot be changed. To build an estimate from the results of
    your own replications, use `Estimate.of`.

    Parameters
    ----------
    mean : float or numpy.ndarray
        The point estimate.
    std_error : float or numpy.ndarray
        Its standard error, in the same unit and shape.
    replications : int
        Number of independent values that were averaged. There is one degree of freedom fewer.
    values : numpy.ndarray, optional
        Those values, with a row for each replication or batch. Without them, arithmetic treats this
        estimate as independent of every other.
    slack : float or numpy.ndarray, default 0.0
        An allowance for bias. It is already included in `std_error`, and does not cancel when two
        estimates are subtracted.

    Warns
    -----
    IntervalWarning
        On division by an estimate whose confidence interval contains zero, or if the `half_width`
        of a single replication is requested.

    Notes
    -----
    Estimates can be added, subtracted, multiplied and divided, with numbers and with each other.
    They can also be raised to a power. Two estimates are paired replication by replication. So the
    confidence interval of the result is valid for any seeds, and benefits from common random
    numbers if the seeds are equal. Products, ratios and powers use the delta method.

    ``numpy.sum`` and ``numpy.mean`` of a vector also give an estimate. Everywhere else, as in
    comparisons, plots and NumPy's other functions, an estimate stands for its mean.

    Examples
    --------
    >>> from fluidlib.estimates import Estimate
    >>> before = Estimate.of([10.0, 12.0, 11.0, 15.0])
    >>> after = Estimate.of([10.5, 12.4, 11.6, 15.5])
    >>> before, after
    (12.0 ± 3.4, 12.5 ± 3.4)
    >>> after - before
    0.50 ± 0.13
    """

    # Not a dataclass, because pandas would convert that to a dict in a DataFrame of results.
    mean: Value
    std_error: Value
    replications: int
    values: Floats | None
    slack: Any
    __match_args__ = ("mean", "std_error", "replications")
    __deepcopy__ = compat.deep_copy_of_estimate

    def __init__(
        self,
        mean: Value,
        std_error: Value,
        replications: int,
        values: Floats | None = None,
        slack: float | Floats = 0.0,
    ) -> None:
        vars(self).update(
            mean=_as_floats(mean),
            std_error=_as_floats(std_error),
            replications=replications,
            values=values,
            slack=_as_floats(np.broadcast_to(slack, np.asarray(mean).shape)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        Estimate.__init__(self, **state)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"an estimate cannot be changed: make another with a new {name}")

    @classmethod
    def of(cls, values: ArrayLike) -> "Estimate[Any]":
        """Estimate a mean from independent replications.

        Parameters
        ----------
        values : array_like
            A number or a vector for each replication, along the first axis.

        Returns
        -------
        Estimate
            The sample mean, with its standard error and the `values`.

        Raises
        ------
        ValueError
            If `values` is empty or a single number.
        """
        rows = np.array(values, float)
        if rows.ndim == 0 or len(rows) == 0:
            raise ValueError("values must have a row for each replication")
        return Estimate(rows.mean(axis=0), _norm(_deviations(rows)), len(rows), rows)

    @classmethod
    def stack(cls, estimates: "Iterable[Estimate[Any]]") -> "Estimate[Floats]":
        """Join several estimates into one vector.

        Parameters
        ----------
        estimates : iterable of Estimate
            The components of the vector.

        Returns
        -------
        Estimate
            The vector. It has `values` if all components have them, in equal numbers.
        """
        parts = checks.each("estimates", list(estimates), partial(checks.instance, kind=Estimate))
        columns = [part.values for part in parts if part.values is not None]
        aligned = len(columns) == len(parts) and len(set(map(len, columns))) == 1
        return Estimate(
            np.array([part.mean for part in parts]),
            np.array([part.std_error for part in parts]),
            min(part.replications for part in parts),
            np.stack(columns, axis=1) if aligned else None,
            np.array([part.slack for part in parts]),
        )

    @property
    def half_width(self) -> Value:
        """Half-width of the 95% confidence interval, from Student's t distribution."""
        if self.replications == 1:
            warn("one replication gives no confidence interval: use two or more", IntervalWarning)
        return _as_floats(stdtrit(self.replications - 1, 0.975) * self.std_error)

    @property
    def ndim(self) -> int:
        """Number of dimensions: 0 for one number, and 1 for a vector."""
        return np.ndim(_as_floats(self.mean))

    def covers(self, value: ArrayLike) -> Any:
        """Tell whether the 95% confidence interval contains a value.

        Parameters
        ----------
        value : float or array_like
            The value to test, such as an exact solution.

        Returns
        -------
        bool or numpy.ndarray
            The answer, for each component of a vector.
        """
        return np.abs(_as_floats(self.mean) - np.asarray(value)) <= self.half_width

    def widened(self, slack: float | Floats) -> "Estimate[Value]":
        """Return the same estimate, with an allowance for bias added to its standard error.

        Parameters
        ----------
        slack : float or numpy.ndarray
            The allowance, in the unit of the mean. Its square is added to the square of the
            standard error, so the confidence interval then allows for a bias of up to about twice
            `slack`.

        Returns
        -------
        Estimate
            An estimate with the same mean and `values`, and a wider confidence interval.
        """
        error = _as_floats(np.hypot(_as_floats(self.std_error), slack))
        total = np.hypot(self.slack, slack)
        return Estimate(self.mean, error, self.replications, self.values, total)

    def __add__(self, other: "Operand") -> "Estimate[Value]":
        return _delta_method(self.mean + _mean(other), (1.0, self), (1.0, other))

    def __sub__(self, other: "Operand") -> "Estimate[Value]":
        return _delta_method(self.mean - _mean(other), (1.0, self), (-1.0, other))

    def __rsub__(self, other: ArrayLike) -> "Estimate[Value]":
        return _delta_method(_mean(other) - self.mean, (1.0, other), (-1.0, self))

    def __neg__(self) -> "Estimate[Value]":
        return self * -1.0

    def __mul__(self, other: "Operand") -> "Estimate[Value]":
        return _delta_method(self.mean * _mean(other), (_mean(other), self), (self.mean, other))

    def __truediv__(self, other: "Operand") -> "Estimate[Value]":
        return _ratio(self, other)

    def __rtruediv__(self, other: ArrayLike) -> "Estimate[Value]":
        return _ratio(other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, power: float | Floats) -> "Estimate[Value]":
        base = np.where(_as_floats(self.std_error), _mean(self), 1.0)  # an exact 0 stays exact
        return _delta_method(_mean(self) ** power, (power * base ** (power - 1), self))

    def __abs__(self) -> "Estimate[Value]":
        return self * np.copysign(1.0, _mean(self))

    def __round__(self, digits: int | None = None) -> Any:
        return _mean(self).round(digits or 0) if self.ndim else round(_mean(self), digits)

    def __lt__(self, other: "Operand") -> Any:
        return _mean(self) < _mean(other)

    def __le__(self, other: "Operand") -> Any:
        return _mean(self) <= _mean(other)

    def __gt__(self, other: "Operand") -> Any:
        return _mean(self) > _mean(other)

    def __ge__(self, other: "Operand") -> Any:
        return _mean(self) >= _mean(other)

    def __eq__(self, other: object) -> Any:
        """Compare the means. A vector equals only itself, so that results can be compared."""
        return NotImplemented if self.ndim else _mean(self) == other

    def __hash__(self) -> int:
        return object.__hash__(self) if self.ndim else hash(self.mean)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        simple_call = method == "__call__" and not options
        if simple_call and ufunc in _ARITHMETIC:
            # An array would call this method again, but a list defers to the operator of Estimate.
            operands = [x if isinstance(x, Estimate) else np.asarray(x).tolist() for x in inputs]
            return _ARITHMETIC[ufunc](*operands)
        if simple_call and ufunc is np.power and not isinstance(_stacked(inputs[1]), Estimate):
            return self ** np.asarray(inputs[1])
        return getattr(ufunc, method)(*_replace_by_means(inputs), **options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        options = {name: _replace_by_means(value) for name, value in options.items()}
        found = function(*_replace_by_means(inputs), **options)
        if function not in (np.sum, np.mean) or self.ndim != 1 or np.ndim(found):
            return found
        counted = np.broadcast_to(options.get("where", True), len(self))
        weights = counted / counted.sum() if function is np.mean else counted
        return _delta_method(found, *zip(weights, self, strict=True))

    def to_numpy(self) -> Floats:
        """Return the mean as an array. Matplotlib calls this method to plot an estimate.

        Returns
        -------
        numpy.ndarray
            A copy of the mean.
        """
        return np.array(self.mean)

    def __float__(self) -> float:
        if np.size(_mean(self)) != 1:
            raise TypeError("a vector of estimates is not one number: index it, or use its `mean`")
        return float(np.ravel(_mean(self))[0])

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("this estimate is one number, not a vector")
        return len(_mean(self))

    def __iter__(self) -> "Iterator[Estimate[Any]]":
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Estimate[Any]":
        if isinstance(index, str):  # as in `dataclasses.asdict(result)["throughput"]["mean"]`
            return vars(self)[index]
        if not self.ndim:
            raise TypeError("this estimate is one number, not a vector")
        values = None if self.values is None else self.values[:, *np.index_exp[index]]
        mean = _as_floats(self.mean)[index]
        error = _as_floats(self.std_error)[index]
        return Estimate(mean, error, self.replications, values, self.slack[index])

    def __format__(self, spec: str) -> str:
        """Apply the precision to the mean and the half-width, and the width to the whole text."""
        if self.ndim:
            return "[" + ", ".join(format(entry, spec) for entry in self) + "]"
        align, sign, width, digits = _FORMAT.findall(spec)[0]
        mean = float(self)
        if self.replications == 1:
            text = f"{mean:{sign}{digits or '.6g'}} (one replication gives no interval)"
        elif digits or sign:
            text = f"{mean:{sign}{digits or '.6g'}} ± {self.half_width:{digits or '.2g'}}"
        else:
            text = plus_minus(mean, _as_floats(self.half_width))
        return format(text, f"{align or '>'}{width}")

    def __repr__(self) -> str:
        return format(self)


Operand = Estimate[Any] | ArrayLike


def _as_floats(value: Any) -> Any:
    return np.asarray(value, float) if np.ndim(value) else float(value)


def _stacked(operand: Any) -> Operand:
    """Convert a list or column of estimates to one vector, so that it keeps its errors."""
    if isinstance(operand, Estimate) or np.asarray(operand).dtype != object or not np.ndim(operand):
        return operand
    return Estimate.stack(operand) if any(isinstance(x, Estimate) for x in operand) else operand


def _mean(operand: Operand) -> Any:
    operand = _stacked(operand)
    return _as_floats(operand.mean if isinstance(operand, Estimate) else operand)


def _replace_by_means(argument: Any) -> Any:
    """Replace each estimate in an argument of a NumPy function by its mean."""
    if type(argument) in (list, tuple):
        return type(argument)(map(_replace_by_means, argument))
    return argument.mean if isinstance(argument, Estimate) else argument


def _deviations(rows: Floats) -> Floats:
    """Return each replication's term in the error of the mean. Their norm is the standard error."""
    pairs = len(rows) * (len(rows) - 1)
    divisor = math.sqrt(pairs) if pairs else math.nan  # one replication has no standard error
    return (rows - rows.mean(axis=0)) / divisor


def _norm(rows: ArrayLike) -> Any:
    """Return the Euclidean norm of each column, without underflow for very small probabilities."""
    return np.hypot.reduce(rows, axis=0, initial=0.0)


def _ratio(top: Operand, bottom: Operand) -> Estimate[Any]:
    bottom = _stacked(bottom)
    if isinstance(bottom, Estimate) and bottom.replications > 1 and np.any(bottom.covers(0)):
        message = f"the divisor, {bottom}, may be zero, so the ratio's confidence interval"
        warn(f"{message} is unbounded: simulate for longer", IntervalWarning)
    ratio = _mean(top) / _mean(bottom)
    return _delta_method(ratio, (1 / _mean(bottom), top), (-ratio / _mean(bottom), bottom))


def _delta_method(mean: Any, *terms: tuple[Any, Operand]) -> Estimate[Any]:
    """Return an estimate of `mean`, whose error is the sum of slope times error over the `terms`.

    If one term has more replications than another, the first replications are paired, and the
    remaining ones are treated as independent.
    """
    zero = np.zeros(np.shape(mean))
    gathered = [(slope, _stacked(term)) for slope, term in terms]
    parts = [(slope + zero, term) for slope, term in gathered if isinstance(term, Estimate)]
    slack = sum(abs(slope) * part.slack for slope, part in parts)
    replications = min(part.replications for _, part in parts)
    error = _norm([slope * part.std_error for slope, part in parts])
    tables = [(slope, part.values) for slope, part in parts if part.values is not None]
    if len(tables) < len(parts):
        return Estimate(mean, error, replications, slack=slack)

    longest = max(len(values) for _, values in tables)
    deviations = np.zeros((longest, *zero.shape))
    for slope, values in tables:
        added_axes = tuple(range(1, deviations.ndim - values.ndim + 1))
        deviations[: len(values)] += slope * np.expand_dims(_deviations(values), added_axes)
    if len(parts) > 1:
        error = np.hypot(_norm(deviations), slack)
        replications = min(replications, *(len(values) for _, values in tables))
    values = mean + np.nan_to_num(deviations) * math.sqrt(longest * (longest - 1))
    return Estimate(mean, error, replications, values, slack)


def plus_minus(mean: float, half_width: float) -> str:
    """Format a mean with the half-width of its confidence interval.

    Parameters
    ----------
    mean : float
        The point estimate.
    half_width : float
        The half-width, in the same unit.

    Returns
    -------
    str
        The half-width to two significant digits, and the mean to the same decimal place. Very large
        and very small numbers share a power of ten.

    Examples
    --------
    >>> from fluidlib.estimates import plus_minus
    >>> plus_minus(3.14159, 0.0271), plus_minus(3.14159e-9, 2.71e-11)
    ('3.142 ± 0.027', '(3.142 ± 0.027)e-9')
    """
    if not (math.isfinite(mean) and _ROUNDING * abs(mean) < half_width < math.inf):
        return f"{mean:.6g} ± {half_width:.1g}"
    power = math.floor(math.log10(max(abs(mean), half_width)))
    if power not in _FIXED_POINT_POWERS:
        return f"({plus_minus(mean / 10.0**power, half_width / 10.0**power)})e{power}"
    places = max(0, 1 - math.floor(math.log10(half_width)))
    return f"{mean:z.{places}f} ± {half_width:.{places}f}"


def warn_if_few(seen: float, needed: float, what: str, remedy: str) -> None:
    """Warn if an estimate depends on too few events for a reliable confidence interval.

    Parameters
    ----------
    seen : float
        Number of events that were observed.
    needed : float
        Smallest number that gives no warning.
    what : str
        The words that follow the number in the message, such as "customers had to wait".
    remedy : str
        The advice that ends the message, such as "simulate more customers".

    Warns
    -----
    IntervalWarning
        If `seen` is less than `needed`.
    """
    if seen < needed:
        warn(
            f"only {seen:.3g} {what}, where a reliable 95% confidence interval needs {needed:g}: "
            f"{remedy}",
            IntervalWarning,
        )


def stencil(room: float, step: float) -> tuple[Floats, Floats]:
    """Return the points and weights of a three-point finite difference of second order.

    Parameters
    ----------
    room : float
        How far the parameter may be decreased. The difference is central if `room` is at least
        `step`, and otherwise one-sided.
    step : float
        Distance between the points, in the unit of the parameter.

    Returns
    -------
    offsets : numpy.ndarray
        The three amounts to add to the parameter. The first is 0.
    weights : numpy.ndarray
        The derivative is the sum of these weights times the function's values at those points.
    """
    if room >= step:
        return step * np.array([0, 1, -1]), np.array([0, 0.5, -0.5]) / step
    return step * np.array([0, 1, 2]), np.array([-1.5, 2, -0.5]) / step
