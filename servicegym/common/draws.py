"""Draws from the usual distributions, for compiled code. See `streams`."""

import math

from servicegym.common.arrays import Array
from servicegym.common.jit import jit
from servicegym.common.streams import uniform


@jit(inline=True)
def exponential(streams: Array, stream: int) -> float:
    """An exponential draw with mean 1."""
    return -math.log(1 - uniform(streams, stream))


@jit(refcount=False)
def normal(streams: Array, stream: int) -> float:
    """A standard normal draw, by Leva's ratio of uniforms, which seldom needs a logarithm."""
    while True:
        u = 1 - uniform(streams, stream)
        v = 1.7156 * (uniform(streams, stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        q = x * x + y * (0.196 * y - 0.25472 * x)
        if q < 0.27597 or (q <= 0.27846 and v * v <= -4 * u * u * math.log(u)):
            return v / u


@jit(refcount=False)
def gamma(cv: float, streams: Array, stream: int) -> float:
    """A gamma draw with mean 1, by Marsaglia and Tsang's method."""
    if cv < 1e-6:
        return 1.0
    shape = 1 / (cv * cv)
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(streams, stream)
        v = (1 + c * x) ** 3
        u = 1 - uniform(streams, stream)
        if v > 0 and (u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            boost = uniform(streams, stream) ** (1 / shape) if shape < 1 else 1.0
            return float(d * v * boost / shape)
