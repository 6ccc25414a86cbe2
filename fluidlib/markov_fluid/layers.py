"""The long-run behaviour of fluid in a stack of layers.

Watched only when it touches a border between layers, the fluid is a semi-Markov chain on pairs
(border, state). From each pair it enters the layer above, enters the one below, or rests on the
border. The chain's stationary vector, weighted by mean times, gives every long-run average.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fluidlib.markov_fluid.chains import Matrix, stationary_vector
from fluidlib.markov_fluid.slab import cross


class Layer(NamedTuple):
    """A band of levels. Only the top one may be infinite; a height may be zero, or complex."""

    generator: Matrix
    drifts: Matrix
    height: complex


class Occupancy(NamedTuple):
    """Long-run averages. Layer j lies between borders j and j + 1."""

    borders: Matrix  # [border, state]: probability of resting on the border
    layers: Matrix  # [layer, state]: probability of being strictly inside
    mean: complex  # of the level
    crossings: Matrix  # [layer]: rate of passages from its bottom to its top


def occupancy(layers: Sequence[Layer], resting: Sequence[Matrix]) -> Occupancy:
    """Solve a stack of `layers`, given from level 0 upwards.

    `resting[j]` is the generator while the fluid rests on border j. There is one more border than
    layers, unless the top layer is infinite. The caller sees to stability.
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
