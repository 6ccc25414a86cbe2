"""The paper's estimators beside a plain difference: in the long run, and to a short horizon."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.estimates import Estimate, Printable
from fluidlib.estimates.origin import traced
from fluidlib.replication import RunOptions, replicate
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams
from fluidlib.transfer_line.beyond import lanes, two_machines
from fluidlib.transfer_line.beyond.scales import RELATIVE_STEP, natural_sizes
from fluidlib.transfer_line.model import Line, check_line
from fluidlib.transfer_line.paper.dynamics import SOURCES, system_of
from fluidlib.transfer_line.paper.finite_horizon import equation_1


@dataclass(frozen=True, repr=False, eq=False)
class Estimators(Printable):
    """A row of the paper's tables: the throughput, and five estimates of dL/dc.

    `spa0`, `spa1` and `spa2` are equations (3), (4) and (5). `spa0` is None if it was left out.
    """

    throughput: Estimate[float]
    ipa: Estimate[float]
    spa2: Estimate[float]
    spa1: Estimate[float]
    spa0: Estimate[float] | None
    difference: Estimate[float]


@traced
def compare_estimators(
    line: Line,
    *,
    horizon: float,
    replications: int = 20,
    step: float | None = None,
    spa0: bool = True,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimators:
    """Apply IPA, SPA2, SPA1 and SPA0 to one path a replication, beside a symmetric difference.

    This is the paper's experiment as it stands: each estimator is computed whether or not the line
    meets its assumptions, and nothing is corrected or warned of. For an answer, use `estimate`.

    The difference compares the capacities c ± `step` on the same numbers, with no capacity below
    0. The default step is 5% of what flows during a typical stoppage: the paper's 0.05.
    `spa0=False` leaves out SPA0, whose side paths are most of the work.
    """
    low, high = neighbours(line, step)
    methods = ["ipa", "spa2", "spa1", "spa0"] if spa0 else ["ipa", "spa2", "spa1"]
    horizon = checks.run_length("horizon", horizon, line.failure_rate)
    task = partial(_replication, methods, line, low, high, horizon)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    found = replicate(
        task, replications, sources=two_machines.SOURCES, lanes=lanes.LANES, **options
    )
    columns = {name: Estimate.of(values) for name, values in found.items()}
    return Estimators(spa0=columns.pop("spa0", None), **columns)


def neighbours(line: Line, step: float | None = None) -> tuple[Line, Line]:
    """Check that a line is of the paper's kind, and give the two lines of its difference."""
    if len(checks.instance("line", line, Line).machines) != 2 or not line.synchronous:
        raise ValueError("line must have two machines of equal speed")
    checks.number("buffers[0]", line.buffers[0])
    capacity = line.buffers[0]
    size = natural_sizes(check_line(line))[0]
    step = checks.step(step, size) or RELATIVE_STEP * size
    return line.with_buffers([max(capacity - step, 0)]), line.with_buffers([capacity + step])


def _replication(
    methods: list[str],
    line: Line,
    low: Line,
    high: Line,
    horizon: float,
    streams: Streams,
    monitor: Monitor,
) -> dict[str, Floats]:
    whole = np.array([0, horizon])  # one batch and no warm-up, as in the paper
    below, above = (
        two_machines.run([], near, whole, streams.copy(), monitor) for near in (low, high)
    )
    runs = two_machines.run(methods, line, whole, streams, monitor)
    rise = above["throughput"] - below["throughput"]
    runs["difference"] = rise / (high.buffers[0] - low.buffers[0])
    return {name: runs[name][:, 0] for name in ("throughput", *methods, "difference")}


@dataclass(frozen=True, repr=False, eq=False)
class FiniteHorizon(Printable):
    """d E[L_t] / dc by equation (1), by its IPA term alone, and by a symmetric difference."""

    spa: Estimate[float]
    ipa: Estimate[float]
    difference: Estimate[float]


@traced
def finite_horizon(
    line: Line,
    *,
    horizon: float,
    runs: int = 10_000,
    replications: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> FiniteHorizon:
    """Estimate d E[L_t] / dc at t = `horizon`, from `runs` short runs a replication.

    PP and DNP are simulated to the horizon at every blocking, so the work grows with its square.
    """
    low, high = neighbours(line)
    if not line.machines[0].up.has_density:
        raise ValueError("line must have a density for the up time of machine 1")
    horizon = checks.run_length("horizon", horizon, line.failure_rate)
    runs = checks.count("runs", runs)
    task = partial(_short_runs, line, low, high, horizon, runs)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    found = replicate(task, replications, sources=2 * SOURCES, **options)
    return FiniteHorizon(**{name: Estimate.of(values) for name, values in found.items()})


def _short_runs(
    line: Line, low: Line, high: Line, horizon: float, runs: int, streams: Streams, monitor: Monitor
) -> dict[str, float]:
    system, below, above = map(system_of, (line, low, high))
    own, side = streams[:SOURCES], streams[SOURCES:]
    spare = own.copy()
    ipa, jumps, rise = equation_1(system, below, above, horizon, runs, own, side, spare, monitor)
    sums = {"spa": ipa + jumps, "ipa": ipa, "difference": rise / (above.capacity - below.capacity)}
    return {name: total / (runs * horizon) for name, total in sums.items()}
