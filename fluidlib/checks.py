"""Validation of arguments.

A check takes an argument's name and value. It returns the value in a standard type, or raises a
`ValueError` that names the argument.
"""

import difflib
import math
import sys
from collections.abc import Callable, Collection, Mapping, Set
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
T = TypeVar("T")

LONGEST_PATH = 10**7  # rows of a sample path, which must fit in memory
_LONGEST_RUN = 2**53  # events; after so many, a float clock cannot resolve the time between two
_SMALLEST_STEP = 1e-12  # of a model's scale; a difference then has at most three correct digits
_ROUNDING = 1e-14  # relative error that a few floating-point operations can leave in an argument
_ROW_SUM_ERROR = 1e-9  # rounding allowed in a row of a rate matrix, relative to its diagonal entry


def number(name: str, value: Any) -> float:
    """Check for a finite real number, and remove rounding error from a short decimal.

    So `0.07 * 100` becomes 7, and `0.1 * 3` becomes 0.3. `fluidlib.laws.ties` gives the reason.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        raise ValueError(f"{name} must be a number, not {value!r}")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ValueError(f"{name} must be finite, but is too large for a float")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    decimal = float(f"{float(value):.8g}")
    return decimal if math.isclose(value, decimal, rel_tol=_ROUNDING) else float(value)


def positive(name: str, value: Any) -> float:
    """Check for a finite number above zero."""
    if (cleaned := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return cleaned


def nonnegative(name: str, value: Any) -> float:
    """Check for a finite number, zero or more."""
    if (cleaned := number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return cleaned


def nonnegative_or_infinite(name: str, value: Any) -> float:
    """Check for a `nonnegative` number, or `math.inf`, which means no limit."""
    return math.inf if is_infinity(value) else nonnegative(name, value)


def is_infinity(value: object) -> bool:
    """Whether `value` is positive infinity. It may be of any type, even an array."""
    return isinstance(value, float | np.floating) and value == math.inf


def count(name: str, value: Any, least: int = 1, most: float = 2**62) -> int:
    """Check for an integer within limits. A float such as `1e6` is accepted."""
    if not number(name, value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    whole = int(value) if isinstance(value, Integral) else round(float(value))
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if whole > most:
        raise ValueError(f"{name} must be at most {most:,.0f}, not {value:,.0f}")
    return whole


def each(name: str, values: Any, check: Callable[[str, Any], T], *lengths: int) -> tuple[T, ...]:
    """Apply `check` to each entry of a short sequence. Any `lengths` are the allowed lengths."""
    if hasattr(values, "columns"):  # a DataFrame would give the names of its columns
        raise ValueError(f"{name} must be a sequence, not a table: pass one row or one column")
    if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
        raise ValueError(f"{name} must be a sequence, not {values!r}")
    cleaned = tuple(check(f"{name}[{i}]", value) for i, value in enumerate(values))
    if lengths and len(cleaned) not in lengths:
        wanted = " or ".join(map(str, lengths))
        raise ValueError(f"{name} must have length {wanted}, not {len(cleaned)}")
    return cleaned


def sequence_of(check: Callable[[str, Any], T], *lengths: int) -> Callable[..., tuple[T, ...]]:
    """Return a check that applies `each`, for use with `fields`."""
    return lambda name, values: each(name, values, check, *lengths)


def array(name: str, values: Any, dimensions: int = 1) -> Floats:
    """Check for a non-empty array of finite numbers, and return it contiguous and writable."""
    cleaned = _as_float_array(name, values, dimensions)
    if not np.isfinite(cleaned).all():
        where = np.argwhere(~np.isfinite(cleaned))[0]
        raise ValueError(f"{name}{where.tolist()} must be finite, not {cleaned[tuple(where)]}")
    return cleaned


def durations(name: str, values: Any) -> Floats:
    """Check for a one-dimensional `array` with no negative entry. Masked entries are omitted."""
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        values = values.compressed()
    cleaned = _as_float_array(name, values, 1)
    if not (cleaned.min() >= 0 and cleaned.max() < math.inf):  # NaN fails both comparisons
        array(name, cleaned)  # raises if an entry is not finite
        first = np.argmax(cleaned < 0)
        nonnegative(f"{name}[{first}]", cleaned[first])
    return cleaned


def _as_float_array(name: str, values: Any, dimensions: int) -> Floats:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} must have no masked entries")
    try:
        if np.asarray(values).dtype.kind in "mMc":  # time spans, dates and complex numbers
            raise TypeError
        cleaned = np.require(values, float, ["C", "W", "E"])
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of plain numbers") from None
    if cleaned.ndim != dimensions or cleaned.size == 0:
        raise ValueError(f"{name} must be {dimensions}-dimensional and not empty")
    return cleaned


def generator(name: str, values: Any, *, leaky: bool = False) -> Floats:
    """Check for the rate matrix of a Markov chain. If `leaky`, a row may have a negative sum."""
    rates = array(name, values, dimensions=2)
    if rates.shape[0] != rates.shape[1]:
        raise ValueError(f"{name} must be square, not of shape {rates.shape}")
    if (rates - np.diag(rates.diagonal()) < 0).any():
        raise ValueError(f"{name} must have no negative rate off its diagonal")
    excess = rates.sum(axis=1) if leaky else abs(rates.sum(axis=1))
    if (excess > _ROW_SUM_ERROR * abs(rates.diagonal())).any():
        raise ValueError(f"each row of {name} must sum to {'zero or less' if leaky else 'zero'}")
    return rates


def path_length(rows: float, name: str) -> None:
    """Refuse a sample path too long for memory. `name` is the argument that sets its length."""
    if rows > LONGEST_PATH:
        raise ValueError(
            f"{name} asks for a path of about {rows:.2g} rows, but the limit is "
            f"{LONGEST_PATH:,}: `estimate` has no such limit"
        )


def run_length(name: str, value: Any, event_rate: float) -> float:
    """Check that a run is short enough to finish, given its events per unit of length."""
    length = positive(name, value)
    if length * event_rate > _LONGEST_RUN:
        raise ValueError(
            f"{name} asks for a run of about {length * event_rate:.2g} events, which would never "
            f"finish: the limit is {_LONGEST_RUN:.2g}"
        )
    return length


def step(value: Any, scale: float) -> float | None:
    """Check the step of a finite difference in a parameter of this `scale`. None is allowed."""
    if value is None:
        return None
    if positive("step", value) < _SMALLEST_STEP * scale:
        raise ValueError(
            f"step must be at least {_SMALLEST_STEP * scale:.2g}, not {value:g}: rounding error "
            "would dominate the finite difference"
        )
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Check for one of the `options`. The error message suggests the closest one."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value), list(options), n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {name} {value!r}: {hint}")


def instance(name: str, value: Any, kind: type[T]) -> T:
    """Check for an instance of `kind`."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
    return value


def fields(model: object, **checks: Callable[[str, Any], object]) -> None:
    """Check the named fields of a frozen dataclass, and store the values that the checks return."""
    for name, check in checks.items():
        object.__setattr__(model, name, check(name, getattr(model, name)))
