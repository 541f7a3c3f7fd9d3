"""A slowly mixing chain's equations, by BiCGSTAB with a relaxed incomplete factorisation.

Write the matrix as A = D − L − U. The preconditioner is (E − L) E⁻¹ (E − U), which differs from A
only in its diagonal pivots E, so it takes one pass to make and no more memory than the chain. Most
of the dropped fill-in is moved to the diagonal (Axelsson and Lindskog's relaxation), which is
nearly right for values that vary smoothly. By Eisenstat's trick, a preconditioned product costs
only the two triangular solves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.progress import Activity
from servicegym.exact.mdp.chain import Chain

_RELAXATION = 0.9
_MIN_PIVOT = 1e-6
CHECKPOINT = 60  # products, after which the caller may switch to another method
_MAX_PRODUCTS = 1_000  # or the square root of the number of states, if that is more
_DIVERGED = 1e16  # the growth of the squared residual at which to give up
_ONE, _TWO = np.uint64(1), np.uint64(2)


class _Triangle(NamedTuple):
    """The weights on one side of the diagonal, each divided by its row's pivot."""

    first: Array  # uint32
    targets: Array  # uint32
    weights: Floats


class _Splitting(NamedTuple):
    lower: _Triangle
    upper: _Triangle
    inverse: Floats  # 1 / E
    excess: Floats  # D / E − 2


class KrylovSolver:
    """Solves one chain after another in the same memory, for `count` states and up to `entries`."""

    def __init__(self, count: int, entries: int) -> None:
        lower, upper = (
            _Triangle(
                np.zeros(count + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries)
            )
            for _ in range(2)
        )
        self._splitting = _Splitting(lower, upper, np.empty(count), np.empty(count))
        self._vectors = np.empty((7, count))
        self._transposed = False
        self.products = 0  # with the matrix, in the latest solve
        self.converged = False  # whether that reached its accuracy

    def load(self, table: Chain, rows: Ints, discount: float, kill: Floats) -> None:
        """Take the chain whose state s moves by `rows[s]` of `table`, and stops with `kill[s]`."""
        _split(table, rows, float(discount), kill, self._splitting, self._vectors[0])

    def transpose(self) -> None:
        """Switch to solving x A = b, for visits, and not A x = b, for values."""
        lower, upper, inverse, excess = self._splitting
        self._splitting = _Splitting(_transposed(upper), _transposed(lower), inverse, excess)
        self._transposed = True

    def solutions(
        self, rhs: Floats, accuracy: float, deflate: Floats | None, task: Activity
    ) -> Iterator[Floats]:
        """Ever better x that solve the equations for `rhs`, less some multiple of `deflate`.

        Equations that are nearly singular need that vector. Each x overwrites the one before. The
        first has a preconditioned residual of `accuracy` times that of 0, and each later one a
        tenth of that before. One also comes after CHECKPOINT products, and one if the method fails.
        """
        splitting, (y, r, shadow, p, v, q, t) = self._splitting, self._vectors
        before, after = (1.0, splitting.inverse) if self._transposed else (splitting.inverse, 1.0)
        deflation = self._deflation(None if deflate is None else deflate * before)
        np.multiply(rhs, before, out=r)
        _forward(splitting.lower, r)
        y[:], shadow[:], p[:] = 0, r, r
        rho = size = first = np.einsum("i,i", r, r)
        self.products, self.converged, goal = 0, not first, accuracy**2 * first
        limit = max(_MAX_PRODUCTS, len(rhs) ** 0.5)
        while self.products < limit and 0 < size < _DIVERGED * first:
            with np.errstate(all="ignore"):
                alpha = rho / np.float64(_matvec(splitting, deflation, p, shadow, t, v)[0])
                _subtract(r, alpha, v)
                dot, square = _matvec(splitting, deflation, r, r, t, q)
                omega, last_rho = np.float64(dot / square if square else 0), rho
                rho, size = _update_solution(y, r, p, q, shadow, alpha, omega)
                _update_direction(p, r, v, alpha / omega * rho / last_rho, omega)
            self.products += 2
            self.converged = size <= accuracy**2 * first
            task.done += 2
            if size <= goal or self.products == CHECKPOINT:
                _backward(splitting.upper, y, t)
                yield np.multiply(t, after, out=t)
                goal = min(goal, size / 100)
        _backward(splitting.upper, y, t)
        yield np.multiply(t, after, out=t)

    def _deflation(self, deflate: Floats | None) -> Floats:
        """u such that the rank-one update A + u·1ᵀ moves the eigenvalue near 0 to about 1."""
        t = self._vectors[-1]
        if deflate is None:
            return np.zeros(len(t))
        t[:] = deflate
        _forward(self._splitting.lower, t)
        return deflate / _backward(self._splitting.upper, t, t)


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
    table: Chain, rows: Ints, discount: float, kill: Floats, splitting: _Splitting, fill: Floats
) -> None:
    """Fill `splitting`. `fill[j]` is the share of W[i, j] that adds to the pivot of i > j."""
    first, targets, weights = table
    lower, upper, inverse, excess = splitting
    low = high = np.uint64(0)
    for i in range(len(rows)):
        row, low_begin, high_begin = np.uint64(rows[i]), low, high
        down = up = pivot = 0.0
        for e in range(np.uint64(first[row]), np.uint64(first[row + _ONE])):
            j, weight = np.uint32(targets[e]), discount * weights[e]
            if j < i:
                lower.targets[low], lower.weights[low] = j, weight
                low, down, pivot = low + _ONE, down + weight, pivot + weight * fill[j]
            elif j > i:
                upper.targets[high], upper.weights[high] = j, weight
                high, up = high + _ONE, up + weight
        scale = inverse[i] = 1 / (pivot + up + kill[i] + _MIN_PIVOT)
        fill[i], excess[i] = 1 - _RELAXATION * up * scale, (down + up + kill[i]) * scale - 2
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
def _backward(upper: _Triangle, rhs: Floats, x: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        i = np.uint64(len(x) - 1 - k)
        x[i] = value = _plus_row(rhs[i], upper, i, x)
        total += value
    return total


@jit(nogil=True, refcount=False, fastmath=True)
def _matvec(
    splitting: _Splitting, deflation: Floats, x: Floats, other: Floats, t: Floats, image: Floats
) -> tuple[float, float]:
    """Set `image` to the preconditioned product with x. Returns image·other and image·image."""
    lower, upper, _, excess = splitting
    total = _backward(upper, x, t)
    dot = square = 0.0
    for i in range(np.uint64(len(x))):
        old = t[i]
        t[i] = new = _plus_row(x[i] + excess[i] * old + total * deflation[i], lower, i, t)
        image[i] = both = old + new
        dot += both * other[i]
        square += both * both
    return dot, square


@jit(nogil=True, refcount=False, fastmath=True)
def _subtract(r: Floats, alpha: float, v: Floats) -> None:
    for i in range(len(r)):
        r[i] -= alpha * v[i]


@jit(nogil=True, refcount=False, fastmath=True)
def _update_solution(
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
def _update_direction(p: Floats, r: Floats, v: Floats, beta: float, omega: float) -> None:
    for i in range(len(r)):
        p[i] = r[i] + beta * (p[i] - omega * v[i])
