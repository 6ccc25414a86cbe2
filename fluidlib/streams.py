"""Streams of random numbers that compiled code can use.

Every source of randomness in every replication has its own stream, which NumPy's `SeedSequence`
derives from the seed, the replication and the source. So a result does not depend on which thread
runs which replication, and two models that are given the same seed use common random numbers.

A stream is the four-word state of NumPy's SFC64 generator, and gives the same bits. The generator
is implemented here so that kernels can inline it, and can copy a stream to replay it.

- `spawn` creates the streams of one replication;
- `uniform` and `exponential` draw one number from a stream, in Python or in a Numba function;
- `subseed` derives independent seeds from one seed.
"""

import hashlib
import itertools
import math
import multiprocessing
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.jit import kernel, step

STREAM = np.dtype([(word, np.uint64) for word in ("a", "b", "c", "counter")])
Stream = Any  # one record of type STREAM
Streams = NDArray[Any]
_Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
_UNUSED_SEEDS = itertools.count()

_LAYERS = 1024  # of a ziggurat; the lowest 10 bits of a random word choose one
_MOST_SUMMED_STAGES = 4  # a rule of thumb: so few exponential numbers cost less than a rejection


def check_seed(seed: Any) -> int:
    """Check that a seed is an integer from 0 to ``2**128``."""
    return checks.count("seed", seed, least=0, most=2**128)


def spawn(seed: int, sources: int, replication: int = 0) -> Streams:
    """Create the independent random streams of one replication.

    Parameters
    ----------
    seed : int
        Seed of the random numbers, zero or more.
    sources : int
        Number of streams: one for each source of randomness, such as arrivals and services.
    replication : int, default 0
        Number of the replication, counted from 0. Different replications have independent streams.

    Returns
    -------
    numpy.ndarray
        A structured array with one element for each stream. Drawing from an element changes it in
        place, so a copy of the array replays the same numbers.

    Examples
    --------
    >>> from fluidlib import streams
    >>> sources = streams.spawn(seed=0, sources=2)
    >>> replay = sources.copy()
    >>> streams.uniform(sources[0]) == streams.uniform(replay[0])
    True
    """
    seed = check_seed(seed)
    replication = checks.count("replication", replication, least=0, most=math.inf)
    keys = (np.random.SeedSequence(seed, spawn_key=(replication, s)) for s in range(sources))
    return np.array([tuple(np.random.SFC64(key).state["state"]["state"]) for key in keys], STREAM)


