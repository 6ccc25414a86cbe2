"""Machines in series with buffers between them, and the results that describe such a line."""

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
NEVER = Exponential(1e100)  # an up time so long that it never ends, and affects no result
_NO_REPAIR = Exponential(1e-100)
# Failures in a very long run. What takes longer than this is treated as never happening.
_VERY_LONG_RUN = 1e9

# The two groups of fields in a `Performance`: each is a vector, or None if it was not requested.
Slopes = TypeVar("Slopes", covariant=True)
Shares = TypeVar("Shares", covariant=True)


@dataclass(frozen=True)
class Machine:
    """An unreliable machine, which ages only while it works (operation-dependent failures).

    Parameters
    ----------
    up : Law or float
        Distribution of the working time between failures (X in the paper), measured at full speed.
        A machine that is held to half its speed ages half as fast, and an idle machine does not
        age. `math.inf` means that the machine never fails.
    repair : Law, optional
        Distribution of the repair time (Y in the paper), in the same unit of time. It may be
        omitted only for a machine that never fails.
    speed : float, default 1.0
        Output per unit of time while the machine is up, and neither blocked nor starved.

    Raises
    ------
    ValueError
        If `speed` is not positive, or a machine that can fail has no `repair`.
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
        """Fraction of the time for which the machine would be up in isolation (E in the paper)."""
        return self.up.mean / (self.up.mean + self.repair.mean)

    @property
    def output_rate(self) -> float:
        """Long-run output per unit of time of the machine, if it is never blocked or starved."""
        return self.speed * self.efficiency

    @property
    def output_per_life(self) -> float:
        """Mean output of the machine between two failures."""
        return self.speed * self.up.mean


@dataclass(frozen=True)
class Line:
    """A transfer line: machines in series, with a buffer between each pair.

    The first machine is never starved, and the last is never blocked. A simulation starts with
    every buffer empty and every machine just repaired.

    Parameters
    ----------
    machines : sequence of Machine
        From 2 to 200 machines, in the order in which the material visits them.
    buffers : sequence of float
        Capacity of each buffer (c in the paper), in units of output. `buffers[k]` lies between
        `machines[k]` and `machines[k + 1]`. A capacity may be 0 or `math.inf`.

    Raises
    ------
    ValueError
        If a capacity is negative, the number of machines or buffers is wrong, or no machine ever
        fails.
    """

    machines: Sequence[Machine]
    buffers: Sequence[float]

    def __post_init__(self) -> None:
        machines = checks.each("machines", self.machines, partial(checks.instance, kind=Machine))
        checks.count("the number of machines", len(machines), least=2, most=MOST_MACHINES)
        if all(machine.up == NEVER for machine in machines):
            raise ValueError("no machine ever fails, so the throughput is simply the lowest speed")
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
        """Return a line with the same machines and other capacities.

        Parameters
        ----------
        buffers : sequence of float
            Capacity of each buffer, in units of output.

        Returns
        -------
        Line
            The new line.
        """
        return replace(self, buffers=buffers)  # type: ignore[arg-type]

    @property
    def speeds(self) -> Floats:
        """Speed of each machine, in output per unit of time."""
        return np.array([machine.speed for machine in self.machines])

    @property
    def synchronous(self) -> bool:
        """Whether all machines have the same speed."""
        return len(set(self.speeds)) == 1

    @property
    def ceiling(self) -> float:
        """Throughput with unlimited buffers, which is the smallest `output_rate` of any machine."""
        return min(machine.output_rate for machine in self.machines)

    @property
    def failure_rate(self) -> float:
        """Failures of all machines per unit of time, if the throughput equals the `ceiling`."""
        return self.ceiling * sum(1 / machine.output_per_life for machine in self.machines)

    @property
    def unlimited(self) -> NDArray[np.bool_]:
        """For each buffer, whether it exceeds the line's output during a billion failures."""
        return np.array(self.buffers) > _VERY_LONG_RUN * self.ceiling / self.failure_rate

    @property
    def failing(self) -> NDArray[np.bool_]:
        """For each machine, whether it is expected to fail within the line's first 1e9 failures."""
        return outputs_per_life(self) < _VERY_LONG_RUN * self.ceiling / self.failure_rate

    @property
    def blockable(self) -> dict[int, Law]:
        """Up-time law of each machine that can both fail and be blocked, keyed by its index."""
        places = np.flatnonzero(~self.unlimited & self.failing[:-1]).tolist()
        return {j: self.machines[j].up for j in places}

    @property
    def packed(self) -> Floats:
        """The laws as an array for kernels: row 2i is machine i's up time, 2i + 1 its repair."""
        return pack(law for machine in self.machines for law in (machine.up, machine.repair))


def outputs_per_life(line: Line) -> Floats:
    """Return each machine's mean output between two failures."""
    return np.array([machine.output_per_life for machine in line.machines])


def mean_repairs(line: Line) -> Floats:
    """Return each machine's mean repair time."""
    return np.array([machine.repair.mean for machine in line.machines])


def check_line(line: Line) -> Line:
    """Validate a line, and replace the repair laws of its machines that never fail.

    Such a law is never sampled, so it must not set a step size, cause a warning or stop a solver.
    It becomes exponential, with the mean repair time of the nearest machine that does fail.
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
    """The long-run throughput of a line, its gradients, and where the machines lose time.

    `estimate` returns `Estimate` objects: either the two gradients or, with `gradient=False`, the
    fractions of time and the levels. The other fields are then None. `exact` returns floats and
    arrays, and gives all these quantities.

    Attributes
    ----------
    throughput : Estimate or float
        Long-run output per unit of time (L in the paper).
    gradient : Estimate or numpy.ndarray or None
        Derivative of the throughput with respect to the capacity of each buffer (dL/dc). At a kink,
        it is the derivative from the right.
    method : str
        The estimator that was used; "plain" if no gradient was estimated; or "exact".
    events : int or None
        Number of events simulated in all replications, including those of side paths. None for an
        exact solution.
    repair_gradient : Estimate or numpy.ndarray or None
        Derivative of the throughput with respect to each machine's mean repair time, with all that
        machine's repair times changing in proportion. It is unbiased with every `method`.
    down, blocked, starved : Estimate or numpy.ndarray or None
        Fraction of the time for which each machine is under repair, blocked or starved. A machine
        that is held to part of its speed counts as partly blocked or starved, so the three
        fractions and throughput / speed add up to 1. A machine that is held back equally from both
        sides counts as starved. Upstream of an unlimited buffer that keeps growing, a machine's own
        output takes the place of the throughput in that sum.
    levels : Estimate or numpy.ndarray or None
        Mean level of each buffer, in units of output. For an unlimited buffer that keeps growing,
        the capacity is reported.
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
