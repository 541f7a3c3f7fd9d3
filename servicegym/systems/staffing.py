"""The staffing loop: a manager sets a pool's head count, watches for a period, and sets it again.

It is section 7 of Delasay, Ingolfsson and Kolfal, "Modeling Load and Overwork Effects in Queueing
Systems with Adaptive Service Rates". Rates are per hour and times are in hours.
"""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from servicegym.common.arrays import Floats
from servicegym.common.errors import TooLargeError
from servicegym.common.parameters import (
    Count,
    NonNegative,
    Number,
    Parameters,
    Positive,
    PositiveCount,
)
from servicegym.systems.pool_rates import region_table

MAX_PERIODS = 100_000
MAX_ARRIVALS_A_PERIOD = 100_000_000

MISS_COST = 25.0
"""What a period below target costs, in servers. It doubles as the service level falls to 0."""

NORMAL_RATES = (0.55, 0.95)
LARGEST_SLOWDOWN = 0.05


def _check_target(target: float) -> float:
    if target == 1:
        raise ValueError(
            "no head count can promise that every wait is short; ask for less, such as 0.999"
        )
    if not 0 <= target < 1:
        raise ValueError("must be a share from 0 to below 1, such as 0.9 for 90%")
    return target


Target = Annotated[Number, AfterValidator(_check_target)]


class StaffingLoop(Parameters):
    """A pool with the four rates of eq 14 and k = s, and the service level asked of it.

    `normal_rate` and `recovering_rate` are the scenario. Unless both are given, each episode
    draws its own.
    """

    arrival_rate: NonNegative = 20.0
    normal_rate: Positive | None = None
    recovering_rate: Positive | None = None
    rushed_rate: Positive = 1.0
    overworked_rate: Positive = 0.75
    recovery_rate: NonNegative = 1.0
    max_overwork: Count = 1
    target: Target = 0.9
    within: NonNegative = 1 / 3
    min_servers: Count = 20
    max_servers: Count = 45
    initial_servers: Count = 35
    periods: PositiveCount = 12
    period_hours: Positive | None = 250.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.normal_rate is None) != (self.recovering_rate is None):
            raise ValueError(
                f"normal_rate={self.normal_rate} and recovering_rate={self.recovering_rate}: "
                "give both to fix the scenario, or neither to draw one for each episode"
            )
        if not self.min_servers <= self.initial_servers <= self.max_servers:
            raise ValueError(
                f"initial_servers={self.initial_servers}: must be from "
                f"min_servers={self.min_servers} to max_servers={self.max_servers}"
            )
        if self.periods > MAX_PERIODS:
            raise TooLargeError(
                f"periods={self.periods:,}: the limit is {MAX_PERIODS:,}; run more episodes instead"
            )
        if self.period_hours and self.arrival_rate * self.period_hours > MAX_ARRIVALS_A_PERIOD:
            raise TooLargeError(
                f"arrival_rate={self.arrival_rate:g} and period_hours={self.period_hours:g} pass "
                f"the limit of {MAX_ARRIVALS_A_PERIOD:,} arrivals a period; shorten the period, "
                "or use period_hours=None for the steady state"
            )
        return self

    @property
    def hidden(self) -> bool:
        """Whether each episode draws its scenario."""
        return self.normal_rate is None

    @property
    def sustained_rate(self) -> float:
        """The rate of a server in a very long queue, in any scenario."""
        return self.overworked_rate if self.max_overwork else self.rushed_rate

    def scenarios(self, draws: Floats) -> Floats:
        """The rate tables, (n, 2, 2), for n pairs of uniform draws."""
        if not self.hidden:
            return self.tables(np.full(len(draws), self.normal_rate), self.recovering_rate)
        low, high = NORMAL_RATES
        normal = low + (high - low) * draws[:, 0]
        return self.tables(normal, normal - LARGEST_SLOWDOWN * draws[:, 1])

    def tables(self, normal_rates: Floats, recovering_rates: Any) -> Floats:
        """The rate tables, (n, 2, 2), of n scenarios."""
        return region_table(normal_rates, self.rushed_rate, self.overworked_rate, recovering_rates)

    def reward(self, servers: Any, service_levels: Floats) -> Floats:
        """A period's reward, given its true steady-state service level."""
        shortfall = np.maximum(self.target - service_levels, 0) / (self.target or 1)
        return np.asarray(
            -servers - np.where(meets(service_levels, self.target), 0, MISS_COST * (1 + shortfall))
        )


def meets(service_level: Any, target: float) -> Any:
    """Whether a target is met. Rounding errors never count against it."""
    return service_level >= target - 1e-12
