"""`paper.spa.nominal_path` in vector lanes, with our paired side paths and repair gradient."""

from collections.abc import Collection

import numpy as np

from fluidlib.replication import Runs
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams
from fluidlib.transfer_line.beyond import lanes, side_paths
from fluidlib.transfer_line.model import Line
from fluidlib.transfer_line.paper import dynamics, spa

METHODS = ("ipa", "spa2", "spa1", "spa0", "paired")
SOURCES = 2 * dynamics.SOURCES + 1  # the nominal path's streams, the side paths', and a coin


def replication(
    method: str, line: Line, horizon: float, streams: Streams, monitor: Monitor
) -> Runs:
    """One method's values, for up to `lanes.LANES` rows of streams. A run is a single batch."""
    runs = run([method], line, horizon, streams, monitor)
    runs["gradient"] = runs.pop(method)[:, None]
    return runs | {
        name: runs[name][:, None] for name in ("throughput", "gradient", "repair_gradient")
    }


def run(
    methods: Collection[str], line: Line, horizon: float, streams: Streams, monitor: Monitor
) -> Runs:
    """Walk one path for each row of `streams`, and give dL/dc under the name of each method."""
    first, second = line.machines
    system, side = dynamics.system_of(line), streams[:, dynamics.SOURCES :]
    # With no such point, SPA0 takes machine 2 for memoryless, which `methods.bias` warns of.
    point = spa.regeneration_point(line) or spa.Regeneration(dynamics.UP_2, 0.0)

    sums_3 = {name: np.zeros((2, len(streams))) for name in ("spa0", "paired") if name in methods}
    sum_4, side_events = np.zeros((2, len(streams)))
    logged = first.up.has_density and ("spa1" in methods or bool(sums_3))
    paths = lanes.Paths(system, horizon, streams)
    for row, ages, waits in paths.walk(monitor, logged):
        hazards = first.up.hazard(ages)
        if "spa1" in methods:
            sum_4[row] += np.sum(hazards * first.repair.cdf(waits))
        for method, sums in sums_3.items():
            if method == "paired":
                gains = side_paths.paired(system, waits, horizon, side[row], monitor)
            else:
                gains = side_paths.independent(system, waits, point, side[row])
            sums[:, row] += np.sum(hazards * [gains.time_saved, gains.output_gained], axis=1)
            side_events[row] += gains.events

    rate = paths.total("made") / horizon
    path = spa.Nominal(horizon, rate, paths.total("cycles"), paths.total("blockings"), sum_4)
    gradients = {"ipa": spa.ipa(path), "spa1": spa.spa1(line, path), "spa2": spa.spa2(line, path)}
    for method, (saved, gained) in sums_3.items():
        gradients[method] = spa.spa0(path._replace(time_saved=saved, output_gained=gained))
    delays = [paths.total("critical1"), paths.total("critical2") + paths.total("pending2")]
    by_repair = np.transpose(delays) / [first.repair.mean, second.repair.mean]
    return {method: gradients[method] for method in methods} | {
        "throughput": rate * first.speed,
        "repair_gradient": -first.speed * rate[:, None] * by_repair / horizon,
        "cycles": path.cycles,
        "events": paths.total("events") + side_events,
    }
