"""Linear algebra of Markov chains, without subtraction.

Both functions eliminate states one at a time, and take each pivot as the sum of the other rates
in its row (Grassmann, Taksar and Heyman). Every entry of the answer then keeps its relative
accuracy, however small it is. Diagonals are never read, so rates and probabilities serve alike,
and complex entries pass through for complex-step derivatives.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]  # real, or complex during a complex step

_NEGLIGIBLE = 1e-290  # a smaller pivot counts as 0, since dividing by it could overflow


def until_exit(moves: Matrix, exits: Matrix, rewards: Matrix) -> tuple[Matrix, Matrix]:
    """From each state, the probability of each exit and the rewards expected before it.

    `moves[i, j]` is the rate from state i to state j, `exits[i, k]` that to exit k, and
    `rewards[i]` the rates of earning in state i.
    """
    states = len(moves)
    ways = len(moves) + exits.shape[1]
    rows = np.hstack([moves, exits, rewards])
    for k in range(states):
        rows[k, k + 1 :] /= rows[k, k + 1 : ways].sum()
        rows[k + 1 :, k + 1 :] += np.outer(rows[k + 1 :, k], rows[k, k + 1 :])
    for k in reversed(range(states)):
        rows[k, states:] += rows[k, k + 1 : states] @ rows[k + 1 :, states:]
    return rows[:, states:ways], rows[:, ways:]


def stationary_vector(moves: Matrix) -> Matrix:
    """The stationary probabilities of a chain with one recurrent class."""
    rows = moves * 1.0
    pivots = []
    for k in range(len(rows)):
        pivot = rows[k, k + 1 :].sum()
        if pivot.real < _NEGLIGIBLE:  # nothing leads on from here: the later states are transient
            break
        pivots.append(pivot)
        rows[k + 1 :, k + 1 :] += np.outer(rows[k + 1 :, k], rows[k, k + 1 :] / pivot)
    weights = np.zeros(len(rows), rows.dtype)
    weights[len(pivots)] = 1
    for k in reversed(range(len(pivots))):
        weights[k] = weights[k + 1 :] @ rows[k + 1 :, k] / pivots[k]
        weights /= max(1.0, weights[k].real)
    return weights / weights.sum()
