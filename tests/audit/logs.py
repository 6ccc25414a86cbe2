"""Logs of a workcenter that break what `hedging.from_log` assumes."""

import numpy as np
import pandas as pd

from fluidlib import hedging


def polled(log, every, fluid=False):
    """The state at even times, in place of at each event. A `fluid` moves on between events."""
    times = np.arange(0, log["time"].iloc[-1], every)
    seen = log.iloc[np.searchsorted(log["time"], times, "right") - 1].assign(time=times)
    return seen.assign(level=np.interp(times, log["time"], log["level"])) if fluid else seen


def with_constant_services(center, thresholds, horizon, seed):
    """A discrete log in which every service takes as long, and is resumed after an outage."""
    rng = np.random.default_rng(seed)
    outages = hedging.sample_path(center, thresholds=thresholds, horizon=horizon, seed=seed)
    rows, level, work = [], 0, 1 / center.service_rate
    for row, end in zip(outages.itertuples(), outages["time"][1:], strict=False):
        time, on = row.time, row.server_on
        while time < end:
            rows.append((time, level, on, row.max_feed, row.min_feed, row.service_rate))
            feed = row.max_feed if level < thresholds[int(on)] else row.min_feed
            arrival = rng.exponential(1 / feed) if feed else np.inf
            departure = work if on and level else np.inf
            stay = min(arrival, departure, end - time)
            time = end if stay == end - time else time + stay
            level += int(stay == arrival) - int(stay == departure)
            if departure < np.inf:
                work = 1 / center.service_rate if stay == departure else work - stay
    names = ["time", "level", "server_on", "max_feed", "min_feed", "service_rate"]
    return pd.DataFrame(rows, columns=names)
