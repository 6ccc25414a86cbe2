"""Lines against the exact solver, a closed form, the reversed line, or another unit of time.

Every option is the default, but for the horizon: to save time, seven cases in eight use a fifth of
it, which makes start-up matter more and a steady bias less.
"""

import math
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
from audit.harness import any_law, any_unit, log_uniform, one_of

from fluidlib import transfer_line as tl
from fluidlib.estimates import Estimate
from fluidlib.laws import Deterministic, Empirical, Uniform, ties
from fluidlib.transfer_line import Line, Machine

WITH_DENSITY = ["exponential", "phase type", "smooth", "shifted", "bounded"]
SOLVABLE = ["exponential", "phase type"]


def case(trial):
    kinds = [solvable, long, two_scales, rounded, empty_buffers, any_laws, shares, unbuffered]
    kinds += [near_a_kink, heavy, solvable, target, two_scales, planned, planned]
    kinds[trial.number % len(kinds)](trial, trial.rng)


def draw_line(rng, size, ups, repairs):
    """Availabilities from 50% to 99.5%; speeds equal, nearly so, in two classes, or apart."""
    unit, pace, lasts = any_unit(rng), log_uniform(rng, 0.01, 1000), log_uniform(rng, 2, 100)
    speeds = one_of(
        rng,
        [
            np.ones(size),
            1 + log_uniform(rng, 1e-6, 1e-2) * rng.random(size),
            rng.choice([1, 1.5], size),
            rng.uniform(1, 1.4, size),
        ],
    )
    machines = []
    for speed in speeds:
        repair = unit * rng.uniform(0.5, 2)
        up = any_law(rng, repair * lasts * rng.uniform(0.5, 2), one_of(rng, ups))
        machines.append(Machine(up, any_law(rng, repair, one_of(rng, repairs)), pace * speed))
    sizes = [
        0,
        log_uniform(rng, 1e-4, 0.1),
        1,
        1,
        *rng.uniform(0.1, 4, 4),
        log_uniform(rng, 5, 500),
    ]
    return Line(machines, [one_of(rng, sizes) * unit * pace for _ in speeds[1:]])


def excuse(trial, line):
    """The warnings that the model deserves."""
    repairs = np.array([machine.repair.mean for machine in line.machines])
    flow = line.speeds.min() * repairs.mean()
    lives = np.array([machine.output_per_life for machine in line.machines])
    rarest = 4e4 / lives[lives < 1e50].max() / (1 / lives).sum()  # failures in a replication
    small = line.speeds.min() * (repairs[:-1] + repairs[1:]) / 2  # what a stop beside it fills
    if sum(line.buffers) > 5 * flow * math.sqrt(len(line.buffers)) or rarest < 100:
        trial.excuse("start-up")
    if (np.array(line.buffers) > 30 * small).any():
        trial.excuse("start-up")
    laws = [law for machine in line.machines for law in (machine.up, machine.repair)]
    if not all(law.variance < 1.5 * law.mean**2 for law in laws):
        trial.excuse("heavy a tail")
    atoms = np.concatenate([law.atoms for law in laws])
    two_of_a_speed = 1 < len(set(line.speeds)) < len(line.machines)
    if len(atoms) or (two_of_a_speed and len(set(line.buffers)) < len(line.buffers)):
        trial.excuse("two slopes")
    if any(not (a.up.has_density or b.up.has_density) for a, b in pairwise(line.machines)):
        trial.excuse("staircase")


def estimate(trial, line, **options):
    excuse(trial, line)
    if trial.number % 8 != 7:
        options["horizon"] = 4e4 / line.failure_rate
    return trial.run(tl.estimate, line, **options)


def compare(trial, found, truth, names=("throughput", "gradient", "repair_gradient"), **slack):
    for name in names:
        trial.compare(name, getattr(found, name), getattr(truth, name), **slack)


def against_its_reverse(trial, line):
    found = estimate(trial, line)
    back = estimate(trial, Line(line.machines[::-1], line.buffers[::-1]), seed=trial.seed + 1)
    mirrored = replace(
        back, gradient=back.gradient[::-1], repair_gradient=back.repair_gradient[::-1]
    )
    compare(trial, found, mirrored)


def solvable(trial, rng):
    line = draw_line(rng, 2, SOLVABLE, SOLVABLE)
    if rng.random() < 0.15:
        line = line.with_buffers([math.inf])
    truth = tl.exact(line)
    compare(trial, estimate(trial, line), truth)
    plain = estimate(trial, line, gradient=False)
    compare(trial, plain, truth, ["throughput", "down", "blocked", "starved"], atol=1e-6)
    if truth.levels[0] == math.inf:
        trial.require("the level grows without end", plain.levels.mean[0] == math.inf)
    else:
        compare(trial, plain, truth, ["levels"])


