"""Each call's arrival, answer and end, from whichever times and lengths of time a log has."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Bools, Floats
from servicegym.common.progress import working
from servicegym.common.sheets import Sheet, Times
from servicegym.common.sheets.columns import words
from servicegym.common.sheets.timeline import Kind
from servicegym.common.text import quoted
from servicegym.planning.staffing import names
from servicegym.planning.staffing.call_log import SECONDS_A_DAY
from servicegym.planning.staffing.handle_times import check_handle_time
from servicegym.planning.staffing.starts import DAY

_LENGTHS = names.WAIT, names.DURATION, names.LENGTH, names.TALK, names.HOLD, names.WRAP
COLUMNS = (
    *(names.ARRIVAL, names.CALL_START, names.ANSWER, names.END, names.WRAP_END, names.HUNG_UP),
    *(names.DATE, names.DAY, *_LENGTHS, names.OUTCOME, names.ABANDONED),
)
ROUNDING = 2
"""Seconds by which the clocks of a menu, a queue and a phone may disagree."""


class CallTimes(NamedTuple):
    """The attributes of a `CallLog`, and two more.

    Attributes:
        terms: How many rounded lengths were added up.
        unqueued: The callers who hung up before they joined the queue.
    """

    arrival: Floats
    wall: Floats
    answer: Floats
    end: Floats
    origin: float
    kind: Kind
    has_waits: bool
    terms: int
    unqueued: Bools


def arrival_column(sheet: Sheet) -> str:
    """Our name for the column that says when calls came."""
    for name in "arrival", "start", "date":
        if name in sheet.columns:
            return name
    raise missing(sheet, "arrival")


def arrival_times(sheet: Sheet, *, required: bool = False) -> Times:
    day = next((name for name in ("date", "day") if name in sheet.columns), None)
    return sheet.times(arrival_column(sheet), day, "seconds", required=required)


def missing(sheet: Sheet, name: str) -> ValueError:
    header = ", ".join(map(quoted, sheet.header[:20]))
    return ValueError(
        f"{sheet.place}: no column {name!r}; a log of calls needs a row for each call with "
        f"its arrival, answer and end, and this has {header}. "
        f"If one of them means {name}, pass --column {name}=NAME, or its number; "
        "if it is a log of visits, pass --kind visits"
    )


def read_call_times(sheet: Sheet, notes: list[str]) -> CallTimes:
    """The times in seconds from the first midnight. A call that nobody answered has NaN."""
    has = set(sheet.columns)
    first = arrival_column(sheet)
    second = "answer" if "answer" in has else "start" if {"arrival", "start"} <= has else None
    sheet.forget(*{"start"} - {first, second})
    flag = second if second and _is_flag(sheet, second) else None
    if second and not flag:
        sheet = _without_words(sheet, second)
    with working("reading times", total=3) as task:
        clock, wait, answer = _Clock(sheet, first), None, None
        task.done = 1
        if second and not flag and clock.is_length(second):
            wait = _length(sheet, second)
        elif second and not flag:
            answer = clock.seconds(second)
        task.done = 2
        ends = [clock.seconds(name) for name in ("end", "wrap_end") if name in has]
        end = np.fmax.reduce(ends) if ends else None
    if wait is None and answer is None and "wait" in has:
        wait = _length(sheet, "wait")
    has_waits = answer is not None or wait is not None
    lost, said = _said_to_be_lost(sheet, flag)

    if wait is not None:
        answer = clock.arrival + wait
    service, whole = (
        (None, None) if answer is not None and end is not None else _service(sheet, wait)
    )
    if end is None and whole is not None:
        end = clock.arrival + whole
    if answer is None:
        answer = end - service if end is not None and service is not None else clock.arrival
        has_waits = bool((answer > clock.arrival + 1).any())
    has_ends = end is not None or service is not None
    if end is None:
        end = np.where(lost, np.nan, answer + (np.nan if service is None else service))
    if second and not flag and wait is None:
        # The time of an answer outranks an outcome, such as a lost sale, unless no time followed.
        said &= ~(end > answer) | sheet.matching("agent", names.cells("lost"))
    lost |= said | np.isnan(answer)
    if has_ends and (second is None or flag or wait is not None):
        lost |= np.isnan(end)
        # A length of 0 marks a hang-up only in a log that has no other way to.
        lost = lost if lost.any() else np.abs(end - answer) < 1e-6
    answer = np.where(lost, np.nan, answer)
    end, unqueued = _hang_ups(sheet, clock, end, lost, wait)
    end = np.where(lost, end, end + _after_call_work(sheet, end - answer, notes))

    lengths = [each.name for each in _LENGTHS if each.name in sheet.units]
    sheet.forget(*(each.name for each in _LENGTHS if each.name in has and each.name not in lengths))
    source = next((name for name in lengths if name != "wait"), "end")
    if source in sheet.units and len(served := (end - answer)[end > answer]):
        # A wild row or two are for the screening to leave out.
        hours = float(served[served < 50 * np.median(served)].mean()) / 3600
        sure = source == "end" or sheet.has_given_unit(source)
        check_handle_time(sheet, source, hours, has_unit=sure)
    terms = len(lengths) + (wait is not None and "wait" not in lengths)
    return CallTimes(
        clock.arrival,
        clock.wall,
        answer.round(3),
        end.round(3),
        clock.origin,
        clock.kind,
        has_waits,
        terms,
        unqueued,
    )


def _service(sheet: Sheet, wait: Floats | None) -> tuple[Floats | None, Floats | None]:
    """The seconds from answer to end, and those from arrival to end, where the log has them."""
    has = set(sheet.columns)
    vague = "length" if "length" in has else None
    if "duration" in has:
        if _is_handle_time(sheet):
            return _length(sheet, "duration"), None
        vague = "duration"
    if "talk" not in has:
        length = _length(sheet, vague) if vague else None
        # A duration that is never below the wait, and often just that, includes it.
        if length is not None and wait is not None and (waited := wait > 5).any():
            beyond = (length - wait)[waited]
            if not (beyond < -1).any() and (np.abs(beyond) <= 1).mean() > 0.02:
                return length - wait, length
        return length, None
    talk = _length(sheet, "talk")
    if "hold" in has:
        talk += np.nan_to_num(_length(sheet, "hold"))
    if vague and wait is None:
        length = _length(sheet, vague)
        # Calls that lasted without any talk show that the duration includes the wait.
        if (length[~(talk > 0)] > 0).any():
            return talk, length
        sheet.forget(vague)
    return talk, None


def _is_handle_time(sheet: Sheet) -> bool:
    """Whether the column of durations runs from answer to wrap-up. "Duration" may mean anything."""
    return "duration" in sheet.sources and words(sheet.sources["duration"])[:1] != ("duration",)


def _after_call_work(sheet: Sheet, served: Floats, notes: list[str]) -> Floats | float:
    """The seconds for which a server was still busy after each call's end."""
    has = set(sheet.columns)
    if (
        "wrap" not in has
        or "wrap_end" in has
        or ("duration" in sheet.units and _is_handle_time(sheet))
    ):
        return 0.0
    wrap = np.nan_to_num(_length(sheet, "wrap"))
    if "end" in has and "talk" in has and _covers(sheet, served, wrap):
        sheet.forget("wrap")
        return 0.0
    notes.append(
        f"{quoted(sheet.sources['wrap'])} is added to the end of each call, since a server is busy "
        "until then. If it is included already, pass --column wrap=none."
    )
    return wrap


