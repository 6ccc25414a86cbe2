"""Linear algebra of Markov chains, without subtraction.

Both functions eliminate states one at a time, and compute each pivot as the sum of the other rates
in its row (the method of Grassmann, Taksar and Heyman). Every entry of the result then keeps its
relative accuracy, however small it is. The diagonal is never read, so the input may hold rates or
probabilities. Complex entries are allowed, for complex-step differentiation.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]  # real, or complex during a complex step

_NEGLIGIBLE = 1e-290  # a smaller pivot counts as 0, since dividing by it could overflow


def until_exit(moves: Matrix, exits: Matrix, rewards: Matrix) -> tuple[Matrix, Matrix]:
    """Compute the exit probabilities of a Markov chain, and the expected rewards until exit.

    An exit must be reachable from every state. For a chain in discrete time, give probabilities in
    place of rates, and rewards per step.

    Parameters
    ----------
    moves : numpy.ndarray of shape (n, n)
        ``moves[i, j]`` is the rate from state i to state j. The diagonal is ignored.
    exits : numpy.ndarray of shape (n, k)
        ``exits[i, e]`` is the rate from state i to exit e.
    rewards : numpy.ndarray of shape (n, m)
        ``rewards[i, r]`` is the amount of reward r per unit of time in state i. At least one of the
        three arrays must hold floats.

    Returns
    -------
    probabilities : numpy.ndarray of shape (n, k)
        The probability of leaving by each exit, from each initial state.
    totals : numpy.ndarray of shape (n, m)
        The expected total of each reward until exit, from each initial state.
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
    """Compute the stationary probabilities of a Markov chain with one recurrent class.

    Parameters
    ----------
    moves : numpy.ndarray of shape (n, n)
        The generator, or the matrix of transition probabilities. The diagonal is ignored.

    Returns
    -------
    numpy.ndarray
        The probability of each state.
    """
    rows = moves * 1.0
    pivots = []
    for k in range(len(rows)):
        pivot = rows[k, k + 1 :].sum()
        if pivot.real < _NEGLIGIBLE:  # no later state is reachable, so they are all transient
            break
        pivots.append(pivot)
        rows[k + 1 :, k + 1 :] += np.outer(rows[k + 1 :, k], rows[k, k + 1 :] / pivot)
    weights = np.zeros(len(rows), rows.dtype)
    weights[len(pivots)] = 1
    for k in reversed(range(len(pivots))):
        weights[k] = weights[k + 1 :] @ rows[k + 1 :, k] / pivots[k]
        weights /= max(1.0, weights[k].real)
    return weights / weights.sum()
