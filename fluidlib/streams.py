"""Random streams that live inside kernels.

Every source of randomness in every replication has a stream of its own, derived from
`(seed, replication, source)` by NumPy's `SeedSequence`. A result therefore does not depend on
who runs which replication, and two models given the same seed see common random numbers.

A stream is the four-word state of NumPy's SFC64 generator, and yields the same bits. Its step is
written out here so that kernels can inline it, and copy a stream to replay it.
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
    """A seed is a whole number, zero or more."""
    return checks.count("seed", seed, least=0, most=2**128)


def spawn(seed: int, sources: int, replication: int = 0) -> Streams:
    """The independent streams of one replication, one for each source of randomness."""
    seed = check_seed(seed)
    replication = checks.count("replication", replication, least=0, most=math.inf)
    keys = (np.random.SeedSequence(seed, spawn_key=(replication, s)) for s in range(sources))
    return np.array([tuple(np.random.SFC64(key).state["state"]["state"]) for key in keys], STREAM)


def subseed(seed: int, *labels: str | float) -> int:
    """A seed for the experiment that `labels` name, independent of every other experiment."""
    text = "/".join(map(str, (check_seed(seed), *labels)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def unused_seed() -> int:
    """A new seed at each call: the same sequence in every program, but not in its workers."""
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
    """SFC64 itself: 64 random bits, and the next state."""
    a, b, c, counter = words
    result = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    a = b ^ (b >> np.uint64(11))
    b = c + (c << np.uint64(3))
    return result, (a, b, rotated + result, counter + np.uint64(1))


@step
def bits(stream: Stream) -> np.uint64:
    """The next 64 random bits."""
    result, words = turn(_load(stream))
    _store(stream, words)
    return result


@step
def _to_unit_interval(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@step
def uniform(stream: Stream) -> float:
    """A uniform number in [0, 1)."""
    return _to_unit_interval(bits(stream))


def _ziggurat(power: int, tail: float, area_beyond: float) -> tuple[Floats, Floats]:
    """Layers of equal area that cover exp(-x^power / power): their edges, and the heights there.

    Marsaglia and Tsang (2000); `tail` is the edge at which the layers close exactly at the top.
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
    """A random layer, a point on it, and whether that lies in the core, surely under the curve."""
    layer = word & np.uint64(_LAYERS - 1)
    x = _to_unit_interval(word) * edges[layer]
    return np.int64(layer), x, x < edges[layer + np.uint64(1)]


@step
def exponential(stream: Stream) -> float:
    """An exponential number of mean 1. Nearly always this is one multiplication."""
    layer, x, in_core = _ziggurat_point(bits(stream), _EDGES)
    return x if in_core else _exponential_outside_core(stream, layer, x)


@kernel
def fill_exponential(stream: Stream, mean: float, out: Floats) -> None:
    """The numbers of `mean * exponential(stream)`, twice as fast: the state stays in registers."""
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
    """Settle a point in the ziggurat's tail or in a wedge; a rejected one is redrawn directly."""
    if layer == 0:
        return _TAIL - math.log1p(-uniform(stream))
    height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
    return x if height < math.exp(-x) else -math.log1p(-uniform(stream))


@step
def normal(stream: Stream) -> float:
    """A standard normal number: its size from a ziggurat, and its sign from a spare bit."""
    word = bits(stream)
    layer, x, in_core = _ziggurat_point(word, _NORMAL_EDGES)
    size = x if in_core else _normal_outside_core(stream, layer, x)
    sign_bit = np.int64(word & np.uint64(_LAYERS))  # the bit above those that chose the layer
    return math.copysign(size, sign_bit - 0.5)  # no branch, which would often be mispredicted


@kernel
def _normal_outside_core(stream: Stream, layer: np.int64, x: float) -> float:
    """As `_exponential_outside_core`; a rejected point is redrawn by Box and Muller's transform."""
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
    """A gamma number of scale 1: a short sum of stages, or Marsaglia and Tsang's rejection."""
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
