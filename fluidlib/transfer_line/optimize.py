"""Buffer allocation: the most throughput for a total capacity, or the least total for a target."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from fluidlib import checks, search
from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn
from fluidlib.estimates import Estimate, Printable, stencil
from fluidlib.replication import RunOptions, Runs
from fluidlib.transfer_line import methods, simulate, start_up
from fluidlib.transfer_line.beyond import differences, kinks, scales
from fluidlib.transfer_line.model import Line, check_line
from fluidlib.transfer_line.simulate import FAILURES

_FINAL_RUNS = 20  # replications that evaluate a solution, as many as `estimate` has by default
_T_QUANTILE = 1.73  # Student's one-sided 95% quantile for that number of replications
_ROUNDING = 1e-12  # a difference in throughput, relative to the ceiling, that counts as none

# The rest are rules of thumb.
_LARGEST_START = 10  # natural sizes: the first total tried for a target close to the ceiling
_UNUSED = 0.1  # of the mean capacity: a smaller buffer whose iterates are mostly 0 is at its bound
# The default horizon of an iteration:
_FAILURES_PER_MACHINE = 2000  # enough to show the direction of the gradient
_MOST_COUNTED = 5  # machines for which that is allowed, if each buffer needs runs of its own
_RELAXATION_TIMES = 30  # enough to make the start-up bias small
# In standard errors of the throughput that was reached:
_NEAR_CEILING = 5  # a target this close to the ceiling hardly determines the total
_MISSED = 8  # a gap to the target that neither noise nor the margin for confidence explains


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Printable):
    """The best allocation of buffer capacity that `optimize` found.

    Attributes
    ----------
    buffers : numpy.ndarray
        Capacity of each buffer, in units of output.
    throughput : Estimate
        Throughput with these capacities, from random numbers that the search did not use.
    history : pandas.DataFrame
        The capacities at the start and after each iteration, in the columns `buffer_1`,
        `buffer_2` and so on.
    note : str or None
        Begins with "at a bound" if a capacity is 0 or there is no choice, and with "no effect" if
        the allocation does not change the throughput. Otherwise None.
    """

    buffers: Floats
    throughput: Estimate[float]
    history: pd.DataFrame
    note: str | None = None


def optimize(
    line: Line,
    *,
    total: float | None = None,
    throughput: float | None = None,
    iterations: int = 40,
    horizon: float | None = None,
    replications: int = 4,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Allocate buffer capacity, for the highest throughput or for a target throughput.

    Parameters
    ----------
    line : Line
        The model. Its own capacities give the default `total`, and their proportions are one of
        the candidates with which the solution is compared.
    total : float, optional
        Total capacity to allocate, in units of output. By default, the sum of `line.buffers`.
    throughput : float, optional
        A target below `line.ceiling`, in output per unit of time. If it is given, the search finds
        the smallest total capacity that reaches the target with 95% confidence, and `total` must
        be omitted.
    iterations : int, default 40
        Number of gradient steps.
    horizon : float, optional
        Length of each replication of an iteration, in the laws' unit of time. By default it is long
        enough for about 2,000 failures of each machine (at most 10,000 in all, if the gradients
        need finite differences). If the buffer levels converge slowly, the default grows to as many
        as 50,000 failures in all.
    replications : int, default 4
        Number of replications in each iteration.
    seed : int, default 0
        Seed of the random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Optimum
        The capacities, their throughput, and the history of the search.

    Raises
    ------
    ValueError
        If an argument is out of range, if both `total` and `throughput` are given, or if neither
        is given and the line has an infinite buffer.

    Warns
    -----
    IntervalWarning
        If the search has not reached the optimum or the target, the target is too close to the
        ceiling, or the final replications are too short.

    Notes
    -----
    At the optimum, all buffers with a positive capacity have the same derivative. The search starts
    from equal capacities, and each iteration moves capacity towards the larger derivatives. With a
    target, Newton's method also adjusts the total. The mean of the second half of the iterates is
    then compared with the line's own proportions, with equal capacities and with further steps.
    With a target, the solution is finally scaled so that it reaches the target with 95% confidence.

    The solution is evaluated with 20 replications, of the default length of `estimate` or of the
    given `horizon`. With both a `horizon` and a target, those replications are lengthened if
    necessary, so that together they are as long as the whole search.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> machines = [
    ...     transfer_line.Machine(up=laws.Exponential(mean), repair=laws.Exponential(2))
    ...     for mean in (40, 20, 10)
    ... ]
    >>> line = transfer_line.Line(machines, buffers=[5, 5])
    >>> best = transfer_line.optimize(line, total=10, horizon=2e4, iterations=12)
    >>> best.buffers.round(1), best.throughput
    (array([1.9, 8.1]), 0.8186 ± 0.0023)
    """
    line = check_line(line)
    iterations = checks.count("iterations", iterations)
    replications = checks.count("replications", replications)
    total, target = _total_and_target(line, total, throughput)
    if horizon is not None:
        horizon = checks.run_length("horizon", horizon, line.failure_rate)
    final_horizon = horizon or FAILURES / line.failure_rate
    if horizon and target is not None:  # the last step needs as much data as the whole search
        final_horizon *= max(iterations * replications / _FINAL_RUNS, 1)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=False)
    objective = _Objective(line, target, horizon, replications, options)

    best = np.full(len(line.buffers), total / len(line.buffers))
    iterates = [best]
    gradient = np.zeros_like(best)
    free = total > 0 and (target is not None or len(best) > 1)  # whether there is a choice
    if free:
        iterates += search.follow(search.climb(objective, best), iterations, progress)
        best = search.second_half(iterates)
        gradient = search.second_half(objective.gradients)
    if free and len(best) > 1:
        # Common random numbers make a comparison precise, so its runs can be shorter.
        compare = partial(objective.compare, final_horizon / 8)
        negligible = search.NEGLIGIBLE * line.ceiling
        best = search.check(best, objective.rivals, compare, negligible, "allow more iterations")
    if free and target is not None:  # one more Newton step, from long replications
        runs = objective.run(best, "plain", final_horizon, _FINAL_RUNS)
        phase = start_up.phase_bias(line, final_horizon, runs)
        made = simulate.throughput(line, final_horizon, runs, phase)
        best = objective.resized(best, gradient, made.mean - _T_QUANTILE * made.std_error, 1.0)

    runs = objective.run(best, "plain", final_horizon, _FINAL_RUNS)
    phase = start_up.phase_bias(line, final_horizon, runs)
    start_up.warn_if_unreliable(line.with_buffers(best), final_horizon, runs, phase)
    reached = simulate.throughput(line, final_horizon, runs, phase)
    if free and target is not None:
        _warn_if_target_in_doubt(line, target, reached)
    history = pd.DataFrame(iterates, columns=[f"buffer_{k + 1}" for k in range(len(best))])
    return Optimum(best, reached, history, _note(history, best, gradient, target))


