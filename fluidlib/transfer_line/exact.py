"""Two machines with phase-type laws, solved as a Markov fluid queue.

The state of the Markov chain is the pair of the machines' phases. A machine moves through the
phases of its up time in proportion to its output, so the generator is different when the buffer is
empty and when it is full. For the same reason, a machine's throughput is exactly
`output_rate * (1 - idle)`, where `idle` is the fraction of time for which it is blocked or starved.
"""

import math

import numpy as np
from scipy.linalg import solve_sylvester

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.laws import Law
from fluidlib.markov_fluid import MOST_STATES, Layer, Occupancy, occupancy
from fluidlib.markov_fluid.chains import Matrix
from fluidlib.transfer_line.model import Line, Machine, Performance, check_line

Solved = Performance[float, Floats, Floats]

_NUDGE = 1 + 1e-13j  # the factor of a complex step
# Capacities, in units of the thinnest boundary layer of the level's density:
_LARGEST_CAPACITY = 1e15  # beside a larger one, that layer is lost in rounding error
_SMALLEST_CAPACITY = 1e-20  # stands in for 0, which a relative step would not change
_SMALLEST_IDLE = 1e-270  # below this fraction, the far smaller imaginary part may underflow
_ROUNDING = 1e-12  # two output rates with a smaller relative difference are equal


def exact(line: Line) -> Solved:
    """Compute the throughput of a two-machine line, and its gradients, without simulation.

    The relative error is about 1e-10 for capacities up to 10,000. The gradients are complex-step
    derivatives of the smaller of the two machines' idle fractions, so they remain accurate even
    where the throughput no longer changes in floating point. If that fraction is below 1e-270, the
    derivative with respect to the capacity is reported as 0.

    Two equally productive machines are an exception: their gradients lose accuracy as the capacity
    grows. If all mean times are 1, about five digits are correct at a capacity of 1e10, and the
    repair gradient is wrong at 1e14.

    Parameters
    ----------
    line : Line
        Two machines of any speeds, with phase-type laws. A machine's phases are those of its up
        time and of its repair time together, and there may be up to 400 pairs of phases.

    Returns
    -------
    Performance
        The throughput, both gradients, the fractions of time and the mean level, as floats and
        arrays.

    Raises
    ------
    NoExactSolution
        If the line has more than two machines, a law is not of phase type, there are too many
        phases, or the capacity is finite but too large for floating point.

    See Also
    --------
    estimate : The same quantities by simulation, for any line.

    Examples
    --------
    The paper's Example 1, in which L = 1 / (2 + 1 / (1 + c)):

    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> result = transfer_line.exact(line)
    >>> round(result.throughput, 6), result.gradient.round(6)
    (0.4, array([0.04]))
    """
    line = check_line(line)
    chain = _Chain(line)
    if line.buffers[0] == math.inf:
        return _with_unlimited_buffer(line, chain)
    thinnest = abs(chain.drifts[chain.drifts != 0]).min() / abs(chain.inside).max()
    if line.buffers[0] > _LARGEST_CAPACITY * thinnest and line.unlimited[0]:
        raise NoExactSolution(f"a capacity of {line.buffers[0]:g} is too large: use math.inf")
    capacity = max(line.buffers[0], _SMALLEST_CAPACITY * thinnest)
    found = chain.solve(capacity * _NUDGE)
    shares = chain.idle(found)
    busier = int(np.argmin(shares.real))
    alone = line.machines[busier].output_rate
    busy = 1 - shares[busier].real

    def slope(nudged_shares: Matrix, parameter: float) -> float:
        share = nudged_shares[busier]
        rise = share.imag / (_NUDGE.imag * parameter) if share.real > _SMALLEST_IDLE else 0.0
        return float(0 - alone * rise)  # avoids a negative zero

    by_repair = np.zeros(2)
    for i, machine in enumerate(line.machines):
        slower = _Chain(line, stretched=i)
        by_repair[i] = slope(slower.idle(slower.solve(complex(capacity))), machine.repair.mean)
    by_repair[busier] += _isolated_repair_gradient(line.machines[busier]) * busy
    level = min(found.mean.real, line.buffers[0])
    return _performance(line, alone * busy, slope(shares, capacity), by_repair, shares.real, level)


def _with_unlimited_buffer(line: Line, chain: "_Chain") -> Solved:
    """Solve a line with an infinite buffer, whose less productive machine sets the throughput.

    Two equally productive machines each get half of their repair gradient in isolation.
    """
    alone = np.array([machine.output_rate for machine in line.machines])
    own_slopes = np.array([_isolated_repair_gradient(machine) for machine in line.machines])
    deciding = alone <= line.ceiling * (1 + _ROUNDING)
    by_repair = np.where(deciding, own_slopes / deciding.sum(), 0.0)
    idle = np.array([0, 1 - line.ceiling / alone[1]])
    level = math.inf if deciding[1] else chain.solve(math.inf).mean.real
    return _performance(line, line.ceiling, 0.0, by_repair, idle, level)


def _isolated_repair_gradient(machine: Machine) -> float:
    """Return the derivative of a machine's `output_rate` with respect to its mean repair time."""
    return -machine.output_rate / (machine.up.mean + machine.repair.mean)


