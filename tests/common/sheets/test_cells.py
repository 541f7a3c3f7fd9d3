import datetime

import pytest


def column(sheet, cells, separator=";"):
    lines = [f"id{separator}x", *(f'{n}{separator}"{cell}"' for n, cell in enumerate(cells))]
    return sheet("\n".join(lines), "x").rows


@pytest.mark.parametrize(
    ("separator", "cells", "numbers"),
    [
        (";", ["1.234,5", "1 234,5", "1\xa0234", "1'234.5"], [1234.5, 1234.5, 1234, 1234.5]),
        (";", ["1e3", "1,5E+01", ".5", "\u22122", "\uff11\uff12"], [1000, 15, 0.5, -2, 12]),
        (";", ["1.234", "2,5"], [1234, 2.5]),
        (";", ["1.234", "2.5"], [1.234, 2.5]),
        (";", ["1,234", "0,125"], [1.234, 0.125]),
        (";", ["1,234", "1,234,567"], [1234, 1234567]),
        (";", ["950", "1.200", "1.234"], [950, 1200, 1234]),
        (",", ["950", "1,234"], [950, 1234]),
        (",", ["1.234", "7"], [1.234, 7]),
        (",", ["950", "1.200"], [950, 1.2]),
    ],
)
def test_numbers_are_settled_by_their_column(sheet, separator, cells, numbers):
    assert [row.number("x") for row in column(sheet, cells, separator)] == numbers


def test_another_column_settles_the_decimal_mark_only_if_it_is_read(sheet):
    content = "time;value\n0,5;1,234\n"
    assert sheet(content, "time", "value").rows[0].number("value") == 1.234
    with pytest.raises(ValueError, match=r"could be 1\.234 or 1234"):
        sheet(content, "value").rows[0].number("value")


def test_a_file_of_one_column_may_have_either_decimal_mark(sheet):
    assert sheet("x\n12,5\n", "x").rows[0].number("x") == 12.5
    assert sheet("x\n1.234\n", "x").rows[0].number("x") == 1.234


@pytest.mark.parametrize(
    ("separator", "cells"),
    [(";", ["1.234", "7"]), ("\t", ["1,234"]), (",", ["1,234"]), (";", ["1,234", "1.5", "2,5"])],
)
def test_an_ambiguous_number_is_refused(sheet, separator, cells):
    with pytest.raises(ValueError, match=r"table\.csv, row 2: x .* could be 1\.234 or 1234"):
        column(sheet, cells, separator)[0].number("x")


@pytest.mark.parametrize(
    "cell", ["nan", "inf", "1e999", "n/a", "#DIV/0!", "1_000", "5%", "1,2,3", "1 2", "2²", "7:30"]
)
def test_what_is_no_number_is_refused(sheet, cell):
    with pytest.raises(ValueError, match=r"row 2: x .* is not a number"):
        column(sheet, [cell])[0].number("x")


def test_empty_and_too_small(sheet):
    empty, negative = column(sheet, ["", "-1"])
    assert empty.blank("x")
    with pytest.raises(ValueError, match="row 2: x is empty"):
        empty.number("x")
    with pytest.raises(ValueError, match="row 3: x '-1' must be at least 0"):
        negative.number("x", least=0)


CLOCKS = {
    **dict.fromkeys(["7:30", "07:30:00", "7:30 AM", "7:30\u202fa.m.", "7h30", "7.30am"], 450),
    **{"12:00 AM": 0, "12:15 PM": 735, "1 pm": 780, "24:00": 1440, "0:00:30": 0.5},
    **{"08:00-08:30": 480, "1:00 PM to 1:30 PM": 780},
}


@pytest.mark.parametrize("cell", CLOCKS)
def test_clock_times(sheet, cell):
    (row,) = column(sheet, [cell])
    assert row.moment("x").minutes == CLOCKS[cell]
    assert row.minutes("x") == (CLOCKS[cell], True)


def test_minutes_may_be_plain_and_never_lose_a_day(sheet):
    assert column(sheet, ["7,5"])[0].minutes("x") == (7.5, False)
    assert column(sheet, ["2024-01-31 07:30"])[0].minutes("x") == (450, True)
    with pytest.raises(ValueError, match="spans several days"):
        column(sheet, ["2024-01-31 07:30", "2024-02-01 07:30"])[0].minutes("x")


def test_weekdays(sheet):
    moments = [row.moment("x") for row in column(sheet, ["Monday 7:30", "TUES, 1:00 PM"])]
    assert [(each.minutes, each.label) for each in moments] == [
        (450, "Mon 07:30"),
        (1440 + 780, "Tue 13:00"),
    ]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S-05:00",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y %H:%M",
    ],
)
@pytest.mark.parametrize("first_day", [1, 12], ids=["days in a row", "a day past the 12th"])
def test_dates(sheet, form, first_day):
    days = [datetime.datetime(2024, 2, first_day + n, 13, 30) for n in range(3)]
    moments = [row.moment("x") for row in column(sheet, [f"{day:{form}}" for day in days])]
    assert [each.label for each in moments] == [f"{day:%Y-%m-%d %H:%M}" for day in days]
    assert [each.minutes - moments[0].minutes for each in moments] == [0, 1440, 2880]
    assert moments[0].minutes % 1440 == 810


def test_a_weekday_settles_the_order_of_day_and_month(sheet):
    assert column(sheet, ["Thu 01/02/2024 8:00"])[0].moment("x").label == "2024-02-01 08:00"


def test_the_time_between_rows_is_true_when_the_clocks_change(sheet):
    before, after = column(sheet, ["2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00"])
    assert after.moment("x").minutes - before.moment("x").minutes == 30


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024 8:00"], "could be 2 January 2024 or 1 February 2024"),
        (["13/02/2024 8:00", "02/14/2024 8:00"], "both the day and the month first"),
        (["Mon 8:00", "8:30"], "has a clock time alone, but the first row has a weekday"),
        (["7.30"], "a bare number"),
        (["45322.5"], "a bare number"),
        *(
            ([cell], "is not a time")
            for cell in ("25:00", "7:60", "13:00 PM", "2024-02-30 8:00", "Mon", "1:00-1:30 PM")
        ),
    ],
)
def test_unclear_times_are_refused(sheet, cells, message):
    with pytest.raises(ValueError, match=f"row {len(cells) + 1}: x .*{message}"):
        column(sheet, cells)[-1].moment("x")


def test_names(sheet):
    spaced, misspelt, exact, unclear = column(sheet, [" X-Ray ", "xrey", "lab", "Lab"])
    known = ["xray", "lab", "LAB"]
    assert (spaced.name("x", known), exact.name("x", known)) == ("xray", "lab")
    with pytest.raises(ValueError, match=r"row 3: unknown x 'xrey' \(did you mean 'xray'"):
        misspelt.name("x", known)
    with pytest.raises(ValueError, match="could be 'lab' or 'LAB'"):
        unclear.name("x", known)
