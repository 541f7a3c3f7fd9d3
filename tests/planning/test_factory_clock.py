"""Factories and their demand, by the clock."""

import datetime
import warnings
from pathlib import Path

import gymnasium as gym
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym.systems.factory.clock import Clock
from servicegym.systems.factory.demand import read_demand
from servicegym.systems.factory.description import load_factory
from servicegym.systems.factory.plant import make_plant

CALLS = dict(zip(range(8, 16), [60, 150, 180, 120, 70, 90, 60, 40], strict=True))
WHOLE_DAY = [CALLS.get(hour, 0) for hour in range(24)]
OPEN_HOURS = "start,calls\n" + "".join(f"{hour:02}:00,{calls}\n" for hour, calls in CALLS.items())
DESK_FILE = """
periods = 24
period_hours = 1
stations.calls = {}
workers.agent = { wage = 20, rate = { calls = 12 } }
shifts.four_hours = { halves = [4, 0] }
starts.all = %s
"""


def desk(**changes):
    return {
        "periods": 24,
        "period_hours": 1,
        "stations": {"calls": {}},
        "workers": {"agent": {"wage": 20, "rate": {"calls": 12}}},
        "shifts": {"four_hours": {"halves": [4, 0]}},
        "starts": {"all": [9, 11, 13]},
    } | changes


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, **changes):
        (tmp_path / "demand.csv").write_text(text)
        found = read_demand(tmp_path / "demand.csv", load_factory(desk(**changes)), columns)
        return found.units.ravel().tolist()

    return read


def test_every_period_in_a_file_may_be_a_time():
    by_clock = desk(
        periods="24h",
        period_hours="30min",
        starts={"all": ["08:00", "1:30 PM", datetime.time(23, 30), 3], "one": "24:00"},
        shifts={"day": {"halves": ["4:00", "3h 30min"], "break": "0:30"}},
        rules={"switch_break": "1h"},
        limits={
            "seats": {"06:00": 9, "22:00": 2},
            "deadlines": [{"period": "12:00", "share": 0.2}],
        },
        stations={"calls": {"buffer": {"12:00": 50}}},
        profiles={"usual": {"calls": {"00:30": 5, "23:30": 7}}},
    )
    by_period = desk(
        periods=48,
        period_hours=0.5,
        starts={"all": [17, 28, 48, 3], "one": [1]},
        shifts={"day": {"halves": [8, 7], "break": 1}},
        rules={"switch_break": 2},
        limits={
            "seats": [2] * 12 + [9] * 32 + [2] * 4,
            "deadlines": [{"period": 24, "share": 0.2}],
        },
        stations={"calls": {"buffer": [50] * 48}},
        profiles={"usual": {"calls": [0, 5] + [0] * 45 + [7]}},
    )
    assert load_factory(by_clock) == load_factory(by_period)


def test_in_a_week_a_time_without_a_day_is_on_every_day():
    starts = {
        "daily": ["08:00"],
        "some": ["Tue 08:00", "day 7 23:00"],
        "military": ["0800", "1300"],
    }
    week = load_factory(desk(periods=168, starts=starts))
    assert week.starts["daily"] == list(range(9, 168, 24))
    assert week.starts["some"] == [33, 168]
    assert sorted(week.starts["military"])[:3] == [9, 14, 33]


@given(st.integers(1, 400), st.sampled_from([5, 20, 30, 60, 90, 480]), st.data())
def test_a_time_that_a_roster_prints_reads_back_as_its_period(periods, minutes, data):
    clock, period = Clock(periods, minutes), data.draw(st.integers(0, periods - 1))
    assert clock.starting([clock.label(period)]) == [period + 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": {"a": ["08:30"]}}, r"starts\.a: '08:30' falls inside .* 08:00 or 09:00"),
        ({"starts": {"a": ["morning"]}}, r"starts\.a: 'morning' is neither a period nor a time"),
        ({"starts": {"a": ["08:00", 9]}}, r"starts\.a: names a period twice"),
        ({"starts": {"a": ["Tue 08:00"]}}, "names a day"),
        ({"periods": 8, "starts": {"a": ["09:00"]}}, "after the last period"),
        ({"periods": 48, "starts": {"a": ["day 3 00:00"]}}, "after the last period"),
        ({"shifts": {"a": {"halves": ["3:30", 0]}}}, r"shifts\.a\.halves\[0\]: .*no whole number"),
        ({"period_hours": "long"}, "period_hours: 'long' is neither"),
        ({"period_hours": "0:00"}, "period_hours"),
        ({"periods": "9999999999h"}, "at most"),
        ({"profiles": {"a": {"calls": {"9": 1}}}}, r"profiles\.a\.calls: '9' is no clock time"),
        ({"limits": {"seats": {"8:00": 1, "08:00": 2}}}, r"limits\.seats: names 08:00 twice"),
        (
            {"periods": 48, "limits": {"deadlines": [{"period": "17:00", "share": 0.1}]}},
            r"limits\.deadlines\[0\]\.period: '17:00' needs its day",
        ),
    ],
)
def test_a_bad_time_is_refused_with_its_place(changes, message):
    with pytest.raises(ValueError, match=message):
        load_factory(desk(**changes))


