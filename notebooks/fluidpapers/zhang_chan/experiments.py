"""The models, and the helper functions that the notebook's experiments share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

from fluidlib import checks, gg1, laws
from fluidlib.checks import Floats
from fluidlib.companion.comparison import Value
from fluidlib.companion.notebook import Run
from fluidlib.estimates import Estimate
from fluidlib.gg1 import Queue
from fluidlib.laws import Exponential

Path = tuple[Floats, Floats]  # the interarrival times and the service times


Exact = gg1.Performance[float] | None
MM1 = Queue(Exponential(1), Exponential(0.5))


def check_model(given: Mapping[str, Any]) -> Queue:
    """Validate the notebook's parameters, and return the queue that they describe."""
    if given["customers"] is not None:
        checks.count("customers", given["customers"], least=100, most=checks.LONGEST_PATH)
    checks.count("replications", given["replications"], least=2)
    checks.positive("data_service_unit", given["data_service_unit"])
    return Queue(*(laws.parse(key, given[key]) for key in ("interarrival", "service")))


def one_path(run: Run, queue: Queue, customers: int, label: str) -> Path:
    """Draw the interarrival times and service times of one path. `label` selects its seeds."""
    gaps = queue.interarrival.sample(customers, seed=run.seed(label, "gaps"))
    return gaps, queue.service.sample(customers, seed=run.seed(label, "services"))


def many_paths(run: Run, queue: Queue, count: int, customers: int, label: str) -> list[Path]:
    """Draw `count` independent paths, by splitting one long sample."""
    gaps, services = one_path(run, queue, count * customers, label)
    return list(zip(gaps.reshape(count, -1), services.reshape(count, -1), strict=True))


def roughly(number: float) -> Value:
    """A value that a solver's tolerance, or a finite step, limits to five accurate digits."""
    return Value(number, slack=1e-5 * abs(number) + 1e-9)


class Family(NamedTuple):
    """A family of service-time laws with a parameter theta. `service` may jump at u = 1 - theta."""

    service: Callable[[Any, float], Any]  # a function of a uniform random number and theta
    slope: Callable[[Floats, float], Floats]  # a function of a service time and theta
    theta: float

    def largest_remainder(self, step: float, tail: float) -> float:
        """The largest remainder r at this `step`, without the upper tail of probability `tail`."""
        uniforms = np.append(np.linspace(1e-6, 0.99, 20_001), 1 - np.geomspace(0.01, tail, 100))
        services = self.service(uniforms, self.theta)
        quotients = (self.service(uniforms, self.theta + step) - services) / step
        return float(abs(quotients - self.slope(services, self.theta)).max())

    def exact_gradient(self, step: float = 1e-4) -> float:
        """The exact derivative of the mean wait, for Poisson arrivals at rate 1."""

        def wait(theta: float) -> float:
            jumps = [1 - theta] if theta < 1 else None
            mean = integrate.quad(self.service, 0, 1, (theta,), points=jumps)[0]
            square = integrate.quad(lambda u: self.service(u, theta) ** 2, 0, 1, points=jumps)[0]
            return square / (2 * (1 - mean))

        return (wait(self.theta + step) - wait(self.theta - step)) / (2 * step)

    def lp_ipa(self, customers: int, random: np.random.Generator) -> float:
        """The LP-IPA estimate from one path, for Poisson arrivals at rate 1."""
        gaps = random.exponential(size=customers)
        services = self.service(random.random(customers), self.theta)
        return gg1.solve(gaps, services, slopes=self.slope(services, self.theta)).gradient


class Periods(NamedTuple):
    """Estimated means per busy period."""

    size: Estimate[float]  # the number of customers, B
    slopes: Estimate[float]  # the sum of V ds/dtheta
    queue: Queue | None = None  # the queue that was simulated
