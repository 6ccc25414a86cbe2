"""The models, and the parts of experiments that several cells of the notebook share."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from fluidlib import checks, laws, replacement
from fluidlib.companion.notebook import Run
from fluidlib.errors import FluidlibWarning
from fluidlib.estimates import Estimate
from fluidlib.laws import Exponential, Uniform, Weibull
from fluidlib.replacement import Policy
from fluidlib.replacement.simulate import Simulated

METHODS = {"repaired": "the paper's, repaired", "spa": "our SPA", "difference": "differences"}


def _subject_options(policy: Policy) -> dict[str, Any]:
    """Return options that make `run.subject` expect this policy, whatever the parameters are."""
    return {"of": lambda _: policy, "name": "the example of the text"}


TWO_PARTS = _subject_options(Policy(2, Uniform(0, 1), 0.4, intervention_cost=5, replacement_cost=1))
FIVE_PARTS = _subject_options(
    Policy(5, Exponential(1), 0.4, intervention_cost=5, replacement_cost=1)
)
ONE_PART = _subject_options(
    Policy(1, Weibull(2.5, 1000), 0, intervention_cost=1, replacement_cost=0)
)


def check_model(given: Mapping[str, Any]) -> Policy:
    """Validate the parameters, and return the policy that they describe."""
    checks.count("replications", given["replications"], least=2)
    if given["epochs"] is not None:
        checks.count("epochs", given["epochs"])
    return Policy(
        given["components"],
        laws.parse("lifetime", given["lifetime"]),
        given["threshold"],
        given["intervention_cost"],
        given["replacement_cost"],
        failure_cost=given["failure_cost"],
    )


class Ladder(NamedTuple):
    """The paper's estimators for one policy, with 0, 1, 2 and 3 of our corrections."""

    policy: Policy
    steps: list[Simulated]

    def slopes(self, by: int) -> list[Estimate[float]]:
        """Return the estimate of dJ/dtheta1 (`by` = 1) or dJ/dtheta2 (`by` = 2) at each step."""
        return [step.cost_gradient[by - 1] for step in self.steps]

    def exact(self, by: int) -> float:
        return float(replacement.exact(self.policy).cost_gradient[by - 1])


def simulate(
    run: Run, policy: Policy, method: str, epochs: int, replications: int, *labels: int
) -> Simulated:
    """Run `replacement.estimate` without its warnings.

    These runs are short on purpose, and the notebook's own call has already shown any warning about
    the user's policy.
    """
    seed = run.seed(repr(policy), method, epochs, *labels)
    epochs = max(epochs, 500)
    with warnings.catch_warnings(action="ignore", category=FluidlibWarning):
        return replacement.estimate(
            policy, method=method, epochs=epochs, replications=replications, seed=seed
        )
