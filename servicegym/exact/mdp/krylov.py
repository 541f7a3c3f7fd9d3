"""A slow chain's equations, by BiCGSTAB with a relaxed incomplete factorisation.

Write the matrix as A = D − L − U. The preconditioner is (P − L) P⁻¹ (P − U), which differs from A
only in its pivots P, so it takes one pass to make and no more room than the chain. The pivots count
most of the missing fill-in as staying put (Axelsson and Lindskog's relaxation), which is nearly
right for values that vary smoothly. By Eisenstat's trick, a preconditioned product costs only the
two triangular solves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.progress import Activity
from servicegym.exact.mdp.chain import Chain

_RELAXATION = 0.9
_LEAST_PIVOT = 1e-6
PATIENCE = 60  # products, after which the caller may know of a better method
_MOST_PRODUCTS = 1_000  # or the side of a square grid of as many states
_DIVERGED = 1e16  # the growth of the squared residual at which to give up
_ONE, _TWO = np.uint64(1), np.uint64(2)


class _Triangle(NamedTuple):
    """The weights on one side of the diagonal, each over its row's pivot."""

    first: Array  # uint32
    targets: Array  # uint32
    weights: Floats


class _System(NamedTuple):
    lower: _Triangle
    upper: _Triangle
    inverse: Floats  # 1 / P
    excess: Floats  # D / P − 2


class Krylov:
    """The equations of one chain after another, in the same memory.

    Args:
        count: The number of states.
        room: The most entries that a chain will have.
    """

    def __init__(self, count: int, room: int) -> None:
        lower, upper = (
            _Triangle(np.zeros(count + 1, np.uint32), np.empty(room, np.uint32), np.empty(room))
            for _ in range(2)
        )
        self._system = _System(lower, upper, np.empty(count), np.empty(count))
        self._vectors = np.empty((7, count))
        self._transposed = False
        self.products = 0  # with the matrix, in the latest solve
        self.converged = False  # whether that reached its accuracy

    def load(self, table: Chain, rows: Ints, discount: float, kill: Floats) -> None:
        """Take the chain whose state s moves by `rows[s]` of `table`, and stops with `kill[s]`."""
        _split(table, rows, float(discount), kill, self._system, self._vectors[0])

    def transpose(self) -> None:
        """From now on solve x A = b, for visits, and not A x = b, for values."""
        lower, upper, inverse, excess = self._system
        self._system = _System(_transposed(upper), _transposed(lower), inverse, excess)
        self._transposed = True

    def solutions(
        self, given: Floats, accuracy: float, slack: Floats | None, task: Activity
    ) -> Iterator[Floats]:
        """Ever better x that solve the equations for `given`, less some multiple of `slack`.

        Equations that are nearly singular need a `slack`. Each x overwrites the one before. The
        first has a preconditioned residual of `accuracy` times that of 0, and each later one a
        tenth of that before. One also comes after PATIENCE products, and one if the method fails.
        """
        system, (y, r, shadow, p, v, q, t) = self._system, self._vectors
        before, after = (1.0, system.inverse) if self._transposed else (system.inverse, 1.0)
        deflation = self._deflation(None if slack is None else slack * before)
        np.multiply(given, before, out=r)
        _forward(system.lower, r)
        y[:], shadow[:], p[:] = 0, r, r
        rho = size = first = np.einsum("i,i", r, r)
        self.products, self.converged, goal = 0, not first, accuracy**2 * first
        most = max(_MOST_PRODUCTS, len(given) ** 0.5)
        while self.products < most and 0 < size < _DIVERGED * first:
            with np.errstate(all="ignore"):
                alpha = rho / np.float64(_times(system, deflation, p, shadow, t, v)[0])
                _subtract(r, alpha, v)
                along, square = _times(system, deflation, r, r, t, q)
                omega, last_rho = np.float64(along / square if square else 0), rho
                rho, size = _advance(y, r, p, q, shadow, alpha, omega)
                _turn(p, r, v, alpha / omega * rho / last_rho, omega)
            self.products += 2
            self.converged = size <= accuracy**2 * first
            task.done += 2
            if size <= goal or self.products == PATIENCE:
                _backward(system.upper, y, t)
                yield np.multiply(t, after, out=t)
                goal = min(goal, size / 100)
        _backward(system.upper, y, t)
        yield np.multiply(t, after, out=t)

    def _deflation(self, slack: Floats | None) -> Floats:
        """What to add to the equations for each unit of x's sum, which moves the eigenvalue that
        is nearly 0 to about 1."""
        t = self._vectors[-1]
        if slack is None:
            return np.zeros(len(t))
        t[:] = slack
        _forward(self._system.lower, t)
        return slack / _backward(self._system.upper, t, t)


