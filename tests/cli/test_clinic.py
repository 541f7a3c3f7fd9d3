import csv
import json
import re
from pathlib import Path

import pytest

from servicegym.systems.clinic.description import SAMPLE
from tests.browser import MARKUP, opened
from tests.reference import FOLDER, reference

DAY = FOLDER / "clinic_day.csv"
FITTED = Path(__file__).parents[1] / "planning" / "clinic_files" / "fitted-v2.toml"
SMALL = """
[arrivals]
mean = 5
sd = 1
least = 3
most = 6
slot_minutes = 10
slots = [3, 2]
[stations]
"=desk $x$" = { mean = 4, cv = 0.5, opens = [0] }
"[red]doctor" = { mean = 12, cv = 0.5, opens = [10], after = "=Desk $x$" }
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "flags"),
    [
        (1, "--policy LMOP"),
        (7, "--policy workload-idling --rule lcw --threshold lab=25"),
    ],
)
def test_a_replay_gives_the_reference_figures(cli, case, flags):
    document = cli("clinic", SAMPLE, "--day", DAY, *flags.split(), "--json").json
    for name in ("system_time", "tardy", "red_faces"):
        assert document[name] == pytest.approx(reference("clinic")["one_day"][case][name], abs=6e-6)
    assert document["system_time_ci"] is None
    assert all(Path(file).stat().st_size for file in document["files"])


@pytest.mark.slow
def test_the_sample_visits_have_two_days_which_may_exceed_the_clinics_most(cli):
    fewer = "--set", "arrivals.mean=25", "--set", "arrivals.most=30"
    arguments = "clinic", "--day", SAMPLE.with_name("visits.csv"), "--policy", "ls", "--json"
    document = cli(*arguments).json
    assert document["days"] == 2
    assert cli(*arguments, *fewer).json["system_time"] == document["system_time"]


@pytest.mark.slow
def test_every_policy_is_compared_and_names_stay_text(cli):
    Path("mine.toml").write_text(SMALL)
    run = cli("clinic", "mine.toml", "--days", 50, "--out", "here")
    assert run.status == 0
    assert "[red]doctor" in run.out
    with Path("here/stations.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len({row["policy"] for row in rows}) == 12
    assert rows[0]["station"] == "'=desk $x$"
    assert "already exists" in cli("clinic", "mine.toml", "--out", "here").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--policy lwc", "unknown policy 'lwc'"),
        ("--policy lcw --max-hold 9", "go with an idling policy"),
        ("--threshold lab=1", "needs --policy"),
        ("--policy kanban_idling --threshold lab", "must look like lab=5"),
        ("--policy kanban_idling --threshold lab=soon", "thresholds.lab='soon'"),
        ("--days 1000000000", "more than the limit"),
        ("--days 5 --day visits.csv", "give only one"),
        ("--set arrivals.most=100000", "more than the limit"),
        ("--sheet April", "give --day"),
        ("missing.toml", "missing.toml"),
    ],
)
def test_a_mistake_gets_one_message(cli, flags, message):
    run = cli("clinic", *flags.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err
    assert not Path("results").exists()


@pytest.mark.slow
def test_the_report_leads_with_what_to_change_and_names_stay_text(cli):
    Path("mine.toml").write_text(SMALL.replace('"[red]doctor"', json.dumps(MARKUP)))
    policies = "--policy", "lcw", "--policy", "lmop", "--policy", "kanban_overtaking"
    found = cli("clinic", "mine.toml", "--days", 50, *policies, "--what-if", "--json").json
    page, (now, _, more, *_) = opened(found["files"][-1]), found["what_if"]
    stay = f"{now['system_time']:.0f}"
    assert page.answer.startswith(f"One more server at {MARKUP} cuts the stay from {stay} to")
    assert f"wait first”, a customer spends {stay} minutes" in page.answer
    assert len(page.pictures) == 3
    assert not re.search("lcw|lmop|kanban|_|red face|tardy", page.text.replace(MARKUP, ""))
    assert more["minutes_saved"] == pytest.approx(now["system_time"] - more["system_time"])


@pytest.mark.slow
def test_one_short_setting_adds_a_server(cli):
    def stay(setting):
        arguments = "--days", 5, "--policy", "lcw", "--set", setting, "--json"
        return cli("clinic", FITTED, *arguments).json["system_time"]

    assert stay("doctor.servers=+1") == stay("doctor.servers=3") < stay("doctor.servers=2")


@pytest.mark.slow
def test_the_report_of_a_fit(cli):
    log = SAMPLE.with_name("visit_log.csv").read_text().replace("doctor", MARKUP)
    Path("log.csv").write_text(log)
    assert "clinic here/clinic.toml --what-if" in cli("fit", "log.csv", "--out", "here").out
    page = opened("here/report.html")
    assert "197 customers spent 67 minutes" in page.answer
    assert f"The longest waits were before {MARKUP}" in page.answer
    assert "Mon 2 March 2026 to Fri 13 March 2026" in page.text
    assert page.tables[0][-1][:4] == [MARKUP, "197", "18.0", "2"]
