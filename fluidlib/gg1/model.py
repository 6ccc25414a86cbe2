"""The single-server queue, and the results that describe it."""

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
    """A stable GI/G/1 queue: one server, first come, first served.

    Parameters
    ----------
    interarrival : Law
        Distribution of the time between two arrivals (a in the paper).
    service : Law
        Distribution of the service time (s in the paper), in the same unit of time.

    Raises
    ------
    ValueError
        If the mean service time is not below the mean interarrival time.
    """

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
        """Fraction of the time for which the server is busy: the traffic intensity."""
        return self.service.mean / self.interarrival.mean

    @property
    def can_tie(self) -> bool:
        """Whether an arrival can coincide with a departure, as it can with rounded times."""
        return not (self.interarrival.has_density or self.service.has_density)

    @property
    def tolerance(self) -> float:
        """Largest time between an arrival and a departure at which the two coincide."""
        return ties.tolerance(self.service.mean) if self.can_tie else 0.0

    def draw(self, streams: Streams, gaps: Floats, services: Floats) -> None:
        """Draw the interarrival and service times of a path, in place.

        Parameters
        ----------
        streams : numpy.ndarray
            Two streams of random numbers, from `fluidlib.streams.spawn`.
        gaps, services : numpy.ndarray
            The arrays to fill with interarrival times and with service times.
        """
        kernels.fill(self.interarrival.packed, streams[ARRIVALS], gaps)
        kernels.fill(self.service.packed, streams[SERVICES], services)


def check_path(interarrivals: ArrayLike, services: ArrayLike) -> tuple[Floats, Floats]:
    """Check the two arrays of a path, and return them as floats of equal length."""
    gaps = checks.durations("interarrivals", interarrivals)
    work = checks.durations("services", services)
    if len(gaps) != len(work):
        raise ValueError(f"there are {len(gaps)} interarrivals but {len(work)} services")
    return gaps, work


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number]):
    """The long-run mean wait of a queue, and its derivatives.

    Each quantity is an `Estimate` if it comes from `estimate`, and a float if from `exact`. Where
    arrivals coincide with departures, the derivatives are one-sided, towards a busier queue.

    Attributes
    ----------
    wait : Estimate or float
        Mean waiting time before service (W in the paper), in the laws' unit of time.
    gradient : Estimate or float
        Derivative of the mean wait with respect to the mean service time, with all service times
        changing in proportion; or with respect to the `parameter` given to `estimate`.
    arrival_gradient : Estimate or float
        Derivative of the mean wait with respect to the mean interarrival time, with all
        interarrival times changing in proportion.
    method : str
        The estimator that was used, or "exact".
    events : int or None
        Number of customers simulated in all replications. None for an exact solution.
    """

    wait: Number
    gradient: Number
    arrival_gradient: Number
    method: str = "exact"
    events: int | None = None


@dataclass(frozen=True, repr=False, eq=False)
class FinitePerturbation(Printable):
    """A finite difference on one sample path, beside the LP-IPA derivative.

    Below, o(step) is the part of the change in a service time that is not linear in the step, and
    V are the dual values.

    Attributes
    ----------
    difference : float
        Change in the mean wait, divided by the step.
    gradient : float
        The LP-IPA derivative, before the step.
    residual : float
        The error that comes from o(step) alone: (1/n) sum V_i o(step)_i / step.
    bound : float
        The paper's bound on `residual`: the largest absolute value of o(step) / step, times the
        mean of V.
    same_basis : bool
        Whether the dual values are the same after the step. Only then does
        ``difference - gradient`` equal `residual`.
    """

    difference: float
    gradient: float
    residual: float
    bound: float
    same_basis: bool
