"""Stationary solutions of Markov fluid queues, without simulation.

In a Markov fluid queue, the level of a buffer changes at a rate, the drift, that depends on the
state of a continuous-time Markov chain.

- `stationary` gives the stationary distribution of the level, for a chain with at most
  `MOST_STATES` (400) states.

The other functions are the building blocks of the papers' exact solvers. They do not validate
their arguments, which must be NumPy arrays.

- `occupancy` solves a stack of layers, each with its own generator and drifts;
- `cross` finds how a path leaves one layer, and how long that takes;
- `stationary_vector` gives the stationary probabilities of a Markov chain;
- `until_exit` gives the exit probabilities of a Markov chain, and the expected rewards until exit.
"""

from fluidlib.markov_fluid.chains import stationary_vector, until_exit
from fluidlib.markov_fluid.layers import Layer, Occupancy, occupancy
from fluidlib.markov_fluid.queue import MOST_STATES, Stationary, stationary
from fluidlib.markov_fluid.slab import cross

__all__ = [
    "MOST_STATES",
    "Layer",
    "Occupancy",
    "Stationary",
    "cross",
    "occupancy",
    "stationary",
    "stationary_vector",
    "until_exit",
]