def long(trial, rng):
    line = draw_line(rng, rng.integers(3, 16), SOLVABLE, [*WITH_DENSITY, "rounded"])
    if rng.random() < 0.25:
        buffers = list(line.buffers)
        buffers[rng.integers(len(buffers))] = one_of(rng, [math.inf, 1e30])
        line = line.with_buffers(buffers)
    against_its_reverse(trial, line)


def any_laws(trial, rng):
    against_its_reverse(trial, draw_line(rng, rng.integers(2, 4), WITH_DENSITY, WITH_DENSITY))


def jams_and_breakdowns(rng, size):
    """Some machines stop often and briefly, some seldom and for long, and one may never fail."""
    line, slower = draw_line(rng, size, SOLVABLE, SOLVABLE), log_uniform(rng, 10, 300)
    machines = list(line.machines)
    for j in rng.permutation(size)[: rng.integers(1, size)]:
        up, repair = machines[j].up.scaled(slower), machines[j].repair.scaled(slower)
        machines[j] = Machine(up if rng.random() < 0.9 else math.inf, repair, machines[j].speed)
    return Line(machines, [c * one_of(rng, [1, 1, slower**0.5, slower]) for c in line.buffers])


def two_scales(trial, rng):
    """In the reversed line a buffer holds holes where it held material."""
    line = jams_and_breakdowns(rng, rng.integers(2, 5))
    plain = estimate(trial, line, gradient=False)
    if len(line.machines) == 2 and line.failing.all():
        compare(trial, estimate(trial, line), tl.exact(line))
        return compare(trial, plain, tl.exact(line), ["throughput", "levels"])
    against_its_reverse(trial, line)
    back = Line(line.machines[::-1], line.buffers[::-1])
    holes = estimate(trial, back, gradient=False, seed=trial.seed + 1).levels[::-1]
    if line.failing.all():  # or else a level may stay for ever where it began
        trial.compare("levels and holes", plain.levels + holes, line.buffers, rtol=1e-3)


def throughputs(trial, line, designs, failures):
    """Plain runs on common numbers, whose warnings are not those of the call under test."""
    options = {"gradient": False, "horizon": failures / line.failure_rate, "seed": trial.seed + 2}
    with warnings.catch_warnings(action="ignore"):
        found = [tl.estimate(line.with_buffers(c), workers=1, **options) for c in designs]
    return Estimate.stack([each.throughput for each in found])


def empty_buffers(trial, rng):
    """The slope at an empty buffer is that of more space in it alone, by a plain difference."""
    line = draw_line(rng, rng.integers(3, 6), SOLVABLE, SOLVABLE)
    speeds = one_of(rng, [np.ones(len(line.machines)), rng.choice([1, 1.2], len(line.machines))])
    machines = [replace(m, speed=speed) for m, speed in zip(line.machines, speeds, strict=True)]
    size, k = min(machine.repair.mean for machine in machines), rng.integers(len(line.buffers))
    buffers = np.array([one_of(rng, [0, 0, size]) for _ in line.buffers], float)
    buffers[k], step = 0, 0.01 * size * np.eye(len(buffers))[k]
    line = Line(machines, buffers)
    found = estimate(trial, line).gradient[k]
    here, near, far = throughputs(trial, line, [buffers + n * step for n in range(3)], 1e5)
    trial.compare("the slope", found, (4 * near - 3 * here - far) / (2 * step[k]), rtol=0.02)


def shares(trial, rng):
    """No other sharing of the space makes a thousandth of the ceiling more."""
    size = rng.integers(3, 6)
    line = one_of(rng, [jams_and_breakdowns(rng, size), draw_line(rng, size, ["smooth"], SOLVABLE)])
    total = rng.uniform(0.2, 4) * line.speeds.min() * max(m.repair.mean for m in line.machines)
    best = trial.run(tl.optimize, line, total=total, iterations=30).buffers
    excuse(trial, line.with_buffers(best))
    trial.excuse("not reached the optimum")
    corners = total * np.eye(size - 1)
    others = [total * rng.dirichlet(np.ones(size - 1)), *(0.8 * best + 0.2 * corners)]
    made = throughputs(trial, line, [best, *others], 3e4)
    gains = made - made[0]
    beaten = gains.mean > 1e-3 * line.ceiling + 5 * gains.std_error
    trial.require(f"{best} is best, and not beaten by {gains}", not beaten.any())


def on_one_grid(rng, line, laws):
    """The line with the `laws` of all machines rounded as one log would be; and their spacing."""
    spacing = line.machines[0].repair.mean / one_of(rng, [1, 2, 5, 60])

    def logged(law):
        values = law.sample(int(rng.integers(5, 50)), seed=int(rng.integers(1000)))
        return Empirical(spacing * np.ceil(values / spacing))

    machines = [replace(m, **{n: logged(getattr(m, n)) for n in laws}) for m in line.machines]
    return Line(machines, line.buffers), spacing


