"""The verdict on a fitted clinic, and what is withheld when it is false."""

import tomllib
from pathlib import Path

import pytest

import servicegym as sg
from servicegym.baselines.clinic.builders import RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.systems.clinic.description import load_clinic
from tests.clinic_logs import FAULTS, busy_clinic, visits_of, visits_with, write_log

FILES = Path(__file__).with_name("clinic_files")
ED = FILES / "ed_seen_depart.csv"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def log_of(folder, seed, fault=None, rule="lcw", days=30):
    env = ClinicEnv(clinic=busy_clinic(seed))
    days = list(env.demand.days(seed, days))
    visits = visits_with(fault, env, days) if fault else visits_of(RULES[rule](env), days)
    return write_log(folder / f"{fault}.csv", visits, "dated")


@pytest.mark.parametrize(("seed", "rule"), [(6, "lcw"), (10, "lerp")])
def test_the_model_is_trusted_where_it_holds_under_any_order_of_calling(tmp_path, seed, rule):
    fit = sg.fit(log := log_of(tmp_path, seed, rule=rule))
    found = sg.clinic(fit.write(tmp_path)[0], day=log, policy="lcw")
    assert (fit.trusted, found.trusted, found.trust) == (True, True, fit.trust)
    assert found.audit.idling is False


@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_not_where_it_does_not(tmp_path, fault):
    assert sg.fit(log_of(tmp_path, 1, fault)).trusted is False


def test_one_day_settles_nothing(tmp_path):
    assert sg.fit(log_of(tmp_path, 6, days=1)).trusted is None


@pytest.mark.parametrize("version", [1, 2])
def test_a_fitted_clinic_must_reproduce_the_days_that_it_replays(tmp_path, version):
    (path, _) = sg.fit(log_of(tmp_path, 6)).write(tmp_path)
    lines = path.read_text().splitlines()
    if version == 1:
        lines = [x for x in lines if not x.startswith(("trust", "version"))]
        path.write_text("\n".join(lines))
    other = log_of(tmp_path, 6, "hidden work")
    found = sg.clinic(path, day=other, policy="lcw")
    assert (found.trusted, found.audit.idling) == (False, None)
    # Without its heading and its verdict, it is the user's word on the servers.
    path.write_text("\n".join(x for x in lines if not x.startswith(("#", "trust", "version"))))
    assert sg.clinic(path, day=other, policy="lcw").saved["lcw"]["minutes_saved"].value > 0


def test_a_log_without_service_times_promises_nothing(cli):
    fit = cli("fit", ED, "--out", "here", "--json").json
    assert fit["recorded"]["wait"] == pytest.approx(49.5, abs=0.05)
    assert "lacks service times" in fit["trust"]
    arguments = "clinic", "here/clinic.toml", "--policy", "lcw"
    assert cli(*arguments, "--days", 5, "--json").json["trust"] == fit["trust"]
    found = cli(*arguments, "--day", ED, "--json").json
    withheld = found["minutes_saved"], found["audit"]["idling"], found["audit"]["overlapped_wait"]
    assert (found["trusted"], withheld) == (False, (None, None, None))
    said = cli(*arguments, "--day", ED, "--out", "here").out
    assert "lacks service times" in said
    assert "Idling" not in said
    assert "130" not in Path("here/report-clinic.html").read_text().split("<table>")[1]
    assert sg.clinic(fit["clinic"], day=ED, policy="lcw").trusted is False


def test_a_departure_that_frees_the_server_is_the_end_of_a_service(tmp_path):
    env = ClinicEnv(clinic=busy_clinic(6))
    visits = [x for x in visits_of(RULES["lcw"](env), env.demand.days(0, 10)) if x[3] == "a"]
    text = write_log(log := tmp_path / "log.csv", visits).read_text()
    log.write_text(text.replace("start,end", "seen,departure"))
    assert "lacks service times" not in sg.fit(log).trust


def test_a_file_of_version_2_opens_with_its_verdict():
    path = FILES / "fitted-v2.toml"
    assert load_clinic(path).stations["doctor"].duty == [(30, 1), (60, 1), (150, -1), (170, 1)]
    for clinic in (path, tomllib.loads(path.read_text())):
        found = sg.clinic(clinic, days=2, policy="lcw")
        assert (found.trusted, found.trust[:25]) == (True, "The model can be trusted.")
