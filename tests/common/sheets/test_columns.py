"""Usual names, --column, hints, units and whole columns of times."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.common.sheets import Column, find_header, read_sheet

START = Column("start", ("interval start", "half hour"), kind="time")
CALLS = Column("calls", ("calls offered", "volume"), ignoring=("total",), resembles=("calls",))
AHT = Column("aht", ("avg handle time",), kind="duration", resembles=("talk",))
DAY = Column("day", ("date",), kind="day")


@pytest.fixture
def table(tmp_path):
    def read(content, *required, optional=(), **columns):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(path, required, optional, columns)

    return read


def workbook(header, values, code=None, format_id=None):
    book = openpyxl.Workbook()
    book.active.append([header])
    for value in values:
        book.active.append([value])
        cell = book.active.cell(book.active.max_row, 1)
        cell.number_format = code or "0.0"
        if format_id:
            cell._style.numFmtId = format_id
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def labels(sheet, **options):
    times = sheet.times("start", **options)
    return [times.label(index) for index in range(len(sheet))]


@pytest.mark.parametrize("name", ["CallsOffered", "offered_calls", "Total Calls Offered", "VOLUME"])
def test_usual_names(table, name):
    sheet = table(f"Calls answered,{name}\n1,2\n", CALLS)
    assert (sheet.sources, list(sheet.numbers("calls"))) == ({"calls": name}, [2])
    assert "Not used: 'Calls answered'" in sheet.report()[1]


def test_our_name_wins_and_the_users_choice_wins_over_it(table):
    assert table("volume,calls\n1,2\n", CALLS).numbers("calls")[0] == 2
    assert table("n,calls\n1,2\n", CALLS, calls="N").numbers("calls")[0] == 1
    with pytest.raises(ValueError, match="no column 'm'"):
        table("n,calls\n1,2\n", CALLS, optional=[AHT], aht="m")
    with pytest.raises(ValueError, match=r"unknown column 'cals' \(did you mean 'calls'"):
        table("n\n1\n", CALLS, cals="n")


@pytest.mark.parametrize("name", ["Calls answered", "Calls deferred", "Calls offered %", "cells"])
def test_no_hint_proposes_another_meaning(table, name):
    with pytest.raises(ValueError, match="--column calls=NAME") as refusal:
        table(f"start,{name}\n8:00,1\n", START, CALLS)
    assert "is it" not in str(refusal.value)


def test_a_misspelling_is_hinted(table):
    with pytest.raises(ValueError, match="is it 'Calls ofered'"):
        table("Calls ofered\n1\n", CALLS)


def test_find_header(tmp_path):
    (tmp_path / "a.csv").write_text("Report\nHalf Hour;n\n")
    found = find_header(tmp_path / "a.csv", [START, CALLS, AHT], {"calls": "n", "other": "x"})
    assert (found["start"], found["calls"], "aht" in found) == ("Half Hour", "n", False)


def test_none_leaves_a_column_out_and_a_blank_header_goes_by_its_place(table):
    sheet = table(
        ",calls,aht\n8:00,1,x\n", START, CALLS, optional=[AHT], aht="none", start="column 1"
    )
    assert sheet.sources == {"start": "column 1", "calls": "calls"}
    with pytest.raises(ValueError, match="calls=none: that column is needed"):
        table("calls\n1\n", CALLS, calls="none")


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        ("aht\n210", "seconds, assumed"),
        ("aht_minutes\n3.5", "minutes"),
        ("Avg Handle Time (ms)\n210000", "milliseconds"),
        ("AHT in mins\n3.5", "minutes"),
        ("aht\n[min]\n3.5", "minutes"),
        ("calls,aht\n-,\n1,210", "seconds, assumed"),
        ("aht\n0:03:30", "h:mm:ss"),
        ("aht\n3:30", "m:ss"),
        ("AHT (hh:mm:ss)\n0 days 00:03:30", "h:mm:ss"),
        ("aht\n3m 30s", "its own units"),
        (workbook("aht", [datetime.timedelta(seconds=210)], "[h]:mm:ss"), "h:mm:ss"),
        (workbook("aht", [datetime.time(0, 3, 30)], "mm:ss"), "h:mm:ss"),
    ],
    ids=lambda each: each if isinstance(each, str) else "workbook",
)
def test_durations(table, content, unit):
    sheet = table(content, AHT)
    assert sheet.durations("aht", "s") == pytest.approx([3.5])
    assert sheet.units == {"aht": unit}


def test_a_unit_may_be_given_with_the_name(table):
    assert table("Talk\n2\n", AHT, aht="talk [h]").durations("aht", "s")[0] == 120
    assert table("Talk [h]\n2\n", AHT, aht="Talk [h]").durations("aht", "s")[0] == 120
    assert table("aht\n0:30\n", AHT).durations("aht", "min")[0] == 30


def test_blanks_are_missing_unless_required(table):
    sheet = table("calls,aht\n1,\n2,N/A\n3,soon\n", CALLS, AHT)
    with pytest.raises(ValueError, match="row 4: aht 'soon' is not a length of time"):
        sheet.durations("aht")
    with pytest.raises(ValueError, match="row 2: aht is empty"):
        sheet.durations("aht", required=True)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0845", "1300"], ["08:45", "13:00"]),
        (["900", "930"], ["09:00", "09:30"]),
        (["084510"], ["08:45:10"]),
        (["23:30", "25:30:00"], ["23:30", "25:30"]),
        (["0.375", "0.39583"], ["09:00", "09:30"]),
        (["46118.375", "46118.3854"], ["2026-04-06 09:00", "2026-04-06 09:15"]),
        (["1775466000"], ["2026-04-06 09:00"]),
        (["8時45分", "午後1:05", "오후 2시"], ["08:45", "13:05", "14:00"]),
        (["2026年4月6日(月) 下午1点05分"], ["2026-04-06 13:05"]),
        (
            ["4/6/2026 8:00:01 PM", "4/7/2026 12:00:59 AM"],
            ["2026-04-06 20:00:01", "2026-04-07 00:00:59"],
        ),
        (["08:00:00-08:30:00"], ["08:00"]),
    ],
)
def test_times(table, cells, expected):
    assert labels(table("start\n" + "\n".join(cells), START)) == expected


def test_bare_minutes_are_military_only_with_a_leading_zero(table):
    assert list(table("start\n0845\n1300", START).times("start", bare="minutes").minutes) == [
        525,
        780,
    ]
    assert table("start\n15\n130", START).times("start", bare="minutes").kind == "minutes"
    with pytest.warns(UserWarning, match="write them like 08:45"):
        assert table("start\n845\n1300", START).times("start", bare="minutes").minutes[0] == 845


@pytest.mark.parametrize(
    ("day", "first"),
    [("4/13/26", "2026-04-13"), ("20260413", "2026-04-13"), ("990101", "1999-01-01"),
     ("46125", "2026-04-13"), ("Tuesday", "Tue"), ("2", "Day 2")],
)  # fmt: skip
def test_days_are_added_to_clock_times(table, day, first):
    sheet = table(f"day,start\n{day},8:00\n,9:00\n", START, DAY)
    assert labels(sheet, day="day") == [f"{first} 08:00", f"{first} 09:00"]


def test_the_order_of_day_and_month_may_be_given(table):
    content = "d,start\n01/02/2024,8:00\n05/07/2024,8:00\n"
    assert labels(table(content, START, DAY, day="d [dmy]"), day="day")[0] == "2024-02-01 08:00"
    with pytest.raises(ValueError, match="could be 2 January"):
        labels(table(content, START, DAY, day="d"), day="day")


@pytest.mark.slow
def test_drift_that_adds_up_to_minutes_is_removed(table):
    first, step = datetime.datetime(2026, 1, 1), datetime.timedelta(minutes=15, milliseconds=-5)
    sheet = table("start\n" + "\n".join(str(first + n * step) for n in range(15_000)), START)
    assert set(np.diff(sheet.times("start").minutes)) == {15}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (workbook("start", [8.75 / 24], format_id=32), ["08:45"]),
        (workbook("start", [46118.5], format_id=55), ["2026-04-06 12:00"]),
        (workbook("start", [845], "0000"), ["08:45"]),
        (workbook("start", [845], '00":"00'), ["08:45"]),
        (workbook("start", [1, 2], "dddd"), ["Sun 00:00", "Mon 00:00"]),
        (workbook("start", [3], "[$-411]aaa"), ["Tue 00:00"]),
        (workbook("start", [2.375], "ddd hh:mm"), ["Mon 09:00"]),
        (workbook("start", [46118], "dddd"), ["2026-04-06 00:00"]),
    ],
    ids=range(8),
)
def test_formats_of_cells(table, content, expected):
    assert labels(table(content, START), bare="minutes") == expected


def test_days_past_a_week_that_show_as_weekdays_stay_apart(table):
    assert len(set(table(workbook("day", [1, 8, 15], "dddd"), DAY).texts("day"))) == 3


def test_strict_ooxml(table):
    strict = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook("calls", [7]))) as old,
        zipfile.ZipFile(strict, "w") as new,
    ):
        for name in old.namelist():
            xml = old.read(name)
            for part in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                usual = b"schemas.openxmlformats.org/%s/2006" % part
                xml = xml.replace(usual, b"purl.oclc.org/ooxml/" + part)
            new.writestr(name, xml)
    assert list(table(strict.getvalue(), CALLS).numbers("calls")) == [7]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    seconds=st.lists(st.integers(0, 10**8), min_size=1, max_size=6),
    form=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p"]),
)
def test_whole_columns_agree_with_the_calendar(table, seconds, form):
    moments = [datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=n) for n in seconds]
    sheet = table("start\n" + "\n".join(f'"{each:{form}}"' for each in moments), START)
    expected = [(each - datetime.datetime.min).total_seconds() / 60 for each in moments]
    assert sheet.times("start").minutes == pytest.approx(expected, abs=1e-6, rel=0)
