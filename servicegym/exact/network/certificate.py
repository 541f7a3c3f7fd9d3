"""The checker. Whatever the prices, tables and multipliers, what it returns is a floor.

X holds the jobs of each class. Each server takes one action a at a time. Over a long run, s_a is
the share of the time spent on a, z_aj the mean of X_j·[a is taken], and x_j the mean of X_j. So
over one server's actions the s_a sum to 1, and the z_aj to x_j. Take any policy under which x is
finite. The drift of a bounded or a quadratic function of X then averages to 0.

A cut. A window sees y = min(X, caps) for a few classes. Take prices p ≥ 0, tolls π, and a table
f(y). An action moves y as it moves X, except that no job is added to a class at its cap, and none
is taken from a class whose X is above its cap. Call the last case "staying full". Let g be the
least, over y, of the sum over servers of the least, over actions and both cases, of

    π_a + Σ_j p_aj·y_j + (p_aa if staying full) + the drift of f.

As X ≥ y, and X_a ≥ y_a + 1 when staying full, Σ (π_a + p_a·X + the drift of f) ≥ g in every state,
for the actions taken there. Its mean is the cut: p·z + π·s ≥ g.

The floor. Add up cuts with weights ≥ 0, and multiples of z_jj − s_j ≥ 0, which says that a class
in service holds a job. Subtract the mean drift of h(X) = X·Q·X/2 + l·X, which is linear in z and
s, and is 0. That leaves P·z + Π·s ≥ G. Over each server's actions, replace P_aj and Π_a by their
largest. Then k·x ≥ G − Σ max Π for some k, and so cost·x ≥ (G − Σ max Π) / max(k / cost).

Rounding. Each sum is moved to the safe side by `ROUNDING` times the size of its terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.exact.network.model import Model, Window

ROUNDING = 1e-12
"""Above the relative error of a sum of 4,000 products, which is more than any sum here has."""


class Cut(NamedTuple):
    """Σ prices·z + Σ tolls·s ≥ gain, over the window's actions and classes."""

    window: Window
    gain: float


class Multipliers(NamedTuple):
    weights: Floats  # of the cuts
    serving: Floats  # of z_jj − s_j ≥ 0
    quadratic: Floats  # Q
    linear: Floats  # l


def checked_cut(model: Model, window: Window, table: Floats) -> Cut:
    """The cut that a table proves. Its shape gives the caps."""
    classes, f = list(window.classes), np.asarray(table, dtype=float)
    known = set(classes).intersection(range(len(model.costs)))
    if (window.prices < 0).any() or not len(classes) == len(known) == f.ndim or min(f.shape) < 2:
        raise ValueError("a window needs prices ≥ 0, and an axis for each of its distinct classes")
    y, actions = np.indices(f.shape, sparse=True), model.actions(classes)

    def moved(values: Floats, j: int, step: int) -> Floats:
        """The values after class j gains or loses a job, where the window sees that."""
        if j not in classes:
            return values
        axis = classes.index(j)
        return np.asarray(values.take(y[axis].ravel() + step, axis, mode="clip"))

    least: dict[int, Floats] = {}
    for a, prices, toll in zip(actions, window.prices, window.tolls, strict=True):
        cost = toll + sum(prices[axis] * y[axis] for axis in range(f.ndim))
        ends = [(rate, moved(f, j, 1)) for j, rate in enumerate(model.moves[a]) if rate]
        value = cost + sum(rate * (moved(after, a, -1) - f) for rate, after in ends)
        if a in classes:
            axis = classes.index(a)
            staying = cost + prices[axis] + sum(rate * (after - f) for rate, after in ends)
            value = np.where(y[axis] == f.shape[axis] - 1, np.minimum(value, staying), value)
            value = np.where(y[axis] == 0, np.inf, value)
        least[model.server[a]] = np.minimum(least.get(model.server[a], np.inf), value)
    size = np.abs(window.tolls) + window.prices @ f.shape + model.moves[actions].sum(1) * np.ptp(f)
    return Cut(window, float(np.min(sum(least.values())) - ROUNDING * size.sum()))


def checked_floor(model: Model, cuts: Sequence[Cut], multipliers: Multipliers) -> float:
    """The floor on the mean cost that the cuts prove with these multipliers, or else 0."""
    weights, serving, quadratic, linear = multipliers
    if (weights < 0).any() or (serving < 0).any() or (quadratic != quadratic.T).any():
        return 0.0
    count = len(model.costs)
    prices = np.eye(len(model.server), count) * serving
    tolls, toll_sizes = -prices.sum(axis=1), prices.sum(axis=1)
    gain = 0.0
    for weight, (window, own) in zip(weights, cuts, strict=True):
        actions = model.actions(window.classes)
        prices[np.ix_(actions, np.array(window.classes))] += weight * window.prices
        tolls[actions] += weight * window.tolls
        toll_sizes[actions] += weight * np.abs(window.tolls)
        gain += weight * (own - ROUNDING * abs(own))

    # Under action a, the drift of h is (steps·Q·X + steps·l + squares·Q/2)_a.
    steps, squares = model.steps, model.squares
    price_sizes = prices + abs(steps) @ abs(quadratic)
    toll_sizes += abs(steps) @ abs(linear) + abs(squares) @ abs(quadratic).ravel()
    prices += ROUNDING * price_sizes - steps @ quadratic
    tolls += ROUNDING * toll_sizes - steps @ linear - squares @ quadratic.ravel() / 2

    servers = [model.server == each for each in np.unique(model.server)]
    k = sum(prices[own].max(axis=0) for own in servers)
    gain -= sum(tolls[own].max() for own in servers)
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.max(np.where(k <= 0, 0, k / model.costs))
    return float(gain / scale) if 0 < gain < np.inf and scale > 0 else 0.0
