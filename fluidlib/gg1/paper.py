"""Zhang and Chan's method, in the order of their paper, which numbers no equation.

Section 2.1 writes a sample path as a linear program, GG1-LP(W), with the dual GG1-LP-Dual(W):

    primal:  min (1/n) sum W_i                  with  W_i - W_{i-1} >= s_{i-1} - a_i,  W_i >= 0
    dual:    max (1/n) sum (s_{i-1} - a_i) V_i  with  U_i + V_i - V_{i+1} = 1,  U_i, V_i >= 0

V_1 and V_{n+1} do not exist, so the last dual constraint is U_n + V_n = 1. Section 2.4 reads the
derivative of the mean wait off the V_i, and section 3 bounds the error of a finite step.

The main loop is `run`. Arrays count customers from 0, and hold V_1 = 0 for the first.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, sparse

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.gg1.model import Queue, check_path
from fluidlib.jit import kernel
from fluidlib.laws import Law, kernels
from fluidlib.streams import Streams

MOST_CUSTOMERS = 500_000  # more would take HiGHS many minutes
_UNBOUNDED = 3  # the status that `linprog` gives to an unbounded program
_RELATIVE_STEP = 1e-7  # of a forward difference: near the square root of machine precision
# Tighter than the solver's defaults, so that a very short wait is not taken for zero.
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


# Section 2.1: the two programs


def solve_primal(gaps: Floats, services: Floats) -> tuple[Floats, Floats]:
    """Return the waiting times W, and the dual values V that the solver reports for them.

    Ours: the solver is given the objective without its factor 1/n, which would make them V / n.
    """
    steps, excess, unit = _constraints(gaps, services)
    found = optimize.linprog(np.ones(len(gaps)), A_ub=-steps, b_ub=-excess, options=_TOLERANCES)
    if not found.success:
        raise ValueError(f"HiGHS did not solve the path ({found.message}): use method='recursion'")
    return found.x * unit, np.concatenate([[0], abs(found.ineqlin.marginals)])


def solve_dual(
    interarrivals: ArrayLike, services: ArrayLike, *, as_printed: bool = False
) -> tuple[float, Floats | None]:
    """Solve the dual linear program of one sample path, with the HiGHS solver.

    Parameters
    ----------
    interarrivals : array_like
        Time between arrivals: ``interarrivals[i]`` is the time before customer i arrives. The first
        entry has no effect on the waits.
    services : array_like
        Service time of each customer, in the same unit of time.
    as_printed : bool, default False
        Whether to use the last constraint as the paper prints it, U_n - V_n = 1. Ours is
        U_n + V_n = 1, which is the dual of the paper's primal program.

    Returns
    -------
    optimum : float
        The optimal value, which equals the mean wait. Infinite if the program is unbounded.
    duals : numpy.ndarray or None
        The dual value V of each customer, 0 for the first. None if the program is unbounded.

    Raises
    ------
    ValueError
        If the arrays differ in length, or have fewer than 2 or more than 500,000 customers.

    References
    ----------
    He Zhang and Wai Kin (Victor) Chan, "Mathematical Programming-Based Perturbation Analysis for
    GI/G/1 Queues", section 2.1.
    """
    gaps, work = check_path(interarrivals, services)
    customers = checks.count("the number of customers", len(gaps), least=2)
    steps, excess, unit = _constraints(gaps, work)
    matrix = sparse.hstack([sparse.eye_array(customers), steps.T], format="csr")
    if as_printed:
        matrix[-1, -1] = -1
    costs = np.concatenate([np.zeros(customers), -excess])
    found = optimize.linprog(costs, A_eq=matrix, b_eq=np.ones(customers), options=_TOLERANCES)
    if found.status == _UNBOUNDED:
        return math.inf, None
    if not found.success:
        raise ValueError(f"HiGHS did not solve the dual: {found.message}")
    return -found.fun * unit / customers, np.concatenate([[0], found.x[customers:]])


def check_size(customers: int) -> None:
    """Refuse a program that is too large for the solver."""
    if customers > MOST_CUSTOMERS:
        raise ValueError(
            f"a linear program is limited to {MOST_CUSTOMERS:,} customers, not {customers:,}: "
            "method='recursion' gives the same dual values"
        )


def _constraints(gaps: Floats, services: Floats) -> tuple[sparse.sparray, Floats, float]:
    """The rows W_i - W_{i-1} and their bounds, in a unit that suits the solver's tolerances."""
    check_size(len(gaps))
    shape = (len(gaps) - 1, len(gaps))
    unit = float(services.mean()) or 1.0
    steps = sparse.eye_array(*shape, k=1) - sparse.eye_array(*shape)
    return steps, (services[:-1] - gaps[1:]) / unit, unit