def _covers(sheet: Sheet, served: Floats, wrap: Floats) -> bool:
    """Whether talk and hold leave room for the wrap-up before the end."""
    spare = served - sum(np.nan_to_num(_length(sheet, name)) for name in ("talk", "hold"))
    sheet.forget("talk", "hold")
    known = ~np.isnan(spare)
    return bool(known.any() and (spare >= wrap - 2)[known].mean() > 0.95)


def _hang_ups(
    sheet: Sheet, clock: "_Clock", end: Floats, lost: Bools, wait: Floats | None
) -> tuple[Floats, Bools]:
    """The ends, with the time of each hang-up that has none; and those who never queued."""
    if "hung_up" in sheet.columns and (lost & np.isnan(end)).any():
        hung_up: Floats
        if clock.is_length("hung_up"):
            hung_up = clock.arrival + _length(sheet, "hung_up")
        else:
            hung_up = clock.seconds("hung_up")
        end = np.where(lost & ~np.isnan(hung_up), hung_up, end)
    else:
        sheet.forget("hung_up")
    if wait is None and "wait" in sheet.columns and lost.any():
        wait = _length(sheet, "wait")
    unqueued = lost & sheet.matching("outcome", names.cells("menu"))
    after_menu = names.MENU_EXIT.rank(sheet.sources.get("arrival", "")) is not None
    # A time of ringing, or until an answer, is 0 also for those who hung up in the queue.
    in_queue = {"q", "queue", "wait", "waiting"} & {*words(sheet.sources.get("wait", ""))}
    queued = wait if in_queue else end - clock.arrival if after_menu else None
    if queued is not None and (queued[lost] > 0).any():
        none = lost & ~(queued > 0) & ~(("hung_up" in sheet.sources) & (end > clock.arrival))
        # A few hang up within a second, but no more than in the next ones.
        if none.sum() <= 5 + 3 * (lost & (queued > 0) & (queued <= ROUNDING)).sum():
            timed = bool((end[lost] > clock.arrival[lost]).any())
            none &= timed & ~(np.abs(end - clock.arrival) <= ROUNDING)
        unqueued |= none
    if wait is not None:
        end = np.where(lost & np.isnan(end), clock.arrival + wait, end)
    return end, unqueued


