"""The likelihood of a pool's departures, when overwork is hidden.

The load is seen, and overwork is 0 or 1. Between two events each call in service ends at its rate
μ(load, overwork), times a baseline hazard that depends on how long the call has lasted. Summed
over the calls and the time between the events, that baseline is the stretch's `exposure`. A
forward filter carries the probability of overwork from stretch to stretch, with its derivatives.
"""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats
from servicegym.common.jit import jit

NORMAL, RUSHED, OVERWORKED, RECOVERING, RECOVERY = range(5)
NO_DEPARTURE, DEPARTURE, TIRING_DEPARTURE = range(3)
STARTS_TIE, ENDS_ORDER, ENDS_TIE, UNLIKELY = 1, 2, 4, 8

LOG_UNLIKELY = -7.0
"""The weight of an order in which a caller hangs up beside a free server."""
BLOCK = 200
"""The stretches whose scores are added up together, to estimate their variance."""


class Stretches(NamedTuple):
    """The stretches of time between events.

    Attributes:
        exposure: The departures to expect in each, at a rate of 1.
        rest: Its length times the idle servers, in handle times; 0 if the load is high.
        high: Whether every server is busy.
        ending: NO_DEPARTURE, DEPARTURE, or TIRING_DEPARTURE if a caller was waiting.
        marks: Where a tie's possible orders, which follow one another here, begin and end.
    """

    exposure: Floats
    rest: Floats
    high: Array
    ending: Array
    marks: Array


def log_likelihood(log_rates: Floats, stretches: Stretches) -> tuple[float, Floats, Floats]:
    """Its value; its gradient in each block of stretches; and the expected rate in each stretch."""
    count = len(stretches.exposure)
    scores, expected = np.zeros((count // BLOCK + 1, 5)), np.empty(count)
    value = _filter(np.exp(log_rates), log_rates, *stretches, scores, expected)
    return value, scores, expected


@jit
def _filter(
    rates: Floats,
    log_rates: Floats,
    exposure: Floats,
    rest: Floats,
    high: Array,
    ending: Array,
    marks: Array,
    scores: Floats,
    expected: Floats,
) -> float:
    """`p` is the probability of overwork. Each row of `slopes` is a gradient by the log rates."""
    slopes = np.zeros((5, 5))
    of_p, of_log, of_p_before, of_sum, of_tired = 0, 1, 2, 3, 4
    total = p = log = p_before = scale = weight_sum = tired_sum = 0.0
    in_tie = False
    for n in range(len(exposure)):
        if marks[n] & STARTS_TIE:
            in_tie, p_before, weight_sum, tired_sum = True, p, 0.0, 0.0
            for k in range(5):
                slopes[of_p_before, k] = slopes[of_p, k]
                slopes[of_sum, k] = slopes[of_tired, k] = 0.0
        fresh, tired = (RUSHED, OVERWORKED) if high[n] else (NORMAL, RECOVERING)
        expected[n] = rates[fresh] + p * (rates[tired] - rates[fresh])
        departs = 1.0 if ending[n] else 0.0
        if p == 0 or (p == 1 and rest[n] == 0):  # Overwork is known throughout.
            known = tired if p else fresh
            log += departs * log_rates[known] - rates[known] * exposure[n]
            slopes[of_log, known] += departs - rates[known] * exposure[n]
        else:
            p, gain = _update(p, slopes, rates, fresh, tired, exposure[n], rest[n], departs)
            log += gain
        if ending[n] == TIRING_DEPARTURE or 0 < p < 1e-10:
            p = 1.0 if ending[n] == TIRING_DEPARTURE else 0.0
            for k in range(5):
                slopes[of_p, k] = 0.0
        if marks[n] & UNLIKELY:
            log += LOG_UNLIKELY
        if marks[n] & ENDS_ORDER:
            scale = scale if weight_sum else log
            weight = math.exp(min(log - scale, 300.0))
            weight_sum, tired_sum = weight_sum + weight, tired_sum + weight * p
            for k in range(5):
                slopes[of_sum, k] += weight * slopes[of_log, k]
                slopes[of_tired, k] += weight * (slopes[of_p, k] + p * slopes[of_log, k])
                slopes[of_p, k], slopes[of_log, k] = slopes[of_p_before, k], 0.0
            p, log = p_before, 0.0
        if marks[n] & ENDS_TIE:
            in_tie, p, log = False, tired_sum / weight_sum, scale + math.log(weight_sum)
            for k in range(5):
                slopes[of_log, k] = slopes[of_sum, k] / weight_sum
                slopes[of_p, k] = slopes[of_tired, k] / weight_sum - p * slopes[of_log, k]
        if not in_tie:
            total, log = total + log, 0.0
            for k in range(5):
                scores[n // BLOCK, k] += slopes[of_log, k]
                slopes[of_log, k] = 0.0
    return total


@jit(inline=True)
def _update(
    p: float,
    slopes: Floats,
    rates: Floats,
    fresh: int,
    tired: int,
    exposure: float,
    rest: float,
    departs: float,
) -> tuple[float, float]:
    """`p` after a stretch, and the stretch's log likelihood. Their gradients are rows 0 and 1."""
    a, b, x = rates[fresh] * exposure, rates[tired] * exposure, rates[RECOVERY] * rest
    z = max(b - a + x, -50.0)
    stays = math.exp(-z)
    share = (1 - stays) / z if abs(z) > 1e-5 else 1 - z / 2
    share_slope = (stays - share) / z if abs(z) > 1e-5 else -0.5
    fresh_end, tired_end = (rates[fresh], rates[tired]) if departs else (1.0, 1.0)
    # The chances of what was seen and of ending fresh, or tired, each over exp(−a).
    w0, w1 = (1 - p + p * x * share) * fresh_end, p * stays * tired_end
    inverse = 1 / (w0 + w1)
    slopes[1, fresh] -= a
    for k in range(5):
        dx = x if k == RECOVERY else 0.0
        dz = dx + (b if k == tired else -a if k == fresh else 0.0)
        d0 = slopes[0, k] * (x * share - 1) + p * (dx * share + x * share_slope * dz)
        d0 = d0 * fresh_end + (departs * w0 if k == fresh else 0.0)
        d1 = slopes[0, k] * stays * tired_end - w1 * dz + (departs * w1 if k == tired else 0.0)
        slopes[1, k] += (d0 + d1) * inverse
        slopes[0, k] = (d1 * w0 - d0 * w1) * inverse**2
    return w1 * inverse, -math.log(inverse) - a
