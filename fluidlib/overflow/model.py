"""The flow line, the single fluid queue that the paper starts from, and their result."""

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
    """The states of the machines, in the paper's order (00, 01, 10, 11), with all up last."""

    up: NDArray[np.bool_]  # [state, machine], for the machines that can fail
    neighbour: Integers  # [state, machine]: the state after that machine fails or is repaired
    rates: Floats  # [state, machine]: the rate of that failure or repair
    first: Floats  # drift (net inflow) of buffer 1
    second: Floats  # drift of buffer 2 (R)
    second_at_empty: Floats  # the same while buffer 1 is empty (R_0)
    draining: Floats  # the time in which buffer 1 loses one unit, in the states where it drains

    @property
    def names(self) -> list[str]:
        """The name of each state, such as "01" for machine 1 down and machine 2 up."""
        return ["".join(map(str, up.astype(int))) for up in self.up]

    @property
    def generator(self) -> Floats:
        """The generator Q of the machines' Markov chain."""
        matrix = np.diag(-self.rates.sum(axis=1))
        np.put_along_axis(matrix, self.neighbour, self.rates, axis=1)
        return matrix


@dataclass(frozen=True)
class FlowLine:
    """A fluid flow line: machine 1, buffer 1, machine 2, buffer 2 and machine 3.

    Machine 1 never lacks input, and buffer 2 is unbounded. Up times and repair times are
    exponential. Failures are time-dependent: a machine can fail whether or not it has work.

    Parameters
    ----------
    failure_rates : sequence of float
        Failure rates per unit of time (lambda in the paper), of the first two machines or of all
        three. With two rates, machine 3 never fails. A rate may be 0, but not all of them.
    repair_rates : sequence of float
        Repair rates per unit of time (mu), one for each failure rate.
    speeds : sequence of float
        Maximum speeds of the three machines (nu), in units of fluid per unit of time. They need not
        be decreasing, as they are in the paper.
    capacity : float
        Capacity of buffer 1 (C_1), in units of fluid. Fluid that does not fit is lost.

    Raises
    ------
    ValueError
        If an argument is out of range, or the line is unstable because its `load` is not below 1.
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
            raise ValueError("failure_rates are all zero, so the line is deterministic")
        if not ties.below(self.load, 1):
            raise ValueError(
                f"unstable line: with these speeds and rates, the first two machines deliver "
                f"{self.load:.4g} times as much as the third can process"
            )

    @cached_property
    def phases(self) -> Phases:
        """The states of the machines, with their transition rates and the buffers' net inflows."""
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
        """Long-run rate at which the first two machines deliver fluid to buffer 2."""
        generator = self.phases.generator
        drifts = self.phases.first
        layer = markov_fluid.Layer(generator, drifts, self.capacity)
        empty = markov_fluid.occupancy([layer], [generator] * 2).borders[0] if drifts.any() else 0
        lost_to_starvation = np.sum(empty * np.maximum(-drifts, 0))
        return float(self._isolated_output(1) - lost_to_starvation)

    @property
    def load(self) -> float:
        """The `throughput`, divided by the long-run rate that machine 3 can process."""
        return self.throughput / self._isolated_output(2)

    @property
    def highest_level(self) -> float:
        """Highest level that buffer 2 can reach in a cycle.

        It is infinite unless machine 3 never fails and is at least as fast as the slower of the
        other two machines.
        """
        one, two, three = self.speeds
        if any(self.failure_rates[2:]) or min(one, two) > three:
            return np.inf
        if two <= three or not self.failure_rates[1]:
            return 0.0
        return self.capacity * (two - three) / (two - one)

    def _isolated_output(self, machine: int) -> float:
        """Return the long-run output of a machine, numbered from 0, if it is never starved."""
        if machine == len(self.failure_rates):
            return self.speeds[machine]
        failure, repair = self.failure_rates[machine], self.repair_rates[machine]
        return self.speeds[machine] * repair / (failure + repair)


@dataclass(frozen=True)
class FluidQueue:
    """A single unbounded buffer, whose net inflow is controlled by a Markov chain.

    This is the model of the paper's section 3.

    Parameters
    ----------
    generator : array_like
        Generator of an irreducible continuous-time Markov chain (Q), in rates per unit of time.
    drifts : sequence of float
        Net inflow in each state (the diagonal of R), in units of fluid per unit of time.
    start : int, optional
        The state, counted from 0, in which a cycle begins with an empty buffer. Its drift must be
        positive. By default it is the first such state.

    Raises
    ------
    ValueError
        If the generator is invalid or reducible, the queue is unstable, or the drift of `start` is
        not positive.
    """

    generator: Sequence[Sequence[float]]
    drifts: Sequence[float]
    start: int | None = None

    def __post_init__(self) -> None:
        solved = markov_fluid.stationary(self.generator, self.drifts)  # checks both, and stability
        if (markov_fluid.stationary_vector(solved.generator) == 0).any():
            raise ValueError("generator must be irreducible: every state must lead to every other")
        start = np.argmax(solved.drifts > 0) if self.start is None else self.start
        start = checks.count("start", start, least=0, most=len(solved.drifts) - 1)
        if solved.drifts[start] <= 0:
            raise ValueError("start must be a state whose entry in drifts is positive")
        object.__setattr__(self, "generator", tuple(map(tuple, solved.generator.tolist())))
        object.__setattr__(self, "drifts", tuple(solved.drifts.tolist()))
        object.__setattr__(self, "start", start)


Model = FlowLine | FluidQueue


def check_model(flow: object) -> Model:
    """Return `flow`, after checking that it is a `FlowLine` or a `FluidQueue`."""
    return flow if isinstance(flow, FluidQueue) else checks.instance("flow", flow, FlowLine)


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number]):
    """The probability of overflow in one cycle.

    A cycle of a line starts with all machines up and both buffers empty. If buffer 2 does not begin
    to fill at once, the cycle continues until it does.

    Attributes
    ----------
    probability : Estimate or float
        Probability that the buffer reaches the level before it is empty again (p in the paper). It
        is an `Estimate` if it comes from `estimate`, and a float if from `exact`.
    variation : float or None
        Sample coefficient of variation of the estimator for one cycle. The relative standard error
        of `probability` is this number divided by the square root of the number of cycles. None for
        an exact solution, or if no cycle overflowed.
    method : str
        The estimator that was used, or "exact".
    events : int or None
        Number of events simulated in all cycles, including the rejected candidate events of
        uniformization. None for an exact solution.
    """

    probability: Number
    variation: float | None = None
    method: str = "exact"
    events: int | None = None
