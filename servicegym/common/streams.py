"""Random streams for compiled code.

Handing a NumPy Generator to Numba costs microseconds a call, so a stream here is one uint64 in
an array, advanced by SplitMix64 (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number
Generators").
"""

import numpy as np

from servicegym.common.arrays import Array
from servicegym.common.jit import jit


def new_streams(generator: np.random.Generator, count: int) -> Array:
    """`count` independent streams, drawn from `generator`."""
    return generator.integers(2**64, size=count, dtype=np.uint64)


@jit(inline=True)
def bits(streams: Array, i: int) -> np.uint64:
    """The next 64 random bits of stream `i`."""
    z = streams[i] + np.uint64(0x9E3779B97F4A7C15)
    streams[i] = z
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit(inline=True)
def uniform(streams: Array, i: int) -> float:
    """The next draw of stream `i`, uniform on [0, 1)."""
    return float(np.int64(bits(streams, i) >> np.uint64(11))) * 2.0**-53
