"""Finding the visits in a file, where the stations are in a column, in the headers, or absent."""

import itertools
import re
from collections.abc import Mapping

from servicegym.common.sheets import (
    Header,
    Sheet,
    StackedColumns,
    TablePath,
    find_header,
    read_sheet,
)
from servicegym.common.sheets.columns import header_at, is_none, words
from servicegym.common.sheets.moments import spelling
from servicegym.common.text import fold, quoted
from servicegym.planning.clinic.columns import EVENT, OPTIONAL, REQUIRED, ROLES

TIMES = ("arrival", "start", "end", "timestamp")

_FILLERS = {"time", "timestamp", "datetime", "at", "of", "dttm"}
_NO_STATIONS = {
    *("scheduled", "planned", "expected", "booked", "actual", "appointment", "appt", "slot"),
    *("wait", "waiting", "queue", "shift", "visit", "check", "checked", "sign", "clock", "date"),
}
_ABSENT = re.compile(r"no.?show|cancell?ed|did not attend|dna", re.IGNORECASE)


def open_visits(path: TablePath, columns: Mapping[str, str], notes: list[str]) -> Sheet:
    """A table with a row for each visit or event. It has no `station` if there is only one.

    `columns` has the file's name for some of ours.
    """
    header, columns = find_header(path, (*REQUIRED, *OPTIONAL), columns), dict(columns)
    has = {*header.positions, *(name for name, theirs in columns.items() if not is_none(theirs))}
    unneeded, stack = {name for name, theirs in columns.items() if is_none(theirs)}, None
    if "station" not in has and "station" not in columns:
        stages = {} if columns.keys() & {"start", "end"} else _stages(header)
        events = [cell for cell in header.cells if EVENT.rank(cell) is not None]
        if len(stages) > 1:
            stack = header, StackedColumns("station", stages)
            notes.append(
                f"The stations are taken from the headers: {', '.join(map(quoted, stages))}."
            )
        elif stages:
            columns |= {name: header.cells[at] for name, at in stages.popitem()[1].items()}
            unneeded.add("station")
        elif "timestamp" in has and events and not has & {"end", "minutes"}:
            columns |= {
                "station": min(events, key=lambda cell: EVENT.rank(cell) or 0),
                "lifecycle": "none",
            }
        elif has & {"start", "end", "minutes"}:
            unneeded.add("station")
        if stack or "station" in unneeded:
            unneeded.add("customer")
    elif _is_entry(header) and "end" in has and not has & {"start", "minutes", "timestamp"}:
        columns = {"start": header["arrival"]} | columns
    elif {"timestamp", "station"} <= header.positions.keys() and not has & {"start", "end"}:
        columns = _lifecycle_by_content(header) | columns
    required = [column for column in REQUIRED if column.name not in unneeded]
    sheet = read_sheet(path, required, (*REQUIRED, *OPTIONAL), columns, stack, log=True)
    unstated = [name for name in TIMES if not columns.get(name, "").endswith("]")]
    if stated := _with_closest_dates(sheet, unstated, notes):
        sheet = read_sheet(
            path, required, (*REQUIRED, *OPTIONAL), columns | stated, stack, log=True
        )
    # A label that stands on its first row only must outlast that row, which may prove bad.
    days = {
        name: sheet.labels(name) for name in ("day", "date", "session") if name in sheet.columns
    }
    return _without_absent(_with_customers(sheet.with_texts(**days), notes), notes)


def _lifecycle_by_content(header: Header) -> dict[str, str]:
    """The column whose first cells say "start" and "complete", whatever it is called."""
    below = (cells for number, cells in header.grid.lines() if number > header.number)
    first_rows = list(itertools.islice(below, 200))
    for at in range(len(header.cells)):
        roles = {ROLES.get(fold(cells[at][:20])) for cells in first_rows if at < len(cells)}
        if {"start", "end"} <= roles and at not in header.positions["station"]:
            return {"lifecycle": header_at(header.cells, at)}
    return {}


def _with_closest_dates(sheet: Sheet, columns: list[str], notes: list[str]) -> dict[str, str]:
    """Where the day or the month could be first: those headers, with the likelier order."""
    days: dict[str, list[int]] = {"day first": [], "month first": []}
    dated = []
    for name in (name for name in columns if name in sheet.columns):
        for date in dict.fromkeys(cell.partition(" ")[0] for cell in sheet.texts(name)):
            if (found := spelling(date)) and found.dates:
                if date[:4].isdigit() or not days.keys() <= found.dates.keys():
                    return {}
                dated.append(name)
                for order, own in days.items():
                    own.append(found.dates[order].toordinal())
    if days["day first"] == days["month first"]:
        return {}
    order = min(days, key=lambda order: max(days[order]) - min(days[order]))
    notes.append(f"Dates are read with the {order}, though either order would fit them.")
    code = "dmy" if order == "day first" else "mdy"
    return {name: f"{sheet.sources[name]} [{code}]" for name in dated}


def _is_entry(header: Header) -> bool:
    """Whether the arrival is the entry to each station, as a system that tracks badges has it."""
    return "arrival" in header and words(header["arrival"])[0].startswith("ent")


def _with_customers(sheet: Sheet, notes: list[str]) -> Sheet:
    """With a customer in each row, where there is no such column or only first rows have one."""
    if "customer" not in sheet.columns:
        notes.append("There is no customer column, so each row is taken for another customer.")
        return sheet.with_texts(customer=list(map(str, sheet.lines)))
    cells = sheet.texts("customer")
    # A few blanks are likelier customers whom nobody identified.
    if cells.count("") > max(len(cells) / 4, 1):
        notes.append("A row without a customer is taken for the customer of the row above.")
        return sheet.with_texts(customer=sheet.labels("customer"))
    return sheet


def _without_absent(sheet: Sheet, notes: list[str]) -> Sheet:
    statuses = sheet.texts("lifecycle")
    absent = set(filter(_ABSENT.fullmatch, set(statuses)))
    came = [index for index, status in enumerate(statuses) if status not in absent]
    if absent and came:
        notes.append(
            f"{len(sheet) - len(came):,} rows whose {quoted(sheet.sources['lifecycle'])} is "
            f"{' or '.join(map(quoted, sorted(absent)))} are left out."
        )
        return sheet.keep(came)
    return sheet


def station_and_role(text: str) -> tuple[str, str | None]:
    """The two parts of a name such as "Doctor Start Time". The role is None if it names none."""
    parts = [word for word in words(text[:200]) if word not in _FILLERS]
    for cut in (0, max(len(parts) - 2, 0)):
        if role := ROLES.get("".join(parts[cut:])):
            return " ".join(parts[:cut]), role
    for at in (-1, 0) if parts else ():
        if parts[at] in ROLES:
            role = ROLES[parts.pop(at)]
            return " ".join(parts), role
    return " ".join(parts), None


def _stages(header: Header) -> dict[str, dict[str, int]]:
    """The stations that have a column of starts and one of ends, and where those stand."""
    stages: dict[str, dict[str, int]] = {}
    for at, cell in enumerate(header.cells):
        station, role = station_and_role(cell)
        if role in ("start", "end") and station and _NO_STATIONS.isdisjoint(station.split()):
            stages.setdefault(station, {}).setdefault(role, at)
    return {station: own for station, own in stages.items() if len(own) == 2}
