"""`forecast`, on histories whose true rates are known."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from servicegym.planning.staffing.profile import fit_profile
from tests.browser import MARKUP, opened
from tests.planning.histories import KINDS, history

MONDAY = datetime.datetime(2026, 3, 2)


@pytest.fixture(autouse=True)
def no_plots(monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr("servicegym.common.plotting.to_png", lambda figure: b"")
        monkeypatch.setattr("servicegym.planning.staffing.pictures.draw_intervals", lambda _: None)
        monkeypatch.setattr("servicegym.planning.staffing.outlook_report.draw_outlook", lambda _: 0)


def write_table(calls, name="past.csv"):
    rows = [
        f"{MONDAY + datetime.timedelta(minutes=30 * n):%Y-%m-%d %H:%M},{count:.0f},180\n"
        for n, count in enumerate(calls.ravel())
        if count
    ]
    Path(name).write_text("start,calls,aht\n" + "".join(rows))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_nearer_the_true_rates_than_last_week_is(kind):
    errors = np.zeros(2)
    for seed in range(50, 54):
        calls, rates = history(kind, seed)
        guesses = fit_profile(calls).calls(len(calls), 7), calls[-7:]
        errors += [np.abs(each - rates[-7:]).sum() / rates[-7:].sum() / 4 for each in guesses]
    assert errors[0] < min(0.7 * errors[1], 0.1)


@pytest.mark.parametrize("weeks", [2, 3, 6])
def test_a_holiday_and_an_outage_change_nothing(weeks):
    usual = history("steady", 0, weeks)[1][:-7].round()
    calls = usual.copy()
    calls[-7], calls[-5, 19:23] = 0, 0
    assert fit_profile(calls).week == pytest.approx(usual[:7], rel=0.05, abs=1)


@pytest.mark.slow
@given(
    arrays(float, st.tuples(st.integers(7, 30), st.just(3)), elements=st.sampled_from([0, 1, 900]))
)
def test_any_history_gives_calls_that_could_come(calls):
    calls[-1, 0] += 1
    week = fit_profile(calls).week
    assert np.isfinite(week).all()
    assert 0 <= week.min() < week.max()


@pytest.mark.slow
def test_the_errors_are_those_of_forecasts_made_a_week_before(cli):
    calls = history("holidays", 1, 3)[0]
    write_table(calls)
    found = cli("forecast", "past.csv", "--days", 9, "--out", "next", "--json").json
    # The history ends on a Saturday, so the last seven days begin on a Sunday.
    before = cli("forecast", "past.csv", "--to", "2026-03-14", "--json").json
    real, foretold = calls[13:20].ravel(), np.zeros(7 * 48)
    for row in before["intervals"]:
        start = datetime.datetime.fromisoformat(row["start"])
        foretold[int((start - MONDAY).total_seconds()) // 1800 - 13 * 48] = row["calls"]
    errors = found["validation"]
    for method, guess in ("forecast", foretold), ("last_week", calls[6:13].ravel()):
        expected = np.abs(guess - real).sum() / real.sum()
        assert errors[method]["interval"] == pytest.approx(expected, abs=1e-3)
    assert "2026-03-16" in found["unusual_days"]
    assert [found["intervals"][n]["start"][:10] for n in (0, -1)] == ["2026-03-23", "2026-03-30"]

    cost = found["cost_of_error"]
    day = "--from", cost["day"], "--to", cost["day"], "--target", "80%", "--within", "20s"
    plan = cli("staff", "next/forecast.csv", *day, "--json").json
    assert plan["server_hours"] == cost["server_hours"] < cost["forecast"]["server_hours"]
    assert plan["service_level"] == pytest.approx(cost["service_level"])


@pytest.mark.slow
def test_a_log_gives_what_its_counts_give(cli):
    calls = history("small", 2, 2)[0]
    write_table(calls)
    starts = [MONDAY + datetime.timedelta(minutes=30 * n) for n in range(calls.size)]
    rows = [
        f"{(at := start + datetime.timedelta(seconds=n))},{at},{at + datetime.timedelta(minutes=3)}"
        for start, count in zip(starts, calls.ravel(), strict=True)
        for n in range(int(count))
    ]
    Path("log.csv").write_text("\n".join(["arrival,answer,end", *rows]))
    table, log = (cli("forecast", x, "--interval", "1h", "--json") for x in ("past.csv", "log.csv"))
    assert table.json["intervals"] == log.json["intervals"]
    assert "the history is short" in log.err


@pytest.mark.slow
def test_a_stray_call_at_night_opens_nothing(cli):
    calls = history("steady", 0, 2)[0]
    calls[1, 6] = 1
    write_table(calls)
    rows = cli("forecast", "past.csv", "--json").json["intervals"]
    assert min(row["start"][-5:] for row in rows) == "08:00"


@pytest.mark.slow
def test_the_verdict_of_fit_reaches_staff(cli):
    days = [MONDAY.date() + datetime.timedelta(n) for n in range(7)]
    rows = "".join(f"{day} {hour}:00,100,180,2,,\n" for day in days for hour in (9, 10))
    header = "start,calls,aht_seconds,servicegym_format,trusted,trust\n"
    Path("past.csv").write_text(header + rows.replace(",,", ",false,It missed.", 1))
    assert cli("forecast", "past.csv", "--out", "next", "--json").json["validation"] is None
    plan = cli("staff", "next/forecast.csv", "--json").json
    assert (plan["trusted"], plan["trust"]) == (False, "It missed.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "arguments", "message"),
    [
        (4, "", "too short: it has 4 of the 7 days"),
        (14, "--days 0", "must be from 1 to 92"),
        (14, "--interval 15min", "choose a longer --interval"),
        (14, "--interval 7h", "divide a day evenly"),
        (14, "--out . --overwrite", "would replace its history"),
    ],
)
def test_mistakes(cli, days, arguments, message):
    write_table(history("steady", 0)[0][:days], "forecast.csv")
    run = cli("forecast", "forecast.csv", *arguments.split())
    assert (run.status, message in run.err) == (2, True), run.err


@pytest.mark.slow
def test_the_page(cli):
    name = MARKUP.replace("/", "") + ".csv"
    write_table(history("holidays", 1, 4)[0], name)
    assert "Next: servicegym staff next/forecast.csv" in cli("forecast", name, "--out", "next").out
    page = opened("next/report.html")
    calls = sum(
        float(x["calls"])
        for x in csv.DictReader(Path("next/forecast.csv").read_text().splitlines())
    )
    assert f"about {calls:,.0f} calls" in page.answer
    assert name in page.text
    assert [row[0][:3] for row in page.tables[0][1:3]] == ["Mon", "Tue"]
