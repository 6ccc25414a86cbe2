"""The models, and the helper functions that the notebook's experiments share."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np

from fluidlib import checks, laws, transfer_line
from fluidlib.companion import parameters, style
from fluidlib.companion.notebook import Run, if_solvable
from fluidlib.errors import FluidlibWarning
from fluidlib.estimates import Estimate
from fluidlib.laws import Exponential
from fluidlib.laws.ties import tolerance
from fluidlib.transfer_line import Estimators, Line, Machine
from fluidlib.transfer_line.compare import neighbours
from fluidlib.transfer_line.methods import is_sound
from fluidlib.transfer_line.paper.dynamics import START, flow, wind

COLUMNS = ("L_t", "IPA", "SPA2", "SPA1", "SPA0", "SD")
# SPA0 is left out if it needs this many times the events of IPA. A rule of thumb for the run time.
_MAX_SPA0_COST = 30

Row = tuple[float, Estimators]  # the simulated horizon, and the estimates
Rows = Mapping[int, Row]  # keyed by the paper's horizon


def check_model(given: Mapping[str, Any]) -> tuple[list[Line], Line]:
    """Validate the notebook's parameters. Return the lines of Example 1, and that of Example 2."""
    means = (checks.positive(key, given[key]) for key in ("mean_up", "mean_repair"))
    up, repair = map(Exponential, means)
    capacities = checks.each("capacities", given["capacities"], checks.nonnegative)
    checks.count("the number of capacities", len(capacities))
    checks.count("replications", given["replications"], least=2)
    up1, repair1, up2, repair2 = (
        laws.parse(key, given[key]) for key in ("up1", "repair1", "up2", "repair2")
    )
    machines = [Machine(up1, repair1), Machine(up2, repair2)]
    example_2 = Line(machines, [checks.nonnegative("capacity", given["capacity"])])
    return [Line([Machine(up, repair)] * 2, [c]) for c in capacities], example_2


def example_1_of(models: tuple[list[Line], Line]) -> list[Line]:
    return models[0]


def example_2_of(models: tuple[list[Line], Line]) -> Line:
    return models[1]


def closing_remark_of(models: tuple[list[Line], Line]) -> Line:
    """Example 2 with machine 1's mean up time halved."""
    first, second = models[1].machines
    return Line([replace(first, up=first.up.scaled(0.5)), second], models[1].buffers)


# For each item of the paper, the function that selects its lines from `check_model`'s result
LINES = {"Table 1": example_1_of, "Table 2": example_2_of, "Section 5": closing_remark_of}


def time_unit(line: Line) -> float:
    """The average of the line's mean up and repair times. It is 1 in the paper's examples."""
    return sum(m.up.mean + m.repair.mean for m in line.machines) / (2 * len(line.machines))


def papers_example_2(run: Run, reason: str) -> Line:
    """Return the paper's Example 2, and display the `reason` why the user's line is not used."""
    run.say(f"{reason}, so this cell uses **the paper's Example 2**.")
    return check_model(run.parameters | parameters.defaults(run.name, model_only=True))[1]


def short_case(run: Run, line: Line) -> Line:
    """The notebook's line if all its laws have densities, and otherwise the paper's."""
    if all(machine.up.has_density and machine.repair.has_density for machine in line.machines):
        return line
    return papers_example_2(run, "One of your laws has no density")


def columns(found: Estimators) -> dict[str, Estimate[float]]:
    """The estimates, keyed by the column headings of the paper's tables."""
    estimates = found.throughput, found.ipa, found.spa2, found.spa1, found.spa0, found.difference
    return {name: one for name, one in zip(COLUMNS, estimates, strict=True) if one is not None}


def limits(line: Line) -> dict[str, float]:
    """The long-run limit of each column. Empty if the line has no exact solution."""
    if not (solved := if_solvable(transfer_line.exact, line)):
        return {}
    low, high = neighbours(line)
    rise = transfer_line.exact(high).throughput - transfer_line.exact(low).throughput
    return {
        "L_t": solved.throughput,
        **{name.upper(): limit for name, limit in transfer_line.estimator_limits(line).items()},
        "SPA0": solved.gradient[0],
        "SD": rise / (high.buffers[0] - low.buffers[0]),
    }


def suits_spa0(run: Run, line: Line) -> bool:
    """Whether SPA0's side paths are short enough. Other lines than the paper's get a trial run."""
    if any(run.subject(line, of=lines).is_papers for lines in LINES.values()):
        return True
    trial = partial(transfer_line.estimate, line, horizon=1000 / line.failure_rate, replications=2)
    with warnings.catch_warnings(action="ignore", category=FluidlibWarning):
        try:
            spa0_events = trial(method="spa0").events or 0
            ipa_events = trial(method="ipa").events or 0
        except ValueError:
            return False
    return spa0_events < _MAX_SPA0_COST * ipa_events


