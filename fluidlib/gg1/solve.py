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
    """ds/dtheta as a quotient, so that the services themselves can stand in for it uncopied."""

    rates: Floats
    divisor: float


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Printable):
    """A solved path. It refers to the arrays it was given, and does not copy them.

    Attributes
    ----------
    wait, waits, duals
        The mean wait; and W_i and V_i for each customer, both 0 for the first.
    gradient
        LP-IPA, Z = (1/n) sum V_i ds_{i-1}/dtheta. Where an arrival meets a departure the
        program is degenerate, and this is the derivative from the right.
    theta
        The parameter's present value.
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
        """The values of theta between which the duals stay optimal, and the mean wait is linear.

        It ends where a wait, an idle time or a service time reaches zero.
        """
        unit = self._slopes[1]
        return self.theta - self._ranging.down * unit, self.theta + self._ranging.up * unit

    @property
    def left_gradient(self) -> float:
        """The derivative from the left, which differs from `gradient` only with `ties`."""
        return self._ranging.left_slope / self._slopes[1] / len(self.waits)

    @property
    def ties(self) -> int:
        """How many customers arrive just as the server becomes free."""
        return self._ranging.ties

    @property
    def arrival_gradient(self) -> float:
        """The derivative by the mean interarrival time, all gaps changing in proportion.

        With `ties` it is that from the left, towards a busier queue, as `gradient` is by default.
        """
        gaps = self.interarrivals[1:]
        pulled = -(self.duals[1:] @ gaps) / len(self.waits)
        return float(pulled / gaps.mean()) if gaps.any() else math.nan

    def culprits(self, count: int = 10) -> pd.DataFrame:
        """The customers, numbered from 0, whose service causes the most waiting.

        They are ranked by `blame` = s_i V_{i+1}: service time times the customers `delayed`, the
        rate at which total waiting falls as that service shrinks. `saved` is the waiting that
        would go if it took no time at all; it is less, since the queue would empty sooner.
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
        """The mean of `values`, one a customer, with an interval for other paths like this one.

        The interval comes from 20 consecutive batches, cut where the queue is empty. It warns if
        the trace is too short for that interval to cover as it says.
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
        # A trace that only just passes is often one whose waits were short by luck. So its interval
        # is nearly doubled, and that allowance fades out at twice the length.
        nearness = np.clip(2 - bursts / _FEWEST_BURSTS, 0, 1)
        return found.widened(_WIDENING * nearness * np.nan_to_num(found.std_error))

    def _warn_if_short(self, bursts: float) -> None:
        """Long waits come in rare bursts, and a trace that has seen too few looks too precise.

        Such a trace shows nothing odd in its batches. So it is judged by what its waits rest on.
        """
        if self.services.max() <= self.interarrivals[1:].min(initial=math.inf):
            return  # nobody could have waited
        squares = (self.services / self.services.max()) ** 2  # a mean wait grows with their mean
        effective_size = squares.sum() ** 2 / (squares**2).sum()
        counts = {
            "independent stretches of waiting fit into this trace": (bursts, _FEWEST_BURSTS),
            "customers had to wait": (np.count_nonzero(self.waits), _FEWEST_WAITING),
            "long services carry the estimate": (effective_size, _FEWEST_LONG_SERVICES),
        }
        for what, (seen, needed) in counts.items():
            if seen < needed:
                return warn_if_few(seen, needed, what, "record for longer")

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
    """Solve one observed or simulated path, from an empty system.

    Parameters
    ----------
    interarrivals, services
        `interarrivals[i]` is the gap before customer i; the first one plays no part.
    method
        `"lp"` reads the duals from HiGHS. `"recursion"`, or `"auto"`, takes linear time.
    theta, slopes
        The parameter's value, and ds_i/dtheta as a number or an array. By default theta is the
        mean of `services`, and all services grow in proportion to it. `slopes=1` adds the same
        time to every service.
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
    """Change a `parameter` of the `law` that gave the `services` by `step`, on the same numbers."""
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
    """With ties the solver could return any of several duals, so theta is nudged to the right."""
    waits, duals = paper.solve_primal(gaps, services)
    if slopes.any() and (abs(_slacks(gaps, services, waits)) <= tolerance).any():
        nudge = _TIE_BREAK * tolerance / abs(slopes).mean()
        duals = paper.solve_primal(gaps, services + nudge * slopes)[1]
    return waits, duals


def _slacks(gaps: Floats, services: Floats, waits: Floats) -> Floats:
    """From the second customer on: the wait, or if negative, the server's idle time before."""
    return waits[:-1] + (services[:-1] - gaps[1:])


def _warn_if_overloaded(gaps: Floats, services: Floats) -> None:
    """Only if chance cannot explain it, since a short path of a stable queue may look so too."""
    excess = services[:-1] - gaps[1:]
    if len(excess) < _SHORTEST_JUDGED:
        return
    noise = _OVERLOAD_DEVIATIONS * excess.std() * math.sqrt(len(excess))
    if excess.sum() > noise + ties.tolerance(services.sum()) and gaps[1:].any():
        message = (
            f"the load of this path is {services[:-1].sum() / gaps[1:].sum():.3g}, so waits grow "
            "with its length: are gaps and services in one unit, and is there only one server?"
        )
        warn(message, DataWarning)


def _per_customer(name: str, values: ArrayLike, customers: int) -> Floats:
    values = checks.array(name, values if np.ndim(values) else np.full(customers, values))
    if len(values) != customers:
        raise ValueError(f"{name} must be one number, or one for each of {customers} customers")
    return values
