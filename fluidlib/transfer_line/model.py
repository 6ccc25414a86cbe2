"""Machines in series, with finite buffers between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.estimates import Number, Printable
from fluidlib.laws import Exponential, Law, as_law, pack, ties

MOST_MACHINES = 200
NEVER = Exponential(1e100)  # a life of which no run sees the end, and no result a trace
_NO_REPAIR = Exponential(1e-100)
# Failures in a very long run. What takes longer than this is treated as never happening.
_VERY_LONG_RUN = 1e9

# The two groups of fields in a `Performance`: each is a vector, or None if it was not asked for.
Slopes = TypeVar("Slopes", covariant=True)
Shares = TypeVar("Shares", covariant=True)


@dataclass(frozen=True)
class Machine:
    """A machine that wears only while it works.

    Parameters
    ----------
    up
        Working time between failures (the paper's X), counted at full speed: a machine held to
        half its speed ages half as fast, and an idle one not at all. `math.inf` means that it
        never fails.
    repair
        Time to repair (Y). A machine that never fails needs none.
    speed
        Output per unit of time when nothing holds it back.
    """

    up: Law
    repair: Law = _NO_REPAIR
    speed: float = 1.0

    def __post_init__(self) -> None:
        if checks.is_infinity(self.up):
            object.__setattr__(self, "up", NEVER)
        checks.fields(self, up=as_law, repair=as_law, speed=checks.positive)
        if self.repair == _NO_REPAIR and self.up != NEVER:
            raise ValueError("a machine that can fail needs the law of its repair time, `repair`")

    @property
    def efficiency(self) -> float:
        """The share of time for which it would work on its own (E)."""
        return self.up.mean / (self.up.mean + self.repair.mean)

    @property
    def output_rate(self) -> float:
        """Its long-run output per unit of time, if it is never blocked or starved."""
        return self.speed * self.efficiency

    @property
    def output_per_life(self) -> float:
        """Its mean output between two failures."""
        return self.speed * self.up.mean


@dataclass(frozen=True)
class Line:
    """`machines` in series, and the capacities (c) of the `buffers` between them.

    The first machine never lacks material and the last is never blocked. A run starts with
    every buffer empty and every machine just repaired. A capacity may be 0, or `math.inf`.
    """

    machines: Sequence[Machine]
    buffers: Sequence[float]

    def __post_init__(self) -> None:
        machines = checks.each("machines", self.machines, partial(checks.instance, kind=Machine))
        checks.count("the number of machines", len(machines), least=2, most=MOST_MACHINES)
        if all(machine.up == NEVER for machine in machines):
            raise ValueError("no machine ever fails, so the throughput is just the least speed")
        buffers = checks.each(
            "buffers", self.buffers, checks.nonnegative_or_infinite, len(machines) - 1
        )
        speeds = ties.merged([machine.speed for machine in machines])
        machines = tuple(
            machine if machine.speed == speed else replace(machine, speed=speed)
            for machine, speed in zip(machines, speeds, strict=True)
        )
        object.__setattr__(self, "machines", machines)
        object.__setattr__(self, "buffers", buffers)

    def with_buffers(self, buffers: Sequence[float] | Floats) -> "Line":
        """The same machines with other capacities."""
        return replace(self, buffers=buffers)  # type: ignore[arg-type]

    @property
    def speeds(self) -> Floats:
        return np.array([machine.speed for machine in self.machines])

    @property
    def synchronous(self) -> bool:
        """Whether all machines have the same speed."""
        return len(set(self.speeds)) == 1

    @property
    def ceiling(self) -> float:
        """The throughput with unlimited buffers: that of the least productive machine alone."""
        return min(machine.output_rate for machine in self.machines)

    @property
    def failure_rate(self) -> float:
        """Failures of all machines per unit of time, at the `ceiling`."""
        return self.ceiling * sum(1 / machine.output_per_life for machine in self.machines)

    @property
    def unlimited(self) -> NDArray[np.bool_]:
        """Which buffers are infinite, or so large that a billion failures would not fill them."""
        return np.array(self.buffers) > _VERY_LONG_RUN * self.ceiling / self.failure_rate

    @property
    def failing(self) -> NDArray[np.bool_]:
        """Which machines would fail at all during a billion failures of the line."""
        return outputs_per_life(self) < _VERY_LONG_RUN * self.ceiling / self.failure_rate

    @property
    def blockable(self) -> dict[int, Law]:
        """By their places, the up times of the machines that can be blocked and that fail."""
        places = np.flatnonzero(~self.unlimited & self.failing[:-1]).tolist()
        return {j: self.machines[j].up for j in places}

    @property
    def packed(self) -> Floats:
        """Machine i's up time is law and stream 2i, and its repair time 2i + 1."""
        return pack(law for machine in self.machines for law in (machine.up, machine.repair))


def outputs_per_life(line: Line) -> Floats:
    """Return each machine's mean output between two failures."""
    return np.array([machine.output_per_life for machine in line.machines])


def mean_repairs(line: Line) -> Floats:
    """Return each machine's mean repair time."""
    return np.array([machine.repair.mean for machine in line.machines])


def check_line(line: Line) -> Line:
    """A `Line` in which no unused repair law can set a step, draw a warning or stop a solver.

    A machine that never fails gets exponential repairs with the mean of the nearest one that does.
    """
    machines = list(checks.instance("line", line, Line).machines)
    failing = np.flatnonzero([machine.up != NEVER for machine in machines])
    for j, machine in enumerate(machines):
        if machine.up == NEVER:
            nearest = machines[failing[abs(failing - j).argmin()]]
            machines[j] = replace(machine, repair=Exponential(nearest.repair.mean))
    return Line(machines, line.buffers)


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number, Slopes, Shares]):
    """`Estimate`s from `estimate`; floats and arrays from `exact`, which fills every field.

    Attributes
    ----------
    throughput
        Long-run output per unit of time (L).
    gradient
        Its derivative by the capacity of each buffer (dL/dc).
    repair_gradient
        Its derivative by each machine's mean repair time, all its repairs changing in proportion.
    down, blocked, starved
        Each machine's shares of time, from `gradient=False`. A machine held to part of its speed
        is blocked or starved in part, so with throughput / speed they add up to 1.
    levels
        Each buffer's mean level, from `gradient=False`.
    method, events
        The estimator used, and the events simulated in all, side paths included.
    """

    throughput: Number
    gradient: Slopes
    method: str = "exact"
    events: int | None = None
    repair_gradient: Slopes = None  # type: ignore[assignment]
    down: Shares = None  # type: ignore[assignment]
    blocked: Shares = None  # type: ignore[assignment]
    starved: Shares = None  # type: ignore[assignment]
    levels: Shares = None  # type: ignore[assignment]
