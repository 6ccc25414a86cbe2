"""The stationary behaviour of fluid in a stack of layers.

Observed only when it is on a border between layers, the fluid is a semi-Markov chain on the pairs
(border, state). From each pair it enters the layer above, enters the layer below, or rests on the
border. The chain's stationary vector, weighted by the mean times, gives every long-run average.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fluidlib.markov_fluid.chains import Matrix, stationary_vector
from fluidlib.markov_fluid.slab import cross


class Layer(NamedTuple):
    """A range of levels in which the generator and the drifts are constant.

    Parameters
    ----------
    generator : numpy.ndarray of shape (n, n)
        Transition rates of the Markov chain while the level is inside the layer.
    drifts : numpy.ndarray of shape (n,)
        Rate of change of the level in each state.
    height : float or complex
        Height of the layer. It may be 0, and the top layer's may be `math.inf`. A tiny imaginary
        part gives derivatives with respect to the height, by complex-step differentiation.
    """

    generator: Matrix
    drifts: Matrix
    height: complex


class Occupancy(NamedTuple):
    """Long-run averages of a stack of layers. Layer j lies between the borders j and j + 1.

    The values are complex if the height of a layer is complex.

    Attributes
    ----------
    borders : numpy.ndarray
        ``borders[j, i]`` is the probability that the level rests on border j, in state i.
    layers : numpy.ndarray
        ``layers[j, i]`` is the probability that the level is strictly inside layer j, in state i.
    mean : float or complex
        Mean level.
    crossings : numpy.ndarray
        For each layer, the mean number of passages from its bottom to its top per unit of time.
    """

    borders: Matrix
    layers: Matrix
    mean: complex
    crossings: Matrix


def occupancy(layers: Sequence[Layer], resting: Sequence[Matrix]) -> Occupancy:
    """Compute the long-run fractions of time in each layer of a stack, and on each border.

    Parameters
    ----------
    layers : sequence of Layer
        The layers, from level 0 upwards. If the top layer is infinite, the caller must make sure
        that its mean drift is negative.
    resting : sequence of numpy.ndarray
        ``resting[j]`` is the generator while the level rests on border j. There is one more border
        than there are layers, unless the top layer is infinite.

    Returns
    -------
    Occupancy
        The stationary probabilities, the mean level and the rates of crossing each layer.

    Raises
    ------
    NoExactSolution
        If an infinite top layer is too close to instability.

    See Also
    --------
    stationary : The whole distribution of the level, for a single layer.
    """
    states = len(resting[0])
    borders = len(resting)
    kind = np.result_type(float, *(layer.height for layer in layers))
    moves = np.zeros((len(layers) + 1, states, len(layers) + 1, states), kind)
    rests = np.ones((len(layers) + 1, states), bool)
    entries = []
    for j, layer in enumerate(layers):
        slab = cross(*layer)
        state = np.flatnonzero(layer.drifts)
        enters = np.where(slab.rising, j, j + 1)
        leaves = np.where(slab.rising, j + 1, j)
        moves[enters[:, None], state[:, None], leaves, state] = slab.exits
        rests[enters, state] = False
        entries.append((slab, (enters, state)))
    for j, generator in enumerate(resting):
        moves[j, rests[j], j] = generator[rests[j]]

    # Rows of rates and rows of probabilities may be mixed: the weight of a resting pair is then
    # its probability, and that of a moving pair the rate at which it enters its layer.
    weights = np.zeros(rests.shape, kind)
    chain = moves[:borders, :, :borders].reshape(borders * states, -1)
    weights[:borders] = stationary_vector(chain).reshape(borders, states)

    on_borders = (weights * rests)[:borders]
    inside = np.array([weights[entry] @ slab.times for slab, entry in entries])
    crossings = np.array(  # paths that enter a layer rising, and leave it rising
        [weights[entry] * slab.rising @ slab.exits @ slab.rising for slab, entry in entries]
    )
    levels = np.cumsum([0, *(layer.height for layer in layers if layer.height != math.inf)])
    area = sum(weights[entry] @ slab.area for slab, entry in entries)
    area += levels @ on_borders.sum(axis=1) + levels[: len(layers)] @ inside.sum(axis=1)
    total = on_borders.sum() + inside.sum()
    return Occupancy(on_borders / total, inside / total, area / total, crossings / total)