class _Objective:
    """The throughput as a function of the capacities, in the form that `search` needs."""

    def __init__(
        self,
        line: Line,
        target: float | None,
        horizon: float | None,
        replications: int,
        options: RunOptions,
    ) -> None:
        self.line = line
        self.target = target
        self.horizon = horizon
        self.replications = replications
        self.fresh = search.fresh(options)
        self.natural = scales.natural_sizes(line)
        self.by_path = methods.is_sound(line.with_buffers(self.natural), "longest_path")
        self.gradients: list[Floats] = []
        self.made = math.nan  # the throughput in the latest estimate of the gradient

    def run(
        self,
        point: Floats,
        method: str,
        horizon: float,
        runs: int,
        others: list[Line] | None = None,
    ) -> Runs:
        line = self.line.with_buffers(point)
        return simulate.run(line, method, horizon, runs, next(self.fresh), others)

    def gradient(self, point: Floats, effort: int = 1) -> Estimate[Floats]:
        line = self.line.with_buffers(point)
        replications = effort * self.replications
        horizon = self.horizon or _iteration_length(line, self.by_path)
        if self.by_path:
            off_kinks = np.array(kinks.avoided(line).buffers)
            runs = self.run(off_kinks, "longest_path", horizon, replications)
            slopes = runs["gradient"].mean(axis=1)
        else:
            # The steps are wide, so that they average over kinks.
            stencils = list(map(stencil, point, (point + self.natural) / 6))
            others = [
                differences.changed(line, k, offset)
                for k, (offsets, _) in enumerate(stencils)
                for offset in offsets[1:]
            ]
            runs = self.run(point, "plain", horizon, replications, others)
            made = runs["throughputs"].mean(axis=1)
            rises = (made[:, 1:] - made[:, :1]).reshape(replications, -1, 2)
            slopes = (rises * [weights[1:] for _, weights in stencils]).sum(axis=2)
        self.made = runs["throughput"].mean()
        self.gradients.append(slopes.mean(axis=0))
        return Estimate.of(slopes)

    def scales(self, point: Floats) -> Floats:
        return np.minimum(point + self.natural, point.sum())

    def move(self, point: Floats, gradient: Floats, gains: Floats) -> Floats:
        after = _reallocated(point, gradient, gains)
        if self.target is None:
            return after
        damping = 0.6 / (1 + len(self.gradients) / 10) ** 0.5  # decreases, to average out the noise
        return self.resized(after, gradient, self.made, damping)

    def resized(self, point: Floats, gradient: Floats, made: float, gain: float) -> Floats:
        """Scale all capacities towards the target, from the throughput `made`.

        This is a Newton step in the logarithm of the total, by a factor of at most 2.
        """
        slope = max(float(gradient @ point), _ROUNDING * self.line.ceiling)
        shortfall = (self.target or made) - made
        doublings = np.clip(shortfall / slope / math.log(2), -1, 1)
        return point * 2 ** (gain * doublings)

    def rivals(self, point: Floats) -> list[Floats]:
        """Return the candidates with which a solution is compared.

        They are equal capacities, the line's own proportions, and two gradient steps. The steps
        improve the throughput if the buffers' derivatives are still unequal.
        """
        found = self.gradient(point, effort=3)
        own = np.array(self.line.buffers)
        shares = [np.ones(len(point))]
        if 0 < own.sum() < math.inf:
            shares.append(own)
        gains = search.gains_for(found, self.scales(point))
        steps = [_reallocated(point, found.mean, size * gains) for size in (1, 0.25)]
        return [point.sum() * each / each.sum() for each in shares] + steps

    def compare(self, horizon: float, points: list[Floats]) -> Estimate[Floats]:
        """Estimate the throughput at each of the `points`, on common random numbers."""
        others = [self.line.with_buffers(point) for point in points[1:]]
        runs = self.run(points[0], "plain", horizon, _FINAL_RUNS, others)
        return Estimate.of(runs["throughputs"].mean(axis=1))


