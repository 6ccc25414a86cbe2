"""Phase-type distributions: the times until a Markov chain is absorbed.

A model with such laws is itself a Markov process, and so can be solved exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.laws import kernels
from fluidlib.laws.base import MOST_PHASES, Law

_SUM_ERROR = 1e-9  # rounding allowed in a sum of probabilities
_SMALLEST_EXIT_RATE = 1e-12  # relative to the diagonal; a smaller one may be rounding error
_NEGLIGIBLE_TAIL = 1e-40  # probability at which the table of stages ends, far beyond any draw
_MOST_STAGES = 2**21  # limits the table's memory; enough for rates about 20,000 times apart


def _check_probabilities(name: str, values: Any) -> tuple[float, ...]:
    cleaned = checks.each(name, values, checks.nonnegative)
    if not math.isclose(sum(cleaned), 1, abs_tol=_SUM_ERROR):
        raise ValueError(f"{name} must sum to 1, not {sum(cleaned):.12g}")
    if len(cleaned) > MOST_PHASES:
        raise ValueError(f"{name} has {len(cleaned)} phases; the limit is {MOST_PHASES}")
    return cleaned


@dataclass(frozen=True)
class Hyperexponential(Law):
    """Hyperexponential distribution: a mixture of exponential distributions.

    Parameters
    ----------
    probabilities : sequence of float
        Probability of each component, of which there may be up to 200. They must sum to 1.
    means : sequence of float
        Mean (not rate) of each component. They must be positive.
    """

    probabilities: Sequence[float]
    means: Sequence[float]
    _in_units_of_time = ("means",)

    def __post_init__(self) -> None:
        checks.fields(self, probabilities=_check_probabilities)
        branches = len(self.probabilities)
        checks.fields(self, means=checks.sequence_of(checks.positive, branches))

    @property
    def mean(self) -> float:
        """Mean of the duration: the average of `means`, weighted by `probabilities`."""
        return float(np.dot(self.probabilities, self.means))

    @property
    def variance(self) -> float:
        return float(2 * np.dot(self.probabilities, np.square(self.means)) - self.mean**2)

    def phase_type(self) -> tuple[Floats, Floats]:
        return np.array(self.probabilities), np.diag(-1 / np.array(self.means))

    def _encode(self) -> kernels.Packed:
        table = np.array([self.probabilities, self.means])
        table = table[:, table[0] > 0]
        return kernels.encode(kernels.HYPEREXPONENTIAL, shape=table[1].max(), table=table)


@dataclass(frozen=True)
class PhaseType(Law):
    """Phase-type distribution: the time until a continuous-time Markov chain is absorbed.

    Parameters
    ----------
    initial : sequence of float
        Probability of starting in each phase (transient state), of which there may be up to 200.
        They must sum to 1.
    generator : array_like
        Square matrix of the transition rates among the phases, per unit of time. Minus the sum of a
        row is the rate of absorption from that phase. The law can be sampled and evaluated only if
        its fastest rate is at most about 20,000 times its slowest.

    Raises
    ------
    ValueError
        If the probabilities or rates are invalid, or absorption is impossible from some phase.

    Examples
    --------
    A stage of mean 1 is followed, with probability 0.5, by a stage of mean 4.

    >>> from fluidlib import laws
    >>> round(laws.PhaseType([1, 0], [[-1, 0.5], [0, -0.25]]).mean, 6)
    3.0
    """

    initial: Sequence[float]
    generator: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        checks.fields(self, initial=_check_probabilities)
        rates = checks.generator("generator", self.generator, leaky=True)
        if len(rates) != len(self.initial):
            raise ValueError(f"generator must have a row for each of {len(self.initial)} phases")
        ends = rates.sum(axis=1) < _SMALLEST_EXIT_RATE * rates.diagonal()
        for _ in rates:  # add the phases that lead to one from which the chain is absorbed
            ends |= (rates > 0) @ ends
        if not ends.all():
            raise ValueError(f"generator never leads to absorption from phase {np.argmin(ends)}")
        object.__setattr__(self, "generator", tuple(map(tuple, rates.tolist())))

    def _moment(self, order: int) -> float:
        initial, rates = self.phase_type()
        power = np.linalg.matrix_power(np.linalg.inv(-rates), order)
        return math.factorial(order) * float((initial @ power).sum())

    @property
    def mean(self) -> float:
        """Mean time until absorption."""
        return self._moment(1)

    @property
    def variance(self) -> float:
        return self._moment(2) - self.mean**2

    def phase_type(self) -> tuple[Floats, Floats]:
        return np.array(self.initial), np.array(self.generator)

    def scaled(self, factor: float) -> "PhaseType":
        rates = self.phase_type()[1] / checks.positive("factor", factor)
        return PhaseType(self.initial, rates.tolist())

    def _encode(self) -> kernels.Packed:
        """Pack the law by uniformization, as a random number of equal exponential stages."""
        initial, rates = self.phase_type()
        fastest = -rates.diagonal().min()
        jumps = np.eye(len(rates)) + rates / fastest
        inside = initial[None]  # row k: the probability of each phase after k stages
        while inside[-1].sum() > _NEGLIGIBLE_TAIL:
            if len(inside) >= _MOST_STAGES:
                raise ValueError(
                    "the rates of generator are too far apart to simulate: the fastest may be "
                    "about 20,000 times the slowest"
                )
            inside = np.vstack([inside, inside @ jumps])
            jumps = jumps @ jumps
        table = -np.minimum.accumulate(inside.sum(axis=1))
        return kernels.encode(kernels.ERLANG_MIXTURE, scale=1 / fastest, table=table)
