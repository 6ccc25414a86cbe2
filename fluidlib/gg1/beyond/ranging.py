"""How far theta can move before the duals change, which the paper names as ongoing work.

If theta stretches or shifts the services, every wait and every idle time is linear in it. So one
pass finds the nearest theta, on each side, at which one of them reaches zero. The same pass
resolves ties, which the paper rules out by taking continuous laws and which are common in rounded
logs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.jit import kernel, pick


class Ranging(NamedTuple):
    """What happens to a path as theta moves."""

    down: float  # how far it may fall before the duals change
    up: float  # how far it may rise
    left_slope: float  # of the total wait
    ties: int


@kernel
def find_joins(slacks: Floats, slopes: Floats, tolerance: float, joins: NDArray[np.bool_]) -> None:
    """Fill in, for each customer, whether that customer joins a busy period.

    A customer who arrives just as the server becomes free joins it, unless a larger theta would end
    the busy period sooner. `slacks[i]` is the wait of customer i + 1, or minus the idle time.
    """
    joins[0] = False
    drift = 0.0  # the derivative of the slack with respect to theta
    for i, slack in enumerate(slacks):
        drift += slopes[i]
        if abs(slack) <= tolerance:
            joins[i + 1] = drift >= 0
            drift = max(drift, 0.0)
        else:
            joins[i + 1] = slack > 0
            drift = pick(slack > 0, drift, 0.0)


@kernel
def ranging(slacks: Floats, services: Floats, slopes: Floats, tolerance: float) -> Ranging:
    """Follow each wait and each idle time as theta moves, until the first of them reaches zero."""
    down = up = math.inf
    right = left = left_total = 0.0  # derivatives of the present wait
    ties = 0
    for i, slack in enumerate(slacks):
        right += slopes[i]
        left += slopes[i]
        if abs(slack) <= tolerance:
            if right != 0:
                down = 0.0
            right = max(right, 0.0)
            left = min(left, 0.0)
            ties += 1
        else:
            if slack * right > 0:
                down = min(down, slack / right)
            elif right != 0:
                up = min(up, -slack / right)
            if slack <= 0:  # a new busy period begins
                right = left = 0.0
        left_total += left
    for i, service in enumerate(services):
        if slopes[i] > 0:
            down = min(down, service / slopes[i])
        elif slopes[i] < 0:
            up = min(up, -service / slopes[i])
    return Ranging(down, up, left_total, ties)
