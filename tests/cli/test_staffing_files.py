"""`staff` on files as planners bring them."""

import csv
import itertools
import shutil
from importlib import resources
from pathlib import Path

import pytest

FILES = Path(__file__).parents[1] / "planning" / "files"
GOAL = "--target", "80%", "--within", "20s"
# Each has 100 calls in each of two half hours, at 180 and 300 seconds.
EXPORTS = [
    "Interval Start,Interval End,Queue Id,Queue Name,Offer,Avg Handle\n"
    "4/6/26 9:00 AM,4/6/26 9:30 AM,7,a,100,00:03:00.000\n"
    "4/6/26 9:30 AM,4/6/26 10:00 AM,7,a,100,00:05:00.000\n",
    "Split:,Sales\nTime,ACD Calls,Avg ACD Time,Avg ACW Time,Aban Calls\n"
    "Totals,186,3:30,:30,14\n9:00,95,2:30,:30,5\n9:30,91,4:30,:30,9\n",
    "Time,Total Calls,Inbound Calls,Handle Time,Avg Handle Time\n"
    "9:00,130,100,18000,180\n9:30,130,100,30000,300\n",
    "Interval,Offered,Handled,Total Handle Time\n9:00,100,90,4:30:00\n9:30,100,60,5:00:00\n",
    "Time,Interval,Volume,Avg Call Duration\n9:00,0:30,100,3:00\n9:30,0:30,100,5:00\n",
    "Hour,Minute,Calls,AHT\n9,0,100,180\n9,30,100,300\n",
    ",calls,aht\n2026-04-06 09:00,100.0,0 days 00:03:00\n2026-04-06 09:30,100.0,0 days 00:05:00\n",
    "Time,Queue,Channel,Calls,AHT\n9:00,a,voice,75,120\n9:00,a,chat,25,360\n9:30,a,chat,100,300\n",
    "Interval,Calls,,AHT\n,Answered,Offered,(sec)\n9:00,95,100,180\n9:30,91,100,300\n",
    ",Actual,,Forecast,\nTime,Calls,AHT,Calls,AHT\n9:00,95,9,100,180\n9:30,91,9,100,300\n",
    "Time,Calls,,AHT\n,Offered,Answered,\n9:00,100,95,180\n9:30,100,91,300\n",
    "Metric,9:00,9:30\nCalls Answered,95,91\nCalls Offered,100,100\nAHT (min),3,5\n",
    "skillname,startdatetime,tasks,tasktime,aftertasktime\n"
    "a,20260414 09:00,100,160,20\na,20260414 09:30,100,280,20\n",
    "Zeitraum;Anrufe;AHT (Sek.)\n09:00 Uhr;100;180,0\n09:30 Uhr;100;300,0\n",
    'Time,Answered,Missed,handle_minutes_avg\n\'09:00,="95",5,3\n\'09:30,="91",9,5\n',
    "Start time,End time,Transactions,ATT,ACW\n9:00,9:30,100,150,30\n9:30,10:00,100,270,30\n",
]


@pytest.fixture(autouse=True)
def no_plots(monkeypatch, request):
    """Drawing takes most of a run's time, so only one test does it."""
    if "picture" not in request.node.name:
        monkeypatch.setattr("servicegym.common.plotting.to_png", lambda figure: b"")
        for name in ("draw_intervals", "draw_roster"):
            monkeypatch.setattr(f"servicegym.planning.staffing.pictures.{name}", lambda *_: None)


@pytest.fixture
def staff(cli):
    """Staff a file of ours by its name, or one with this text."""

    def run(content, *arguments):
        if "\n" in content:
            Path("own.csv").write_text(content)
        return cli("staff", "own.csv" if "\n" in content else FILES / content, *GOAL, *arguments)

    return run


def column(run, key="servers"):
    return [row[key] for row in run.json["intervals"]]


