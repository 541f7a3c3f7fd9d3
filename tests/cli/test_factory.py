import csv
import json
import re
from pathlib import Path

import openpyxl
import pytest

from servicegym.systems.factory.description import SAMPLE
from tests.browser import MARKUP, opened
from tests.reference import reference

(COST,) = (
    case["cost"]
    for case in reference("factory")["lp"]
    if (case["starts"], case["policy"], case["level"]) == ("four", "r3b", 0.99)
)


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


@pytest.mark.slow
def test_prints_the_cost_roster_and_prices_and_writes_files(cli):
    flags = "--profile", "peaked", "--starts", "four", "--policy", "r3b", "--level", "0.99"
    run = cli("schedule", SAMPLE, *flags)
    assert run.status == 0
    for text in (f"${COST:,.2f}", "short_part", "the buffer at A (550 units)", "0.99873"):
        assert text in run.out
    roster = rows("results/schedule/roster.csv")
    assert sum(float(row["cost"]) for row in roster) == pytest.approx(COST)
    assert sum(float(row["arrivals"]) for row in rows("results/schedule/periods.csv")) == 9400
    assert Path("results/schedule/schedule.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli("schedule", SAMPLE, "--out", "results/schedule").err


@pytest.mark.slow
def test_json_at_the_highest_level(cli):
    document = cli("schedule", "--level", "max", "--starts", "1,13,25,33", "--json").json
    assert document["level"] == document["max_level"] == 0.99873
    assert document["min_inventory"] == pytest.approx(11.949587, rel=1e-6)
    assert document["cost"] == pytest.approx(sum(row["cost"] for row in document["roster"]))
    assert document["prices"][0]["limit"] == "level"


@pytest.mark.slow
def test_whole_workers_for_a_table_of_demand(cli):
    demand = SAMPLE.with_name("demand.csv")
    run = cli("schedule", "--demand", demand, "--level", "95%", "--integer", "--time-limit", 0.2)
    assert "proven gap" in run.out
    assert f"{sum(int(row['D']) for row in rows(demand))} at D" in run.out
    assert all(row["workers"].isdigit() for row in rows("results/schedule/roster.csv"))


@pytest.mark.slow
def test_names_stay_text(cli):
    name = r'"=$x^$[b]\u001b"'
    text = SAMPLE.read_text().replace("type3 =", name + " =").replace("F =", name + " =")
    Path("my.toml").write_text(text)
    run = cli("schedule", "my.toml")
    assert r"=$x^$[b]\x1b" in run.out and "\x1b" not in run.out
    assert r"'=$x^$[b]\x1b" in {row["worker"] for row in rows("results/schedule/roster.csv")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--level", "0.999"], "0.99873"),
        (["--level", "high"], "or max"),
        (["--level", "nan"], "must be a share"),
        (["--time-limit", "5"], "--integer"),
        (["--integer", "--time-limit", "0"], "positive"),
        (["missing.toml"], "missing.toml"),
    ],
)
def test_a_mistake_gives_one_message_and_no_files(cli, flags, message):
    run = cli("schedule", *flags, "--json")
    assert (run.status, run.out) == (2, "")
    assert message in run.err
    assert not Path("results").exists()


@pytest.mark.slow
def test_the_report_has_the_roster_in_peoples_words(cli):
    Path("mine.toml").write_text(SAMPLE.read_text().replace("type1", json.dumps(MARKUP)))
    found = cli("schedule", "mine.toml", "--policy", "r0", "--starts", "six", "--json").json
    page = opened(found["files"][-1])
    assert page.answer.startswith(f"The cheapest roster costs ${found['cost']:,.0f} a day")
    assert len(page.tables[0]) == 1 + len(found["roster"])
    assert MARKUP in {row[2] for row in page.tables[0]}
    assert not re.search(r"r0|periods? \d", page.text)


@pytest.mark.slow
@pytest.mark.parametrize("header", ["time,A", "date,time,A"])
def test_a_sheet_and_dates_choose_the_demand(cli, header):
    book = openpyxl.Workbook()
    book.active.append(["time", "A"])
    book.create_sheet("Week").append(header.split(","))
    for day in (6, 7, 8):
        for hour in (8, 9):
            when = [f"2026-04-0{day}", f"0{hour}:00"]
            book["Week"].append([*(when if "date" in header else [" ".join(when)]), 10 * day])
    book.save("demand.xlsx")
    arguments = "schedule", "--demand", "demand.xlsx", "--sheet", "Week", "--policy", "r0b"
    day = "--from", "2026-04-07", "--to", "2026-04-07"
    assert cli(*arguments, *day, "--json").json["daily_work"] == 140
    assert "give --demand" in cli("schedule", *day).err


@pytest.mark.slow
def test_the_report_of_a_week_names_its_days(cli):
    Path("week.toml").write_text(
        "periods = 21\nperiod_hours = 8\nstations.desk = {}\nshifts.day.halves = [1, 0]\n"
        'workers.clerk = { wage = 20, rate.desk = 1 }\nstarts.all = ["08:00"]\n'
        'profiles.usual.desk = { "Wed 08:00" = 8 }'
    )
    assert cli("schedule", "week.toml", "--policy", "r0", "--out", "here").status == 0
    assert "<td>Wed 16:00</td>" in Path("here/report.html").read_text()
