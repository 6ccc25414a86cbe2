"""Section 4: the long-run estimators, equations (3) to (5).

Each is the IPA term L Q / t, with Q the number of completed cycles (empty, full, empty), plus a sum
over the blockings. More buffer lets machine 1 work a little longer before it is blocked, and so, at
the rate of its hazard, fail first. Its repair then overlaps the `wait` that is left of machine 2's:
the perturbed path (PP) is `fork(capacity, wait)`. In the degenerate nominal path (DNP) it is
blocked with no life left, and fails once machine 2 is back: that is the wait, and then
`fork(capacity, 0)`. The estimators differ only in how they price the gap between the two.
"""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import step
from fluidlib.laws.kernels import density
from fluidlib.streams import Stream, uniform
from fluidlib.transfer_line.model import Line
from fluidlib.transfer_line.paper.dynamics import UP_1, UP_2


class Nominal(NamedTuple):
    """What nominal paths add up by the horizon, with an entry for each."""

    horizon: float  # t
    throughput: Floats  # L_t
    cycles: Floats  # Q
    blockings: Floats  # #(t, BF)


class Sides(NamedTuple):
    """For each blocking, the time that a side path takes, and what it makes in that time."""

    time: Floats
    made: Floats


def ipa(path: Nominal) -> Floats:
    """L_t / (t / Q), from Lemma 1."""
    return path.throughput * path.cycles / path.horizon


def sums_3(line: Line, ages: Floats, pp: Sides, dnp: Sides) -> Floats:
    """The two sums of (3), over blockings at which machine 1 had these `ages`."""
    hazards = line.machines[0].up.hazard(ages)
    return np.sum(hazards * [dnp.time - pp.time, pp.made - dnp.made], axis=1)


def spa0(path: Nominal, sums: Floats) -> Floats:
    """Equation (3), for side paths that end in the same state."""
    time_saved, output_gained = sums.T
    return ipa(path) + (path.throughput * time_saved + output_gained) / path.horizon


def sum_4(line: Line, ages: Floats, waits: Floats) -> float:
    """The sum of (4): a failure gains only if its repair is over within the wait."""
    first = line.machines[0]
    return np.sum(first.repair.cdf(waits) * first.up.hazard(ages))


def spa1(line: Line, path: Nominal, total: Floats) -> Floats:
    """Equation (4), for exponential repairs of machine 1 and up times of machine 2."""
    first, second = line.machines
    worth = (1 - path.throughput / second.efficiency) * first.up.mean
    return ipa(path) + worth * total / path.horizon


def spa2(line: Line, path: Nominal) -> Floats:
    """Equation (5), for four exponential laws."""
    first, second = line.machines
    mends_first = second.repair.mean / (first.repair.mean + second.repair.mean)
    worth = (1 - path.throughput / second.efficiency) * mends_first
    return ipa(path) + worth * path.blockings / path.horizon


class Regeneration(NamedTuple):
    """A regeneration point: the end of a starvation (`source` is `UP_2`) or a blocking (`UP_1`).

    One machine is then new. The one that stood idle must be as good as new too, which a memoryless
    one always is (`rate` is 0). One of phase type is so if it has not left its first phase,
    uniformized at `rate`: a coin decides that, with its probability given the machine's age and
    life. One toss a life keeps the tosses independent.
    """

    source: int
    rate: float


def regeneration_point(line: Line) -> Regeneration | None:
    """Where SPA0 ends its side paths, if the line meets assumption (A4)."""
    candidates = {UP_2: line.machines[1].up, UP_1: line.machines[0].up}
    for source, law in candidates.items():
        if law.is_exponential:
            return Regeneration(source, 0.0)
    for source, law in candidates.items():
        if phases := law.phase_type():
            return Regeneration(source, float(-phases[1].diagonal()[phases[0] > 0].min()))
    return None


@step
def as_good_as_new(law: Floats, rate: float, life: float, left: float, coin: Stream) -> bool:
    """Toss for whether a machine with so much `left` of its `life` is in its first phase."""
    if rate == 0:
        return True
    chance = math.exp(-rate * (life - left)) * density(law, left)
    return uniform(coin) * density(law, life) < chance
