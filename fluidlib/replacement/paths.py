"""A single path, epoch by epoch."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.jit import kernel
from fluidlib.replacement.model import Policy, Rule
from fluidlib.replacement.paper import dynamics
from fluidlib.replacement.paper.dynamics import LIVES, Parts
from fluidlib.replacement.paper.estimators import window
from fluidlib.streams import Stream, exponential, spawn

_COLUMNS = ("start", "time", "age", "life", "event", "xi", "eta")
_EVENTS = ("kept", "early", "failure", "cap")
_KEPT, _EARLY, _FAILURE, _CAP = 0.0, 1.0, 2.0, 3.0  # indices of `_EVENTS`, as floats for the log


def sample_path(
    policy: Policy,
    *,
    epochs: int = 10,
    ages: Sequence[float] | None = None,
    seed: int = 0,
    replication: int = 0,
) -> pd.DataFrame:
    """Simulate one replication of a policy, and list what happens at each epoch.

    From new components, the path is that of the same replication of `estimate` with the same seed,
    and so begins with that replication's warm-up, if it has one.

    Parameters
    ----------
    policy : Policy
        The model.
    epochs : int, default 10
        Number of epochs. The table can have up to 10,000,000 rows.
    ages : sequence of float, optional
        Age of each component at time 0. By default all components are new.
    seed : int, default 0
        Seed of the random numbers.
    replication : int, default 0
        Number of the replication, counted from 0.

    Returns
    -------
    pandas.DataFrame
        A row for each epoch and component, with these columns:

        - `epoch` and `component`, both numbered from 1;
        - `start` and `time`: the times of the previous epoch and of this one;
        - `age` and `life`: the component's age at `start` (nu in the paper), and its whole
          lifetime (Y);
        - `event`: "failure" or "cap" if the component caused the epoch (alpha), "early" if it was
          replaced preventively (gamma), and otherwise "kept" (phi);
        - `xi` and `eta`: the bounds on ``time - start`` within which the same components would be
          replaced, as in the paper's Figure 2.

    Raises
    ------
    ValueError
        If an argument is out of range. No age may exceed the threshold or the cap, or be impossible
        under the lifetime's law.

    Examples
    --------
    >>> from fluidlib import laws, replacement
    >>> policy = replacement.Policy(
    ...     2, laws.Uniform(0, 1), threshold=0.4, intervention_cost=5, replacement_cost=1
    ... )
    >>> path = replacement.sample_path(policy, epochs=2)
    >>> path[["epoch", "component", "time", "age", "life", "event"]].round(2)
       epoch  component  time  age  life    event
    0      1          1  0.44  0.0  0.44  failure
    1      1          2  0.44  0.0  0.87    early
    2      2          1  0.53  0.0  0.76     kept
    3      2          2  0.53  0.0  0.09  failure
    """
    count = checks.instance("policy", policy, Policy).components
    epochs = checks.count("epochs", epochs)
    checks.path_length(epochs * count, "epochs")
    parts = dynamics.new_parts(count)
    if ages is not None:
        parts.ages[:] = checks.each("ages", ages, checks.nonnegative, count)
    oldest = parts.ages.max()
    if oldest > min(policy.threshold, policy.cap) or policy.lifetime.survival(oldest) == 0:
        raise ValueError(
            "ages must not exceed the threshold or the cap, and must be possible under the "
            "lifetime's law"
        )
    log = np.empty((epochs, count, len(_COLUMNS)))
    _record(policy.rule, parts, spawn(seed, 1, replication)[LIVES], log)
    index = pd.MultiIndex.from_product(
        [range(1, epochs + 1), range(1, count + 1)], names=["epoch", "component"]
    )
    path = pd.DataFrame(log.reshape(-1, len(_COLUMNS)), index, _COLUMNS).reset_index()
    return path.assign(event=np.take(_EVENTS, path["event"].astype(int)))


@kernel
def _record(rule: Rule, parts: Parts, stream: Stream, log: Floats) -> None:
    for j in range(len(parts.ages)):
        parts.lives[j] = dynamics.life_beyond(rule.invertible, parts.ages[j], exponential(stream))
    time = 0.0
    for rows in log:
        elapsed, star = dynamics.next_epoch(rule, parts)
        bounds = window(rule, parts, elapsed, star)
        for j in range(len(rows)):
            age, life = parts.ages[j], parts.lives[j]
            if dynamics.is_due(rule, age + elapsed, life):
                event = _FAILURE if dynamics.would_fail(rule, life) else _CAP
            else:
                event = _EARLY if dynamics.is_old(rule, age + elapsed) else _KEPT
            row = (time, time + elapsed, age, life, event, bounds.xi, bounds.eta)
            for column, value in enumerate(row):
                rows[j, column] = value
        dynamics.intervene(rule, parts, elapsed)
        dynamics.draw_lives(rule.invertible, parts.lives, stream)
        time += elapsed
