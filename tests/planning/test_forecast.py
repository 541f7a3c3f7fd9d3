import datetime

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from servicegym.common.errors import TooLargeError
from servicegym.planning.staffing.forecast import MAX_INTERVALS, read_forecast


@pytest.fixture
def read(tmp_path):
    def read(starts, hours=None, calls=None):
        rows = [f"{start},{calls or n}\n" for n, start in enumerate(starts)]
        (tmp_path / "day.csv").write_text("start,calls\n" + "".join(rows))
        return read_forecast(tmp_path / "day.csv", hours)

    return read


@pytest.mark.parametrize(
    ("starts", "hours", "offsets", "order"),
    [
        (["8:00", "8:15", "8:30"], 0.25, [0, 0.25, 0.5], [0, 1, 2]),
        (["9:00", "8:00", "10:00"], 1, [0, 1, 2], [1, 0, 2]),
        (["9:00", "8:00"], 1, [0, 1], [1, 0]),
        (["23:00", "23:30", "0:00", "0:30"], 0.5, [0, 0.5, 1, 1.5], [0, 1, 2, 3]),
        (["23:30", "0:00"], 0.5, [0, 0.5], [0, 1]),
        (["9:00", "10:00", "8:00"], 1, [0, 1, 2], [2, 0, 1]),
        (["Sun 9:00", "Sun 10:00", "Mon 9:00", "Mon 10:00"], 1, [0, 1, 24, 25], [0, 1, 2, 3]),
        (["2026-03-02 17:30", "2026-03-03 8:00", "2026-03-03 8:30"], 0.5, [0, 14.5, 15], [0, 1, 2]),
        (["0:00", "8:00", "16:00"], 8, [0, 8, 16], [0, 1, 2]),
    ],
)
def test_the_interval_and_the_order_follow_from_the_starts(read, starts, hours, offsets, order):
    forecast = read(starts)
    assert (forecast.hours, forecast.starts, forecast.calls) == (hours, offsets, order)


def test_a_given_interval_settles_gaps_and_single_rows(read):
    assert read(["11:00", "11:30", "13:00"], 0.5).hours == read(["8:00"], 0.5).hours == 0.5


@pytest.mark.parametrize(
    ("starts", "options", "message"),
    [
        ([], {}, "day.csv: the forecast is empty"),
        (["8:00"], {}, "row 2: .*pass --interval"),
        (["8:00", "8:30", "8:30"], {}, "row 4: start 08:30 is also in row 3"),
        (["8:00", "8:30", "9:00", "10:00"], {}, "row 5: .*--interval 30min"),
        (["8:00", "8:30"], {"hours": 1}, "row 3: .*30 minutes after"),
        (["8:00", "8:30"], {"calls": -1}, "row 2: calls"),
        (["12:00", "12:30", "1:00", "1:30"], {}, "row 4: .*like 13:00 or 1:00 PM"),
        (["Tue 12:00", "Tue 1:00"], {}, "row 3: .*like 13:00 or 1:00 PM"),
        (["8:00", "soon"], {}, "row 3: start"),
    ],
)
def test_refusals(read, starts, options, message):
    with pytest.raises(ValueError, match=message):
        read(starts, **options)


def test_the_day_may_have_a_column_of_its_own(tmp_path):
    text = tmp_path / "week.csv"
    text.write_text("Day,start,calls\nMonday,9:00,1\n,9:30,2\nTuesday,9:00,3\nTue,9:30,4\n")
    book = openpyxl.Workbook()
    book.active.append(["date", "start", "calls"])
    for day, minute in [(2, 0), (2, 30), (3, 0), (3, 30)]:
        book.active.append([datetime.date(2026, 3, day), datetime.time(9, minute), 1])
    book.save(tmp_path / "week.xlsx")
    for path, last in [(text, "Tue 09:30"), (tmp_path / "week.xlsx", "2026-03-03 09:30")]:
        forecast = read_forecast(path)
        assert (forecast.starts, forecast.labels[-1]) == ([0, 0.5, 24, 24.5], last)
    text.write_text("day,start,calls\nMon,9:00,1\nHoliday,9:00,2\n")
    with pytest.raises(ValueError, match="row 3: day and start 'Holiday 09:00'"):
        read_forecast(text)


@pytest.mark.slow
def test_too_many_rows(read):
    with pytest.raises(TooLargeError, match="split it"):
        read(["8:00"] * (MAX_INTERVALS + 1))


@pytest.mark.slow
@given(st.lists(st.tuples(st.sampled_from(["", "Sun ", "Mon "]), st.integers(0, 47)), max_size=6))
def test_any_starts_give_intervals_that_do_not_overlap_or_a_refusal(read, cells):
    try:
        forecast = read([f"{day}{half // 2}:{half % 2 * 30:02}" for day, half in cells])
    except ValueError as error:
        assert "day.csv" in str(error)
    else:
        assert sorted(forecast.calls) == list(range(len(cells)))
        for n in range(1, len(cells)):
            assert forecast.starts[n] - forecast.starts[n - 1] >= forecast.hours > 0
