"""Finding a forecast in a file, whichever way its system lays it out."""

import itertools

from servicegym.common.formats import refuse_newer
from servicegym.common.sheets import Column, Header, Sheet, StackedColumns, find_header, read_sheet
from servicegym.common.sheets.columns import header_at, unit_in, words
from servicegym.common.sheets.moments import spelling
from servicegym.common.sheets.source import TablePath
from servicegym.common.text import quoted
from servicegym.common.verdict import FITTED_VERSION, KEYS
from servicegym.planning.staffing import handle_times, names

VERSION = FITTED_VERSION
"""Of the forecasts that `fit` and `forecast` write."""
HEAD_COUNTS = names.REQUIRED, names.SERVERS

_OPTIONAL = (
    *(names.DATE, names.DAY, names.MINUTE, names.QUEUE, names.SITE, names.CHANNEL),
    *(names.FORMAT, *map(Column, KEYS)),
)
_COUNTS = names.CALLS, names.CALLS_AN_HOUR, names.ANSWERED, names.LOST
_SIGNS_OF_A_LOG = (
    *(names.CALL_ID, names.OUTCOME, names.ANSWER, names.END, names.AGENT),
    *(names.WAIT, names.DURATION, names.TALK),
)


def open_forecast(
    path: TablePath, columns: dict[str, str], notes: list[str]
) -> tuple[Sheet, list[str], bool]:
    """The table, the columns whose sum is the calls, and whether `start` has intervals' ends.

    In a table of head counts, the one of `HEAD_COUNTS` that it has stands for the calls.
    """
    optional = [*_OPTIONAL, *handle_times.COLUMNS]
    wanted = names.START, names.INTERVAL_END, *_COUNTS, *optional, *HEAD_COUNTS
    header = find_header(path, wanted, columns)
    counts, stack = _counts(header, columns, notes), None
    if not counts:
        _refuse_a_log(path)
        counts = _head_counts(header)
    if not counts:
        counts, stack = [names.CALLS], _wide(header, notes)
    if "total_handle" in header and names.ANSWERED not in counts:
        optional.append(names.ANSWERED)
    ends = False
    if "start" not in header and "start" not in columns:
        across = stack is not None and stack.key == "start"
        if not across and (
            name := next((x for x in ("interval_end", "date", "day") if x in header), None)
        ):
            # Dates may hold the times too, or the rows may be whole days.
            columns.pop(name, None)
            columns["start"], ends = header[name], name == "interval_end"
        elif header.cells and (not header.cells[0] or _opens_with_starts(header)):
            columns["day" if across else "start"] = header_at(header.cells, 0)
    sheet = read_sheet(path, (names.START, *counts), optional, columns, stack and (header, stack))
    if not len(sheet):
        raise ValueError(
            f"{sheet.place}: the forecast is empty; add a row for each interval, such as 08:00,120"
        )
    if names.FORMAT.name in sheet.columns:
        versions = sheet.numbers(names.FORMAT.name)
        refuse_newer(str(path), int(versions.max(initial=0, where=versions > 0)), VERSION)
    sheet.forget(names.FORMAT.name)
    for setting in ("shrinkage", "patience"):
        if cell := next((x for x in sheet.header if setting in words(x[:200])), None):
            notes.append(f"Not used: {quoted(cell)}; --{setting} gives one for all the intervals.")
    return sheet, [each.name for each in counts], ends


def _opens_with_starts(header: Header) -> bool:
    """Whether the first column, whatever it is called, holds times that are not known for ends."""
    taken = any(0 in places for places in header.positions.values())
    if taken or {"end", "ending", "to", "until"} & {*words(header.cells[0][:200])}:
        return False
    below = (cells[0] for number, cells in header.grid.lines() if number > header.number)
    return all(spelling(cell) for cell in itertools.islice(below, 2))


def _counts(header: Header, columns: dict[str, str], notes: list[str]) -> list[Column]:
    """The columns of calls. A sum that the user has named is taken out of `columns`."""
    if "calls" not in header and "+" in columns.get("calls", ""):
        parts = [part.strip() for part in columns.pop("calls").split("+")]
        counts = [Column(f"calls {n}", chosen=part) for n, part in enumerate(parts, 1)]
        notes.append(f"The calls are the sum of {', '.join(map(quoted, parts))}.")
        return counts
    for column in HEAD_COUNTS:
        if column.name in columns:
            return [column]
    for column in names.CALLS, names.CALLS_AN_HOUR:
        if column.name in header or column.name in columns:
            return [column]
    if "answered" in header and "abandoned" in header and not _has_call_ids(header):
        notes.append("The calls offered are taken to be those answered and those abandoned.")
        return [names.ANSWERED, names.LOST]
    return []


def _head_counts(header: Header) -> list[Column]:
    """The column of head counts, unless the table may hold calls under a name that we lack."""
    if "aht" in header or any(map(names.CALLS.is_resembled_by, filter(None, header.cells))):
        return []
    return [column for column in HEAD_COUNTS if column.name in header][:1]


def _has_call_ids(header: Header) -> bool:
    """In a log of calls, "answered" and "abandoned" are flags or times."""
    return any(names.CALL_ID.rank(cell) is not None for cell in header.cells)


def _wide(header: Header, notes: list[str]) -> StackedColumns | None:
    """How to stack a table with columns for each day, or for each time of day."""
    parts: dict[str, dict[str, int]] = {}
    for at, cell in enumerate(header.cells):
        if found := _when_and_what(cell):
            own = parts.setdefault(found[0], {})
            if own.setdefault(found[1], at) != at:
                return None
    clocks = {each.kind == "a clock time alone" for when in parts if (each := spelling(when, True))}
    if len(parts) < 2 or len(clocks) > 1 or not all("calls" in own for own in parts.values()):
        return None
    first, *_, last = map(quoted, parts)
    notes.append(f"The columns from {first} to {last} are read as calls.")
    return StackedColumns("start" if all(clocks) else "date", parts)


def _when_and_what(cell: str) -> tuple[str, str] | None:
    """The two parts of a header such as "Mon AHT". A day or a time alone stands over calls."""
    if spelling(cell, lenient=True):
        return cell, "calls"
    parts = cell[:80].split()
    for cut in range(1, len(parts)):
        when, what = " ".join(parts[:cut]), " ".join(parts[cut:])
        for column in names.CALLS, names.AHT:
            if column.rank(what) is not None and not unit_in(what) and spelling(when, True):
                return when, column.name
    return None


def _refuse_a_log(path: TablePath) -> None:
    signs = find_header(path, _SIGNS_OF_A_LOG)
    of_a_call = signs.positions.keys() - {"duration"}  # An interval has a handle time too.
    if of_a_call & {"call id", "outcome"} or len(signs.positions) > 1 + (of_a_call == {"end"}):
        raise ValueError(
            f"{path}: this looks like a log of calls, with a row for each call, and not a "
            f"forecast; `servicegym fit {path}` measures it, and `servicegym forecast` gives the "
            "coming days. If it does have a row for each interval, name the calls offered with "
            "--column calls=NAME"
        )