def subseed(seed: int, *labels: str | float) -> int:
    """Derive the seed of one experiment from a main seed.

    Parameters
    ----------
    seed : int
        The main seed, zero or more.
    *labels : str or float
        The name of the experiment. Labels are compared as text, so 1 and 1.0 are different.

    Returns
    -------
    int
        A seed whose random numbers are independent of those for any other labels.
    """
    text = "/".join(map(str, (check_seed(seed), *labels)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def unused_seed() -> int:
    """Return a new seed. The sequence repeats in each run of a program, but not in its workers."""
    worker = os.getpid() if multiprocessing.parent_process() else 0
    return subseed(0, "unused", worker, next(_UNUSED_SEEDS))


@step
def _load(stream: Stream) -> _Words:
    return stream.a, stream.b, stream.c, stream.counter


@step
def _store(stream: Stream, words: _Words) -> None:
    stream.a, stream.b, stream.c, stream.counter = words


@step
def turn(words: _Words) -> tuple[np.uint64, _Words]:
    """Take one step of SFC64, and return 64 random bits and the next state."""
    a, b, c, counter = words
    result = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    a = b ^ (b >> np.uint64(11))
    b = c + (c << np.uint64(3))
    return result, (a, b, rotated + result, counter + np.uint64(1))


@step
def bits(stream: Stream) -> np.uint64:
    """Draw the next 64 random bits."""
    result, words = turn(_load(stream))
    _store(stream, words)
    return result


@step
def _to_unit_interval(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@step
def uniform(stream: Stream) -> float:
    """Draw a uniform random number.

    Parameters
    ----------
    stream : numpy.void
        One element of the array from `spawn`. Its state is advanced.

    Returns
    -------
    float
        A number that is at least 0 and less than 1.
    """
    return _to_unit_interval(bits(stream))


def _ziggurat(power: int, tail: float, area_beyond: float) -> tuple[Floats, Floats]:
    """Return the edges and heights of layers of equal area that cover exp(-x^power / power).

    This is the ziggurat of Marsaglia and Tsang (2000). `tail` is the edge of the lowest layer,
    chosen so that the highest layer ends exactly at the top of the curve.
    """
    height = math.exp(-(tail**power) / power)
    area = tail * height + area_beyond
    edges = [area / height, tail]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append((-power * math.log(height)) ** (1 / power))
    closed = np.array([*edges, 0.0])
    return closed, np.exp(-(closed**power) / power)


_TAIL = 9.256164544265543
_EDGES, _HEIGHTS = _ziggurat(1, _TAIL, math.exp(-_TAIL))
_NORMAL_TAIL = 4.038849846109505
_NORMAL_EDGES, _NORMAL_HEIGHTS = _ziggurat(
    2, _NORMAL_TAIL, math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2))
)


@step
def _ziggurat_point(word: np.uint64, edges: Floats) -> tuple[np.int64, float, bool]:
    """Return a random layer, a point in it, and whether the point is in the core.

    The core of a layer is the part that lies entirely under the curve.
    """
    layer = word & np.uint64(_LAYERS - 1)
    x = _to_unit_interval(word) * edges[layer]
    return np.int64(layer), x, x < edges[layer + np.uint64(1)]


@step
def exponential(stream: Stream) -> float:
    """Draw an exponential random number with mean 1, by the ziggurat method.

    Parameters
    ----------
    stream : numpy.void
        One element of the array from `spawn`. Its state is advanced.

    Returns
    -------
    float
        The number. Multiply it by the mean that you need.
    """
    layer, x, in_core = _ziggurat_point(bits(stream), _EDGES)
    return x if in_core else _exponential_outside_core(stream, layer, x)


@kernel
def fill_exponential(stream: Stream, mean: float, out: Floats) -> None:
    """Fill `out` with draws of `mean * exponential(stream)`.

    This is twice as fast as separate calls, because the state stays in registers.
    """
    words = _load(stream)
    for i in range(out.size):
        word, words = turn(words)
        layer, x, in_core = _ziggurat_point(word, _EDGES)
        if not in_core:
            _store(stream, words)
            x = _exponential_outside_core(stream, layer, x)
            words = _load(stream)
        out[i] = mean * x
    _store(stream, words)


@kernel
def _exponential_outside_core(stream: Stream, layer: np.int64, x: float) -> float:
    """Handle a point in the ziggurat's tail or in a wedge. After a rejection, use inversion."""
    if layer == 0:
        return _TAIL - math.log1p(-uniform(stream))
    height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
    return x if height < math.exp(-x) else -math.log1p(-uniform(stream))


@step
def normal(stream: Stream) -> float:
    """Draw a standard normal number: its size from a ziggurat, and its sign from a spare bit."""
    word = bits(stream)
    layer, x, in_core = _ziggurat_point(word, _NORMAL_EDGES)
    size = x if in_core else _normal_outside_core(stream, layer, x)
    sign_bit = np.int64(word & np.uint64(_LAYERS))  # the bit above those that chose the layer
    return math.copysign(size, sign_bit - 0.5)  # no branch, which would often be mispredicted


@kernel
def _normal_outside_core(stream: Stream, layer: np.int64, x: float) -> float:
    """Handle a point in the tail or in a wedge. After a rejection, use the Box-Muller transform."""
    while layer == 0:
        excess = exponential(stream) / _NORMAL_TAIL
        if excess * excess < 2 * exponential(stream):
            return _NORMAL_TAIL + excess
    low, high = _NORMAL_HEIGHTS[layer], _NORMAL_HEIGHTS[layer + 1]
    if low + uniform(stream) * (high - low) < math.exp(-x * x / 2):
        return x
    return math.sqrt(2 * exponential(stream)) * math.cos(math.pi / 2 * uniform(stream))


@step
def gamma(stream: Stream, shape: float) -> float:
    """Draw a gamma number of scale 1, as a short sum or by Marsaglia and Tsang's rejection."""
    if shape <= _MOST_SUMMED_STAGES and shape == int(shape):
        total = 0.0
        for _ in range(int(shape)):
            total += exponential(stream)
        return total
    # A shape up to 1 is drawn with shape + 1, and the result is multiplied by U ** (1 / shape).
    centre = shape - 1 / 3 if shape > 1 else shape + 2 / 3
    spread = 1 / math.sqrt(9 * centre)  # before any draw, so that it can be moved out of a loop
    shrink = 1.0 if shape > 1 else math.exp(-exponential(stream) / shape)
    while True:
        z = normal(stream)
        u = uniform(stream)
        cube = (1 + z * spread) ** 3
        squeezed = u < 1 - 0.0331 * z**4  # the method's quick test, which avoids the logarithms
        if squeezed or (
            cube > 0 and math.log(u) < z * z / 2 + centre * (1 - cube + math.log(cube))
        ):
            return shrink * centre * cube