@pytest.mark.parametrize(
    ("name", "arguments", "servers"),
    [
        ("handle_times.csv", "", [14, 21, 8]),
        ("phone_report.csv", "", [14, 21]),
        ("quarter_hours.csv", "", [14, 21]),
        ("answered_and_offered.csv", "--aht 180s", [14, 14]),
        ("two_queues.csv", "--aht 180s", [14, 14]),
        ("two_queues.csv", "--aht 0:03:00 --queue billing", [9, 10]),
        ("filled_down.xlsx", "--aht 180s", [14] * 6),
        ("open_hours.csv", "--aht 5min", [8, 17, 19, 14, 9, 11, 8, 6]),
        ("start,calls,aht\nhh:mm,count,min\n9:00,100,3\n9:30,100,5\n", "", [14, 21]),
        (
            "t;n;x\n46118,375;100;3\n46118,39583;100;5\n",
            "--column start=t --column calls=n --column aht=x[min]",
            [14, 21],
        ),
        ("start,Calls per hour,AHT\n9:00,200,3:00\n9:30,200,5:00\n", "", [14, 21]),
        ("Interval,Offered,AHT\n09:00-09:29,100,180\n", "", [14]),
        ("Time,NCO,Avg Talk Time,Avg ACW\n900,100,150,30\n930,100,240,60\n", "", [14, 21]),
        ("start,calls,aht\n8:00,closed,\n8:30,0,-\n9:00,100,180\n9:30,0,0\n", "", [0, 14, 0]),
        (
            "start,queue,calls,aht\n9:00,a,75,120\n9:00,b,25,360\n9:00,Total,100,180\n9:30,b,100,300\n",
            "",
            [14, 21],
        ),
        (
            "date,hour,calls\n2026-04-06,9,200\n,10,200\nSubtotal,,400\n2026-04-07,9,200\n",
            "--aht 3min",
            [14] * 3,
        ),
        *((text, "", [14, 21]) for text in EXPORTS),
        (
            "Time,Sales,Support,AHT\n9:00,60,40,180\n9:30,,100,300\n",
            "--column calls=Sales+Support",
            [14, 21],
        ),
        (
            "Time,Mon,Tue,Total\n9:00,100,60,160\n9:30,100,,100\nTotal,200,60,260\n",
            "--aht 3min",
            [14, 14, 9],
        ),
        (",9:00,9:30\n2026-04-06,100,60\n2026-04-07,60,100\n", "--aht 3min", [14, 9, 9, 14]),
        (
            "Time,Calls,AHT\n9:00,100,3:00:00\n9:30,100,5:00:00\n",
            "--column aht=AHT[mm:ss]",
            [14, 21],
        ),
        ("Day,Time,Calls\nMon,9:00,100\nMon,9:30,60\nTue,11:00,100\n", "--aht 3min", [14, 9, 14]),
        (
            "Tag,Zeit,Anrufe\nMo,9:00,100\n,9:30,60\nDi,9:00,60\n,9:30,0\n",
            "--aht 3min",
            [14, 9, 9, 0],
        ),
        ("Time,Mon,,Tue,\n,Calls,AHT,Calls,AHT\n9:00,200,180,200,300\n", "--interval 1h", [14, 21]),
        ("Hour,Calls,Average of AHT\n9-10,200,180\n10-11,200,300\n", "", [14, 21]),
        ("Hour,Calls,AHT\n11am-12pm,200,180\n12-1pm,200,300\n", "", [14, 21]),
        ("Date,Volume\n2026-04-06 09:00,100\n2026-04-06 09:30,100\n", "--aht 3min", [14, 14]),
    ],
)
def test_head_counts(staff, name, arguments, servers):
    run = staff(name, *arguments.split(), "--json")
    assert column(run) == servers
    assert "warning" not in run.err


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("phone_report.csv", "", "calls from 'Offered', aht from 'Avg Handle Time' (h:mm:ss)"),
        ("phone_report.csv", "", "Not used: 'Handled'"),
        ("handle_times.csv", "--aht 1min", "--aht wins over the column 'aht_seconds'"),
        ("handle_times.csv", "--handle-time 3min", "--handle-time wins over the column"),
        ("handle_times.csv", "--what-if", "overworked_rate 0.83"),
        ("two_queues.csv", "--aht 3min", "('Billing', 'Repairs') are pooled"),
        ("two_queues.csv", "--queue Sales", "the choices are Billing, Repairs"),
        ("open_hours.csv", "--queue Sales", "--queue needs a column of queues"),
        ("open_hours.csv", "", "warning: " + str(FILES / "open_hours.csv has no handle time")),
        ("daily_totals.csv", "--aht 3min", "spread evenly over 24 hours"),
        ("per_call_log.csv", "", "log of calls, with a row for each call"),
        ("per_call_log.csv", "", "servicegym fit"),
        ("start,calls,Talk Time\n9:00,1,60\n9:30,1,60\n", "", "Not used: 'Talk Time'"),
        ("start,calls,Shrinkage %\n9:00,1,30\n9:30,1,30\n", "", "Not used: 'Shrinkage %'"),
        ("start,calls,aht\n9:00,9,3.5\n9:30,9,4\n", "", '--column "aht=aht [min]"'),
        ("start,calls,aht\n9:00,9,200\n9:30,9,\n", "", "row 3: an interval has calls but no"),
        ("start,calls,aht\n9:00,9,2e5\n9:30,9,3e5\n", "", '--column "aht=aht [ms]"'),
        (
            "start,calls,Handle Time\n9:00,2,350\n9:30,9,1700\n10:00,20,3500\n10:30,5,900\n",
            "",
            '--column "total_handle=Handle Time"',
        ),
        ("start,calls\n9:00,9\n9:30,\n", "", "row 3: calls is empty; write 0, or closed"),
        ("start,calls,servicegym_format\n9:00,1,3\n", "", "written by a newer servicegym"),
        ("open_hours.csv", "--aht 3min --handle-time 3min", "but not both"),
        ("open_hours.csv", "--shrinkage 30", "such as 0.3 for 30%"),
        ("open_hours.csv", "--patience 2", "must be a time with a unit"),
        ("open_hours.csv", "--shifts 4,8", "give lengths like 4h,6h,8h"),
        ("open_hours.csv", "--shifts 9h", "at 08:00 and lie within opening hours, 08:00 to 16:00"),
    ],
)
def test_what_it_says(staff, name, arguments, words):
    run = staff(name, *arguments.split())
    assert words in run.out + run.err


