"""A simulated quantity with its error, and arithmetic that carries the error along."""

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
    """A simulated quantity with its error: one number, or a vector that can be indexed.

    Estimates can be added, subtracted, multiplied and divided, by numbers and by each other.
    Two estimates are paired replication by replication, so runs on one seed give the narrow
    interval that their common random numbers have earned, and runs on different seeds a valid
    one too. Products and ratios use the delta method. Everywhere else, as in comparisons, other
    functions of NumPy and plots, an estimate stands for its mean.

    Attributes
    ----------
    mean, std_error
        The estimate and its standard error.
    replications
        How many independent values it averages, which sets the degrees of freedom.
    values
        One row for each replication or batch. If it is None, arithmetic takes this estimate to
        be independent of every other.
    slack
        An allowance for bias, which `std_error` includes and which pairing cannot cancel.
    """

    # This is no dataclass, since pandas would take it apart in a DataFrame of results.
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
        """The mean of independent `values`, one replication a row."""
        rows = np.array(values, float)
        if rows.ndim == 0 or len(rows) == 0:
            raise ValueError("values must have a row for each replication")
        return Estimate(rows.mean(axis=0), _norm(_deviations(rows)), len(rows), rows)

    @classmethod
    def stack(cls, estimates: "Iterable[Estimate[Any]]") -> "Estimate[Floats]":
        """One vector from several estimates; it keeps their `values` if these are of one length."""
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
        """Half the width of the 95% interval, from Student's t."""
        if self.replications == 1:
            warn("one replication gives no interval: use two or more", IntervalWarning)
        return _as_floats(stdtrit(self.replications - 1, 0.975) * self.std_error)

    @property
    def ndim(self) -> int:
        """0 for one number, and 1 for a vector."""
        return np.ndim(_as_floats(self.mean))

    def covers(self, value: ArrayLike) -> Any:
        """Whether the 95% interval holds `value`."""
        return np.abs(_as_floats(self.mean) - np.asarray(value)) <= self.half_width

    def widened(self, slack: float | Floats) -> "Estimate[Value]":
        """The same estimate, allowing for a bias of up to about twice `slack`."""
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
        """A vector equals only itself, so that results that hold one can be compared."""
        return NotImplemented if self.ndim else _mean(self) == other

    def __hash__(self) -> int:
        return object.__hash__(self) if self.ndim else hash(self.mean)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        simple_call = method == "__call__" and not options
        if simple_call and ufunc in _ARITHMETIC:
            # A list leaves the operator to the estimate, where an array would come back here.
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
        """The mean as an array. This is what matplotlib draws."""
        return np.array(self.mean)

    def __float__(self) -> float:
        if np.size(_mean(self)) != 1:
            raise TypeError("a vector of estimates is not one number: index it, or take its .mean")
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
        """Digits apply to the mean and to the half-width, and a width to the whole text."""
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
    """A list or a column of estimates as one vector, lest they be taken for plain numbers."""
    if isinstance(operand, Estimate) or np.asarray(operand).dtype != object or not np.ndim(operand):
        return operand
    return Estimate.stack(operand) if any(isinstance(x, Estimate) for x in operand) else operand


def _mean(operand: Operand) -> Any:
    operand = _stacked(operand)
    return _as_floats(operand.mean if isinstance(operand, Estimate) else operand)


def _replace_by_means(argument: Any) -> Any:
    """An argument of a NumPy function, with its mean in the place of each estimate."""
    if type(argument) in (list, tuple):
        return type(argument)(map(_replace_by_means, argument))
    return argument.mean if isinstance(argument, Estimate) else argument


def _deviations(rows: Floats) -> Floats:
    """What each replication adds to the error of the mean: their `_norm` is its standard error."""
    pairs = len(rows) * (len(rows) - 1)
    divisor = math.sqrt(pairs) if pairs else math.nan  # one replication has no standard error
    return (rows - rows.mean(axis=0)) / divisor


def _norm(rows: ArrayLike) -> Any:
    """The root of the sum of squares, also where a rare event's probability squared underflows."""
    return np.hypot.reduce(rows, axis=0, initial=0.0)


def _ratio(top: Operand, bottom: Operand) -> Estimate[Any]:
    bottom = _stacked(bottom)
    if isinstance(bottom, Estimate) and bottom.replications > 1 and np.any(bottom.covers(0)):
        message = f"the divisor, {bottom}, may be zero, so the ratio has no finite interval"
        warn(f"{message}: simulate for longer", IntervalWarning)
    ratio = _mean(top) / _mean(bottom)
    return _delta_method(ratio, (1 / _mean(bottom), top), (-ratio / _mean(bottom), bottom))


def _delta_method(mean: Any, *terms: tuple[Any, Operand]) -> Estimate[Any]:
    """An estimate of `mean` whose error is the sum of slope times error over the `terms`.

    Where one has more replications than another, the first are paired and the rest stand alone.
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
    """Two digits of the half-width, and the mean to the same place."""
    if not (math.isfinite(mean) and _ROUNDING * abs(mean) < half_width < math.inf):
        return f"{mean:.6g} ± {half_width:.1g}"
    power = math.floor(math.log10(max(abs(mean), half_width)))
    if power not in _FIXED_POINT_POWERS:
        return f"({plus_minus(mean / 10.0**power, half_width / 10.0**power)})e{power}"
    places = max(0, 1 - math.floor(math.log10(half_width)))
    return f"{mean:z.{places}f} ± {half_width:.{places}f}"


def warn_if_few(seen: float, needed: float, what: str, remedy: str) -> None:
    """Warn when an estimate rests on too few of the events that carry its information."""
    if seen < needed:
        warn(
            f"only {seen:.3g} {what}, where a reliable 95% confidence interval needs {needed:g}: "
            f"{remedy}",
            IntervalWarning,
        )


def stencil(room: float, step: float) -> tuple[Floats, Floats]:
    """Three offsets, the first 0, and the weights that make a derivative of the values there.

    The difference is symmetric if there is `room` for a step back, and otherwise one-sided, of
    the same order.
    """
    if room >= step:
        return step * np.array([0, 1, -1]), np.array([0, 0.5, -0.5]) / step
    return step * np.array([0, 1, 2]), np.array([-1.5, 2, -0.5]) / step
