"""The mean wait without simulation, for Poisson arrivals or phase-type laws."""

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.gg1.model import Performance, Queue
from fluidlib.markov_fluid import cross
from fluidlib.markov_fluid.chains import Matrix

_COMPLEX_STEP = 1e-20  # far below rounding, so that the derivative is exact to the last digit
_HIGHEST_LOAD = 1 - 1e-6  # above it, the rounding of the two means decides the wait
_UNREACHABLE_DEPTH = 1e12  # in mean interarrival times: a walk that falls so far never returns


def exact(queue: Queue) -> Performance[float]:
    """Compute the long-run mean wait of a queue, and its derivatives, without simulation.

    Poisson arrivals with any service law (M/G/1) are solved by the Pollaczek-Khinchine formula.
    Phase-type arrivals with phase-type services are solved as a Markov fluid queue. The relative
    error is about 1e-14 / (1 - load).

    Parameters
    ----------
    queue : Queue
        The model.

    Returns
    -------
    Performance
        The mean wait, and its derivatives with respect to the mean service time and the mean
        interarrival time, as floats.

    Raises
    ------
    NoExactSolution
        If the laws are of neither kind above, or the load is within 1e-6 of 1.
    ValueError
        If the service time has infinite variance, which makes the mean wait infinite.

    Examples
    --------
    >>> from fluidlib import gg1, laws
    >>> queue = gg1.Queue(interarrival=laws.Exponential(1), service=laws.Exponential(0.5))
    >>> solved = gg1.exact(queue)
    >>> solved.wait, solved.gradient
    (0.5, 3.0)
    """
    checks.instance("queue", queue, Queue)
    gap = queue.interarrival
    service = queue.service
    if not service.has_moment(2):
        raise ValueError("service has infinite variance, so the mean wait is infinite")
    if queue.load > _HIGHEST_LOAD:
        raise NoExactSolution("at a load within 1e-6 of 1, rounding of the means decides the wait")
    if gap.is_exponential:
        wait = (service.variance + service.mean**2) / (2 * (gap.mean - service.mean))
        elasticity = 2 + queue.load / (1 - queue.load)
    elif (arriving := gap.phase_type()) and (serving := service.phase_type()):
        start, rates = serving
        stretched = (start, rates / complex(1, _COMPLEX_STEP))
        complex_wait = _phase_type_wait(arriving, stretched, gap.mean)
        wait = complex_wait.real
        elasticity = complex_wait.imag / _COMPLEX_STEP / (wait or 1)
    else:
        raise NoExactSolution("interarrival must be exponential, or both laws of phase type")
    # Scaling both times by one factor scales the wait by it, so the two elasticities add up to 1.
    return Performance(wait, wait * elasticity / service.mean, wait * (1 - elasticity) / gap.mean)


def _phase_type_wait(
    arriving: tuple[Floats, Floats], serving: tuple[Floats, Matrix], unit: float
) -> complex:
    """The mean wait, as the mean maximum of the random walk of service less interarrival times.

    The walk is unrolled as a fluid: its depth below the last record grows during an interarrival
    time, and shrinks during a service. It returns to the record's height with some probability, in
    some phase of a service. The rest of that service sets the next record.
    """
    gap_start, gap_rates = arriving
    service_start, service_rates = serving
    generator = np.block(
        [
            [gap_rates, np.outer(-gap_rates.sum(axis=1), service_start)],
            [np.outer(-service_rates.sum(axis=1), gap_start), service_rates],
        ]
    )
    phases = len(gap_start)
    drifts = np.repeat([1.0, -1.0], [phases, len(service_start)])
    exits = gap_start @ cross(generator, drifts, _UNREACHABLE_DEPTH * unit).exits[:phases]
    remaining = np.linalg.solve(-service_rates, np.ones(len(service_start)))
    return complex(exits[phases:] @ remaining / exits[:phases].sum())
