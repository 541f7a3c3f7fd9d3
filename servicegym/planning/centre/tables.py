"""A centre whose arrival rates and head counts come from a planner's tables."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.parameters import plain
from servicegym.common.sheets import Column, TablePath, find_header
from servicegym.common.text import fold, quoted
from servicegym.planning.staffing import names
from servicegym.planning.staffing.forecast import Forecast, read_forecast
from servicegym.planning.staffing.forecast_table import HEAD_COUNTS
from servicegym.planning.staffing.server_table import servers_in
from servicegym.systems.centre.description import MAX_INTERVALS

_TEAM = Column("team", ("pool", "group", "agent group"), ignoring=("name",))


def with_tables(
    written: Mapping[str, Any],
    forecast: TablePath,
    servers: TablePath | None,
    columns: Mapping[str, str],
) -> tuple[dict[str, Any], list[str]]:
    """The values of a centre's file with the tables' figures in them, and notes on the reading.

    Each class is the queue of its name. Every pool is looked up in `servers`. Without that table,
    a pool that has no head count is looked up in the forecast. Closed intervals have nobody.
    """
    values = plain(written)
    of_calls = {k: v for k, v in columns.items() if k not in ("servers", "team")}
    whole = read_forecast(forecast, columns=of_calls)
    notes = [note for note in whole.notes if "are pooled" not in note]
    places = _places(whole, whole)
    if places[-1] >= MAX_INTERVALS:
        raise TooLargeError(
            f"{forecast}: spans {places[-1] + 1:,} intervals, and the limit is {MAX_INTERVALS:,}; "
            "choose a part with --from and --to"
        )

    def spread(figures: Any, at: Ints = places) -> Array:
        return np.bincount(at, np.broadcast_to(figures, at.shape), places[-1] + 1)

    classes, missed = _entries(values, "classes"), sum(whole.calls)
    for name, entry in classes.items():
        own = whole
        if len(classes) > 1 or "queue" in whole.columns:
            own = read_forecast(forecast, whole.hours, columns=of_calls, queues=[name], sparse=True)
        at = _places(own, whole)
        if not np.isin(at, places).all():
            raise ValueError(f"{forecast}: {quoted(name)} has intervals that the others do not")
        entry["arrival_rate"] = (spread(own.calls, at) / whole.hours).round(6).tolist()
        missed -= sum(own.calls)
    if missed > 1e-6 * sum(whole.calls):
        warnings.warn(
            f"{forecast}: {missed:,.0f} calls are in queues that the centre has no class for, and "
            "are left out",
            stacklevel=3,
        )
    if whole.handle_times:
        notes.append("The table's handle times are not used: each pool's rates are the centre's.")

    for name, entry in _entries(values, "pools").items():
        if servers is not None or "servers" not in entry:
            counts = _head_counts(whole, servers or forecast, name, columns)
            entry["servers"] = spread(counts).astype(int).tolist()
        elif type(entry["servers"]) is int:
            entry["servers"] = [entry["servers"] if on else 0 for on in spread(1)]
    notes.append(f"The intervals start from {whole.labels[0]} to {whole.labels[-1]}.")
    return values | {"interval": whole.hours}, notes


def _entries(values: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    """The classes or the pools. What is not a table is left for validation to report."""
    table = values.get(key)
    entries = table.items() if isinstance(table, dict) else ()
    return {name: entry for name, entry in entries if isinstance(entry, dict)}


def _places(part: Forecast, whole: Forecast) -> Ints:
    """The number of each interval, counted from the whole forecast's first."""
    hours = np.array(part.starts) + (part.origin - whole.origin) / 60
    return np.rint(hours / whole.hours).astype(int)


def _head_counts(
    forecast: Forecast, table: TablePath, pool: str, columns: Mapping[str, str]
) -> list[int]:
    """From the column of the pool's name, or else from the rows that name it."""
    named = {key: columns[key] for key in ("team", "servers") if key in columns}
    wanted = names.START, names.DATE, *HEAD_COUNTS, names.QUEUE, _TEAM
    header = find_header(table, wanted, named)
    if own := next((cell for cell in header.cells if fold(cell) == fold(pool)), None):
        return servers_in(forecast, table, {"servers": own})
    key = next((key for key in ("team", "queue") if key in header), None)
    if not (key and any(column.name in header for column in HEAD_COUNTS)):
        raise ValueError(
            f"{table}: has no head counts for the pool {quoted(pool)}; give --servers a table with "
            "a column of that name, or with the columns start, team and servers"
        )
    named.pop("team", None)
    return servers_in(forecast, table, named | {"queue": header[key]}, pool)
