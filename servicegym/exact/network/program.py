"""The linear program that finds the best multipliers for the checker.

Without cuts it is the dual of that of Bertsimas, Paschalidis and Tsitsiklis, "Optimization of
Multiclass Queueing Networks: Polyhedral and Nonlinear Characterizations of Achievable Performance".
The notation is that of `certificate`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from servicegym.common.arrays import Floats, Ints
from servicegym.common.errors import NotConvergedError, TooLargeError
from servicegym.exact.lp import LinearProgram, solve_lp
from servicegym.exact.network.certificate import Cut, Multipliers, checked_floor
from servicegym.exact.network.model import Model, Window

MAX_DENSE_CLASSES = 60
"""With more classes, Q pairs only those of one server or one window."""

MAX_ROWS = 15_000


class Program:
    """Maximise `gains`·u and the cuts' terms, where `matrix`·u and their prices are ≤ `limits`.

    u holds the multipliers of z_jj − s_j ≥ 0, then Q, then each server's largest P_aj. A row for
    each (a, j) holds P_aj below that largest, and a row for each j holds k_j below the cost.
    """

    def __init__(self, model: Model, windows: Sequence[Window]) -> None:
        self.model, count = model, len(model.costs)
        self.priced = model.relative_costs > 0  # the checker allows no slack for the others
        paired = (model.server[:count, None] == model.server[:count]) | (count <= MAX_DENSE_CLASSES)
        used = np.eye(len(model.server), count, dtype=bool)
        for window in windows:
            paired[np.ix_(window.classes, window.classes)] = True
            used[np.ix_(model.actions(window.classes), np.array(window.classes))] = True
        used |= (model.steps != 0) @ paired
        by_server = np.zeros((model.server.max() + 1, count), dtype=bool)
        np.logical_or.at(by_server, model.server, used & self.priced)
        a, j = np.nonzero(by_server[model.server])
        if len(a) > MAX_ROWS:
            raise TooLargeError(f"a program of {len(a):,} rows is past the limit of {MAX_ROWS:,}")
        self._row = np.full(used.shape, -1)
        self._row[a, j] = np.arange(len(a))

        first, second = np.nonzero(np.triu(paired & self.priced & self.priced[:, None]))
        size = np.abs(model.steps).max(axis=0).clip(max=model.fast_rate)
        size = np.maximum(size[first], size[second])  # which scales each entry of Q
        upper = _placed(first * count + second, count**2)
        lower = _placed(second * count + first, count**2)
        self._to_quadratic = upper.maximum(lower) @ sparse.diags_array(1 / size)
        slopes = sparse.kron(sparse.csr_array(model.steps), sparse.eye_array(count), format="csr")
        largest = np.cumsum(by_server).reshape(by_server.shape) - 1
        self.matrix = sparse.block_array(
            [
                [
                    _placed(self._row.diagonal(), len(a)),
                    -slopes[a * count + j] @ self._to_quadratic,
                    -_placed(largest[model.server[a], j], by_server.sum()).T,
                ],
                [None, None, _placed(np.nonzero(by_server)[1], count)],
            ],
            format="csr",
        )
        self.limits = np.append(np.zeros(len(a)), model.relative_costs)
        jumps = model.shares @ model.squares @ self._to_quadratic / 2
        serving = model.shares[:count] * self.priced
        self.gains = np.concatenate([serving, jumps, np.zeros(by_server.sum())])
        self._largest_column = count + len(first) + largest[model.server[a], j]

    def start(self, windows: Sequence[Window]) -> Floats:
        """The u that has only each server's largest P_aj, for the prices of these windows."""
        prices = sum(self.price_columns(window) @ window.prices.ravel() for window in windows)
        u = np.zeros(len(self.gains))
        np.maximum.at(u, self._largest_column, np.asarray(prices)[: len(self._largest_column)])
        return u

    def price_columns(self, window: Window) -> Any:
        """The coefficients of a window's prices, with a column for each."""
        rows = self._row[np.ix_(self.model.actions(window.classes), np.array(window.classes))]
        return _placed(rows.ravel(), len(self.limits))

    def floor(self, cuts: Sequence[Cut] = ()) -> float:
        """What the checker makes of the best multipliers for these cuts; 0 if HiGHS finds none."""
        model, count = self.model, len(self.model.costs)
        cuts = [cut for cut in cuts if np.isfinite(cut.gain)]
        columns = [
            self.price_columns(w) @ sparse.csc_array(w.prices.reshape(-1, 1)) for w, _ in cuts
        ]
        gains = [gain - w.tolls @ model.shares[model.actions(w.classes)] for w, gain in cuts]
        matrix = sparse.hstack([*columns, self.matrix])
        signed = len(cuts) + count
        lower = np.where(np.arange(matrix.shape[1]) < signed, 0, -np.inf)
        costs = -np.append(gains, self.gains)
        try:
            u = solve_lp(LinearProgram(costs, matrix, row_upper=self.limits, lower=lower)).x
        except NotConvergedError:
            return 0.0
        if not len(u):
            return 0.0
        weights, serving = np.split(u[:signed].clip(0), [len(cuts)])
        serving *= self.priced
        quadratic = self._to_quadratic @ u[signed : signed + self._to_quadratic.shape[1]]
        # l makes Π the same for all of a server's actions.
        tolls = -np.pad(serving, (0, len(model.server) - count)) - model.squares @ quadratic / 2
        for weight, (window, _) in zip(weights, cuts, strict=True):
            tolls[model.actions(window.classes)] += weight * window.tolls
        excess = tolls[:count] - tolls[count + model.server[:count]]
        linear = np.linalg.solve(model.steps[:count], excess)
        multipliers = Multipliers(weights, serving, quadratic.reshape(count, count), linear)
        return checked_floor(model, cuts, multipliers)


def _placed(rows: Ints, height: int) -> Any:
    """A sparse matrix whose column i has a 1 in `rows[i]`, unless that is negative."""
    (columns,) = np.nonzero(rows >= 0)
    return sparse.csr_array(
        (np.ones(len(columns)), (rows[columns], columns)), shape=(height, len(rows))
    )
