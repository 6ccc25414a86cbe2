"""The models, and the helper functions that the notebook's experiments share."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from fluidlib import checks, overflow
from fluidlib.checks import Floats
from fluidlib.companion import parameters
from fluidlib.companion.notebook import Run, if_solvable
from fluidlib.errors import IntervalWarning
from fluidlib.estimates import Estimate
from fluidlib.overflow import FlowLine
from fluidlib.overflow.paper.uniformization import check_beta, largest_rate

Results = Mapping[float, Any]  # results of `overflow.estimate`, keyed by level

# The paper's settings. It does not state the level of Table 2: see `findings.level_of_table_2`.
TABLE_2: dict[str, Any] = {"method": "uniformization", "level": 3, "cycles": 10**4}
TABLE_3: dict[str, dict[str, Any]] = {
    "SS": {"method": "standard"},
    "IS": {"method": "uniformization", "beta": 80},
}
# The most candidate events that the plain Python estimator may need to reach the level at the full
# net rate. A rule of thumb for the run time: the paper's example needs 80.
_MAX_CANDIDATES = 300
_BETA_MARGIN = 1.001  # keeps beta clear of the largest rate, where a rejection has probability 0


def check_model(given: Mapping[str, Any]) -> FlowLine:
    """Validate the notebook's parameters, and return the line that they describe."""
    flow = FlowLine(
        *(given[key] for key in ("failure_rates", "repair_rates", "speeds", "capacity"))
    )
    checks.positive("the first of levels", min(given["levels"], default=0))
    check_beta(flow, given["beta"])
    return flow


@contextmanager
def weak_intervals_expected() -> Iterator[None]:
    """Suppress `IntervalWarning` in an experiment that is meant to show a poor estimate."""
    with warnings.catch_warnings(action="ignore", category=IntervalWarning):
        yield


def exact_probability(flow: FlowLine, level: float) -> float | None:
    """The overflow probability, or None where the solver cannot reach its accuracy."""
    solved = if_solvable(overflow.exact, flow, level=level)
    return solved.probability if solved else None


def true_variation(flow: FlowLine, level: float, beta: float | None) -> float:
    """A cycle's coefficient of variation, or NaN where the solver cannot reach its accuracy."""
    variation = if_solvable(overflow.exact_variation, flow, level=level, beta=beta)
    return math.nan if variation is None else variation


def simple_case(run: Run, flow: FlowLine) -> tuple[FlowLine, float, float]:
    """A line, a level and a beta for the estimator in plain Python.

    They are the notebook's own if that short version can handle them, and otherwise the paper's.
    """
    given = run.parameters
    one, two, three = flow.speeds
    falling = one > two > three and len(flow.phases.first) == 4 and len(flow.failure_rates) == 2
    short = falling and given["beta"] * given["levels"][0] / (two - three) < _MAX_CANDIDATES
    if not (short and flow.capacity and exact_probability(flow, given["levels"][0])):
        run.say("This short version cannot handle your line, so it uses **the paper's line**.")
        given = parameters.defaults(run.name, model_only=True)
        flow = check_model(given)
    return flow, given["levels"][0], given["beta"]


def allowed(flow: FlowLine, betas: Floats) -> Floats:
    """The `betas` that exceed every total transition rate, true or conjugate."""
    return betas[betas > _BETA_MARGIN * largest_rate(flow)]


class Errors(NamedTuple):
    """Relative errors in per cent, with one entry for each beta."""

    level: float
    betas: Floats
    sampled: list[Estimate]
    true: Floats
    printed: Floats  # NaN where the paper prints none
    note: str = ""  # for a caption: names the model and settings if they are not the paper's