@pytest.mark.parametrize("starts", ["08:00,12:00", "8am, 12pm", ["08:00", 13], "0800,1200", "9,13"])
def test_start_times_may_be_chosen_by_the_clock(starts):
    factory = desk(profiles={"usual": {"calls": WHOLE_DAY}})
    assert make_plant(load_factory(factory), starts=starts).starts.tolist() == [8, 12]
    env = gym.make("servicegym/ServiceFactory-v0", factory=factory, starts=starts, days=1)
    assert env.unwrapped.system.plant().starts.tolist() == [8, 12]


@pytest.mark.parametrize(
    "text",
    [
        OPEN_HOURS,
        OPEN_HOURS.replace("start", "Interval Start"),
        OPEN_HOURS.replace("start", "period"),
        OPEN_HOURS.replace(":", ""),
        OPEN_HOURS.replace("start", "Hour").replace(":00", ""),
        OPEN_HOURS.replace("\n0", "\n2024-01-31 0").replace("\n1", "\n2024-01-31 1"),
        "period,calls\n" + "".join(f"{hour + 1},{calls}\n" for hour, calls in CALLS.items()),
        "Interval,calls\n" + "".join(f"{h % 24}:00,{WHOLE_DAY[h % 24]}\n" for h in range(6, 30)),
        "hour,calls\n" + "".join(f"{hour + 1},{WHOLE_DAY[hour]}\n" for hour in range(24)),
    ],
)
def test_tables_of_the_same_day(read, text):
    with warnings.catch_warnings(action="error"):
        assert read(text) == WHOLE_DAY


def test_columns_may_be_named(read):
    text = OPEN_HOURS.replace("start,calls", "When,Offered")
    assert read(text, {"time": "When", "calls": "Offered"}) == WHOLE_DAY
    with pytest.raises(ValueError, match="--column calls=NAME"):
        read(text.replace("When", "time"))
    with pytest.raises(ValueError, match="--column time=NAME"):
        read(text, {"calls": "Offered"})


@pytest.mark.parametrize(
    "text",
    [
        "time,calls\nTue 08:00,5\nSat 09:00,7\n",
        "day,time,calls\nTuesday,08:00,5\nSaturday,09:00,7\n",
        "day,time,calls\n2,08:00,5\n6,09:00,7\n",
        "date,time,calls\n2024-01-01,00:00,0\n2024-01-02,08:00,5\n2024-01-06,09:00,7\n",
    ],
)
def test_a_week_whose_monday_is_closed(read, text):
    assert {at: units for at, units in enumerate(read(text, periods=168)) if units} == {
        32: 5,
        129: 7,
    }


def test_doubtful_tables_are_refused_or_warned_of(read):
    with pytest.raises(ValueError, match="each row needs its day"):
        read(OPEN_HOURS, periods=168)
    with pytest.raises(ValueError, match=r"row 3: Tue 09:00 is 24 hours or more after"):
        read("time,calls\nMon 08:00,5\nTue 09:00,7\n")
    with pytest.warns(UserWarning, match="rows are 60 minutes apart, but periods last 30"):
        assert read(OPEN_HOURS, periods=48, period_hours=0.5)[16:19] == [60, 0, 150]
    with pytest.warns(UserWarning, match="earliest day, a Wednesday"):
        read("time,calls\n2024-01-03 08:00,5\n", periods=168)