def rounded(trial, rng):
    """In another unit of time the same draws must give the same answer."""
    line = draw_line(rng, rng.integers(2, 5), SOLVABLE, SOLVABLE)
    line, spacing = on_one_grid(rng, line, ["up", "repair"])
    line = line.with_buffers(spacing * line.speeds.min() * rng.integers(0, 4, len(line.buffers)))
    unit = any_unit(rng)
    machines = [Machine(m.up.scaled(unit), m.repair.scaled(unit), m.speed) for m in line.machines]
    other = Line(machines, np.multiply(line.buffers, unit))
    found, scaled = (estimate(trial, each, gradient=False) for each in (line, other))
    compare(trial, found, scaled, ["throughput", "down", "blocked", "starved"], atol=1e-6)


def near_a_kink(trial, rng):
    """Differences against a single run, with a buffer that about covers a rounded repair."""
    line, _ = on_one_grid(rng, draw_line(rng, 2, ["exponential"], SOLVABLE), ["repair"])
    atoms = line.machines[1].repair.atoms
    cover = one_of(rng, atoms) + ties.grid(atoms) * one_of(rng, [0, 0.02, -0.02, 0.5])
    line = line.with_buffers([cover * line.speeds.min()])
    found = estimate(trial, line, method="difference", seed=trial.seed + 1)
    compare(trial, found, estimate(trial, line))


def without_buffers(line):
    """Failures per unit of output, and the throughput: every repair stops the whole line."""
    failures = np.array([1 / (m.speed * m.up.mean) for m in line.machines])
    return failures, 1 / (1 / line.speeds.min() + failures @ [m.repair.mean for m in line.machines])


def unbuffered(trial, rng, repairs=(*WITH_DENSITY, "rounded")):
    line = draw_line(rng, rng.integers(2, 7), SOLVABLE, repairs)
    line = line.with_buffers([0] * len(line.buffers))
    failures, made = without_buffers(line)
    found = estimate(trial, line)
    trial.compare("throughput", found.throughput, made)
    trial.compare("repair_gradient", found.repair_gradient, -(made**2) * failures)


def planned(trial, rng):
    """One machine is overhauled on a timetable, 12 to 300 times in a run of the default length."""
    line = draw_line(rng, rng.integers(2, 5), SOLVABLE, SOLVABLE)
    machines, j = list(line.machines), rng.integers(len(line.machines))
    others = sum(1 / m.up.mean for k, m in enumerate(machines) if k != j)
    every = 2e5 / others / log_uniform(rng, 12, 300)
    lasts, spread = every * rng.uniform(0.005, 0.06), log_uniform(rng, 0.003, 0.2)
    up = one_of(rng, [Deterministic(every), Uniform((1 - spread) * every, (1 + spread) * every)])
    machines[j] = Machine(up, Uniform(0.8 * lasts, 1.2 * lasts), machines[j].speed)
    line = Line(machines, [0] * len(line.buffers))
    if 2e5 / others / every < 20:
        trial.excuse("failures of machine")
    failures, made = without_buffers(line)
    found, plain = (trial.run(tl.estimate, line, gradient=g) for g in (True, False))
    trial.compare("throughput", found.throughput, made)
    trial.compare("repair_gradient", found.repair_gradient, -(made**2) * failures)
    far = [k for k in range(len(line.buffers)) if k not in (j - 1, j)]
    if far:  # beside the machine itself, the gradient depends on its law
        machines[j] = replace(machines[j], up=Uniform(0.5 * every, 1.5 * every))  # no timetable
        with warnings.catch_warnings(action="ignore"):
            other = tl.estimate(Line(machines, line.buffers), seed=trial.seed + 1, workers=1)
        trial.compare("gradient", found.gradient[far], other.gradient[far], rtol=0.01)
    trial.compare("down", plain.down, made * failures * [m.repair.mean for m in machines])


def heavy(trial, rng):
    unbuffered(trial, rng, ["heavy", "smooth"])


def target(trial, rng):
    """The least space for a throughput that a known space gives."""
    line = draw_line(rng, 2, SOLVABLE, SOLVABLE)
    flow = line.speeds.min() * line.machines[0].repair.mean
    line = line.with_buffers([flow * rng.uniform(0.1, 2)])
    wanted, least = (tl.exact(line.with_buffers([c])).throughput for c in (*line.buffers, 0))
    if line.ceiling - wanted < 1e-3 * line.ceiling:
        trial.excuse("cannot distinguish the target from the ceiling")
    excuse(trial, line)
    found = trial.run(tl.optimize, line, throughput=wanted)
    made = tl.exact(line.with_buffers(found.buffers)).throughput
    trial.compare("throughput", found.throughput, made)
    trial.require("the target is met", -5 < (made - wanted) / found.throughput.std_error < 7)
    trial.require("space is needed", (found.buffers[0] > 0) == (wanted > least))
