"""One observed or simulated path: its waits, their dual values, and what follows from them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import DataWarning, warn
from fluidlib.estimates import Estimate, Printable, describe, warn_if_few
from fluidlib.gg1 import paper
from fluidlib.gg1.beyond.ranging import Ranging, find_joins, ranging
from fluidlib.gg1.model import FinitePerturbation, check_path
from fluidlib.laws import as_law, ties

_BATCHES = 20  # of the batch means in `long_run`: few enough to be nearly independent

# What a trace must hold for a reliable confidence interval
_FEWEST_BURSTS = 1000  # of waiting; with 500 the coverage is 93%, and with 120 it is 88%
_FEWEST_WAITING = 100  # customers who had to wait; the mean of fewer is far from normal
_FEWEST_LONG_SERVICES = 300  # the effective sample size of the squared service times
_WIDENING = 1.5  # standard errors, added in quadrature; it nearly doubles the interval

# A path is called overloaded only if a stable queue would hardly ever give it.
_OVERLOAD_DEVIATIONS = 4  # of the total excess of service over interarrival times
_SHORTEST_JUDGED = 20  # customers; fewer do not give a usable standard deviation

_TIE_BREAK = 100  # tolerances, by which theta moves so that the solver sees no tie


class _Slopes(NamedTuple):
    """ds/dtheta as `rates / divisor`, so that the service times can be used without a copy."""

    rates: Floats
    divisor: float


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Printable):
    """One solved sample path: its waiting times, dual values and derivatives.

    `solve` returns it. It refers to the arrays that were given, and does not copy them.

    Attributes
    ----------
    wait : float
        Mean waiting time of the customers on this path.
    gradient : float
        Derivative of `wait` with respect to theta, by LP-IPA: Z = (1/n) sum V_i ds_{i-1}/dtheta.
        Where an arrival coincides with a departure, this is the derivative from the right.
    theta : float
        The value of the parameter.
    waits : numpy.ndarray
        Waiting time of each customer (W in the paper), 0 for the first.
    duals : numpy.ndarray
        Dual value of each customer (V in the paper), 0 for a customer who does not wait.
    interarrivals, services : numpy.ndarray
        The path.
    """

    wait: float
    gradient: float
    theta: float
    waits: Floats
    duals: Floats
    interarrivals: Floats = field(repr=False)
    services: Floats = field(repr=False)
    _slopes: _Slopes = field(repr=False)

    @cached_property
    def _ranging(self) -> Ranging:
        slacks = _slacks(self.interarrivals, self.services, self.waits)
        tolerance = ties.tolerance(self.services.mean())
        return ranging(slacks, self.services, self._slopes[0], tolerance)

    @property
    def basis_range(self) -> tuple[float, float]:
        """The values of theta between which the dual values stay optimal.

        The mean wait is linear in this range. The range ends where a waiting time, an idle time or
        a service time reaches zero.
        """
        unit = self._slopes[1]
        return self.theta - self._ranging.down * unit, self.theta + self._ranging.up * unit

    @property
    def left_gradient(self) -> float:
        """Derivative from the left, which differs from `gradient` only if there are `ties`."""
        return self._ranging.left_slope / self._slopes[1] / len(self.waits)

    @property
    def ties(self) -> int:
        """Number of customers who arrive just as the server becomes free."""
        return self._ranging.ties

    @property
    def arrival_gradient(self) -> float:
        """Derivative of `wait` with respect to the mean interarrival time.

        All interarrival times change in proportion. With `ties` this is the derivative from the
        left, which is towards a busier queue, as `gradient` is by default.
        """
        gaps = self.interarrivals[1:]
        pulled = -(self.duals[1:] @ gaps) / len(self.waits)
        return float(pulled / gaps.mean()) if gaps.any() else math.nan

    def culprits(self, count: int = 10) -> pd.DataFrame:
        """List the customers whose service causes the most waiting.

        Parameters
        ----------
        count : int, default 10
            Number of customers to list.

        Returns
        -------
        pandas.DataFrame
            A row for each of these customers, who are numbered from 0, in falling order of `blame`.

            - `service` is the service time, s_i.
            - `delayed` is the number of customers whom that service delays, V_{i+1}.
            - `blame` is their product: the rate at which the total waiting time falls as that
              service time shrinks in proportion.
            - `saved` is the waiting time that would be saved if that service took no time. It is at
              most `blame`, because the queue would empty sooner.
        """
        delayed = np.append(self.duals[1:], 0).round().astype(int)
        blame = self.services * delayed
        count = min(checks.count("count", count), len(blame))
        top = np.argpartition(-blame, count - 1)[:count]
        top = top[np.lexsort((top, -blame[top]))]
        saved = []
        for i in top:  # nobody gains more than the shortest wait since customer i
            gains = np.minimum.accumulate(self.waits[i + 1 : i + 1 + delayed[i]])
            saved.append(np.minimum(gains, self.services[i]).sum())
        columns = {"service": self.services[top], "delayed": delayed[top], "blame": blame[top]}
        return pd.DataFrame(columns | {"saved": saved}, pd.Index(top, name="customer"))

    def long_run(self, values: ArrayLike) -> Estimate[float]:
        """Estimate a long-run mean from this one path, by the method of batch means.

        The path is cut into 20 consecutive batches, at times when the queue is empty.

        Parameters
        ----------
        values : array_like
            One number for each customer, such as `waits`.

        Returns
        -------
        Estimate
            The mean of `values`, with a 95% confidence interval for the long-run mean. The interval
            is widened if the path is only just long enough.

        Warns
        -----
        IntervalWarning
            If the path is too short for a reliable confidence interval. An M/M/1 queue needs about
            6,000 customers at load 0.5, and 50,000 at load 0.8.
        """
        values = _per_customer("values", values, len(self.waits))
        opens = np.flatnonzero(self.duals == 0)
        marks = np.linspace(0, len(values), _BATCHES, endpoint=False)
        cuts = np.unique(opens[np.searchsorted(opens, marks, side="right") - 1])
        sums = np.add.reduceat(values, cuts)
        sizes = np.diff(cuts, append=len(values))
        found = Estimate.of(values.mean() + (sums - values.mean() * sizes) / sizes.mean())
        bursts = len(self.waits) / (1 + 2 * self.duals.mean())
        self._warn_if_short(bursts)
        # A trace that only just passes is often one whose waits happened to be short. So its
        # confidence interval is widened, by an allowance that falls to zero at twice the length.
        nearness = np.clip(2 - bursts / _FEWEST_BURSTS, 0, 1)
        return found.widened(_WIDENING * nearness * np.nan_to_num(found.std_error))

    def _warn_if_short(self, bursts: float) -> None:
        """Warn if the trace has too few of the events that determine the mean wait.

        Long waits come in rare bursts. A trace with too few bursts looks too precise, and its batch
        means show nothing unusual.
        """
        if self.services.max() <= self.interarrivals[1:].min(initial=math.inf):
            return  # nobody could have waited
        squares = (self.services / self.services.max()) ** 2  # a mean wait grows with their mean
        effective_size = squares.sum() ** 2 / (squares**2).sum()
        counts = {
            "independent bursts of waiting fit into this trace": (bursts, _FEWEST_BURSTS),
            "customers had to wait": (np.count_nonzero(self.waits), _FEWEST_WAITING),
            "long services determine the estimate": (effective_size, _FEWEST_LONG_SERVICES),
        }
        for what, (seen, needed) in counts.items():
            if seen < needed:
                return warn_if_few(seen, needed, what, "record a longer trace")

    def _rows(self) -> dict[str, str]:
        rows = super()._rows() | {"basis_range": describe(self.basis_range)}
        if self.ties:
            rows["ties"] = f"{self.ties:,}, so there are two slopes"
            rows["left_gradient"] = describe(self.left_gradient)
        return rows


def solve(
    interarrivals: ArrayLike,
    services: ArrayLike,
    *,
    method: str = "auto",
    theta: float | None = None,
    slopes: ArrayLike | None = None,
) -> Solution:
    """Find the waiting times of one sample path, and the derivative of their mean.

    The path may be observed or simulated. It starts from an empty system.

    Parameters
    ----------
    interarrivals : array_like
        Time between arrivals: ``interarrivals[i]`` is the time before customer i arrives. The first
        entry has no effect on the waits.
    services : array_like
        Service time of each customer, in the same unit of time.
    method : {"auto", "recursion", "lp"}, default "auto"
        "lp" takes the dual values from the HiGHS solver, for up to 500,000 customers. "recursion"
        finds the same values in linear time, for any number of customers. "auto" chooses it.
    theta : float, optional
        The value of the parameter. By default, the mean of `services`.
    slopes : float or array_like, optional
        Derivative of each service time with respect to theta. By default the service times are
        proportional to theta. With ``slopes=1``, theta adds the same time to every service.

    Returns
    -------
    Solution
        The waiting times, the dual values and the derivatives.

    Raises
    ------
    ValueError
        If the arrays differ in length, or hold a time that is negative or not finite.

    Warns
    -----
    DataWarning
        If the load of the path is clearly above 1, so that one server could not keep up.

    References
    ----------
    He Zhang and Wai Kin (Victor) Chan, "Mathematical Programming-Based Perturbation Analysis for
    GI/G/1 Queues", section 2.

    Examples
    --------
    >>> from fluidlib import gg1
    >>> gg1.solve([0, 1, 1, 5, 1], [2, 2, 1, 3, 2])
    wait         1
    gradient     0.9
    theta        2
    waits        [0, 1, 2, 0, 2]
    duals        [0, 2, 1, 0, 1]
    basis_range  [1, 2.8]
    """
    method = checks.choice("method", method, ("auto", "lp", "recursion"))
    gaps, work = check_path(interarrivals, services)
    mean = float(work.mean())
    customers = len(work)
    theta = mean if theta is None else checks.number("theta", theta)
    if slopes is None:
        moving = _Slopes(work, checks.positive("theta, the mean of services,", theta))
    else:
        moving = _Slopes(_per_customer("slopes", slopes, customers), 1.0)

    find = _solve_by_lp if method == "lp" and customers > 1 else _solve_by_recursion
    waits, duals = find(gaps, work, moving.rates, ties.tolerance(mean))
    if duals[customers // 2] >= customers // 2:  # one busy period fills the second half
        _warn_if_overloaded(gaps, work)
    gradient = paper.lp_ipa(duals, moving.rates) / moving.divisor
    return Solution(float(waits.mean()), gradient, theta, waits, duals, gaps, work, moving)


def finite_perturbation(
    interarrivals: ArrayLike,
    services: ArrayLike,
    *,
    law: object,
    step: float,
    parameter: str = "mean",
) -> FinitePerturbation:
    """Change a parameter of the service times by a finite step, and compare with LP-IPA.

    Each service time keeps its quantile, so the two paths have common random numbers.

    Parameters
    ----------
    interarrivals : array_like
        Time between arrivals: ``interarrivals[i]`` is the time before customer i arrives. The first
        entry has no effect on the waits.
    services : array_like
        Service time of each customer, in the same unit of time.
    law : Law
        The distribution from which `services` were drawn.
    step : float
        The increase in the parameter, in its own unit.
    parameter : str, default "mean"
        "mean", "location" or a field of `law`, as in `estimate`.

    Returns
    -------
    FinitePerturbation
        The difference quotient, the derivative, and the paper's bound on the error.

    Raises
    ------
    ValueError
        If `step` is not positive, or `law` has no such `parameter`.

    References
    ----------
    He Zhang and Wai Kin (Victor) Chan, "Mathematical Programming-Based Perturbation Analysis for
    GI/G/1 Queues", section 3.
    """
    theta = paper.Parameter(as_law("law", law), parameter)
    work = checks.durations("services", services)
    step = checks.positive("step", step)
    slopes = theta.slopes(work)
    moved = theta.moved(work, step)
    before = solve(interarrivals, work, slopes=slopes)
    after = solve(interarrivals, moved)
    residual, bound = paper.error_term(before.duals, (moved - work) / step - slopes)
    difference = (after.wait - before.wait) / step
    same_basis = np.array_equal(before.duals, after.duals)
    return FinitePerturbation(difference, before.gradient, residual, bound, same_basis)


def _solve_by_recursion(
    gaps: Floats, services: Floats, slopes: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    waits, duals = np.empty((2, len(gaps)))
    joins = np.empty(len(gaps), bool)
    paper.lindley(gaps, services, waits)
    find_joins(_slacks(gaps, services, waits), slopes, tolerance, joins)
    paper.count_down(joins, duals)
    waits *= waits > tolerance  # a tied customer waits for no time
    return waits, duals


def _solve_by_lp(
    gaps: Floats, services: Floats, slopes: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """With ties the dual solution is not unique, so theta is moved slightly to the right."""
    waits, duals = paper.solve_primal(gaps, services)
    if slopes.any() and (abs(_slacks(gaps, services, waits)) <= tolerance).any():
        nudge = _TIE_BREAK * tolerance / abs(slopes).mean()
        duals = paper.solve_primal(gaps, services + nudge * slopes)[1]
    return waits, duals


def _slacks(gaps: Floats, services: Floats, waits: Floats) -> Floats:
    """From the second customer on: the waiting time, or minus the server's idle time."""
    return waits[:-1] + (services[:-1] - gaps[1:])


def _warn_if_overloaded(gaps: Floats, services: Floats) -> None:
    """Warn if the load is clearly above 1. A short path of a stable queue may exceed 1 a little."""
    excess = services[:-1] - gaps[1:]
    if len(excess) < _SHORTEST_JUDGED:
        return
    noise = _OVERLOAD_DEVIATIONS * excess.std() * math.sqrt(len(excess))
    if excess.sum() > noise + ties.tolerance(services.sum()) and gaps[1:].any():
        message = (
            f"the load of this path is {services[:-1].sum() / gaps[1:].sum():.3g}, so waits grow "
            "with its length: are the interarrival and service times in the same unit, "
            "and is there only one server?"
        )
        warn(message, DataWarning)


def _per_customer(name: str, values: ArrayLike, customers: int) -> Floats:
    values = checks.array(name, values if np.ndim(values) else np.full(customers, values))
    if len(values) != customers:
        raise ValueError(f"{name} must be one number, or one for each of {customers} customers")
    return values