# Section 2.4: LP-IPA


@dataclasses.dataclass(frozen=True)
class Parameter:
    """The parameter theta of a service `law`, with respect to which the wait is differentiated.

    The `name` "mean" scales the service times, and "location" shifts them. Any other name is that
    of a field of the law.
    """

    law: Law
    name: str

    def __post_init__(self) -> None:
        fields = getattr(self.law, "__dataclass_fields__", ()) if self.law.has_density else ()
        own = [name for name in fields if isinstance(getattr(self.law, name), float)]
        checks.choice("parameter", self.name, dict.fromkeys(["mean", "location", *own]))

    @property
    def value(self) -> float:
        return getattr(self.law, self.name, self.law.mean)

    @property
    def scale(self) -> float:
        """A typical size of the parameter, even if it is 0."""
        return self.value or self.law.mean

    def moved(self, services: Floats, change: float) -> Floats:
        """Return the service times s(theta + change), each of which keeps its quantile."""
        if self.name == "mean":
            return services * (1 + change / self.value)
        if self.name == "location":
            return services + change
        changes = {self.name: self.value + change}
        changed = dataclasses.replace(self.law, **changes)  # type: ignore[type-var]
        moved = services.copy()
        kernels.apply(self.law.packed, kernels.CUMULATIVE_HAZARD, moved)
        kernels.apply(changed.packed, kernels.AGE_AT, moved)
        return moved

    def slopes(self, services: Floats) -> Floats:
        """Return ds/dtheta = -(dF/dtheta) / (dF/ds), the derivative of each quantile.

        Ours: for a field of the law, a small finite difference gives the derivative.
        """
        if self.name == "location":
            return np.ones_like(services)
        if self.name == "mean":
            return services / self.value
        change = _RELATIVE_STEP * self.scale
        return (self.moved(services, change) - self.moved(services, 0)) / change


def lp_ipa(duals: Floats, slopes: Floats) -> float:
    """Z = (1/n) sum V_i ds_{i-1}/dtheta."""
    return float(np.einsum("i,i", duals[1:], slopes[:-1])) / len(duals)


def run(queue: Queue, theta: Parameter, customers: int, streams: Streams) -> tuple[float, float]:
    """The main loop: draw a path, solve its program, and return the mean wait and LP-IPA."""
    gaps, services = np.empty((2, customers))
    queue.draw(streams, gaps, services)
    waits, duals = solve_primal(gaps, services)
    return float(waits.mean()), lp_ipa(duals, theta.slopes(services))


# Section 3: a finite step, and the dual values of a busy period


def error_term(duals: Floats, remainders: Floats) -> tuple[float, float]:
    """Return (1/n) sum V_i o(step)_{i-1} / step, and its bound, (lambda / n) sum V_i.

    While the basis stays optimal, the first is the error of a difference quotient against Z. The
    `remainders` are the o(step) / step of the service times, and lambda is the largest of them.
    """
    largest = abs(remainders[:-1]).max(initial=0)
    return lp_ipa(duals, remainders), float(largest * duals.mean())


@kernel
def lindley(gaps: Floats, services: Floats, waits: Floats) -> None:
    """Ours: fill in the least waits that meet the constraints, which solves the primal."""
    wait = waits[0] = 0.0
    for i in range(1, len(gaps)):
        wait = max(0.0, wait + (services[i - 1] - gaps[i]))
        waits[i] = wait


@kernel
def count_down(joins: NDArray[np.bool_], duals: Floats) -> None:
    """Fill in V, given for each customer whether that customer `joins` a busy period.

    In a busy period of k customers, the dual values are 0, k - 1, ..., 1.
    """
    behind = 0
    for i in range(len(joins) - 1, -1, -1):
        behind = behind + 1 if joins[i] else 0
        duals[i] = behind
