"""One server, first come first served."""

from dataclasses import dataclass
from typing import Generic

from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.estimates import Number, Printable
from fluidlib.laws import Law, as_law, kernels, ties
from fluidlib.streams import Streams

ARRIVALS, SERVICES = range(2)  # the streams


@dataclass(frozen=True)
class Queue:
    """A stable GI/G/1 queue, from the laws of its `interarrival` (a) and `service` (s) times."""

    interarrival: Law
    service: Law

    def __post_init__(self) -> None:
        checks.fields(self, interarrival=as_law, service=as_law)
        if not ties.below(self.load, 1):
            raise ValueError(
                f"unstable queue: the mean of service, {self.service.mean:g}, must be below "
                f"that of interarrival, {self.interarrival.mean:g}"
            )

    @property
    def load(self) -> float:
        """The share of time for which the server is busy (rho)."""
        return self.service.mean / self.interarrival.mean

    @property
    def can_tie(self) -> bool:
        """Whether an arrival can meet a departure, as with rounded times."""
        return not (self.interarrival.has_density or self.service.has_density)

    @property
    def tolerance(self) -> float:
        """How close an arrival must be to a departure to meet it."""
        return ties.tolerance(self.service.mean) if self.can_tie else 0.0

    def draw(self, streams: Streams, gaps: Floats, services: Floats) -> None:
        """Fill the two arrays of a path."""
        kernels.fill(self.interarrival.packed, streams[ARRIVALS], gaps)
        kernels.fill(self.service.packed, streams[SERVICES], services)


def check_path(interarrivals: ArrayLike, services: ArrayLike) -> tuple[Floats, Floats]:
    """The two arrays of a path, of equal length."""
    gaps = checks.durations("interarrivals", interarrivals)
    work = checks.durations("services", services)
    if len(gaps) != len(work):
        raise ValueError(f"there are {len(gaps)} interarrivals but {len(work)} services")
    return gaps, work


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number]):
    """`Estimate`s from `estimate`; floats from `exact`.

    Attributes
    ----------
    wait
        The long-run mean wait before service (W).
    gradient
        Its derivative by the mean service time, all services changing in proportion; or by the
        `parameter` given to `estimate`.
    arrival_gradient
        Its derivative by the mean interarrival time, all gaps changing in proportion. Where
        arrivals meet departures, both gradients are the slopes towards a busier queue.
    method, events
        The estimator used, and the customers simulated in all.
    """

    wait: Number
    gradient: Number
    arrival_gradient: Number
    method: str = "exact"
    events: int | None = None


@dataclass(frozen=True, repr=False, eq=False)
class FinitePerturbation(Printable):
    """A finite step on one path, beside LP-IPA.

    Attributes
    ----------
    difference, gradient
        The change in mean wait divided by the step; and LP-IPA.
    residual
        What curvature of the services alone explains: (1/n) sum V_i o(step)_i / step.
    bound
        The paper's bound on it: the largest |o(step) / step| times the mean of V.
    same_basis
        Whether the duals stayed the same. Only then is `difference - gradient` the `residual`.
    """

    difference: float
    gradient: float
    residual: float
    bound: float
    same_basis: bool
