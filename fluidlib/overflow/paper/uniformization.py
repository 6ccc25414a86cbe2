"""Section 6: sampling rates that change with the level of buffer 1, and weighing the cycle.

Candidate events come at the rate beta. At each, machine m changes with the chance q*_m(x) / beta,
and otherwise nothing happens. A cycle's likelihood ratio L starts at 1 and takes a factor at every
candidate. The estimate of p is the mean of L over the cycles, counting 0 for those that empty.
"""

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.overflow.model import FlowLine
from fluidlib.overflow.paper.conjugate import conjugate


def largest_rate(flow: FlowLine) -> float:
    """The largest total rate of any state, true or conjugate. Beta must exceed it."""
    return max(conjugate(flow).largest_rate, flow.phases.rates.sum(axis=1).max())


def check_beta(flow: FlowLine, beta: float | None) -> float:
    """The uniformization rate; by default the paper's choice, about 8 times the largest rate."""
    largest = largest_rate(flow)
    if beta is not None and checks.positive("beta", beta) <= largest * (1 + 1e-6):
        raise ValueError(
            f"beta must exceed the largest conjugate or true rate, {largest:.6g}, not {beta:g}"
        )
    return 8 * largest if beta is None else float(beta)


def factors(true: Floats, sampled: Floats, beta: float) -> Floats:
    """The factor of L for a change of each machine, and last for a rejected candidate.

    `true` and `sampled` are q and q*, with the machines on their last axis.
    """
    rejected = (1 - true.sum(axis=-1) / beta) / (1 - sampled.sum(axis=-1) / beta)
    return np.concatenate([true / sampled, rejected[..., None]], axis=-1)
