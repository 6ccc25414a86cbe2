"""A single path, customer by customer."""

import numpy as np
import pandas as pd

from fluidlib import checks
from fluidlib.gg1.model import Queue
from fluidlib.gg1.solve import solve
from fluidlib.streams import spawn


def sample_path(
    queue: Queue, *, customers: int = 30, seed: int = 0, replication: int = 0
) -> pd.DataFrame:
    """One row a customer: `arrival`, `interarrival` (the gap before), `service`, `wait`, `dual`.

    It is that `replication` of `estimate` with the same `seed`, counted from 0. Any warm-up is part
    of the path.
    """
    customers = checks.count("customers", customers)
    checks.path_length(customers, "customers")
    gaps, services = np.empty((2, customers))
    checks.instance("queue", queue, Queue).draw(spawn(seed, 2, replication), gaps, services)
    found = solve(gaps, services, theta=queue.service.mean)
    path = {"arrival": gaps.cumsum(), "interarrival": gaps, "service": services}
    return pd.DataFrame(path | {"wait": found.waits, "dual": found.duals.astype(int)})
