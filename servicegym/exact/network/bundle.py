"""The model of the floor, as a function of the prices, on which the search takes its steps.

A window's gain is concave in its prices, and each policy for the window gives a plane above it.
A step maximises the `Program`, with the lowest plane in place of each gain, less a squared distance
from the best point so far. It need not be exact, so its dual is improved a fixed number of times.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.exact.network.model import Window
from servicegym.exact.network.program import Program

MAX_PLANES = 40
PASSES = 400


class Bundle:
    """A point holds each window's prices and tolls, and then the variables of the program."""

    def __init__(self, program: Program, windows: Sequence[Window]) -> None:
        self._program, model = program, program.model
        columns, gains, signed = [], [], []
        for window in windows:
            no_rows = sparse.csr_array((len(program.limits), len(window.tolls)))
            columns += [program.price_columns(window), no_rows]
            gains += [np.zeros(window.prices.size), -model.shares[model.actions(window.classes)]]
            signed += [np.ones(window.prices.size), np.zeros(len(window.tolls))]
        signed += [np.ones(len(model.costs)), np.zeros(len(program.gains) - len(model.costs))]
        self._gains = np.concatenate([*gains, program.gains])
        signs = -sparse.eye_array(len(self._gains), format="csr")[np.concatenate(signed) > 0]
        rows = sparse.hstack([*columns, program.matrix])
        self._matrix = sparse.vstack([rows, signs], format="csr")
        self._limits = np.append(program.limits, np.zeros(signs.shape[0]))
        self._duals = np.zeros(len(self._limits))

        own = [np.append(window.prices, window.tolls) for window in windows]
        self.first_point = np.concatenate([*own, program.start(windows)])
        self._starts = np.cumsum([0, *map(len, own)])
        self._slopes = np.zeros((len(windows), MAX_PLANES, max(map(len, own))))
        self._heights = np.full((len(windows), MAX_PLANES), np.inf)
        self._weights = np.zeros_like(self._heights)
        self._ages = np.full_like(self._heights, MAX_PLANES)  # steps since each plane had weight
        self.step_work = PASSES * (self._matrix.nnz + MAX_PLANES * self._starts[-1] // 4)

    def priced(self, w: int, window: Window, point: Floats) -> Window:
        """Window number w, with the prices and tolls of a point."""
        prices, tolls = np.split(self._part(w, point).copy(), [window.prices.size])
        return window._replace(prices=prices.reshape(window.prices.shape).clip(0), tolls=tolls)

    def gain(self, w: int, point: Floats) -> float:
        """The lowest of window w's planes at a point."""
        own = self._part(w, point)
        return float(np.min(self._heights[w] + self._slopes[w, :, : len(own)] @ own))

    def value(self, point: Floats, gains: Sequence[float] | None = None) -> float:
        """The floor at a point, with these gains or else the planes', less what it oversteps."""
        gains = gains or [self.gain(w, point) for w in range(len(self._heights))]
        excess = (self._matrix @ point - self._limits).clip(0)
        return float((self._gains * point).sum() + sum(gains) - (self._duals * excess).sum())

    def slope(self, w: int) -> Floats:
        """That of the mix of window w's planes on which the last step ended."""
        return np.asarray(self._weights[w] @ self._slopes[w, :, : np.diff(self._starts)[w]])

    def add(self, w: int, point: Floats, gain: float, slope: Floats) -> None:
        """Put a plane through a point, in place of the one that has been unused for longest."""
        plane = np.lexsort((self._weights[w], -self._ages[w]))[0]
        self._slopes[w, plane, : len(slope)] = slope
        self._heights[w, plane] = gain - slope @ self._part(w, point)
        self._ages[w, plane], self._weights[w, plane] = 0, 1e-9
        self._weights[w] /= self._weights[w].sum()

    def lift(self, height: float) -> None:
        """Raise the sum of the windows' planes, so that they give way to newer ones."""
        self._heights += height / len(self._heights)

    def metric(self, windows: Sequence[Window]) -> Floats:
        """How far each variable may move: less where it multiplies more."""
        program, model = self._program, self._program.model
        free = np.append(1 / (model.shares[:-1] + 0.05), 0)  # the arrivals need no prices
        fast = np.maximum(model.moves.sum(axis=1) / model.fast_rate, 1) ** 2
        parts, typical = [], []
        for classes, caps, _, _ in windows:
            own, by_class = model.actions(classes), program.priced[list(classes)] / np.square(caps)
            parts += [np.outer((free * fast)[own], by_class), (free * fast)[own] / 2]
            typical.append(np.outer(free[own], by_class).mean())
        return np.concatenate(
            [*parts, np.full(len(program.gains), 5 * np.mean(typical))], axis=None
        )

    def step(self, centre: Floats, metric: Floats) -> Floats:
        """The point that maximises the `value`, less Σ (point − centre)² / (2 × metric)."""
        slope = self._gains - self._matrix.T @ self._duals
        for w in range(len(self._heights)):
            self._part(w, slope)[:] += self.slope(w)
        point, matrix = centre + metric * slope, self._matrix
        rows = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        planes = self._slopes, self._heights, self._weights
        _ascend(point, metric, rows, self._limits, self._duals, self._starts, planes)
        self._ages = np.where(self._weights > 0, 0, self._ages + 1)
        return point

    def _part(self, w: int, point: Floats) -> Floats:
        return point[self._starts[w] : self._starts[w + 1]]


@jit(nogil=True, refcount=False, fastmath=True)
def _ascend(
    point: Floats,
    metric: Floats,
    rows: tuple[Array, Array, Floats],
    limits: Floats,
    duals: Floats,
    starts: Ints,
    planes: tuple[Floats, Floats, Floats],
) -> None:
    """Coordinate ascent on a step's dual: one row's multiplier, or two planes' weights, at a time.

    `point` is the best one for the multipliers and weights, and is kept so.
    """
    (first, columns, values), (slopes, heights, weights) = rows, planes
    for done in range(PASSES):
        for w in range(len(heights) if done % 4 == 0 else 0):
            own, scale = point[starts[w] : starts[w + 1]], metric[starts[w] : starts[w + 1]]
            pivot = done // 4 % MAX_PLANES
            while not weights[w, pivot]:
                pivot = (pivot + 1) % MAX_PLANES
            for plane in range(MAX_PLANES):
                excess, curvature = heights[w, plane] - heights[w, pivot], 1e-300
                for i in range(len(own) if excess < np.inf else 0):
                    difference = slopes[w, plane, i] - slopes[w, pivot, i]
                    excess += difference * own[i]
                    curvature += difference * difference * scale[i]
                moved = min(max(-excess / curvature, -weights[w, plane]), weights[w, pivot])
                weights[w, plane] += moved
                weights[w, pivot] -= moved
                for i in range(len(own) if moved else 0):
                    own[i] += moved * scale[i] * (slopes[w, plane, i] - slopes[w, pivot, i])
        for row in range(len(limits)):
            excess, curvature = -limits[row], 1e-300
            for at in range(first[row], first[row + 1]):
                excess += values[at] * point[columns[at]]
                curvature += values[at] * values[at] * metric[columns[at]]
            moved = max(1.5 * excess / curvature, -duals[row])  # over-relaxed
            if moved:
                duals[row] += moved
                for at in range(first[row], first[row + 1]):
                    point[columns[at]] -= moved * metric[columns[at]] * values[at]
