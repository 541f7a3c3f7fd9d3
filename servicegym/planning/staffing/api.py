"""`servicegym.staff`."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.parameters import Parameters, Positive
from servicegym.planning.staffing.head_count import Goal, Planner, Question, Staffing


class _Intervals(Parameters):
    interval: Positive | None
    carry_over: bool
    repeats: bool


@overload
def staff(
    arrival_rate: float, target: float = ..., within: float = ..., **options: Any
) -> Staffing: ...


@overload
def staff(
    arrival_rate: Sequence[float] | Floats, target: float = ..., within: float = ..., **options: Any
) -> list[Staffing]: ...


def staff(
    arrival_rate: float | Sequence[float] | Floats,
    target: float = 0.9,
    within: float = 1 / 3,
    *,
    handle_time: float | None = None,
    servers: int | Sequence[int] | None = None,
    aht: float | Sequence[float] | None = None,
    patience: float | None = None,
    shrinkage: float = 0.0,
    max_occupancy: float = 1.0,
    interval: float | None = None,
    carry_over: bool = False,
    repeats: bool = False,
    **rates: Any,
) -> Staffing | list[Staffing]:
    """The fewest servers who answer a share `target` of arrivals within `within` hours.

    With `aht` alone this is Erlang C, and with `patience` too it is Erlang A. Without `aht`,
    speed follows the example rates of the overwork model.

    Args:
        arrival_rate: Arrivals an hour, or a list of them for intervals in a row. `servers` and
            `aht` may then be lists too.
        target: The share of all arrivals who must be answered in time.
        within: That time, in hours.
        handle_time: In place of `aht`: the hours that a job takes at a rate of 1, by default 1.
            The example rates, or those given, are divided by it.
        servers: Assess this head count instead.
        aht: The measured average handle time, in hours. Speed is constant unless rates are given,
            which are then multiples of 1/`aht`.
        patience: The mean hours for which a caller waits before hanging up. By default none does.
        shrinkage: The share of paid time in which people are not taking calls.
        max_occupancy: The largest share of their time for which servers may be busy.
        interval: The hours that each interval lasts, which `carry_over` needs.
        carry_over: Carry queue and overwork from each interval into the next, from an empty pool.
            Otherwise each is a steady state.
        repeats: With `carry_over`: the first interval follows the last, and the pool never closes.
        **rates: As for `steady_state`.

    Returns:
        The head count and what it gives, beside Erlang C's; or a list with that of each interval.

    Examples:
        >>> sg.staff(200, 0.8, 20 / 3600, aht=180 / 3600).servers
        14
        >>> sg.staff(200, 0.8, 20 / 3600, aht=180 / 3600, patience=120 / 3600).servers
        12
        >>> sg.staff(20, target=0.9, within=1 / 3).servers
        30
        >>> day = sg.staff([20, 44, 60], 0.8, 2 / 60, aht=20 / 60, interval=0.5, carry_over=True)
        >>> [each.servers for each in day]
        [5, 14, 20]
    """
    if handle_time is not None and aht is not None:
        raise ValueError(
            "give aht, a measured handle time, or handle_time, the unit of the example rates, "
            "but not both"
        )
    intervals = _Intervals(interval=interval, carry_over=carry_over, repeats=repeats)
    many = np.ndim(arrival_rate) > 0
    if (carry_over or repeats) and not (carry_over and many and intervals.interval):
        raise ValueError(
            "carry_over=True, and repeats with it, need a list of arrival rates and the hours of "
            "an interval, such as interval=0.5"
        )
    given = {"arrival_rate": arrival_rate, "aht": aht, "servers": servers}
    asked = [
        Question(handle_time=1.0 if handle_time is None else handle_time, **each)
        for each in (_by_interval(given) if many else [given])
    ]
    goal = Goal(
        target=target,
        within=within,
        patience=patience,
        shrinkage=shrinkage,
        max_occupancy=max_occupancy,
    )
    planner = Planner(goal, rates, measured=aht is not None)
    demands = [(each.arrival_rate, each.aht or each.handle_time) for each in asked]
    if not (carry_over and intervals.interval):
        answers = [planner.staff(*x, each.servers) for x, each in zip(demands, asked, strict=True)]
        return answers if many else answers[0]
    from servicegym.planning.staffing.carry_over import CarryOver

    one_opening = [list(range(len(asked)))], repeats
    carried = CarryOver(planner, intervals.interval, demands, lambda _: one_opening)
    steady = [planner.staff(*demand, fatigue=False) for demand in demands]
    counts = [each.servers for each in asked if each.servers is not None]
    return carried.answers(steady, counts or carried.fewest([each.servers for each in steady]))


def _by_interval(given: dict[str, Any]) -> list[dict[str, Any]]:
    """The arguments of each interval. One that is no list holds for all."""
    count = len(given["arrival_rate"])
    if not count:
        raise ValueError("arrival_rate: the list is empty")
    lists = {name: list(x) if np.ndim(x) else [x] * count for name, x in given.items()}
    for name, values in lists.items():
        if len(values) != count or (np.ndim(given[name]) and None in values):
            raise ValueError(f"{name}: must have a number for each of the {count:,} intervals")
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
