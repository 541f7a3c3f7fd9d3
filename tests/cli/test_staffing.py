import csv
from importlib import resources
from pathlib import Path

import pytest

from servicegym.exact.pool import steady_state
from tests.reference import reference

SAMPLE = resources.files("servicegym") / "data" / "forecast.csv"
CALL_CENTRE = "--handle-time", "5min", "--target", "80%", "--within", "20s"


def test_the_fewest_servers_beside_erlang_c(cli):
    arguments = "staff", "--arrival-rate", 20, "--target", 0.9, "--within", "20min"
    answer = cli(*arguments, "--json").json
    level, one_fewer = (
        steady_state(20, answer["servers"] - n).service_level(1 / 3) for n in (0, 1)
    )
    assert one_fewer < 0.9 < level == pytest.approx(answer["service_level"])
    really = steady_state(20, answer["erlang_c_servers"]).service_level(1 / 3)
    assert answer["erlang_c_service_level"] == pytest.approx(really)
    assert f"would really give {really:.2%}" in cli(*arguments).out


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("pool")["steady_state"][::3])
def test_assessing_a_head_count_with_a_shorter_handle_time(cli, case):
    answer = cli(
        *("staff", "--arrival-rate", 12 * case["arrival_rate"], "--servers", 35, "--json"),
        *("--handle-time", "5 min", "--within", "1min40s"),
        *("--set", f"rates={case['rates'].split()[0]}"),
        *("--set", f"max_overwork={case['max_overwork']}"),
    ).json
    assert answer["delay_probability"] == pytest.approx(case["delay_probability"], rel=1e-6)
    assert answer["mean_wait"] == pytest.approx(case["mean_wait"] / 12, rel=1e-6)
    if "service_level" in case:
        assert answer["service_level"] == pytest.approx(case["service_level"], rel=1e-6)


def test_no_arrivals_need_no_servers(cli):
    answer = cli("staff", "--arrival-rate", 0, "--json").json
    assert [answer[key] for key in ("servers", "erlang_c_servers", "service_level")] == [0, 0, 1]
    assert cli("staff", "--arrival-rate", 0).status == 0


@pytest.mark.slow
def test_a_forecast_gives_a_table_and_a_plot(cli):
    plan = cli("staff", SAMPLE, *CALL_CENTRE, "--out", "plan", "--json").json
    peak = max(plan["intervals"], key=lambda row: row["calls"])
    alone = cli("staff", "--arrival-rate", 2 * peak["calls"], *CALL_CENTRE, "--json").json
    assert (peak["servers"], peak["mean_wait"]) == (alone["servers"], alone["mean_wait"])
    table = list(csv.DictReader(Path("plan/staffing.csv").read_text().splitlines()))
    assert sum(int(row["servers"]) for row in table) / 2 == plan["server_hours"]
    assert Path("plan/staffing.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in cli("staff", SAMPLE, "--out", "plan").err


@pytest.mark.slow
def test_a_head_count_over_a_week_with_idle_and_unstable_intervals(cli):
    Path("week.csv").write_text("start,calls\nMon 9:00,0\nMon 10:00,5\nTue 9:00,50\nTue 10:00,5\n")
    rows = cli("staff", "week.csv", "--servers", 10, "--json").json["intervals"]
    assert [row["meets_target"] for row in rows] == [True, True, False, True]
    assert (rows[2]["stable"], rows[2]["mean_wait"]) == (False, None)
    assert "unbounded" in cli("staff", "week.csv", "--servers", 10).out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either a forecast file or --arrival-rate"),
        ("--arrival-rate -1", "arrival_rate=-1"),
        ("--arrival-rate nan", "arrival_rate=nan"),
        ("--arrival-rate 20 --servers 0", "at least 27 servers"),
        ("--arrival-rate 20 --target 1", "no head count can promise"),
        ("--arrival-rate 20 --target 90", "0.9 for 90%"),
        ("--arrival-rate 20 --target most", "must be a share"),
        ("--arrival-rate 20 --within 20", "must be a time with a unit"),
        ("--arrival-rate 20 --handle-time 0min", "longer than 0"),
        ("--arrival-rate 20 --set normal_rat=1", "did you mean 'normal_rate'"),
        ("--arrival-rate 20 --out plan", "go with a forecast file"),
        ("--arrival-rate 1e9", "limit of 100,000 servers"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_mistakes(cli, arguments, message):
    run = cli("staff", *arguments.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err
