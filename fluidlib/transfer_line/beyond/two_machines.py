"""A vectorized `paper.spa.nominal_path`, with our paired side paths and repair gradient."""

from collections.abc import Callable, Collection
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.replication import Runs
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams
from fluidlib.transfer_line.beyond import lanes, side_paths
from fluidlib.transfer_line.beyond.scales import batch_ends
from fluidlib.transfer_line.model import Line, mean_repairs
from fluidlib.transfer_line.paper import dynamics, spa

METHODS = ("ipa", "spa2", "spa1", "spa0", "paired")
SOURCES = 2 * dynamics.SOURCES + 1  # the nominal path's streams, the side paths', and a coin


def replication(
    method: str, line: Line, horizon: float, streams: Streams, monitor: Monitor
) -> Runs:
    """Run up to `lanes.LANES` replications, and return their batch means after the warm-up."""
    runs = run([method], line, batch_ends(horizon), streams, monitor)
    runs["gradient"] = runs.pop(method)[..., None]
    return runs


def run(
    methods: Collection[str], line: Line, marks: Floats, streams: Streams, monitor: Monitor
) -> Runs:
    """Simulate one path for each row of `streams`, and return dL/dc under each method's name.

    The results have a column for each batch, which is the time between two of the equally spaced
    `marks`.
    """
    first = line.machines[0]
    system = dynamics.system_of(line)
    side = streams[:, dynamics.SOURCES :]
    # With no regeneration point, SPA0 treats machine 2 as memoryless, and `estimate` warns.
    point = spa.regeneration_point(line) or spa.Regeneration(dynamics.UP_2, 0.0)

    shape = len(streams), len(marks) - 1
    sums_3 = {name: np.zeros((2, *shape)) for name in ("spa0", "paired") if name in methods}
    sum_4 = np.zeros(shape)
    side_events = np.zeros(len(streams))
    logged = first.up.has_density and ("spa1" in methods or bool(sums_3))
    paths = lanes.Paths(system, marks, streams)
    for row, blockings in paths.walk(monitor, logged):
        hazards = first.up.hazard(blockings["age"])
        waits = blockings["wait"].copy()
        cuts = np.searchsorted(blockings["time"], marks)
        if "spa1" in methods:
            sum_4[row] += _batch_sums(hazards * first.repair.cdf(waits), cuts)
        for method, (saved, gained) in sums_3.items():
            if method == "paired":
                gains = side_paths.paired(system, waits, marks[-1], side[row], monitor)
            else:
                gains = side_paths.independent(system, waits, point, side[row])
            saved[row] += _batch_sums(hazards * gains.time_saved, cuts)
            gained[row] += _batch_sums(hazards * gains.output_gained, cuts)
            side_events[row] += gains.events

    added = {name: np.diff(paths.totals[name], axis=1) for name in lanes.TOTALS.names or ()}
    length = marks[1] - marks[0]
    rate = added["made"] / length
    path = spa.Nominal(length, rate, added["cycles"], added["blockings"], sum_4)
    gradients = {
        "ipa": _jackknifed(spa.ipa, path),
        "spa1": _jackknifed(partial(spa.spa1, line), path),
        "spa2": _jackknifed(partial(spa.spa2, line), path),
    }
    for method, (saved, gained) in sums_3.items():
        with_side_paths = path._replace(time_saved=saved, output_gained=gained)
        gradients[method] = _jackknifed(spa.spa0, with_side_paths)
    # Longer repairs delay the line just as more capacity advances it, so IPA's formula applies.
    repairs = np.moveaxis(added["delays"] / mean_repairs(line), 2, 0)
    by_repair = [_jackknifed(spa.ipa, path._replace(cycles=-count)) for count in repairs]
    return {method: gradients[method] for method in methods} | {
        "throughput": rate * first.speed,
        "repair_gradient": first.speed * np.stack(by_repair, axis=2),
        # Averages over events rather than time, used only in the test for start-up bias
        "levels": (first.speed * added["levels"] / added["events"].clip(min=1))[..., None],
        "events": paths.totals["events"][:, -1] + side_events,
    }


def _batch_sums(terms: Floats, cuts: NDArray[np.intp]) -> list[float]:
    return [terms[first:last].sum() for first, last in pairwise(cuts)]


def _jackknifed(formula: Callable[[spa.Nominal], Floats], batches: spa.Nominal) -> Floats:
    """Return batch values whose mean is the formula's value for the whole run, minus its bias.

    Every formula multiplies the throughput by sums from the same path. Their covariance biases a
    short run, and the jackknife removes that bias. With a single batch, there is no correction.
    """
    length, *fields = batches
    whole = spa.Nominal(length, *(np.atleast_2d(field).mean(axis=1)[:, None] for field in fields))
    own_sums = formula(batches._replace(throughput=whole.throughput))
    own_throughput = formula(whole._replace(throughput=batches.throughput))
    first_order = own_sums + (own_throughput - formula(whole))
    others = max(batches.throughput.shape[1] - 1, 1)
    return first_order - (formula(batches) - first_order) / others