def _reallocated(buffers: Floats, gradient: Floats, gains: Floats) -> Floats:
    """Take a gradient step, with the Lagrange multiplier that keeps the total capacity fixed."""
    low, high = gradient.min(), gradient.max()

    def moved(share: float) -> Floats:
        return np.maximum(0, buffers + gains * (gradient - low - share * (high - low)))

    if not moved(1).sum() < buffers.sum() < moved(0).sum():
        return buffers
    after = moved(brentq(lambda share: moved(share).sum() - buffers.sum(), 0, 1, xtol=1e-15))
    return after * (buffers.sum() / after.sum())


def _total_and_target(
    line: Line, total: float | None, target: float | None
) -> tuple[float, float | None]:
    """Validate the goal, and return the initial total capacity and the target, if any."""
    if target is None:
        if total is None and math.inf in line.buffers:
            raise ValueError("the line has an unlimited buffer, so give `total` or `throughput`")
        return checks.nonnegative("total", sum(line.buffers) if total is None else total), None
    if total is not None:
        raise ValueError("give either total or throughput, not both")
    target = checks.positive("throughput", target)
    if target >= line.ceiling * (1 - _ROUNDING):
        raise ValueError(
            f"throughput must be below the ceiling, {line.ceiling:.6g}, which needs unlimited "
            f"buffers; it is {target:.6g}"
        )
    # Without buffers the slowest machine sets the pace, and every repair stops the line.
    stops = sum(machine.repair.mean / machine.output_per_life for machine in line.machines)
    floor = 1 / (1 / line.speeds.min() + stops)
    # Two identical machines close the fraction c / (c + natural size) of the gap to the ceiling.
    odds = max(target - floor, 0) / (line.ceiling - target)
    return float(scales.natural_sizes(line).sum() * min(odds, _LARGEST_START)), target


def _iteration_length(line: Line, by_path: bool) -> float:
    """Return the default horizon of one iteration.

    Finite differences need two extra runs for each buffer, so they get a shorter horizon.
    """
    machines = len(line.machines)
    longest = FAILURES / 4
    if not by_path:
        longest = FAILURES / 2 / machines
        machines = min(machines, _MOST_COUNTED)
    to_converge = min(_RELAXATION_TIMES * scales.relaxation_time(line) * line.failure_rate, longest)
    return max(_FAILURES_PER_MACHINE * machines, to_converge) / line.failure_rate


def _warn_if_target_in_doubt(line: Line, target: float, reached: Estimate[float]) -> None:
    if line.ceiling - target < _NEAR_CEILING * reached.std_error:
        message = (
            "the simulation cannot distinguish the target from the ceiling, so the capacity that "
            "is needed is very uncertain"
        )
        warn(f"{message}: lengthen the horizon", IntervalWarning)
    elif abs(reached.mean - target) > _MISSED * reached.std_error:
        message = f"the search ended at a throughput of {reached}, not at the target {target:.6g}"
        warn(f"{message}: allow more iterations", IntervalWarning)


def _note(
    history: pd.DataFrame, best: Floats, gradient: Floats, target: float | None
) -> str | None:
    """Describe a solution that is at a bound, or whose allocation has no effect."""
    if not best.any():
        why = "the total capacity is 0" if target is None else "no buffer space is needed"
        return f"at a bound: {why}"
    if target is None and len(best) == 1:
        return "at a bound: the only buffer gets all the capacity"
    if target is None and not gradient.any():
        return "no effect: the buffers are so large that more capacity adds no throughput"
    mostly_zero = history[len(history) // 2 :].median() == 0
    unused = mostly_zero & (best < _UNUSED * best.mean())
    if unused.any():
        names = ", ".join(history.columns[unused])
        return f"at a bound: capacity adds more throughput elsewhere than in {names}"
    return None
