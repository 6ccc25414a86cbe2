"""LP-IPA on paths too long to store.

Summed customer by customer, (1/n) sum V_i ds_{i-1}/dtheta is the classical IPA recursion: a
customer who waits inherits the derivative of the one before. So a path is followed block by block.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES, batch_sizes
from fluidlib.differences import Plan
from fluidlib.gg1.model import Queue
from fluidlib.gg1.paper import Parameter
from fluidlib.jit import kernel, pick
from fluidlib.laws import Gamma
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams

_BLOCK = 2**15  # customers; the arrays of one block fit in the processor's cache
_TINY = 1e-280  # a service time; the quantiles of a small shape underflow
_LOG_ODDS = np.linspace(-32, 32, 641)  # of the spline's quantiles, which reach 1e-14 from 0 and 1


def recursion(
    queue: Queue, theta: Parameter, customers: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats]:
    """Run one replication of LP-IPA, and return its batch means.

    A customer who arrives at a departure joins the busy period for the derivative from the right,
    but not for the derivative from the left.
    """
    right = _Path(-queue.tolerance)
    left = _Path(queue.tolerance) if queue.can_tie else right
    stretched = theta.name == "mean"  # the slopes are then the services, over their mean
    slopes_of = _fast_transform(theta, None)
    for batch, gaps, services in _blocks(queue, customers, streams, monitor):
        slopes = services if stretched else slopes_of(services)
        for path in {right, left}:
            path.follow(batch, gaps, services, slopes)
    found = right.means(queue, customers)
    found["left_gradient"] = left.means(queue, customers)["gradient"]
    if stretched:
        found["gradient"] /= theta.value
        found["left_gradient"] /= theta.value
    return found


def differences(
    queue: Queue,
    plans: Mapping[Parameter, Plan],
    customers: int,
    streams: Streams,
    monitor: Monitor,
) -> dict[str, Floats]:
    """Run one replication. For each parameter, return the mean waits at its plan's offsets."""
    paths = {one: [_Path(-queue.tolerance) for _ in plan.offsets] for one, plan in plans.items()}
    for batch, gaps, services in _blocks(queue, customers, streams, monitor):
        for one, plan in plans.items():
            for path, offset in zip(paths[one], plan.offsets, strict=True):
                path.follow(batch, gaps, _fast_transform(one, offset)(services), services)
    found = {one.name: [path.means(queue, customers) for path in paths[one]] for one in plans}
    waits = {name: np.array([means["wait"] for means in runs]) for name, runs in found.items()}
    return waits | {"waited": found["mean"][0]["waited"]}


@functools.lru_cache(maxsize=16)
def _fast_transform(theta: Parameter, change: float | None) -> Callable[[Floats], Floats]:
    """Return a function that maps service times to their values after a `change` of theta.

    If `change` is None, the function gives their derivatives. A gamma law's quantile costs a
    hundred times more than simulating a customer. Divided by the service time, both functions are
    smooth in its logarithm, so a spline through a few quantiles gives six digits.
    """
    law = theta.law
    exact = theta.slopes if change is None else functools.partial(theta.moved, change=change)
    if theta.name in ("mean", "location") or not isinstance(law, Gamma):
        return exact
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    nodes = np.unique(law.quantile(expit(_LOG_ODDS)).clip(min=_TINY))
    spline = CubicSpline(np.log(nodes), exact(nodes) / nodes)
    return lambda services: services * spline(np.log(services.clip(nodes[0], nodes[-1])))


def warm_up(customers: int) -> int:
    """Number of customers to discard before counting `customers` of them."""
    return min(customers, 1000 + customers // 32)


def _blocks(
    queue: Queue, customers: int, streams: Streams, monitor: Monitor
) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield each block's batch number, interarrival and service times. Batch 0 is the warm-up."""
    block = np.empty((2, _BLOCK))
    done = 0
    ends = np.cumsum([warm_up(customers), *batch_sizes(customers)]).tolist()
    for batch, end in enumerate(ends):
        while done < end and running(monitor, done, ends[-1]):
            gaps, services = block[:, : end - done]
            queue.draw(streams, gaps, services)
            yield batch, gaps, services
            done += len(gaps)


class _Carry(NamedTuple):
    """The work in the system just after an arrival, and its two derivatives."""

    work: float = 0.0
    d_service: float = 0.0
    d_gap: float = 0.0


class _Path:
    """One path, with its sums by batch. The server is busy if an arrival finds `least` work."""

    def __init__(self, least: float) -> None:
        self.least = least
        self.carry = _Carry()
        self.sums = np.zeros((1 + BATCHES, 4))  # a row for each batch, of what `_lindley` sums

    def follow(self, batch: int, gaps: Floats, services: Floats, slopes: Floats) -> None:
        self.carry, sums = _lindley(gaps, services, slopes, self.least, self.carry)
        self.sums[batch] += sums

    def means(self, queue: Queue, customers: int) -> dict[str, Floats]:
        wait, gradient, d_gap, waited = self.sums[1:].T / (customers / BATCHES)
        d_gap /= queue.interarrival.mean
        return {"wait": wait, "gradient": gradient, "arrival_gradient": d_gap, "waited": waited}


@kernel
def _lindley(
    gaps: Floats, services: Floats, slopes: Floats, least: float, carry: _Carry
) -> tuple[_Carry, tuple[float, float, float, int]]:
    """Sum the waits and their two derivatives, and count the customers who had to wait."""
    work, d_service, d_gap = carry
    waits = d_service_sum = d_gap_sum = 0.0
    waited = 0
    for i in range(len(gaps)):
        slack = work - gaps[i]
        queued = work + (services[i] - gaps[i])
        work = queued if queued > services[i] else services[i]
        busy = slack >= least
        d_service = pick(busy, d_service, 0.0)
        d_gap = pick(busy, d_gap - gaps[i], 0.0)
        waits += pick(slack > abs(least), slack, 0.0)  # a tied customer waits for no time
        waited += busy
        d_service_sum += d_service
        d_gap_sum += d_gap
        d_service += slopes[i]
    return _Carry(work, d_service, d_gap), (waits, d_service_sum, d_gap_sum, waited)
