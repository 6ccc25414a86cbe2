"""The standard parametric families of distributions."""

import math
from dataclasses import dataclass

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.laws import kernels
from fluidlib.laws.base import MOST_PHASES, Law

_SMALLEST_WEIBULL_SHAPE = 0.02  # the variance needs gamma(1 + 2 / shape), which soon overflows


def _erlang_phases(stages: float, mean: float) -> tuple[Floats, Floats] | None:
    """Return the phase-type form of equal exponential stages in series, if it has one."""
    if stages != int(stages) or stages > MOST_PHASES:
        return None
    identity = np.eye(int(stages))
    return identity[0], (np.eye(int(stages), k=1) - identity) * stages / mean


@dataclass(frozen=True)
class Exponential(Law):
    """Exponential distribution, given by its mean (not its rate).

    Parameters
    ----------
    mean : float
        Mean duration, which is 1 / rate. It must be positive.
    """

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
    """Erlang distribution: the sum of independent exponential stages with equal means.

    Parameters
    ----------
    stages : int
        Number of stages. Exact solvers that need a phase-type law accept at most 200, and some
        fewer.
    mean : float
        Mean of the whole duration (not of one stage). It must be positive.
    """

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
    """Gamma distribution, given by its shape and its scale (not its rate).

    The density is proportional to ``x ** (shape - 1) * exp(-x / scale)``.

    Parameters
    ----------
    shape : float
        A positive number. Above 1, the hazard rate increases with age, as for a part that wears
        out. If the shape is an integer, this is an `Erlang` distribution.
    scale : float
        A positive number, in units of time.
    """

    shape: float
    scale: float
    _in_units_of_time = ("scale",)

    def __post_init__(self) -> None:
        checks.fields(self, shape=checks.positive, scale=checks.positive)

    @property
    def mean(self) -> float:
        """Mean of the duration: ``shape * scale``."""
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
    """Weibull distribution, given by its shape and its scale.

    The survival function is ``exp(-(x / scale) ** shape)``.

    Parameters
    ----------
    shape : float
        At least 0.02. Above 1, the hazard rate increases with age, as for a part that wears out.
    scale : float
        A positive number, in units of time. About 63% of the durations are shorter than it.
    """

    shape: float
    scale: float
    _in_units_of_time = ("scale",)

    def __post_init__(self) -> None:
        checks.fields(self, shape=checks.positive, scale=checks.positive)
        if self.shape < _SMALLEST_WEIBULL_SHAPE:
            raise ValueError(
                f"shape must be at least {_SMALLEST_WEIBULL_SHAPE}, not {self.shape}: the moments "
                "would overflow"
            )

    @property
    def mean(self) -> float:
        """Mean of the duration: `scale` times the gamma function at ``1 + 1 / shape``."""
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
    """Lognormal distribution, given by the moments of the duration (not of its logarithm).

    Parameters
    ----------
    mean : float
        Mean duration. It must be positive.
    cv : float
        Coefficient of variation: the standard deviation divided by the mean. It must be positive.
    """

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
    """Continuous uniform distribution on an interval.

    Parameters
    ----------
    low : float
        Shortest duration, zero or more.
    high : float
        Longest duration. It must be greater than `low`.
    """

    low: float
    high: float
    _in_units_of_time = ("low", "high")

    def __post_init__(self) -> None:
        checks.fields(self, low=checks.nonnegative, high=checks.positive)
        if self.low >= self.high:
            raise ValueError(f"low must be below high, but {self.low:g} >= {self.high:g}")

    @property
    def mean(self) -> float:
        """Mean of the duration: the midpoint of the interval."""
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
    """A constant duration.

    Parameters
    ----------
    value : float
        The duration. It must be positive.
    """

    value: float
    has_density = False
    _in_units_of_time = ("value",)

    def __post_init__(self) -> None:
        checks.fields(self, value=checks.positive)

    @property
    def mean(self) -> float:
        """Mean of the duration, which equals `value`."""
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
