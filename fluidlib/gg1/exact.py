"""The mean wait without simulation: Poisson arrivals, or phase-type laws."""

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
    """The mean wait and its gradients, to about 1e-14 / (1 - load) relative.

    Covers M/G/1, by Pollaczek and Khinchine's formula, and phase-type arrivals with phase-type
    services. Stretching gaps and services alike stretches the wait, which gives one gradient
    from the other.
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
    """The wait is the highest that the walk of services less gaps ever climbs.

    Unroll the walk as a fluid, its depth growing during a gap and shrinking during a service. From
    each record it comes back to that height with some probability, in some phase of a service; the
    rest of that service sets the next record.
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
