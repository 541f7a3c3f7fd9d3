"""Auditing and fitting logs that were simulated, so that the truth is known."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import servicegym as sg
from servicegym.baselines.clinic.builders import IDLING_POLICIES, RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.planning.clinic.fit import fit_visits
from servicegym.scoring.families.clinic.metrics import figures_of
from servicegym.scoring.families.clinic.reference import records_of
from servicegym.systems.clinic.description import load_clinic
from servicegym.systems.clinic.floor import Day
from tests.clinic_cases import clinic, clinics_with_hours
from tests.clinic_logs import busy_clinic, fixed_orders, flat, visits_of, write_log

FITTED = Path(__file__).with_name("clinic_files") / "fitted-v1.toml"


def audited(path, env, rule, days, form="minutes"):
    log = write_log(path / "log.csv", visits_of(rule, days), form)
    found = sg.clinic(env.system.model_dump(), day=log, policy="lcw")
    own = figures_of(records_of(rule, days), env.system.names, env.system.closes)
    return found, flat(own)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(station's mean|all below 1)")
@settings(max_examples=40, phases=[Phase.generate])
@given(clinics_with_hours(), st.sampled_from(list(RULES)), st.integers(0, 1000), st.booleans())
def test_an_audit_gives_back_the_runs_own_figures(tmp_path, described, name, seed, returns):
    for station in described["stations"].values():
        station["cv"] = min(station["cv"], 1)
    env = ClinicEnv(clinic=described, red_face_power=seed % 3 * bool(described["red_face_minutes"]))
    stops = {"thresholds": dict.fromkeys(env.system.names, 2), "max_hold": 15}
    rule = RULES[name](env, **stops if name in IDLING_POLICIES else {})
    days = list(env.demand.days(seed, 3))
    if returns:
        days = [Day(day.arrivals, np.hstack([day.minutes, day.minutes[::-1] / 2])) for day in days]
    found, own = audited(tmp_path, env, rule, days)
    assert flat(found.recorded) == pytest.approx(own, abs=1e-6, nan_ok=True)
    assert found.saved["recorded_no_idling"]["minutes_saved"].value >= 0
    if name not in IDLING_POLICIES:
        assert not found.audit.idling
        assert flat(found.recorded_no_idling) == pytest.approx(own, abs=1e-6, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dated", "events"])
def test_timestamps_give_them_back_too(tmp_path, form):
    env = ClinicEnv()
    rule = RULES["workload_overtaking"](env, thresholds={"physical": 1}, max_hold=15)
    found, own = audited(tmp_path, env, rule, list(env.demand.days(0, 10)), form)
    assert flat(found.recorded) == pytest.approx(own, abs=1e-5, nan_ok=True)
    stations = found.audit.stations
    assert [name for name in stations if stations[name]["share_overlapped"]] == ["physical"]
    assert found.audit.idling
    assert found.saved["recorded_no_idling"]["minutes_saved"].value > 0


def test_the_papers_tests_and_its_table_by_hand(tmp_path):
    # Everyone goes to a or c, and then to b or d. Only b has a queue, and a holds its customers.
    visits, chance = [], np.random.default_rng(0)
    holds = {"a": chance.uniform(3, 6, 40), "c": chance.uniform(0, 1, 40)}
    for day in range(20):
        for k in range(2):
            start = 10 * k + holds["a"][2 * day + k]
            visits += [(day, k, 10 * k, "a", start, 10 * k + 10)]
            visits += [(day, k, 10 * k, "b", 10 + 30 * k, 40 + 30 * k)]
            start = 10 * k + holds["c"][2 * day + k]
            visits += [(day, k + 2, 10 * k, "c", start, 10 * k + 10)]
            visits += [(day, k + 2, 10 * k, "d", 10 * k + 10, 10 * k + 15)]
    log = write_log(tmp_path / "log.csv", visits)
    audit = sg.clinic(clinic({name: {} for name in "abcd"}), day=log, policy="lcw").audit
    assert audit.problem_stations == ["b"]
    at, before, _ = audit.tests
    assert (at.mean, at.visits, at.other_visits) == (0, 40, 120)
    assert (before.mean, before.other_mean) == pytest.approx([x.mean() for x in holds.values()])
    welch = stats.ttest_ind(*holds.values(), equal_var=False).pvalue
    assert np.log(before.p_value) == pytest.approx(np.log(welch))
    assert audit.deliberate
    assert (audit.order["a"]["b"], audit.order["b"]["a"]) == (1, 0)
    assert np.isnan(audit.order["a"]["c"])


def test_a_long_wait_marks_the_next_customers_visit_before_it(tmp_path):
    visits = [(0, "x", 0, "b", 15, 25), (0, "y", 0, "a", 4, 14), (0, "y", 0, "b", 25, 35)]
    log = write_log(tmp_path / "log.csv", visits)
    test = sg.clinic(clinic({"a": {}, "b": {}}), day=log, policy="lcw").audit.tests[2]
    assert (test.visits, test.mean, test.other_mean) == (1, 4, 7.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(400, 406))
def test_a_fit_gives_back_the_clinic(tmp_path, seed):
    env = ClinicEnv(clinic=busy_clinic(seed))
    days = list(env.demand.days(seed, 60))
    fit = fit_visits(write_log(tmp_path / "log.csv", visits_of(RULES["lcw"](env), days), "dated"))
    assert fixed_orders(fit.clinic) == fixed_orders(env.system)
    for name, true in env.system.stations.items():
        found, error = fit.clinic.stations[name], 4 / np.sqrt(fit.visits[name])
        assert found.mean == pytest.approx(true.mean, rel=error * true.cv)
        assert found.share == pytest.approx(true.share, abs=error)
        assert found.servers == true.servers
    recorded, replayed, fitted = (x.overall["system_time"] for x in fit.figures.values())
    assert replayed.value == pytest.approx(recorded.value, rel=0.02)
    assert abs(fitted.value - recorded.value) < 2 * recorded.ci
    fit.write(tmp_path / "out")
    assert load_clinic(tmp_path / "out/clinic.toml") == fit.clinic


@pytest.mark.slow
def test_a_fit_finds_late_starts_breaks_and_going_home(tmp_path):
    hours = {"opens": [0, 0, 45], "closes": [180, 900, 900], "breaks": [[], [[90, 120]], []]}
    book = {"arrivals.slots": [1] * 24, "arrivals.lateness_sd": 5}
    env = ClinicEnv(clinic=clinic({'Dr "A"': {"cv": 0.5, **hours}}, 70, opens_at="07:00"), **book)
    visits = visits_of(RULES["lcw"](env), env.demand.days(0, 40))
    fit = fit_visits(write_log(tmp_path / "log.csv", visits, "events"))
    assert fit.clinic.stations['Dr "A"'].duty[:5] == [
        (0, 2),
        (45, 1),
        (90, -1),
        (120, 1),
        (180, -1),
    ]
    assert '"08:30-09:00"' in fit.toml
    assert load_clinic(fit.write(tmp_path)[0]) == fit.clinic
    with pytest.raises(FileExistsError):
        fit.write(tmp_path)


@pytest.mark.slow
def test_a_few_exceptions_do_not_hide_a_rule(tmp_path):
    env = ClinicEnv(clinic=clinic({"a": {"cv": 0.5}, "b": {"mean": 4, "after": "a"}}, 10))
    visits = visits_of(RULES["lcw"](env), env.demand.days(0, 20))
    visits += [
        (day, 99, 300, name, at, at + 5)
        for day in range(4)
        for name, at in (("b", 300), ("a", 305))
    ]
    assert fit_visits(write_log(tmp_path / "log.csv", visits)).clinic.stations["b"].after == ("a",)


def test_named_servers_count_even_if_they_are_never_busy_at_once(tmp_path):
    rows = [f"{n},desk,{10 * n},{10 * n + 5},{'AB'[n % 2]}" for n in range(20)]
    (tmp_path / "log.csv").write_text("\n".join(["case,activity,start,end,resource", *rows]))
    fit = fit_visits(tmp_path / "log.csv")
    assert fit.clinic.stations["desk"].servers == 2
    assert any("there may be more servers" in line for line in fit.assumptions)


@pytest.mark.slow
def test_shares_allow_for_nobody_coming_for_nothing(tmp_path):
    env = ClinicEnv(clinic=clinic({"a": {"share": 0.2}, "b": {"share": 0.5, "mean": 1}}, 50))
    visits = visits_of(RULES["lcw"](env), env.demand.days(0, 100))
    stations = fit_visits(write_log(tmp_path / "log.csv", visits)).clinic.stations
    assert (stations["a"].share, stations["b"].share) == pytest.approx((0.2, 0.5), abs=0.04)
    only = [visit for visit in visits if visit[3] == "a"]
    assert fit_visits(write_log(tmp_path / "log.csv", only)).clinic.stations["a"].share == 1


def test_a_fit_needs_start_times():
    with pytest.raises(ValueError, match="needs each visit's start"):
        fit_visits(FITTED.with_name("clean.csv"))


def test_a_file_that_fit_wrote_still_opens():
    described = load_clinic(FITTED)
    assert (described.red_face_power, described.opening_clock) == (2, 420)
    assert described.stations["desk"].duty[:5] == [(0, 2), (45, 1), (90, -1), (120, 1), (180, -1)]