def test_the_calls_answered_are_never_proposed(staff):
    run = staff("start,Calls Answered\n9:00,91\n9:30,88\n")
    assert (run.status, "is it" in run.err) == (2, False)


@pytest.mark.parametrize(
    "starts",
    [
        "start\n23:00\n24:00\n25:00",
        "date,start\n2026-04-06,23:00\n2026-04-06,0:00\n2026-04-06,1:00\n2026-04-07,23:00",
        "date,start\n2026-04-06,23:00\n2026-04-06,24:00\n2026-04-06,25:00\n2026-04-07,23:00",
        "start\n2026-10-25 01:00\n2026-10-25 02:00\n2026-10-25 02:00\n2026-10-25 03:00",
    ],
)
def test_nights_are_in_one_piece(tmp_path, starts):
    from servicegym.planning.staffing.forecast import read_forecast

    header, *rows = starts.split("\n")
    (tmp_path / "a.csv").write_text("\n".join([f"{header},calls", *(f"{row},5" for row in rows)]))
    forecast = read_forecast(tmp_path / "a.csv")
    assert (forecast.starts[:3], forecast.calls[:3]) == ([0, 1, 2], [5, 5, 5])


def test_intervals_may_be_known_by_their_ends(staff):
    run = staff(
        "Interval Ending,Offered\n23:30,100\n0:00,60\n0:30,100\n", "--aht", "3min", "--json"
    )
    assert column(run, "start") == ["23:00", "23:30", "00:00"]


def test_numbered_intervals_need_a_length(staff):
    table = "Period,Calls,AHT\n1,2400,180\n2,2400,300\n3,0,0\n"
    assert "numbers the intervals; say how long" in staff(table).err
    run = staff(table, "--interval", "12h", "--json")
    assert column(run, "start") == ["Day 1 00:00", "Day 1 12:00", "Day 2 00:00"]
    assert column(run) == [14, 21, 0]


def test_a_few_missing_rows_have_no_calls(staff):
    rows = "".join(f"{hour}:00,200\n" for hour in (8, 9, 10, 11, 13, 14, 15))
    plan = staff("start,calls\n" + rows, "--aht", "3min", "--shifts", "8h", "--json").json
    assert (plan["server_hours"], plan["paid_hours"]) == (7 * 14, 8 * 14)
    assert "the first after 11:00" in plan["notes"][-1]


def test_released_calls_say_what_they_assume(cli):
    arguments = "staff", "--arrival-rate", 2000, "--handle-time", "180s", *GOAL
    answer, text = cli(*arguments, "--json").json, cli(*arguments).out
    assert [answer[f"{kind}servers"] for kind in ("", "erlang_c_", "textbook_")] == [136, 119, 107]
    assert "not measurements of your pool" in text
    assert "at 3 min a call, asks for 107" in text


def test_patience_shrinkage_and_occupancy(cli):
    ask = "staff", "--arrival-rate", 200, "--aht", "180s", *GOAL, "--json"
    assert cli(*ask, "--shrinkage", "30%").json["rostered"] == 20
    assert cli(*ask, "--max-occupancy", "50%").json["servers"] == 20
    answer = cli(*ask, "--patience", "2min").json
    assert (answer["servers"], answer["abandonment"]) == (12, pytest.approx(0.06159738))


@pytest.mark.parametrize(("shifts", "hours"), [("4h,6h,8h", 106), ("4h", 112)])
def test_the_roster(staff, shifts, hours):
    plan = staff("open_hours.csv", "--aht", "5min", "--shifts", shifts, "--json").json
    assert plan["paid_hours"] == hours == sum(r["people"] * r["hours"] for r in plan["roster"])
    for row in plan["intervals"]:
        at_work = sum(r["people"] for r in plan["roster"] if r["start"] <= row["start"] < r["end"])
        assert row["cover"] == at_work >= row["servers"]


def test_a_shifts_file_of_version_1_gives_its_roster_and_picture(cli):
    forecast = resources.files("servicegym") / "data" / "forecast.csv"
    shutil.copy(FILES / "shifts-v1.toml", "shifts.toml")
    arguments = "--aht", "5min", "--shrinkage", "20%", "--shifts", "shifts.toml", "--out", "plan"
    assert "320 paid hours and cost 6,528.00" in cli("staff", forecast, *GOAL, *arguments).out
    rows = list(csv.DictReader(Path("plan/roster.csv").read_text().splitlines()))
    assert all(a["start"] <= b["start"] for a, b in itertools.pairwise(rows))
    assert Path("plan/roster.png").read_bytes().startswith(b"\x89PNG")
