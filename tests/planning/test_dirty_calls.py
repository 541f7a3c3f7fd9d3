"""Logs of calls as phone systems write them. Each holds the same calls, with its own dirt."""

import csv
import datetime
import zoneinfo

import numpy as np
import pytest

import servicegym as sg
from servicegym.planning.staffing.counts import count_calls, is_call_log
from tests.planning.call_logs import MONDAY, simulate, stamp

pytestmark = pytest.mark.filterwarnings("error")

EPOCH = 1_775_433_600
CALLS = [
    (1800 + round(a), b and 1800 + round(b), 1801 + round(c), agent)
    for a, b, c, agent in simulate(150, arrival_rate=90, servers=4, seed=2)
]
SERVED = [end - answer for _, answer, end, _ in CALLS if answer]
WAITED = sum((answer or end) - arrival for arrival, answer, end, _ in CALLS)
PLAIN = "arrival,answer,end,agent"


@pytest.fixture
def fit(tmp_path):
    def run(lines, **options):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
        return sg.fit(tmp_path / "log.csv", **options)

    return run


def assert_the_same_calls(fitted):
    assert (fitted.calls, sum(row["calls"] for row in fitted.forecast)) == (150, 150)
    assert 3600 * fitted.aht == pytest.approx(np.mean(SERVED))
    assert 3600 * fitted.patience == pytest.approx(WAITED / (150 - len(SERVED)))


def plain(calls=CALLS, time=stamp):
    return [
        f"{time(a)},{time(b) if b else ''},{time(c)},{f'A{n}' if b else ''}" for a, b, c, n in calls
    ]


def clock(seconds):
    return stamp(seconds, "%H:%M:%S") if seconds else "0:00:00"


def cdr(number, start, answer, end, agent, app="Queue"):
    phone = "" if agent is None else f"Local/10{agent}@from-queue-{number:08x};1"
    return (
        f'"","555","500","queues","""Lee, J"" <555>","SIP/trunk-{number:08x}","{phone}","{app}",'
        f'"support,t,,,300","{stamp(start)}","{stamp(answer)}","{stamp(end)}",{end - start},'
        f'{end - (answer or end)},"{"ANSWERED" if answer else "NO ANSWER"}","DOCUMENTATION",'
        f'"{EPOCH}.{number}",""'
    )


def asterisk_cdr():
    """Phones ring in turn, the queue itself answers those who hang up, and staff dial out."""
    for n, (a, b, c, agent) in enumerate(CALLS):
        if b and b - a > 10:
            yield cdr(n, a, None, a + 5, 9)
            yield cdr(n, a + 8, b, c, agent)
        else:
            yield cdr(n, a, b or a, c, agent)
        if n % 9 == 0:
            yield cdr(1000 + n, a, a + 3, a + 50, 7, "Dial")


def queue_log():
    events = [(0, "NONE|NONE|NONE|QUEUESTART|"), (5, "NONE|sales|SIP/1|PAUSE|lunch")]
    for n, (a, b, c, agent) in enumerate(CALLS):
        events.append((a, f"9.{n}|sales|NONE|ENTERQUEUE||555|1"))
        if b:
            events.append((a, f"9.{n}|sales|SIP/9|RINGNOANSWER|0"))
            events.append((b, f"9.{n}|sales|SIP/{agent}|CONNECT|{b - a}|8.{n}|1"))
        ends = ("COMPLETEAGENT", "BLINDTRANSFER") if b else ("ABANDON", "EXITWITHTIMEOUT")
        events.append((c, f"9.{n}|sales|{f'SIP/{agent}' if b else 'NONE'}|{ends[n % 2]}|1|1|1"))
    return [f"{EPOCH + time}|{rest}" for time, rest in sorted(events, key=lambda each: each[0])]


def events():
    yield "Timestamp,Call ID,Event"
    for n, times in enumerate(CALLS):
        for time, event in zip(times, ("queued", "answered", "ended"), strict=False):
            yield from [f"{stamp(time)},{n},{event}"] * bool(time)


def resaved_cdr():
    yield from ["Calls of 6 April 2026,,,,,", ""]
    yield from asterisk_cdr()


def transfers():
    """Long calls pass to a second agent, and each id is used again much later."""
    yield f"Call ID,{PLAIN}"
    for n, (a, b, c, agent) in enumerate(CALLS):
        legs = [(a, b, c, agent)]
        if b and c - b > 200:
            legs = [(b + 110, b + 130, c + 30, 100 + n), (a, b, b + 100, agent)]
        yield from (f"{n % 75},{line}" for line in plain(legs))