def _transposed(triangle: _Triangle) -> _Triangle:
    from scipy import sparse

    first, targets, weights = triangle
    count, end = len(first) - 1, first[-1]
    parts = weights[:end], targets[:end].view(np.int32), first.view(np.int32)
    columns = sparse.csr_array(parts, shape=(count, count)).tocsc()
    return _Triangle(
        columns.indptr.astype(np.uint32), columns.indices.astype(np.uint32), columns.data
    )


@jit(refcount=False)
def _split(
    table: Chain, rows: Ints, discount: float, kill: Floats, system: _System, lost: Floats
) -> None:
    """Fill `system`. `lost[j]` is the share of a weight into j that adds to its source's pivot."""
    first, targets, weights = table
    lower, upper, inverse, excess = system
    low = high = np.uint64(0)
    for i in range(len(rows)):
        row, low_begin, high_begin = np.uint64(rows[i]), low, high
        down = up = pivot = 0.0
        for e in range(np.uint64(first[row]), np.uint64(first[row + _ONE])):
            j, weight = np.uint32(targets[e]), discount * weights[e]
            if j < i:
                lower.targets[low], lower.weights[low] = j, weight
                low, down, pivot = low + _ONE, down + weight, pivot + weight * lost[j]
            elif j > i:
                upper.targets[high], upper.weights[high] = j, weight
                high, up = high + _ONE, up + weight
        scale = inverse[i] = 1 / (pivot + up + kill[i] + _LEAST_PIVOT)
        lost[i], excess[i] = 1 - _RELAXATION * up * scale, (down + up + kill[i]) * scale - 2
        for e in range(low_begin, low):
            lower.weights[e] *= scale
        for e in range(high_begin, high):
            upper.weights[e] *= scale
        lower.first[i + 1], upper.first[i + 1] = low, high


@jit(refcount=False)
def _plus_row(total: float, triangle: _Triangle, i: Index, x: Floats) -> float:
    first, targets, weights = triangle
    e, end = np.uint64(first[i]), np.uint64(first[i + _ONE])
    while e + _ONE < end:
        total += weights[e] * x[targets[e]] + weights[e + _ONE] * x[targets[e + _ONE]]
        e += _TWO
    if e < end:
        total += weights[e] * x[targets[e]]
    return total


@jit(nogil=True, refcount=False, fastmath=True)
def _forward(lower: _Triangle, x: Floats) -> None:
    for i in range(np.uint64(len(x))):
        x[i] = _plus_row(x[i], lower, i, x)


@jit(nogil=True, refcount=False, fastmath=True)
def _backward(upper: _Triangle, given: Floats, x: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        i = np.uint64(len(x) - 1 - k)
        x[i] = value = _plus_row(given[i], upper, i, x)
        total += value
    return total


@jit(nogil=True, refcount=False, fastmath=True)
def _times(
    system: _System, deflation: Floats, x: Floats, other: Floats, t: Floats, image: Floats
) -> tuple[float, float]:
    """Set `image` to the preconditioned product with x. Returns image·other and image·image."""
    lower, upper, _, excess = system
    total = _backward(upper, x, t)
    along = square = 0.0
    for i in range(np.uint64(len(x))):
        old = t[i]
        t[i] = new = _plus_row(x[i] + excess[i] * old + total * deflation[i], lower, i, t)
        image[i] = both = old + new
        along += both * other[i]
        square += both * both
    return along, square


@jit(nogil=True, refcount=False, fastmath=True)
def _subtract(r: Floats, alpha: float, v: Floats) -> None:
    for i in range(len(r)):
        r[i] -= alpha * v[i]


@jit(nogil=True, refcount=False, fastmath=True)
def _advance(
    y: Floats, r: Floats, p: Floats, q: Floats, shadow: Floats, alpha: float, omega: float
) -> tuple[float, float]:
    rho = size = 0.0
    for i in range(len(r)):
        y[i] += alpha * p[i] + omega * r[i]
        r[i] = left = r[i] - omega * q[i]
        rho += left * shadow[i]
        size += left * left
    return rho, size


@jit(nogil=True, refcount=False, fastmath=True)
def _turn(p: Floats, r: Floats, v: Floats, beta: float, omega: float) -> None:
    for i in range(len(r)):
        p[i] = r[i] + beta * (p[i] - omega * v[i])
