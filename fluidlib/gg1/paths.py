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
    """Simulate one replication of a queue, and list its customers.

    The path starts from an empty system. It has the random numbers of the same replication of
    `estimate` with the same seed, and so begins with that replication's warm-up.

    Parameters
    ----------
    queue : Queue
        The model.
    customers : int, default 30
        Number of customers, up to 10,000,000.
    seed : int, default 0
        Seed of the random numbers.
    replication : int, default 0
        Number of the replication, counted from 0.

    Returns
    -------
    pandas.DataFrame
        A row for each customer, with the columns `arrival` (the time of arrival), `interarrival`
        (the time since the previous arrival), `service`, `wait` and `dual` (the dual value V).

    Examples
    --------
    >>> from fluidlib import gg1, laws
    >>> queue = gg1.Queue(interarrival=laws.Exponential(1), service=laws.Exponential(0.8))
    >>> gg1.sample_path(queue, customers=4).round(2)
       arrival  interarrival  service  wait  dual
    0     0.57          0.57     0.05  0.00     0
    1     2.61          2.04     0.18  0.00     0
    2     4.02          1.41     0.31  0.00     0
    3     4.12          0.10     0.32  0.22     1
    """
    customers = checks.count("customers", customers)
    checks.path_length(customers, "customers")
    gaps, services = np.empty((2, customers))
    checks.instance("queue", queue, Queue).draw(spawn(seed, 2, replication), gaps, services)
    found = solve(gaps, services, theta=queue.service.mean)
    path = {"arrival": gaps.cumsum(), "interarrival": gaps, "service": services}
    return pd.DataFrame(path | {"wait": found.waits, "dual": found.duals.astype(int)})