def bank(header="date,vru_exit,q_start,q_exit,q_time,outcome,ser_start,ser_exit,server"):
    """At night, with 0:00:00 for no time, callers who left in the menu, and phantoms."""
    yield header
    for n, (a, b, c, agent) in enumerate(CALLS):
        queued = f"{clock(a)},{clock(b or c)},{(b or c) - a}" if b != a else "0:00:00,0:00:00,0"
        served = f"AGENT,{clock(b)},{clock(c)},S{agent}" if b else "HANG,0:00:00,0:00:00,NO_SERVER"
        yield f"260406,{clock(a)},{queued},{served}"
        if n % 7 == 0:
            yield f"260406,{clock(a)},0:00:00,0:00:00,0,HANG,0:00:00,0:00:00,NO_SERVER"
    yield "260406,1:00:00,1:00:00,1:00:09,9,PHANTOM,1:00:09,1:00:12,NO_SERVER"


def queue_entries():
    """Those who were answered at once never joined the queue, nor did those who left early."""
    yield "Call Start,Queue Entry,Answered,Ended"
    for n, (a, b, c, _) in enumerate(CALLS):
        yield f"{stamp(a - 20)},{'' if a == b else stamp(a)},{stamp(b)},{stamp(c)}"
        if n % 5 == 0:
            yield f"{stamp(a)},,,{stamp(a + 9)}"


def ringing():
    """Most who hung up never rang a phone, but they did queue."""
    yield f"{PLAIN},Ring Time"
    yield from (f"{line},{5 * (n % 4 == 0)}" for n, line in enumerate(plain()))


def other_kinds():
    yield f"{PLAIN},Result,Media Type"
    yield from (f"{line},,voice" for line in plain())
    yield from (f"{stamp(a)},,{stamp(a + 9)},,Abandoned in IVR,voice" for a, *_ in CALLS[::4])


@pytest.mark.slow
@pytest.mark.parametrize(
    "log",
    [
        asterisk_cdr,
        resaved_cdr,
        queue_log,
        events,
        transfers,
        bank,
        queue_entries,
        ringing,
        other_kinds,
    ],
)
def test_a_call_is_not_a_row(fit, log):
    fitted = fit(log(), strict=True)
    assert_the_same_calls(fitted)
    assert fitted.skipped == 0


@pytest.mark.slow
def test_asterisk_s_channels_are_its_agents(fit):
    assert fit(asterisk_cdr()).head_count == "from the calls of 4 agents"


def test_mail_is_not_pooled_with_calls(fit):
    mail = [f"{stamp(a)},{stamp(a + 9000)},{stamp(a + 9500)},M,,email" for a, *_ in CALLS[::9]]
    with pytest.warns(UserWarning, match="'email'"):
        assert_the_same_calls(fit([*other_kinds(), *mail]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S %Z",
        "%Y-%b-%d %I:%M:%S %p %Z",
        "%a %b %d %H:%M:%S %Z %Y",
        "%Y-%m-%d %H:%M:%S {}",
        "%H:%M:%S %Z",
    ],
)
@pytest.mark.parametrize(
    ("zone", "day", "hour"), [("America/New_York", 8, 6), ("Europe/Berlin", 29, 0)]
)
def test_the_clocks_go_forward_during_the_log(fit, form, zone, day, hour):
    def time(seconds):
        moment = datetime.datetime(2026, 3, day, hour, tzinfo=datetime.UTC)
        moment += datetime.timedelta(seconds=seconds)
        return moment.astimezone(zoneinfo.ZoneInfo(zone)).strftime(form.format(zone))

    fitted = fit([f"date,{PLAIN}", *(f"2026-03-{day},{line}" for line in plain(time=time))])
    assert_the_same_calls(fitted)
    by_start = {row["start"][-5:]: row["calls"] for row in fitted.forecast}
    assert (by_start["02:30"], by_start["03:00"]) == (0, sum(3600 <= a < 5400 for a, *_ in CALLS))


BAD = {
    "answer cannot be read": f"{stamp(2000)},soon,{stamp(2100)},B",
    "arrival is empty": f",{stamp(2000)},{stamp(2100)},B",
    "answered before it arrives": f"{stamp(2000)},{stamp(1990)},{stamp(2100)},B",
    "ends before it starts": f"{stamp(2000)},{stamp(2010)},{stamp(2001)},B",
    "answered, but has no end": f"{stamp(2000)},{stamp(2010)},,B",
    "lasts more than a day": f"{stamp(2000)},{stamp(2010)},{stamp(900_000)},B",
    "too many cells": f"{stamp(2000)},{stamp(2010)},{stamp(2100)},Lee, J",
    "arrival cannot be read": "12,=1+1,,",
}