def _performance(
    line: Line, made: float, slope: float, by_repair: Floats, idle: Floats, level: float
) -> Solved:
    return Performance(
        float(made),
        np.array([slope]),
        repair_gradient=by_repair,
        down=(1 - idle) * [1 - machine.efficiency for machine in line.machines],
        blocked=np.array([idle[0], 0.0]),
        starved=np.array([0.0, idle[1]]),
        levels=np.array([level]),
    )


def estimator_limits(line: Line) -> dict[str, float]:
    """Compute the values to which IPA, SPA1 and SPA2 converge as the horizon grows.

    The limits are valid even if an estimator's assumptions do not hold. The difference between a
    limit and the gradient from `exact` is then that estimator's bias.

    Parameters
    ----------
    line : Line
        Two machines of equal speed with phase-type laws, and a finite buffer.

    Returns
    -------
    dict
        The limit of each estimator of dL/dc, under the keys "ipa", "spa1" and "spa2".

    Raises
    ------
    NoExactSolution
        If the line has more than two machines, a law is not of phase type, or there are more than
        400 pairs of phases.
    ValueError
        If the speeds differ, or the buffer is infinite.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> limits = transfer_line.estimator_limits(line)
    >>> round(limits["ipa"], 6), round(limits["spa2"], 6)
    (0.02, 0.04)
    """
    chain = _Chain(line)
    if not line.synchronous or line.buffers[0] == math.inf:
        raise ValueError("the paper's estimators need machines of equal speed, and a finite buffer")
    first, second = line.machines
    found = chain.solve(line.buffers[0])
    rate = second.efficiency * (1 - chain.idle(found)[1])
    ipa = rate * found.crossings[0]
    worth = 1 - rate / second.efficiency

    wear = _phases(first.up)[1]
    begin, mend = _phases(first.repair)
    blocking = _phases(second.repair)[1]
    full = found.borders[1].reshape(len(wear) + len(mend), -1)  # a row for each phase of machine 1
    blocked = full[: len(wear), -len(blocking) :]  # machine 1 is up, and machine 2 under repair
    entries = -blocked @ blocking  # the rate of entering blocking in each pair of phases
    # For each pair of repair phases, the probability that machine 1 is repaired first
    sooner = solve_sylvester(mend, blocking.T, np.outer(mend.sum(axis=1), np.ones(len(blocking))))
    sum_4 = -wear.sum(axis=1) @ entries @ (begin @ sooner)
    mends_first = second.repair.mean / (first.repair.mean + second.repair.mean)
    return {
        "ipa": float(ipa),
        "spa1": float(ipa + worth * first.up.mean * sum_4),
        "spa2": float(ipa + worth * mends_first * entries.sum()),
    }


class _Chain:
    """The Markov chain of the pair of phases: its drifts, and its three generators.

    The generators apply inside the buffer, when it is empty and when it is full. If a machine is
    `stretched`, its repair times are multiplied by the factor of a complex step.
    """

    def __init__(self, line: Line, stretched: int | None = None) -> None:
        if len(checks.instance("line", line, Line).machines) != 2:
            raise NoExactSolution("only a line of two machines is solved exactly")
        (rates1, speed1), (rates2, speed2) = (
            _generator_and_speeds(machine, _NUDGE if i == stretched else 1.0)
            for i, machine in enumerate(line.machines)
        )
        if (states := len(speed1) * len(speed2)) > MOST_STATES:
            raise NoExactSolution(
                f"the laws have {states} pairs of phases, and the limit is {MOST_STATES}"
            )
        first = np.kron(rates1, np.eye(len(rates2)))
        second = np.kron(np.eye(len(rates1)), rates2)
        self.drifts = np.subtract.outer(speed1, speed2).ravel()
        self.blocked = np.maximum(self.drifts, 0) / line.machines[0].speed  # fraction of speed lost
        self.starved = np.maximum(-self.drifts, 0) / line.machines[1].speed
        self.inside = first + second
        self.empty = first + (1 - self.starved[:, None]) * second
        self.full = (1 - self.blocked[:, None]) * first + second

    def solve(self, capacity: complex) -> Occupancy:
        """Return the stationary distribution of the level and the phases."""
        walls = [self.empty] if capacity == math.inf else [self.empty, self.full]
        return occupancy([Layer(self.inside, self.drifts, capacity)], walls)

    def idle(self, found: Occupancy) -> Matrix:
        """Return the fractions of time for which machine 1 is blocked and machine 2 is starved."""
        empty, full = found.borders
        return np.array([full @ self.blocked, empty @ self.starved])


def _generator_and_speeds(machine: Machine, stretch: complex) -> tuple[Matrix, Floats]:
    """Return the generator of a machine's phases, up phases first, and its speed in each phase."""
    new, wear = _phases(machine.up)
    broken, mend = _phases(machine.repair)
    fails = np.outer(-wear.sum(axis=1), broken)
    returns = np.outer(-mend.sum(axis=1), new)
    rates = np.block(
        [[wear, np.maximum(fails, 0)], [np.maximum(returns, 0) / stretch, mend / stretch]]
    )
    return rates, np.repeat([machine.speed, 0], [len(wear), len(mend)])


def _phases(law: Law) -> tuple[Floats, Floats]:
    if phases := law.phase_type():
        return phases
    raise NoExactSolution(f"{law!r} is not a phase-type law of at most 200 phases")