def _length(sheet: Sheet, column: str) -> Floats:
    return (60 * sheet.durations(column, "s")).round(3)


def _without_words(sheet: Sheet, column: str) -> Sheet:
    """With blanks where a word such as "Abandoned" stands in place of the time of an answer."""
    said = sheet.matching(column, names.cells("lost"))
    if not said.any():
        return sheet
    cells = zip(sheet.texts(column), said, strict=True)
    return sheet.with_texts(**{column: ["" if is_word else cell for cell, is_word in cells]})


def _is_flag(sheet: Sheet, column: str) -> bool:
    """Whether the column says yes or no, and not when."""
    top = sheet.keep(range(min(len(sheet), 1000)))
    flags = top.matching(column, f"{names.cells('yes')}|{names.cells('no')}")
    return bool(flags.any() and (flags | top.matching(column, "^$")).all())


def _said_to_be_lost(sheet: Sheet, flag: str | None) -> tuple[Bools, Bools]:
    """The calls that are surely marked as unanswered, and those that an outcome marks so."""
    lost = sheet.matching("abandoned", names.cells("yes"))
    lost |= sheet.matching(flag or "", names.cells("no"))
    if "agent" in sheet.columns:  # Asterisk's queue answers a call itself, to play music.
        in_queue = sheet.matching("application", names.cells("queue_application"))
        lost |= in_queue & sheet.matching("agent", "^$")
    return lost, sheet.matching("outcome", f"{names.cells('lost')}|{names.cells('menu')}")


class _Clock:
    """Puts every column's times on the arrivals' days, in seconds from the first midnight."""

    def __init__(self, sheet: Sheet, column: str) -> None:
        self._sheet, self._column = sheet, column
        self._form = self._read(column).kind
        times = arrival_times(sheet, required=True)
        day = next((name for name in ("date", "day") if name in sheet.columns), None)
        if column == "date" and not (times.minutes % DAY).any():
            raise missing(sheet, "arrival")
        sheet.forget(*{"date", "day"} - {column, day if self._form == "clock" else None})
        self.kind: Kind = "numbered" if times.kind == "minutes" else times.kind
        self._first = float(times.minutes.min() // DAY * DAY)
        self.origin = DAY if times.kind == "minutes" else self._first
        self.arrival: Floats = (60 * (times.minutes - self._first)).round(3)
        self.wall: Floats = (60 * (times.wall - self._first)).round(3)

    def seconds(self, column: str) -> Floats:
        times = self._read(column)
        if np.isnan(times.minutes).all():
            return times.minutes
        if times.kind == "clock" and self._form != "minutes":
            # The nearest moment with this time on the clock: a call may run past midnight.
            clock = 60 * (times.minutes + self._offset(column))
            later = (clock - self.arrival + SECONDS_A_DAY / 2) % SECONDS_A_DAY
            seconds = self.arrival + later - SECONDS_A_DAY / 2
            # Some systems write 0:00:00 for what never happened.
            zeros, after = times.wall == 0, seconds - self.arrival
            if (zeros & ((after < -ROUNDING) | (after > 3600))).any():
                seconds[zeros] = np.nan
            return seconds.round(3)
        if times.kind != self._form and times.kind != self.kind:
            raise self._sheet.error(
                int(np.isnan(times.minutes).argmin()),
                f"{column} is not written as {self._column} is; use one form. If it is a length of "
                "time, name it with --column wait=NAME or --column duration=NAME",
            )
        minutes = times.minutes - self._first + self._offset(column)
        if times.kind == "minutes":  # -1 stands for never.
            minutes = np.where((times.minutes < 0) & (self._first >= 0), np.nan, minutes)
        return (60 * minutes).round(3)

    def is_length(self, column: str) -> bool:
        """Whether a column such as "Answer Time" says how long after the arrival, and not when."""
        times = self._read(column)
        known = ~np.isnan(times.minutes)
        if times.kind == "minutes" or not known.any():
            return self._form != "minutes" and bool(known.any())
        early = times.minutes[known] < 60
        by_day = self.arrival[known] % SECONDS_A_DAY > 2 * 3600
        return times.kind == "clock" and early.mean() > 0.9 and bool(by_day.mean() > 0.5)

    def _offset(self, column: str) -> float:
        """Each column is on the clock of its own first row, which may be on summer time."""
        first = self._sheet.times(self._column, bare="seconds").utc_offset
        return first - self._sheet.times(column, bare="seconds").utc_offset

    def _read(self, column: str) -> Times:
        return self._sheet.times(column, bare="seconds")
