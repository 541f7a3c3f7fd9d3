"""Finding the visits in a file, where the stations are in a column, in the headers, or absent."""

import re
from collections.abc import Mapping
from pathlib import Path

from servicegym.common.sheets import Column, Header, Sheet, StackedColumns, find_header, read_sheet
from servicegym.common.sheets.columns import is_none, words
from servicegym.common.text import quoted
from servicegym.planning.clinic.columns import OPTIONAL, REQUIRED

ROLES = {
    **dict.fromkeys(("start", "starts", "started", "begin", "begins", "began", "in"), "start"),
    **dict.fromkeys(("end", "ends", "ended", "finish", "finished", "stop", "done", "out"), "end"),
    **dict.fromkeys(("inprogress", "inservice"), "start"),
    **dict.fromkeys(("complete", "completed"), "end"),
    **dict.fromkeys(("waiting", "queued", "waitbegins", "waitstart"), "arrival"),
    **dict.fromkeys(("arrive", "arrives", "arrived", "arrival", "checkin", "checkedin"), "arrival"),
}
"""What each word for an event marks."""

_EVENT = Column("event", ("action", "status", "description"), ignoring=("name",))
_FILLERS = {"time", "timestamp", "datetime", "at", "of", "dttm"}
_NO_STATIONS = {
    *("scheduled", "planned", "expected", "booked", "actual", "appointment", "appt", "slot"),
    *("wait", "waiting", "queue", "shift", "visit", "check", "checked", "sign", "clock", "date"),
}
_ABSENT = re.compile(r"no.?show|cancell?ed|did not attend|dna", re.IGNORECASE)


def open_visits(path: str | Path, columns: Mapping[str, str], notes: list[str]) -> Sheet:
    """A table with a row for each visit or event. It has no `station` if there is only one."""
    header, columns = find_header(path, (*REQUIRED, *OPTIONAL), columns), dict(columns)
    has = {*header.positions, *(name for name, theirs in columns.items() if not is_none(theirs))}
    unneeded, stack = {name for name, theirs in columns.items() if is_none(theirs)}, None
    if "station" not in has and "station" not in columns:
        stages = {} if columns.keys() & {"start", "end"} else _stages(header)
        events = [cell for cell in header.cells if _EVENT.rank(cell) is not None]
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
                "station": min(events, key=lambda cell: _EVENT.rank(cell) or 0),
                "lifecycle": "none",
            }
        elif has & {"end", "minutes"}:
            unneeded.add("station")
        if stack or "station" in unneeded:
            unneeded.add("customer")
    elif _is_entry(header) and "end" in has and not has & {"start", "minutes", "timestamp"}:
        columns = {"start": header["arrival"]} | columns
    required = [column for column in REQUIRED if column.name not in unneeded]
    sheet = read_sheet(path, required, (*REQUIRED, *OPTIONAL), columns, stack)
    return _without_absent(_with_customers(sheet, notes), notes)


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
