"""The audit: does a default call on an awkward model ever give a wrong number quietly?

Each package has a module here with a function, `case(trial)`. It draws a model from `trial.rng`,
calls the library through `trial.run`, and hands each result to `trial.compare` beside an
independent value. Before or after, `trial.excuse` names the warnings that this model deserves.
"""

import collections
import importlib
import re
import time
from typing import NamedTuple

import numpy as np
from scipy import stats
from support import recorded_warnings

from fluidlib import laws
from fluidlib.estimates import Estimate
from fluidlib.streams import subseed

PACKAGES = ["gg1", "hedging", "overflow", "replacement", "transfer_line"]
ORDINARY = "ordinary"  # models of every package, on which no warning is deserved
PASS, WARNED, QUIET_MISS, FALSE_ALARM = OUTCOMES = (
    "passed",
    "warned for the right reason",
    "quiet miss",
    "warned without a reason",
)
ALLOWED = 5  # standard errors


class Verdict(NamedTuple):
    """What became of one case. `errors` are its gaps from the truth, in standard errors."""

    package: str
    number: int
    outcome: str
    errors: list[float]
    seconds: float
    story: str


class Trial:
    """One case: its random numbers, and the record of what was said and found."""

    def __init__(self, package, number):
        self.number, self.seed = number, subseed(0, "audit", package, number)
        self.rng = np.random.default_rng(self.seed)
        self.calls, self.warnings, self.excuses, self.errors, self.misses = [], [], [], [], []

    def run(self, function, *arguments, **options):
        """Call a simulating function on this case's seed and one thread, and note its warnings."""
        return self.call(function, *arguments, **{"seed": self.seed, "workers": 1} | options)

    def call(self, function, *arguments, **options):
        """Call any function, and note its warnings."""
        self.calls.append(f"{function.__name__}{arguments} with {options}")
        with recorded_warnings() as caught:
            result = function(*arguments, **options)
        self.warnings += [str(warning.message) for warning in caught]  # NumPy's too
        return result

    def excuse(self, pattern):
        """A warning that matches `pattern` is right. Decide that from the model, not the result."""
        self.excuses.append(pattern)

    def compare(self, what, found, truth, rtol=1e-9, atol=0.0):
        """Hold an `Estimate` against numbers or another; the tolerances are the truth's own."""
        gap = found - truth
        size = np.abs(truth.mean if isinstance(truth, Estimate) else truth)
        excess = np.maximum(np.abs(gap.mean) - rtol * size - atol, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.ravel(np.where(excess == 0, 0, excess / gap.std_error))
        self.errors += errors.tolist()
        if not (errors <= ALLOWED).all():
            self.misses.append(f"{what} is {found}, not {truth}")

    def require(self, what, holds):
        """A check that is no comparison of numbers, such as that an optimizer says "never"."""
        self.errors.append(0.0 if holds else np.inf)
        if not holds:
            self.misses.append(f"not so: {what}")

    def outcome(self):
        """A miss, or a case with nothing to compare, needs a deserved warning."""
        deserved = [any(re.search(p, text) for p in self.excuses) for text in self.warnings]
        assert self.errors or self.excuses, "the case compared nothing, and expected no warning"
        if (self.misses or not self.errors) and not any(deserved):
            return QUIET_MISS
        if not all(deserved):
            return FALSE_ALARM
        return WARNED if self.warnings else PASS


def judge(package, number):
    """Draw and judge the case of this number."""
    trial, started = Trial(package, number), time.process_time()
    importlib.import_module(f"audit.{package}").case(trial)
    story = "\n  ".join([f"{package} {number}", *trial.calls, *trial.warnings, *trial.misses])
    seconds = time.process_time() - started
    return Verdict(package, number, trial.outcome(), trial.errors, seconds, story)


def tally(verdicts):
    """How many cases had each of the `OUTCOMES`."""
    counts = collections.Counter(verdict.outcome for verdict in verdicts)
    return [counts[outcome] for outcome in OUTCOMES]


def log_uniform(rng, low, high):
    """A number of any size between the limits."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng, options):
    """`rng.choice` for things that are not numbers."""
    return options[rng.integers(len(options))]


def any_unit(rng):
    """A factor between two units of time, most of which floats cannot hold exactly."""
    return one_of(rng, [1 / 3600, 1 / 60, 1 / 7, 0.1, 24.0, 60.0, 86400.0])


def any_law(rng, mean, kind):
    """A law of this `mean`. That of a "rounded" one is near it, as its values lie on a grid."""
    if kind == "rounded":
        spacing = one_of(rng, [0.1, 0.25, 0.5]) * mean
        draws = rng.gamma(rng.uniform(1, 4), size=rng.integers(8, 60))
        return laws.Empirical(
            spacing * np.maximum(1, np.round(draws / draws.mean() * mean / spacing))
        )
    shape = rng.uniform()
    families = {
        "exponential": [laws.Exponential(1)],
        "phase type": [
            laws.Erlang(int(2 + 3 * shape), 1),
            laws.Hyperexponential([0.8, 0.2], [1, 2 + 8 * shape]),
            laws.PhaseType([0.6, 0.4], [[-3, 1 + shape], [0.5, -1]]),
        ],
        "smooth": [
            laws.Weibull(0.7 + 2.8 * shape, 1),
            laws.Gamma(0.6 + 4 * shape, 1),
            laws.Lognormal(1, 0.2 + 1.3 * shape),
        ],
        "shifted": [
            stats.expon(0.1 + shape),
            stats.weibull_min(0.8 + 2 * shape, 0.6),
            stats.gamma(1.5, 0.2 + 2 * shape),
        ],
        "bounded": [
            laws.Uniform(0.9 * shape, 1),
            stats.triang(shape, 0.2),
            stats.loguniform(1, 3 + 20 * shape),
            stats.truncnorm(-1 - shape, 2, 2.5),
        ],
        "heavy": [stats.pareto(1.2 + 0.7 * shape), stats.lomax(1.3 + 0.6 * shape), stats.fisk(1.5)],
    }
    law = laws.as_law("law", one_of(rng, families[kind]))
    return law.scaled(mean / law.mean)
