"""The paper's estimators beside a finite difference, in the long run and over a finite horizon."""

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
    """A row of the paper's tables: the throughput, and five estimates of its derivative dL/dc.

    Attributes
    ----------
    throughput : Estimate
        Output per unit of time up to the horizon (L_t in the paper).
    ipa : Estimate
        The estimate from infinitesimal perturbation analysis, which is biased.
    spa2 : Estimate
        Equation (5), which assumes that all four laws are exponential.
    spa1 : Estimate
        Equation (4), which assumes that the repair time of machine 1 and the up time of machine 2
        are exponential.
    spa0 : Estimate or None
        Equation (3), which assumes a regeneration point. None if it was not requested.
    difference : Estimate
        The symmetric finite difference (SD in the paper), with no correction of its bias.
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
    """Apply IPA, SPA2, SPA1 and SPA0 to the same sample paths, beside a symmetric difference.

    This is the paper's experiment. Every estimator is computed, whether or not the line meets its
    assumptions. There is no warm-up, no correction of bias and no warning. To evaluate a design,
    use `estimate`.

    Parameters
    ----------
    line : Line
        Two machines of equal speed, with a finite buffer.
    horizon : float
        Length of each replication (t in the paper), in the laws' unit of time.
    replications : int, default 20
        Number of independent replications.
    step : float, optional
        The difference compares the capacities c - `step` (but at least 0) and c + `step`, on common
        random numbers. By default it is 5% of what flows during a typical stoppage, which is 0.05
        in the paper's examples.
    spa0 : bool, default True
        Whether to compute SPA0, whose side paths take most of the computing time.
    seed : int, default 0
        Seed of the random numbers. Calls with the same seed use common random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Estimators
        The throughput, and each estimate of its derivative with respect to the capacity.

    Raises
    ------
    ValueError
        If an argument is out of range, the line is not of the paper's kind, or the regeneration
        point of SPA0 is reached too rarely.

    See Also
    --------
    estimator_limits : The values to which IPA, SPA1 and SPA2 converge.

    References
    ----------
    Michael Fu and Xiaolan Xie, "Derivative Estimation for Buffer Capacity of Continuous Transfer
    Lines Subject to Operation-Dependent Failures", section 5.

    Examples
    --------
    In the paper's Example 1 the derivative is 0.04, and IPA finds only half of it.

    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> row = transfer_line.compare_estimators(line, horizon=10_000)
    >>> row.ipa, row.spa2
    (0.02022 ± 0.00025, 0.04002 ± 0.00043)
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
    """Check that a line is of the paper's kind, and return the two lines of its difference."""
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
    """Three estimates of the derivative of E[L_t] with respect to the capacity.

    L_t is the output per unit of time up to the horizon t, from an empty buffer and new machines.

    Attributes
    ----------
    spa : Estimate
        The paper's equation (1), which is unbiased.
    ipa : Estimate
        The IPA term of that equation alone, which is biased.
    difference : Estimate
        A symmetric finite difference, with the default step of `compare_estimators`.
    """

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
    """Estimate the derivative of the expected throughput over a finite horizon, by equation (1).

    At every blocking, the perturbed path (PP) and the degenerate nominal path (DNP) are both
    simulated up to the horizon. The computing time therefore grows with the square of the horizon.

    Parameters
    ----------
    line : Line
        Two machines of equal speed, with a finite buffer. The up time of machine 1 must have a
        density.
    horizon : float
        Length of each run (t in the paper), in the laws' unit of time.
    runs : int, default 10000
        Number of independent runs that are averaged in each replication.
    replications : int, default 20
        Number of independent replications.
    seed : int, default 0
        Seed of the random numbers. Calls with the same seed use common random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    FiniteHorizon
        Three estimates of the derivative with respect to the capacity.

    Raises
    ------
    ValueError
        If an argument is out of range, or the line does not meet the conditions above.

    References
    ----------
    Michael Fu and Xiaolan Xie, "Derivative Estimation for Buffer Capacity of Continuous Transfer
    Lines Subject to Operation-Dependent Failures", equation (1) and Theorem 6.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> machine = transfer_line.Machine(up=laws.Exponential(1), repair=laws.Exponential(1))
    >>> line = transfer_line.Line([machine, machine], buffers=[1])
    >>> transfer_line.finite_horizon(line, horizon=5, runs=1000)
    spa         0.00364 ± 0.00041
    ipa         0.00186 ± 0.00027
    difference  0.00361 ± 0.00055
    """
    low, high = neighbours(line)
    if not line.machines[0].up.has_density:
        raise ValueError("line must have an up time with a density for machine 1")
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
