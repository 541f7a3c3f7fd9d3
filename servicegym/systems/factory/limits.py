"""The kinds of limit on a factory, and their names in a manager's terms."""

from collections.abc import Sequence
from enum import IntEnum

from servicegym.common.arrays import Floats
from servicegym.systems.factory.clock import MAX_SPANS, runs_of
from servicegym.systems.factory.plant import Plant


class Limit(IntEnum):
    """In lower case, the names are keys of JSON documents and of metrics."""

    BUFFER = 0
    SEATS = 1
    BACKLOG = 2
    LEVEL = 3
    DEADLINE = 4
    FULL_TIME = 5
    SWITCHING = 6


def describe_limit(
    plant: Plant, level: float, kind: Limit, station: int, periods: Sequence[int]
) -> str:
    """One limit in words, with the periods (from 0) in which it matters."""
    limits, name, when = plant.factory.limits, plant.stations[station], _spans(plant, periods)
    match kind:
        case Limit.BUFFER:
            return f"the buffer at {name} ({_size(plant.buffer[periods, station])} units) {when}"
        case Limit.SEATS:
            return f"the seats at {name} ({_size(plant.seats[periods, station])}) {when}"
        case Limit.BACKLOG:
            return f"no backlogging at {name} (policy {plant.policy}) {when}"
        case Limit.LEVEL:
            return f"the service level of {level:.10g}"
        case Limit.DEADLINE:
            share, end = plant.due[periods[0]] / plant.daily_work, periods[0] + 1
            return f"the deadline of {100 * share:g}% done by {plant.clock(end)} (period {end})"
        case Limit.FULL_TIME:
            return f"at least {100 * limits.min_full_time:g}% full-time workers"
        case Limit.SWITCHING:
            return f"at most {100 * limits.max_switching:g}% switching workers"


def _size(values: Floats) -> str:
    least, most = f"{values.min():,.10g}", f"{values.max():,.10g}"
    return least if least == most else f"{least} to {most}"


def _spans(plant: Plant, periods: Sequence[int]) -> str:
    if len(periods) == plant.periods:
        return "in every period"
    runs = runs_of([period + 1 for period in periods])
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    rest = sum(len(run) for run in runs[MAX_SPANS:])
    listed = ", ".join(spans[:MAX_SPANS]) + (f" and {rest} more" if rest else "")
    noun = "periods" if len(periods) > 1 else "period"
    return f"in {noun} {listed} ({plant.factory.clock.spans(periods)})"