@pytest.mark.slow
@pytest.mark.parametrize("first", [True, False])
def test_bad_rows_are_counted_and_written(fit, tmp_path, first):
    bad = [*reversed(BAD.values())]
    lines = [PLAIN, *bad, *plain()] if first else [PLAIN, *plain()[:70], *bad, *plain()[70:]]
    with pytest.warns(UserWarning, match="Bad rows left out: 8"):
        fitted = fit(lines)
    assert_the_same_calls(fitted)
    assert fitted.summary()["skipped_reasons"] == dict.fromkeys(BAD, 1)
    rows = list(csv.DictReader(fitted.write(tmp_path / "fit")[2].read_text().splitlines()))
    assert {row["reason"]: lines[int(row["row"]) - 1] for row in rows} == BAD
    assert rows[0]["answer"] == "'=1+1"
    assert len(fit([PLAIN, *plain()]).write(tmp_path / "fit", overwrite=True)) == 2
    assert not (tmp_path / "fit" / "skipped.csv").exists()


@pytest.mark.slow
def test_too_many_bad_rows_or_strict(fit):
    bad = BAD["ends before it starts"]
    with pytest.raises(ValueError, match=r"row 152: the call ends at .* without --strict"):
        fit([PLAIN, *plain(), bad], strict=True)
    with pytest.raises(ValueError, match="With 17 of 167 rows bad"):
        fit([PLAIN, *plain(), *[bad] * 17])
    # They are few in the file, but all that the chosen day has.
    with pytest.raises(ValueError, match="With 1 of 1 rows bad"):
        fit([PLAIN, *plain(), bad.replace("04-06", "04-07")], since="2026-04-07")


@pytest.mark.slow
@pytest.mark.parametrize("cells", [3, 4])
@pytest.mark.parametrize("again", [1, 150])
def test_rows_given_twice_with_no_id(fit, cells, again):
    lines = [",".join(line.split(",")[:cells]) for line in [PLAIN, *plain(), *plain()[:again]]]
    with pytest.warns(UserWarning, match="row 152.*: a call is given twice; it is counted once"):
        assert_the_same_calls(fit(lines))


def test_calls_that_are_alike_by_chance_all_count(fit):
    lines = plain(simulate(190, arrival_rate=3000, servers=200), lambda t: stamp(t // 60 * 60))
    with pytest.warns(UserWarning, match="may be chance"):
        assert fit(["arrival,answer,end", *(x.rpartition(",")[0] for x in lines)]).calls == 190


@pytest.mark.slow
@pytest.mark.parametrize("servers", [None, 4])
def test_small_overlaps_are_ordinary(fit, servers):
    longer = [(a, b, c + 5 * bool(b), agent) for a, b, c, agent in CALLS]
    fitted = fit([PLAIN, *plain(longer)], servers=servers, strict=True)
    assert 3600 * fitted.aht == pytest.approx(np.mean(SERVED) + 5)


@pytest.mark.slow
def test_columns_by_number_and_dates(fit):
    days = [
        (a + shift, b and b + shift, c + shift, n)
        for shift in (-86_400, 0, 86_400)
        for a, b, c, n in CALLS
    ]
    columns = {"arrival": "1", "answer": "column 2", "end": "3"}
    assert_the_same_calls(fit(plain(), columns=columns))
    assert_the_same_calls(fit(["a,b,c,d", *plain()], columns=columns))
    assert_the_same_calls(fit([PLAIN, *plain(days)], since=MONDAY.date(), until="6 April 2026"))
    with pytest.raises(ValueError, match="they run from 2026-04-05"):
        fit([PLAIN, *plain(days)], since="2026-05-01")
    with pytest.raises(ValueError, match="--to '04/06/2026': must be a date"):
        fit([PLAIN, *plain(days)], until="04/06/2026")


@pytest.mark.slow
def test_a_log_with_no_ends_is_counted(fit, tmp_path):
    fitted = fit(["Call Time,Time Answered", *(f"{stamp(a)},{stamp(b)}" for a, b, *_ in CALLS)])
    assert (fitted.aht, fitted.trusted) == (None, None)
    assert fitted.abandonment == pytest.approx(1 - len(SERVED) / 150)
    hours = np.bincount([a // 3600 for a, *_ in CALLS]).tolist()
    assert [row["calls"] for row in count_calls(tmp_path / "log.csv", 1).rows] == hours
    assert is_call_log(tmp_path / "log.csv")
    assert not is_call_log(fitted.write(tmp_path)[0])


@pytest.mark.slow
def test_a_handle_time_that_cannot_be_true_is_refused(fit):
    lines = ["arrival,Handle Time", *(f"{stamp(a)},{1000 * (c - b)}" for a, b, c, _ in CALLS if b)]
    with pytest.raises(ValueError, match=r"duration=Handle Time \[ms\]"):
        fit(lines)
    fitted = fit(lines, columns={"duration": "Handle Time [ms]"})
    assert 3600 * fitted.aht == pytest.approx(np.mean(SERVED))
    assert any("--kind visits" in note for note in fitted.notes)
