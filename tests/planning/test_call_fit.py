"""Fitting a pool to logs of calls whose truth is known."""

import datetime

import numpy as np
import pytest
from scipy import linalg

from servicegym.planning.staffing.fit import fit_calls
from servicegym.planning.staffing.likelihood import (
    ENDS_ORDER,
    ENDS_TIE,
    STARTS_TIE,
    Stretches,
    log_likelihood,
)
from tests.planning.call_logs import MONDAY, simulate, stamp, two_teams, write_log

TIRING = (1, 1.1, 0.8, 0.95)
SHIFTS = [4] * 6 + [6] * 3 + [9] * 6 + [7] * 4 + [5] * 5


@pytest.fixture
def fit(tmp_path):
    """Fit simulated rows, or a log with this text."""

    def run(log, **options):
        path = tmp_path / "calls.csv"
        path.write_text(log) if isinstance(log, str) else write_log(path, log)
        return fit_calls(path, **options)

    return run


@pytest.mark.slow
def test_the_filter_against_matrix_exponentials():
    draw = np.random.default_rng(0)
    high = draw.random(300) < 0.5
    ending = np.where(high, draw.integers(0, 3, 300), draw.integers(0, 2, 300)).astype(np.int8)
    # Of every ten stretches, the last four are a tie of two events in its two orders.
    marks = np.tile(np.int8([0] * 6 + [STARTS_TIE, ENDS_ORDER, 0, ENDS_ORDER | ENDS_TIE]), 30)
    rests = np.where(high, 0, draw.random(300))
    stretches = Stretches(draw.random(300), rests, high, ending, marks)

    def by_matrices(logs):
        rates, belief, steps = np.exp(logs), np.array([1.0, 0.0]), []
        for exposure, rest, busy, end, _ in zip(*stretches, strict=True):
            speeds = np.diag(rates[[1, 2]] if busy else rates[[0, 3]])
            recovery = rates[4] * rest * np.array([[0, 0], [1, -1]])
            event = [np.eye(2), speeds, speeds @ [[0, 1], [0, 1]]][end]
            steps.append(linalg.expm(recovery - exposure * speeds) @ event)
        for ten in np.reshape(steps, (30, 10, 2, 2)):
            belief = belief @ np.linalg.multi_dot(ten[:6]) @ (ten[6] @ ten[7] + ten[8] @ ten[9])
        return np.log(belief.sum())

    logs = np.log([1, 1.3, 0.6, 0.8, 1.7])
    value, scores, _ = log_likelihood(logs, stretches)
    slopes = [(by_matrices(logs + h) - by_matrices(logs - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    assert value == pytest.approx(by_matrices(logs), rel=1e-9)
    assert scores.sum(axis=0) == pytest.approx(slopes, rel=1e-5)


@pytest.mark.slow
def test_the_rates_come_back_from_50_000_calls(fit):
    fitted = fit(simulate(50_000, rates=TIRING, seed=11), servers=13)
    speeds = [rate / fitted.aht / 20 for rate in fitted.rates.values()]
    assert speeds[:3] == pytest.approx(TIRING[:3], rel=0.05)
    assert (fitted.fatigue, fitted.trusted, fitted.between_calls) == (True, True, 0)
    assert fitted.intervals["patience"][0] < 120 / 3600 < fitted.intervals["patience"][1]
    recorded, model, constant = (
        fitted.validation[name]["mean_wait"] for name in ("recorded", "fitted", "constant_speed")
    )
    assert model == pytest.approx(recorded, rel=0.1)
    assert constant < 0.95 * model


@pytest.mark.slow
@pytest.mark.parametrize(
    "centre",
    [
        {"sigma": 1.2},
        {"sigma": 0.2, "patience": None, "arrival_rate": 220},
        {"peak": 0.5, "hours": (8, 18)},
    ],
    ids=["long tail", "nearly fixed", "a daily peak"],
)
def test_constant_speed_shows_no_fatigue(fit, centre):
    fitted = fit(simulate(15_000, **centre), servers=13)
    assert (fitted.fatigue, fitted.constant_speed) == (False, True)
    assert set(fitted.settings()) == {"aht", "patience"}


@pytest.mark.slow
def test_rates_come_back_where_handle_times_are_far_from_exponential(fit):
    fitted = fit(simulate(20_000, rates=TIRING, sigma=0.3, seed=5), servers=13)
    speeds = [fitted.rates[name] / fitted.aht / 20 for name in ("normal_rate", "overworked_rate")]
    assert speeds == pytest.approx([1, 0.8], rel=0.03)


@pytest.mark.slow
def test_slowing_under_load_alone_is_no_fatigue(fit):
    fitted = fit(simulate(20_000, rates=(1, 0.7, 0.7, 1), servers=14, sigma=0.5), servers=14)
    assert (fitted.fatigue, fitted.constant_speed) == (False, False)


@pytest.mark.slow
def test_longer_calls_at_the_peak_are_no_fatigue(fit):
    fitted = fit(simulate(20_000, servers=19, peak=0.5, longer_at_peak=0.25), servers=19)
    by_start = {row["start"][-5:]: row["aht_seconds"] for row in fitted.forecast}
    assert fitted.fatigue is False
    assert [by_start["00:00"], by_start["12:00"]] == pytest.approx([135, 225], rel=0.15)


@pytest.mark.slow
def test_the_head_count_from_a_table_or_from_the_agents(fit, tmp_path):
    rows = simulate(12_000, arrival_rate=100, servers=SHIFTS, peak=0.5, rates=TIRING)
    daily = "".join(f"{hour}:00,{count}\n" for hour, count in enumerate(SHIFTS))
    dated = "".join(f"{stamp(3600 * hour)},{SHIFTS[hour % 24]}\n" for hour in range(24 * 7))
    fits = [fit(rows)]
    for table in daily, dated:
        (tmp_path / "heads.csv").write_text("Interval,Agents\n" + table)
        fits.append(fit(rows, servers=tmp_path / "heads.csv"))
    assert [each.fatigue for each in fits] == [True] * 3
    assert fits[1].rates == pytest.approx(fits[2].rates)
    assert list(fits[0].rates.values())[:3] == pytest.approx(list(fits[1].rates.values())[:3], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "servers", "trusted"),
    [
        (lambda: simulate(4000), None, True),
        (lambda: simulate(4000, arrival_rate=100, servers=SHIFTS, peak=0.5), None, True),
        (lambda: simulate(4000, burst=6, servers=16), None, False),
        (lambda: simulate(4000, newest_first=True, servers=12), None, False),
        (lambda: two_teams(4000), None, False),
        (lambda: simulate(4000), 15, False),
        (lambda: simulate(400), None, None),
        (lambda: simulate(2000, servers=40), None, None),
    ],
    ids=["steady", "shifts", "bursts", "newest first", "teams", "head count", "short", "no waits"],
)
@pytest.mark.filterwarnings("ignore:.*while a server was free")
def test_the_verdict(fit, rows, servers, trusted):
    assert fit(rows(), servers=servers).trusted is trusted


@pytest.mark.slow
@pytest.mark.parametrize("agents", [True, False])
def test_time_off_the_log_is_measured(fit, agents):
    rows = simulate(6000, arrival_rate=80, servers=5, wrap=40)
    rows = rows if agents else [[*row[:3], None] for row in rows]
    fitted = fit(rows, servers=None if agents else 5)
    assert 3600 * fitted.between_calls == pytest.approx(40, abs=3)
    assert 3600 * fitted.settings()["aht"] == pytest.approx(220, rel=0.04)
    levels = [fitted.validation[x]["service_level"] for x in ("fitted", "no_time_between")]
    assert (fitted.trusted, levels[1] - levels[0] > 0.08) == (True, True)


def clock(seconds):
    return stamp(seconds, "%H:%M:%S")


def serial(seconds):
    return "" if seconds is None else f"{46118 + seconds / 86400:.8f}"


def zoned(seconds):
    """On a clock that goes forward an hour between the first arrival and the first end."""
    if seconds is None:
        return ""
    zone = datetime.timezone(datetime.timedelta(hours=1 + (seconds > 86_001)))
    moment = MONDAY.replace(tzinfo=datetime.UTC) + datetime.timedelta(seconds=seconds)
    return moment.astimezone(zone).isoformat()


FORMS = {
    "Queued At,Answered At,Ended At": lambda a, b, c: f"{serial(a)},{serial(b)},{serial(c)}",
    "arrival,start,end": lambda a, b, c: f"{a},{b or ''},{c}",
    "start,answer,end": lambda a, b, c: f"{zoned(a)},{zoned(b)},{zoned(c)}",
    "Date,Call Start,Connect Time,Disconnect Time": (
        lambda a, b, c: f"{stamp(a, '%d.%m.%Y')},{clock(a)},{clock(b) or 'NULL'},{clock(c)}"
    ),
    "timestamp,Wait Time,Handle Time,Outcome": (
        lambda a, b, c: f"{stamp(a)},{(b or c) - a},{c - (b or c)},{'Agent' if b else 'Abandoned'}"
    ),
    "start,answer,end,disposition": lambda a, b, c: (
        f"{stamp(a)},{stamp(b or c)},{stamp(c)},{'Lost sale' if b else 'NO ANSWER'}"
    ),
    "calldate,duration,billsec": lambda a, b, c: f"{stamp(a)},{c - a},{c - (b or c)}",
    "Call Start,Wait Time,Call Duration": lambda a, b, c: f"{stamp(a)},{(b or c) - a},{c - a}",
    "dateTimeOrigination,dateTimeConnect,dateTimeDisconnect": lambda *times: ",".join(
        str(1_775_433_600 + each if each else 0) for each in times
    ),
    "Call Start,Answer Time,Talk Time,Hold Time,After Call Work Time": lambda a, b, c: (
        f"{stamp(a)},{(b or c) - a},"
        + (f"{c - b - (c - b) // 9 * 2}" + f",{(c - b) // 9}" * 2 if b else ",,")
    ),
    "Queued,Answered,Disconnected,Wrap Time": lambda a, b, c: (
        f"{stamp(a)},{stamp(b)},{stamp(c - (c - (b or c)) // 9)},{(c - (b or c)) // 9}"
    ),
    "Queued,Answered,Ended,Talk Time,Wrap Time": lambda a, b, c: (
        f"{stamp(a)},{stamp(b)},{stamp(c)},{(c - (b or c)) // 2},{(c - (b or c)) // 2}"
    ),
    "Enqueue timestamp,Connected,Disconnect timestamp,ACW end timestamp": lambda a, b, c: (
        f"{stamp(a)},{stamp(b)},{stamp((c + (b or c)) // 2)},{stamp(b and c)}"
    ),
    "Call Type,Timestamp,Call Time,Queue Wait Time,Talk Time,Status": lambda a, b, c: (
        f"Inbound,{stamp(a)},{c - a},{(b or c) - a},{c - (b or c)},{'SALE' if b else 'DROP'}"
    ),
    "contactStart,Time to Answer,Time to Abandon,Total Handle": lambda a, b, c: (
        f"{stamp(a)},{b - a},,{c - b}" if b else f"{stamp(a)},,{c - a},"
    ),
    "entered_at,picked_up_at,hung_up_at": lambda a, b, c: (
        f"{stamp(a)},{stamp(b) or 'Abandoned'},{stamp(c)}"
    ),
    "Direction,arrival,answer,end": lambda a, b, c: (
        f"Inbound,{a},{b or -1},{c}\nOutbound,{a},{a},{c}"
    ),
    "arrived,wait (s),duration (s)": lambda a, b, c: (
        f"{stamp(a)},{(b or c) - a},{c - b if b else ''}"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("header", FORMS)
def test_every_form_of_log_gives_the_same_figures(fit, header):
    rows = [[t and 86_000 + round(t) for t in row[:3]] for row in simulate(150, servers=9)]
    # Some of the forms cannot tell a call of no length from a hang-up.
    rows = [[arrival, None if answer == end else answer, end] for arrival, answer, end in rows]
    fitted = fit("\n".join([header, *(FORMS[header](*row) for row in rows)]), servers=9)
    served = [end - answer for _, answer, end in rows if answer]
    waited = sum((answer or end) - arrival for arrival, answer, end in rows)
    assert 3600 * fitted.aht == pytest.approx(np.mean(served), rel=1e-5)
    assert 3600 * fitted.patience == pytest.approx(waited / (150 - len(served)), rel=1e-4)
    assert sum(row["calls"] for row in fitted.forecast) == 150


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("9:02,9:03,9:01,b", {}, "row 3: the call ends at 09:01, before it starts at 09:03"),
        ("9:02,,9:01,", {}, "row 3: the call ends at 09:01, before"),
        ("9:02,9:01,9:05,b", {}, "row 3: the call is answered at 09:01, before it arrives"),
        ("9:02,9:03,,b", {}, "row 3: the call is answered at 09:03, but has no end"),
        ("9:02,9:03,9:09,b", {"servers": 1}, "row 3: more calls are in service than servers: 2 at"),
        ("9:02,9:03,9:09,a", {}, "row 3: more calls are in service .* the call of row 2"),
        (",9:03,9:09,b", {}, "row 3: arrival is empty"),
        ("9:02,soon,9:09,b", {}, "row 3: answer 'soon' is not a time"),
        ("9:02,9:03,9:09,b", {"servers": 0}, "servers=0"),
        ("9:02,9:03,9:09,b", {"interval": 7 / 60}, "divide a day evenly"),
    ],
)
def test_a_log_that_cannot_be_is_refused_with_the_row(fit, row, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"arrival,answer,end,agent\n9:00,9:00,9:04,a\n{row}\n", **options)


def test_doubtful_logs_get_a_warning(fit):
    with pytest.warns(UserWarning, match="row 3: a call is given twice"):
        assert fit("call id,arrival,answer,end" + "\n7,9:00,9:00,9:04" * 2).calls == 1
    two_days = [f"{hour}:00,{hour}:00,{hour}:0{day}" for day in (4, 5) for hour in range(8, 18)]
    with pytest.warns(UserWarning, match="row 12: the times run back"):
        fit("\n".join(["arrival,answer,end", *two_days]))
    with pytest.warns(UserWarning, match="if the times are not seconds"):
        fit("arrival,answer,end\n10,10,13\n11,13,17")


@pytest.mark.slow
def test_it_says_what_a_log_cannot_show(fit):
    rows = simulate(400, servers=40)
    assert "next to never all busy" in fit(rows, servers=40).verdict
    fitted = fit([[*row[:3], None] for row in rows])
    assert (fitted.fatigue, fitted.patience) == (None, None)
    assert "Pass --servers" in fitted.verdict
    assert fit(simulate(400, sigma=1e-9), servers=13).fatigue is False
    with pytest.warns(UserWarning, match="while a server was free"):
        fit(simulate(1000), servers=20)