@pytest.mark.slow
def test_opening_hours_and_clock_times_give_the_roster_of_the_whole_day(cli):
    Path("desk.toml").write_text(DESK_FILE % '["08:00", 10:00:00, "12:00"]')
    Path("open.csv").write_text(OPEN_HOURS.replace("calls", "Offered"))
    flags = "schedule", "desk.toml", "--demand", "open.csv", "--column", "calls=Offered"
    document, run = cli(*flags, "--json").json, cli(*flags)
    whole = sg.schedule(desk(profiles={"usual": {"calls": WHOLE_DAY}}))
    assert document["roster"] == whole.roster()
    assert (document["start_times"], document["unserved"]) == (["08:00", "10:00", "12:00"], [])
    assert "warning" not in run.err
    for text in ("leaves out 00:00-08:00, 16:00-24:00", "left overnight", "staff --shifts"):
        assert text in run.out
        assert text in " ".join(document["notes"])
    assert "goes with --demand" in cli("schedule", "--column", "A=a").err


@pytest.mark.slow
def test_work_that_no_shift_can_serve_is_warned_of(cli):
    Path("desk.toml").write_text(DESK_FILE % "[9, 14]")
    Path("open.csv").write_text(OPEN_HOURS)
    run = cli("schedule", "desk.toml", "--demand", "open.csv", "--policy", "r0", "--json")
    assert "warning: 70 units arrive at 12:00 (calls), when no shift can serve them" in run.err
    assert run.json["unserved"] == [
        {"period": 13, "time": "12:00", "station": "calls", "units": 70}
    ]
    assert "(10:00-11:00, 13:00-14:00)" in run.json["prices"][0]["description"]


def test_the_warning_comes_before_a_refusal_and_counts_hours_without_seats():
    factory = desk(profiles={"usual": {"calls": WHOLE_DAY}})
    with (
        pytest.warns(UserWarning, match="260 units arrive in 12:00-16:00"),
        pytest.raises(ValueError, match="cannot be reached"),
    ):
        sg.schedule(factory, starts=["08:00"])
    with pytest.warns(UserWarning, match="60 units arrive at 08:00"):
        sg.schedule(factory | {"limits": {"seats": {"09:00": 99, "16:00": 0}}})


def paid(**wages):
    """A desk at which shifts from 18:00 or 20:00 can do the 48 calls that come at 16:00."""
    return desk(
        workers={"agent": {"rate": {"calls": 12}, **wages}},
        shifts={"four_hours": {"halves": [4, 0]}, "two_hours": {"halves": [2, 0]}},
        starts={"all": ["18:00", "20:00"]},
        profiles={"day": {"calls": {"16:00": 48}}},
    )


@pytest.mark.filterwarnings("ignore:.*no shift can serve")
@pytest.mark.parametrize(
    ("wages", "start", "cost"),
    [
        ({"wage": {"06:00": 20, "19:00": 26}}, "18:00", 80),
        ({"wage": {"06:00": 26, "20:00": 21}}, "20:00", 84),
        ({"wage": 30, "shift_wages": {"two_hours": {"20:00": 15, "23:00": 40}}}, "20:00", 60),
    ],
)
def test_a_shift_is_paid_the_wage_of_its_start(wages, start, cost):
    found = sg.schedule(paid(**wages), level=1)
    assert {row["start"] for row in found.roster()} == {start}
    assert found.cost == pytest.approx(cost)
    assert sum(row["cost"] for row in found.roster()) == pytest.approx(cost)
    env = gym.make("servicegym/ServiceFactory-v0", factory=paid(**wages), level=1, days=2)
    assert sg.solve(env).value == pytest.approx(-2 * cost)


@pytest.mark.parametrize(
    ("wages", "message"),
    [
        ({"wage": 0}, "workers.agent.wage=0: must be greater than 0$"),
        ({"wage": {"06:00": 20, "22:00": -1}}, r"wage\[0\]=-1: must be greater than 0"),
        ({"wage": [20, 26]}, "workers.agent.wage: has 2 values"),
        ({"wage": {"two_hours": 20}}, "workers.agent.wage: .*shift_wages"),
        ({"wage": 20, "shift_wages": {"two_hour": 20}}, "did you mean 'two_hours'"),
    ],
)
def test_bad_wages_are_refused(wages, message):
    with pytest.raises(ValueError, match=message):
        load_factory(paid(**wages))
