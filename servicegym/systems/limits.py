"""Limits on metrics, and what it means to meet one."""

from collections.abc import Mapping
from math import isfinite, isnan
from numbers import Real
from typing import Any, NamedTuple

AT_MOST, AT_LEAST = 1, -1

TOLERANCE = 1e-9
"""A limit is met if it is passed by no more than this share of its `scale`: a rounding error."""

_LEAST_SCALE = 1e-3
_INFEASIBLE = -1e200


class Limit(NamedTuple):
    """sign × (metric − bound) ≤ 0, where the sign is `AT_MOST` or `AT_LEAST`."""

    metric: str
    bound: float
    sign: int

    @property
    def scale(self) -> float:
        """The unit in which excesses over different limits are compared."""
        return max(abs(self.bound), _LEAST_SCALE)

    def violation(self, value: float) -> float:
        """By how much a value of the metric passes the limit; 0 if it meets it."""
        excess = float("inf") if isnan(value) else self.sign * (value - self.bound)
        return excess if excess > TOLERANCE * self.scale else 0.0

    def __str__(self) -> str:
        return f"{self.metric} at {'most' if self.sign == AT_MOST else 'least'} {self.bound:.10g}"


Limits = tuple[Limit, ...]


def read_limits(at_most: Any = None, at_least: Any = None) -> Limits:
    """From a user's arguments: first those of `at_most`, each in the order given."""
    limits = []
    for name, given, sign in (("at_most", at_most, AT_MOST), ("at_least", at_least, AT_LEAST)):
        if not isinstance(given, Mapping | None):
            raise ValueError(f'{name}={given!r}: must be a dict by metric, such as {{"wait": 0.5}}')
        for metric, bound in (given or {}).items():
            is_number = isinstance(bound, Real) and not isinstance(bound, bool)
            if not (isinstance(metric, str) and is_number and isfinite(bound)):
                raise ValueError(
                    f"{name} has {metric!r}: {bound!r}; give a metric's name and a finite number"
                )
            limits.append(Limit(metric, float(bound), sign))
    return tuple(limits)


def as_arguments(limits: Limits) -> dict[str, dict[str, float]]:
    """The inverse of `read_limits`. Of two on the same side of a metric, the tighter stays."""
    arguments: dict[str, dict[str, float]] = {"at_most": {}, "at_least": {}}
    for metric, bound, sign in limits:
        side, tighter = ("at_most", min) if sign == AT_MOST else ("at_least", max)
        arguments[side][metric] = tighter(bound, arguments[side].get(metric, bound))
    return arguments


def violations(limits: Limits, metrics: Mapping[str, float]) -> dict[str, float]:
    """For each limited metric, by how much it passes its limits; 0 if it meets them."""
    found: dict[str, float] = {}
    for limit in limits:
        own = limit.violation(metrics[limit.metric])
        found[limit.metric] = max(own, found.get(limit.metric, 0.0))
    return found


def merit(value: float, limits: Limits, violations: Mapping[str, float]) -> float:
    """What a search maximises: a feasible policy's value, or else far less than any value, and
    less the further the limits are passed."""
    excess = sum(violations[limit.metric] / limit.scale for limit in limits)
    return _INFEASIBLE * min(excess, 1e50) if excess else value


def in_words(limits: Limits) -> str:
    return " and ".join(map(str, limits))
