"""`servicegym fit`, and `staff` on what it writes."""

import csv
from pathlib import Path

import pytest

import servicegym as sg
from servicegym.planning.fit import kind_of
from servicegym.planning.staffing.forecast import read_forecast
from tests.browser import MARKUP, opened
from tests.planning.call_logs import simulate, write_log

FILES = Path(__file__).parents[1] / "planning" / "files"
GOAL = "--target", "80%", "--within", "20s"


@pytest.mark.slow
def test_from_a_log_to_head_counts(cli):
    cli("sample", "calls.csv")
    fitted = cli("fit", "calls.csv", "--out", "fit", "--json").json
    assert (fitted["kind"], fitted["fatigue"], fitted["validation"]["days"]) == ("calls", True, 1)
    plan = cli("staff", "fit/forecast.csv", "--config", "fit/centre.toml", *GOAL, "--json").json
    first = plan["intervals"][0]
    settings = {"aht": fitted["aht"], "patience": fitted["patience"], **fitted["rates"]}
    alone = sg.staff(2 * first["calls"], 0.8, 20 / 3600, **settings)
    assert first["service_level"] == pytest.approx(alone.service_level, rel=1e-3)
    assert plan["calls"] == fitted["calls"]
    assert "already exists" in cli("fit", "calls.csv", "--out", "fit").err
    assert "The log shows fatigue" in cli("fit", "calls.csv", "--servers", 7).out


def test_files_of_version_1_open(cli):
    config = "--config", FILES / "centre-v1.toml", *GOAL, "--json"
    answer = cli("staff", "--arrival-rate", 106, *config).json
    assert [3600 * answer[key] for key in ("aht", "patience")] == pytest.approx([186.204, 153.829])
    assert (answer["rates"]["overworked_rate"], answer["servers"]) == (0.8241, 8)
    assert cli("staff", "--arrival-rate", 106, "--aht", "1h", *config).json["aht"] == 1
    forecast = read_forecast(FILES / "forecast-v1.csv")
    assert (forecast.calls, forecast.hours) == ([53, 55, 49, 65], 0.5)
    assert forecast.handle_times == pytest.approx([186.204 / 3600] * 4)


@pytest.mark.slow
def test_files_of_version_2_open(cli):
    plan = cli(
        "staff", FILES / "forecast-v2.csv", "--config", FILES / "centre-v2.toml", *GOAL, "--json"
    )
    alone = sg.staff(2 * 53, 0.8, 20 / 3600, aht=(180 + 40) / 3600, patience=120 / 3600)
    assert plan.json["intervals"][0]["service_level"] == pytest.approx(alone.service_level)
    assert (plan.json["trusted"], plan.json["trust"][:12]) == (False, "Do not trust")


@pytest.mark.slow
def test_a_model_that_misses_is_said_to(cli):
    log = write_log(Path("log.csv"), simulate(4000, burst=6, servers=16))
    header, *lines = log.read_text().splitlines()
    log.write_text(
        "\n".join(
            [
                f"{header},queue",
                *(f'{x},"{MARKUP.replace(chr(34), chr(34) * 2)}"' for x in [*lines, "never,,,"]),
            ]
        )
    )
    run = cli("fit", log, "--out", "fit", "--queue", MARKUP)
    assert "Do not trust the model" in run.out
    assert "Next:" not in run.out
    assert "Do not trust the model" in cli("staff", "fit/forecast.csv", *GOAL).out
    page = opened(Path("fit/report.html"))
    assert "Of 4,000 callers" in page.answer
    assert len(page.pictures) == 2
    for words in "Do not trust the model", "arrival cannot be read", MARKUP[:20]:
        assert words in page.text


@pytest.mark.slow
def test_a_log_without_answers_still_gives_a_forecast(cli):
    run = cli("fit", FILES / "per_call_log.csv", "--out", "fit")
    assert "cannot show whether there is fatigue" in run.out
    rows = csv.DictReader(Path("fit/forecast.csv").read_text().splitlines())
    assert [(row["calls"], row["aht_seconds"]) for row in rows] == [("2", "180.0"), ("1", "180.0")]


@pytest.mark.slow
def test_a_log_without_ends_is_staffed_with_a_handle_time_of_one_s_own(cli):
    Path("log.csv").write_text("arrival,answer\n9:01,9:01\n9:02,\n9:41,9:42\n")
    assert "--aht TIME" in cli("fit", "log.csv", "--out", "fit").out
    files = "fit/forecast.csv", "--config", "fit/centre.toml"
    plan = cli("staff", *files, "--aht", "3min", *GOAL, "--json").json
    assert (plan["calls"], plan["trusted"]) == (3, None)


@pytest.mark.parametrize("seconds", [[10], [10, 9000, 20_000], [80_000, 90_000, 170_000]])
def test_any_forecast_that_it_writes_can_be_read(tmp_path, seconds):
    log = "arrival,answer,end\n" + "".join(f"{at},{at},{at + 60}\n" for at in seconds)
    (tmp_path / "log.csv").write_text(log)
    forecast = read_forecast(sg.fit(tmp_path / "log.csv").write(tmp_path)[0])
    busy = [start for start, calls in zip(forecast.starts, forecast.calls, strict=True) if calls]
    assert (forecast.hours, busy) == (
        0.5,
        [(at // 1800 - seconds[0] // 1800) / 2 for at in seconds],
    )


@pytest.mark.parametrize(
    ("header", "kind"),
    [
        ("arrival,answer,end", "calls"),
        ("id,department,start,answered,end", "calls"),
        ("Date,PatientID,EntryTime,Activity,StartTime,EndTime", "visits"),
        ("case,activity,lifecycle,timestamp", "visits"),
        ("patient,station,start,end,outcome\n1,lab,9:00,9:10,Abandoned", "visits"),
    ],
)
def test_the_header_tells_calls_from_visits(tmp_path, header, kind):
    (tmp_path / "log.csv").write_text(header + "\n")
    assert kind_of(tmp_path / "log.csv", None, None) == kind


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("start,calls,aht\n9:00,100,180", "", "`servicegym staff log.csv` takes it"),
        ("start,n\n9:00,7\n9:30,8", "", "pass --column end=NAME"),
        ("arrival,answer,end\n9:00,9:00,9:01", "--sheet Calls", "goes with an .xlsx workbook"),
        ("arrival,answer,end\n9:00,9:00,9:01", "--from 2026-04-06", "its times have none"),
        ("date,when,answer,end\n2026-04-14,9:00,9:00,9:01", "", "pass --column arrival=NAME"),
        ("arrival,answer,end", "", "no calls under the header"),
        ("arrival,answer,end\n9:00,,9:01", "", "no call was answered"),
        ("arrival,answer,end\n9:00,9:00,12", "", "--column duration=NAME"),
        ("arrival,answer,end\n9:00,9:00,9:01", "--servers 2.5", "servers=2.5"),
        ("arrival,answer,end\n9:00,9:00,9:01", "--kind chats", "the choices are calls, visits"),
        ("patient,station,start,end\n1,lab,9:00,9:10", "--servers 2", "goes with a log of calls"),
    ],
)
def test_mistakes(cli, content, arguments, message):
    Path("log.csv").write_text(content)
    run = cli("fit", "log.csv", *arguments.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err
