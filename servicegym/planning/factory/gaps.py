"""Work that arrives while no allowed shift can be at its station."""

from typing import Any

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.systems.factory.clock import MAX_SPANS, runs_of
from servicegym.systems.factory.plant import Plant


def unserved(plant: Plant) -> list[dict[str, Any]]:
    """A row for each period (from 1) and station at which such work arrives."""
    units = _units(plant)
    return [
        {
            "period": period + 1,
            "time": plant.clock(period),
            "station": plant.stations[j],
            "units": float(units[period, j]),
        }
        for period, j in np.argwhere(units).tolist()
    ]


def describe_gaps(plant: Plant) -> str:
    """A warning about that work, or nothing if there is none."""
    units = _units(plant)
    runs = [
        (j, run)
        for j in range(len(plant.stations))
        for run in runs_of(np.flatnonzero(units[:, j]).tolist())
    ]
    if not runs:
        return ""
    parts = []
    for j, run in runs[:MAX_SPANS]:
        single = len(run) == 1
        when = f"at {plant.clock(run[0])}" if single else f"in {plant.factory.clock.spans(run)}"
        parts.append(f"{units[run, j].sum():,.10g} units arrive {when} ({plant.stations[j]})")
    if rest := sum(units[run, j].sum() for j, run in runs[MAX_SPANS:]):
        parts.append(f"{rest:,.10g} more at other times")
    despite = f", even under policy {plant.policy}" if plant.must_clear.any() else ""
    return (
        f"{', '.join(parts)}, when no shift can serve them. They wait until one can{despite}. "
        "To serve them on arrival, add a start time or a longer shift"
    )


def _units(plant: Plant) -> Floats:
    return np.where(plant.covered & (plant.seats > 0), 0.0, plant.demand)
