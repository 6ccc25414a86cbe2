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
_KEPT, _EARLY, _FAILURE, _CAP = 0.0, 1.0, 2.0, 3.0  # their places, as floats for the log


def sample_path(
    policy: Policy,
    *,
    epochs: int = 10,
    ages: Sequence[float] | None = None,
    seed: int = 0,
    replication: int = 0,
) -> pd.DataFrame:
    """One row for each `epoch` and `component`, both numbered from 1.

    The epoch is at `time`, and the one before it at `start`. At `start` the component had the
    `age` (nu) and the whole `life` (Y) given. Its `event` is `failure` or `cap` (the paper's
    alpha), `early` (gamma) or `kept` (phi). `xi` and `eta` bound the time between the epochs, as in
    Figure 2. The path begins with components of the given `ages`, by default new ones.

    From new components, it is that `replication` of `estimate` with the same `seed`, counted from
    0. Any warm-up is part of the path.
    """
    count = checks.instance("policy", policy, Policy).components
    epochs = checks.count("epochs", epochs)
    checks.path_length(epochs * count, "epochs")
    parts = dynamics.new_parts(count)
    if ages is not None:
        parts.ages[:] = checks.each("ages", ages, checks.nonnegative, count)
    oldest = parts.ages.max()
    if oldest > min(policy.threshold, policy.cap) or policy.lifetime.survival(oldest) == 0:
        raise ValueError("ages must be at most the threshold, and possible under the lifetime")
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
