"""A reported metric as a ratio of two sums over steps, which is what makes a limit on it linear.

A system's `metrics` gives *amounts* for each step. Those are averaged, or summed over an episode,
and `summarise` turns the totals into the reported metrics. It is the user's code, so its form is
found by calling it: numerator and denominator are fitted as affine functions of the totals, and
then checked at other points.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.errors import unknown
from servicegym.systems.dynamics import Dynamics
from servicegym.systems.limits import Limit
from servicegym.systems.tables import Tables

_CHECKS = 40  # points at which a fitted form must agree with `summarise`
_FIT_SPREAD, _CHECK_SPREAD = 2.0, 100.0  # totals are drawn within these factors of 1
_DIGITS = 12  # of the fitted coefficients, relative to the largest


class Ratio(NamedTuple):
    """A metric's numerator and denominator, each as weights @ totals + constant.

    The denominator of a plain mean or sum is the constant 1.
    """

    amounts: tuple[str, ...]  # the names of the totals
    weights: Floats  # (2, amounts)
    constants: Floats  # (2,)

    @property
    def is_plain(self) -> bool:
        return not self.weights[1].any()

    def parts(self, amounts: Mapping[str, Floats], count: int) -> Floats:
        """What each of `count` steps adds to the numerator and the denominator, (2, count)."""
        columns = [amounts.get(name, np.zeros(count)) for name in self.amounts]
        return self.weights @ np.reshape(columns, (len(columns), count))

    def of(self, totals: Mapping[str, float]) -> float:
        known = [totals.get(name, 0.0) for name in self.amounts]
        return quotient(*(self.weights @ known + self.constants))

    def cost(self, limit: Limit) -> tuple[Floats, float]:
        """(factors, threshold), for the limit that `factors @ parts` total at most that."""
        factors = limit.sign * np.array([1.0, -limit.bound])
        return factors, 0.0 - float(factors @ self.constants)


def quotient(numerator: float, denominator: float) -> float:
    """A wait per job is infinite if some wait and none is ever served, and 0 if there are none."""
    if denominator:
        return float(numerator / denominator)
    return math.copysign(math.inf, numerator) if numerator else 0.0


def row_amounts(tables: Tables) -> dict[str, Floats]:
    """The amounts of each row of the tables' decision process. A terminal state has none."""

    def compute() -> dict[str, Floats]:
        actions, states = np.nonzero(tables.masks.T & ~tables.terminal)
        rows, found = tables.rows[states, actions], {}
        for name, column in tables.dynamics.amounts(tables.states[states], actions).items():
            if not np.isfinite(column).all():
                i = int(np.isfinite(column).argmin())
                place = tables.dynamics.place(tables.states[states[i]], actions[i])
                raise ValueError(f"{place}: the metric {name!r} is {column[i]}")
            found[name] = np.bincount(rows, column, len(tables.mdp.rewards)).astype(float)
        return found

    return tables.derived("amounts", compute)


def ratio_in(tables: Tables, metric: str) -> Ratio:
    names = list(row_amounts(tables))
    return tables.derived(("ratio", metric), lambda: _fit(tables.dynamics, names, metric))


def ratio_without_tables(dynamics: Dynamics, metric: str) -> Ratio:
    """For a system that is too large to search. Its first steps must report every amount."""
    starts: Ints = dynamics.starts.states
    actions, rows = np.nonzero(dynamics.masks(starts).T)
    return _fit(dynamics, list(dynamics.amounts(starts[rows], actions)), metric)


def _fit(dynamics: Dynamics, names: Sequence[str], metric: str) -> Ratio:
    generator, faults = np.random.default_rng(0), []

    def reported(totals: Floats) -> float:
        """NaN where `summarise` fails, as it may at totals that no policy has."""
        try:
            with np.errstate(all="ignore"):
                metrics = dynamics.system.summarise(dict(zip(names, totals.tolist(), strict=True)))
        except (ArithmeticError, ValueError) as error:
            faults.append(error)
            return math.nan
        if metric not in metrics:
            raise ValueError(unknown(f"metric of {dynamics.name}", metric, metrics))
        return float(metrics[metric]) if np.isrealobj(metrics[metric]) else math.nan

    def sample(count: int, spread: float) -> tuple[Floats, Floats]:
        points = spread ** generator.uniform(-1, 1, (count, len(names)))
        values = np.array([reported(point) for point in points])
        return points[np.isfinite(values)], values[np.isfinite(values)]

    points, values = sample(8 * len(names) + _CHECKS, _FIT_SPREAD)
    if not len(values) and faults:
        raise faults[0]
    used = _arguments_of(reported, points[:4], values[:4])
    far_points, far_values = sample(_CHECKS, _CHECK_SPREAD)
    terms, far_terms = (np.c_[each[:, used], np.ones(len(each))] for each in (points, far_points))
    for fit in (_affine, _fractional) if len(values) > 2 * len(used) + 2 else ():
        form = fit(terms, values)
        numerators, denominators = form @ far_terms.T
        size = np.abs(form[0]) @ far_terms.T
        if (np.abs(numerators - far_values * denominators) <= 1e-8 * size).all():
            return Ratio(tuple(names[i] for i in used), form[:, :-1], form[:, -1])
    raise ValueError(
        f"{dynamics.name}.summarise() does not give {metric!r} as a weighted sum of the totals of "
        "metrics(), or as a ratio of two such sums, so it cannot be limited; limit a metric that "
        "is, with no clipping or rounding"
    )


def _arguments_of(function: Callable[[Floats], float], points: Floats, values: Floats) -> list[int]:
    """The coordinates on which the function depends."""

    def changes(i: int, point: Floats, value: float) -> bool:
        return abs(function(point * np.where(np.arange(len(point)) == i, 1.01, 1)) - value) > 0

    pairs = list(zip(points, values, strict=True))
    return [i for i in range(points.shape[1]) if any(changes(i, *pair) for pair in pairs)]


def _affine(terms: Floats, values: Floats) -> Floats:
    numerator = np.linalg.lstsq(terms, values)[0]
    return np.array([_rounded(numerator), np.eye(len(numerator))[-1]])


def _fractional(terms: Floats, values: Floats) -> Floats:
    """numerator − value × denominator = 0 at every point, which is linear in their coefficients."""
    size = np.abs(values).mean()
    null = np.linalg.svd(np.c_[terms, -values[:, None] / size * terms])[2][-1].reshape(2, -1)
    null /= null[1, np.abs(null[1]).argmax()] or 1.0
    null *= np.copysign(1.0, np.median(terms @ null[1]))
    return np.array([_rounded(null[0] * size), _rounded(null[1])])


def _rounded(coefficients: Floats) -> Floats:
    """Without the fit's rounding error, so that 1 is 1 and 0 is 0."""
    largest = np.abs(coefficients).max() or 1.0
    return coefficients.round(_DIGITS - math.ceil(math.log10(largest) + 1e-6)) + 0.0
