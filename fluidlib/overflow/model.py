"""Three machines and two buffers; and the plain fluid queue that the paper starts from."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fluidlib import checks, markov_fluid
from fluidlib.checks import Floats
from fluidlib.estimates import Number, Printable
from fluidlib.laws import Law, ties

Integers = NDArray[np.int64]


class Phases(NamedTuple):
    """The states of the machines, in the paper's order (00, 01, 10, 11): all up comes last."""

    up: NDArray[np.bool_]  # [state, machine], for the machines that can fail
    neighbour: Integers  # [state, machine]: the state after that machine fails or is repaired
    rates: Floats  # [state, machine]: the rate at which it does
    first: Floats  # drift of buffer 1
    second: Floats  # drift of buffer 2 (R)
    second_at_empty: Floats  # the same while buffer 1 is empty (R_0)
    draining: Floats  # the time that buffer 1 takes to lose one unit, where it drains

    @property
    def names(self) -> list[str]:
        """Such as "01": machine 1 down, machine 2 up."""
        return ["".join(map(str, up.astype(int))) for up in self.up]

    @property
    def generator(self) -> Floats:
        """Q."""
        matrix = np.diag(-self.rates.sum(axis=1))
        np.put_along_axis(matrix, self.neighbour, self.rates, axis=1)
        return matrix


@dataclass(frozen=True)
class FlowLine:
    """Machine 1, buffer 1, machine 2, buffer 2 (unbounded), machine 3.

    Parameters
    ----------
    failure_rates, repair_rates
        lambda and mu, for the first two machines or for all three. Failures depend on time alone.
    speeds
        nu, for all three, in any order of size.
    capacity
        Of buffer 1 (C_1). What does not fit is lost.
    """

    failure_rates: Sequence[float]
    repair_rates: Sequence[float]
    speeds: Sequence[float]
    capacity: float

    def __post_init__(self) -> None:
        for name in ("speeds", "failure_rates", "repair_rates"):
            are_laws = checks.each(name, getattr(self, name), lambda _, x: isinstance(x, Law))
            if len(are_laws) > 3 or any(are_laws):
                raise ValueError(
                    f"{name}: a FlowLine has three machines, and takes the rates of exponential "
                    "laws. For up to five machines with phase-type laws, use the notebook "
                    "notebooks/extensions/after_kroese_nicola.ipynb"
                )
        checks.fields(self, failure_rates=checks.sequence_of(checks.nonnegative, 2, 3))
        checks.fields(
            self,
            repair_rates=checks.sequence_of(checks.positive, len(self.failure_rates)),
            speeds=checks.sequence_of(checks.positive, 3),
            capacity=checks.positive,
        )
        object.__setattr__(self, "speeds", tuple(ties.merged(self.speeds)))
        if not any(self.failure_rates):
            raise ValueError("failure_rates are all zero, so nothing is random")
        if not ties.below(self.load, 1):
            raise ValueError(
                f"unstable line: with these speeds and rates, the first two machines deliver "
                f"{self.load:.4g} times what the third can take"
            )

    @cached_property
    def phases(self) -> Phases:
        fallible = np.flatnonzero(self.failure_rates)
        up = np.array(list(itertools.product([False, True], repeat=len(fallible))))
        bits = 2 ** np.arange(len(fallible))[::-1]  # each machine is one bit of a state's number
        neighbour = np.arange(len(up))[:, None] ^ bits
        rates = np.where(
            up, np.take(self.failure_rates, fallible), np.take(self.repair_rates, fallible)
        )
        working_speeds = np.tile(self.speeds, (len(up), 1))
        working_speeds[:, fallible] *= up
        one, two, three = working_speeds.T
        return Phases(
            up,
            neighbour,
            rates,
            first=one - two,
            second=two - three,
            second_at_empty=np.minimum(one, two) - three,
            draining=1 / np.where(two > one, two - one, 1),
        )

    @cached_property
    def throughput(self) -> float:
        """What the first two machines deliver in the long run."""
        generator = self.phases.generator
        drifts = self.phases.first
        layer = markov_fluid.Layer(generator, drifts, self.capacity)
        empty = markov_fluid.occupancy([layer], [generator] * 2).borders[0] if drifts.any() else 0
        lost_to_starvation = np.sum(empty * np.maximum(-drifts, 0))
        return float(self._isolated_output(1) - lost_to_starvation)

    @property
    def load(self) -> float:
        """The `throughput` over what the third machine can take."""
        return self.throughput / self._isolated_output(2)

    @property
    def highest_level(self) -> float:
        """The most that buffer 2 can gain in a cycle. It is finite if machine 3 always keeps up."""
        one, two, three = self.speeds
        if any(self.failure_rates[2:]) or min(one, two) > three:
            return np.inf
        if two <= three or not self.failure_rates[1]:
            return 0.0
        return self.capacity * (two - three) / (two - one)

    def _isolated_output(self, machine: int) -> float:
        """The long-run output of a machine, numbered from 0, that nothing holds back."""
        if machine == len(self.failure_rates):
            return self.speeds[machine]
        failure, repair = self.failure_rates[machine], self.repair_rates[machine]
        return self.speeds[machine] * repair / (failure + repair)


@dataclass(frozen=True)
class FluidQueue:
    """A buffer that fills at `drifts[i]` (R) while a chain with this `generator` (Q) is in state i.

    A cycle begins with an empty buffer in the state `start`: by default the first that fills it.
    """

    generator: Sequence[Sequence[float]]
    drifts: Sequence[float]
    start: int | None = None

    def __post_init__(self) -> None:
        solved = markov_fluid.stationary(self.generator, self.drifts)  # checks both, and stability
        if (markov_fluid.stationary_vector(solved.generator) == 0).any():
            raise ValueError("generator must lead from every state to every other")
        start = np.argmax(solved.drifts > 0) if self.start is None else self.start
        start = checks.count("start", start, least=0, most=len(solved.drifts) - 1)
        if solved.drifts[start] <= 0:
            raise ValueError("start must be a state whose entry in drifts is positive")
        object.__setattr__(self, "generator", tuple(map(tuple, solved.generator.tolist())))
        object.__setattr__(self, "drifts", tuple(solved.drifts.tolist()))
        object.__setattr__(self, "start", start)


Model = FlowLine | FluidQueue


def check_model(flow: object) -> Model:
    """A `FlowLine` or a `FluidQueue`."""
    return flow if isinstance(flow, FluidQueue) else checks.instance("flow", flow, FlowLine)


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number]):
    """An `Estimate` from `estimate`; a float from `exact`.

    Attributes
    ----------
    probability
        That buffer 2 reaches the level before it first returns to 0 (p), from all machines up and
        both buffers empty. If it does not fill at once, the cycle waits until it does.
    variation
        The coefficient of variation of one cycle. The relative error is this over sqrt(cycles).
    method, events
        The estimator used, and the events simulated in all, rejected ones included.
    """

    probability: Number
    variation: float | None = None
    method: str = "exact"
    events: int | None = None
