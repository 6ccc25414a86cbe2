"""The classical families."""

import math
from dataclasses import dataclass

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.laws import kernels
from fluidlib.laws.base import MOST_PHASES, Law

_SMALLEST_WEIBULL_SHAPE = 0.02  # the variance needs gamma(1 + 2 / shape), which soon overflows


def _erlang_phases(stages: float, mean: float) -> tuple[Floats, Floats] | None:
    """Exponential stages in series."""
    if stages != int(stages) or stages > MOST_PHASES:
        return None
    identity = np.eye(int(stages))
    return identity[0], (np.eye(int(stages), k=1) - identity) * stages / mean


@dataclass(frozen=True)
class Exponential(Law):
    """The memoryless law."""

    mean: float
    _in_units_of_time = ("mean",)

    def __post_init__(self) -> None:
        checks.fields(self, mean=checks.positive)

    @property
    def variance(self) -> float:
        return self.mean**2

    def phase_type(self) -> tuple[Floats, Floats] | None:
        return _erlang_phases(1, self.mean)

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.EXPONENTIAL, scale=self.mean)


@dataclass(frozen=True)
class Erlang(Law):
    """A sum of equal exponential `stages`; `mean` is that of the whole."""

    stages: int
    mean: float
    _in_units_of_time = ("mean",)

    def __post_init__(self) -> None:
        checks.fields(self, stages=checks.count, mean=checks.positive)

    @property
    def variance(self) -> float:
        return self.mean**2 / self.stages

    def phase_type(self) -> tuple[Floats, Floats] | None:
        return _erlang_phases(self.stages, self.mean)

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.GAMMA, shape=self.stages, scale=self.mean / self.stages)


@dataclass(frozen=True)
class Gamma(Law):
    """Density proportional to x^(shape - 1) exp(-x / scale)."""

    shape: float
    scale: float
    _in_units_of_time = ("scale",)

    def __post_init__(self) -> None:
        checks.fields(self, shape=checks.positive, scale=checks.positive)

    @property
    def mean(self) -> float:
        return self.shape * self.scale

    @property
    def variance(self) -> float:
        return self.shape * self.scale**2

    def phase_type(self) -> tuple[Floats, Floats] | None:
        return _erlang_phases(self.shape, self.mean)

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.GAMMA, shape=self.shape, scale=self.scale)


@dataclass(frozen=True)
class Weibull(Law):
    """P(X > x) = exp(-(x / scale)^shape); a shape above 1 means wear."""

    shape: float
    scale: float
    _in_units_of_time = ("scale",)

    def __post_init__(self) -> None:
        checks.fields(self, shape=checks.positive, scale=checks.positive)
        if self.shape < _SMALLEST_WEIBULL_SHAPE:
            raise ValueError(
                f"shape must be at least {_SMALLEST_WEIBULL_SHAPE}, or moments overflow, "
                f"not {self.shape}"
            )

    @property
    def mean(self) -> float:
        return self.scale * math.gamma(1 + 1 / self.shape)

    @property
    def variance(self) -> float:
        return self.scale**2 * math.gamma(1 + 2 / self.shape) - self.mean**2

    def phase_type(self) -> tuple[Floats, Floats] | None:
        return _erlang_phases(1, self.scale) if self.shape == 1 else None

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.WEIBULL, shape=self.shape, scale=self.scale)


@dataclass(frozen=True)
class Lognormal(Law):
    """The exponential of a normal variable, given by its own mean and coefficient of variation."""

    mean: float
    cv: float
    _in_units_of_time = ("mean",)

    def __post_init__(self) -> None:
        checks.fields(self, mean=checks.positive, cv=checks.positive)

    @property
    def variance(self) -> float:
        return (self.mean * self.cv) ** 2

    def _encode(self) -> kernels.Packed:
        sigma = math.sqrt(math.log1p(self.cv**2))
        median = self.mean / math.hypot(1, self.cv)
        return kernels.encode(kernels.LOGNORMAL, shape=sigma, scale=median)


@dataclass(frozen=True)
class Uniform(Law):
    """Uniform between `low` and `high`."""

    low: float
    high: float
    _in_units_of_time = ("low", "high")

    def __post_init__(self) -> None:
        checks.fields(self, low=checks.nonnegative, high=checks.positive)
        if self.low >= self.high:
            raise ValueError(f"low must be below high, but {self.low:g} >= {self.high:g}")

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    @property
    def variance(self) -> float:
        return (self.high - self.low) ** 2 / 12

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.UNIFORM, scale=self.high - self.low, shift=self.low)


@dataclass(frozen=True)
class Deterministic(Law):
    """Always `value`."""

    value: float
    has_density = False
    _in_units_of_time = ("value",)

    def __post_init__(self) -> None:
        checks.fields(self, value=checks.positive)

    @property
    def mean(self) -> float:
        return self.value

    @property
    def variance(self) -> float:
        return 0.0

    @property
    def support(self) -> tuple[float, float]:
        return self.value, self.value

    @property
    def atoms(self) -> Floats:
        return np.array([self.value])

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.ATOMS, table=np.array([self.value]))