def usable(run: Run, line: Line, methods: Iterable[str]) -> list[str]:
    """The `methods` that are unbiased for the line, and fast enough."""
    sound = [method for method in methods if method == "auto" or is_sound(line, method)]
    return [method for method in sound if method != "spa0" or suits_spa0(run, line)]


SHADES = {"working": "#BBDDF0", "in repair": style.RED, "blocked or starved": "white"}
WORKING, REPAIR, IDLE = SHADES


class Event(NamedTuple):
    """An event, with the states that the `machines` had just before it."""

    name: str
    time: float
    level: float
    made: float
    machines: tuple[str, str]


def replay(
    x1: Sequence[float],
    y1: Sequence[float],
    x2: Sequence[float],
    y2: Sequence[float],
    until: float,
    capacity: float = 1.0,
) -> list[Event]:
    """Simulate the events for given up times (x) and repair times (y), up to the time `until`.

    Any further durations are very long. Figures 2 to 7 are made in this way: the library's
    dynamics run on durations that are chosen to illustrate each caption.
    """
    durations = [chain(given, repeat(100.0)) for given in (x1, y1, x2, y2)]
    state = START
    events = [Event("", 0.0, 0.0, 0.0, (WORKING, WORKING))]
    while state.time < until:
        move, source = flow(state, capacity, tolerance(1))
        after = move.state
        idle = move.blocked + move.starved
        first, second = (WORKING if clock.up else REPAIR for clock in (state.first, state.second))
        if idle and after.level != state.level:
            wall = "BF" if move.blocked else "BE"
            events.append(Event(wall, after.time - idle, after.level, after.made, (first, second)))
        machines = (IDLE if move.blocked else first, IDLE if move.starved else second)
        if after.time > 0:
            name = ("R1", "F1", "R2", "F2")[source]
            events.append(Event(name, after.time, after.level, after.made, machines))
        state = wind(after, source, float(next(durations[source])))
    _, times, levels, made, _ = zip(*events, strict=True)
    kept = [event for event in events if event.time < until]
    level, output = (float(np.interp(until, times, values)) for values in (levels, made))
    return [*kept, Event("", until, level, output, events[len(kept)].machines)]


def typical(until: float, capacity: float = 1.0) -> list[Event]:
    """The sample path of Figure 2, up to the time `until`."""
    return replay([4.4, 0.8], [2.5, 0.8], [1, 0.8, 0.8, 1.3], [0.5, 1.3, 0.7, 0.7], until, capacity)


# In the other figures, machine 2 fails at 0.6 and is repaired at T_NEXT. The buffer is full at T_K.
# Machine 1's up time ends as the buffer fills (PP), or an instant later (DNP).
T_K, T_NEXT = 1.6, 2.8
_PP = T_K
_DNP = T_K + 1e-6


def degenerate() -> list[Event]:
    """DNP: machine 1 is blocked at T_K, and fails just after T_NEXT."""
    return replay([_DNP], [0.7], [0.6, 1.3], [2.2, 0.5], 5.2)


def still_down() -> list[Event]:
    """PP in case (i). At T_NEXT, machine 1's remaining repair time equals that in DNP."""
    return replay([_PP], [T_NEXT - T_K + 0.7], [0.6, 1.3], [2.2, 0.5], 5.2)


def repaired() -> list[Event]:
    """PP in case (ii). The inserted portion has an up time of 1.5 and a blocking of 0.7."""
    return replay([_PP, 1.5], [0.6, 0.7], [0.6, 0.8, 0.7 + 1.3], [2.2, 0.7, 0.5], 7.4)


def with_pieces() -> tuple[list[Event], list[Event]]:
    """DNP and PP. Each runs to the end of a starvation, and then both use the same durations."""
    return (
        replay([_DNP, 2], [1.6, 0.45], [0.6, 1 + 0.7], [2.2, 0.6], 7.4),
        replay([_PP, 0.9, 0.6, 2], [0.6, 0.5, 1.1, 0.45], [0.6, 2.5 + 0.7], [2.2, 0.6], 8.9),
    )


def paired() -> list[list[Event]]:
    """DNP and PP with common durations, until after the next repair of machine 2."""
    return [replay([life], [1.6], [0.6, 1.5], [2.2, 1.5], 7.2) for life in (_DNP, _PP)]


def regeneration(path: list[Event]) -> Event:
    """The event that ends the first starvation."""
    return next(event for event in path if event.machines[1] == IDLE)


def regeneration_points(path: list[Event]) -> list[list[Event]]:
    """For each machine, the events at which it is idle and the other starts a new duration."""
    return [
        [
            event
            for event, following in pairwise(path)
            if IDLE in (event.machines[machine], following.machines[machine])
            and event.name not in ("BF", "BE")
        ]
        for machine in (0, 1)
    ]


def critical(capacity: float) -> list[Event]:
    """The path of Figure 7, in which a larger `capacity` changes the order of BF and F1."""
    return replay([T_K + 0.2], [0.7], [0.6], [2.2], 4.2, capacity)
