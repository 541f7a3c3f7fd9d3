"""`servicegym centre`, on a planner's tables."""

import json

import pytest

import servicegym as sg
from servicegym.cli import main
from servicegym.planning.centre.tables import with_tables
from servicegym.scoring.families.centre import CentreReference
from servicegym.scoring.play.rollouts import episode_seeds
from servicegym.systems.centre.description import load_centre
from tests.centres import make

TEAMS = {
    "classes": {"billing": {"patience": "3min"}, "repairs": {"patience": "5min"}},
    "pools": {"front": {"rates": {"billing": "4min"}}, "back": {"rates": {"repairs": "6min"}}},
}
CALLS = """date,start,queue,calls
2026-04-06,09:00,Billing,60
2026-04-06,09:00,Repairs,40
2026-04-06,09:30,Billing,70
2026-04-06,10:00,Billing,10
2026-04-06,10:00,Repairs,30
"""
WIDE = "start,Front,Back\n09:00,8,9\n09:30,9,2\n10:00,3,6\n"
LONG = "time,team,agents\n" + "".join(
    f"{time},{team},{count}\n"
    for team, counts in (("Front", (8, 9, 3)), ("Back", (9, 2, 6)))
    for time, count in zip(("09:00", "09:30", "10:00"), counts, strict=True)
)


@pytest.fixture
def written(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("rota", [WIDE, LONG])
def test_rates_and_head_counts_come_from_the_tables(written, rota):
    values, _ = with_tables(TEAMS, written("calls.csv", CALLS), written("rota.csv", rota), {})
    centre = load_centre(values)
    assert centre.interval == 0.5
    assert centre.arrival_rates.T.tolist() == [[120, 140, 20], [80, 0, 60]]
    assert centre.servers.T.tolist() == [[8, 9, 3], [9, 2, 6]]


def test_one_table_may_hold_both_and_the_night_is_closed(written):
    rows = [
        f"2026-04-0{day},{time},{queue},{calls},{agents}"
        for day in (6, 7)
        for time in ("09:00", "10:00")
        for queue, calls, agents in (("billing", 10 * day, day), ("repairs", 5, 1))
    ]
    table = written("both.csv", "\n".join(["date,start,queue,calls,agents", *rows]))
    pools = {"billing": TEAMS["pools"]["front"], "back": TEAMS["pools"]["back"] | {"servers": 2}}
    centre = load_centre(with_tables(TEAMS | {"pools": pools}, table, None, {})[0])
    assert centre.arrival_rates[:, 0].tolist() == [60, 60, *[0] * 22, 70, 70]
    assert centre.servers.T.tolist() == [[6, 6, *[0] * 22, 7, 7], [2, 2, *[0] * 22, 2, 2]]


@pytest.mark.slow
def test_what_the_tables_and_the_centre_do_not_share_is_named(written):
    calls, rota = written("calls.csv", CALLS), written("rota.csv", WIDE)
    with pytest.raises(ValueError, match=r"calls\.csv: unknown queue 'bills'"):
        with_tables(TEAMS | {"classes": {"bills": {}, "repairs": {}}}, calls, rota, {})
    with pytest.raises(ValueError, match=r"rota\.csv: has no head counts for the pool 'night'"):
        with_tables(TEAMS | {"pools": {"night": {}}}, calls, rota, {})
    with pytest.raises(ValueError, match=r"calls\.csv: has no head counts for the pool 'front'"):
        with_tables(TEAMS, calls, None, {})
    with pytest.warns(UserWarning, match="70 calls are in queues that the centre has no class for"):
        with_tables(TEAMS | {"classes": {"billing": {}}}, calls, rota, {})


@pytest.mark.slow
def test_a_what_if_is_the_score_of_the_changed_centre():
    found = sg.centre("small", what_if=True, runs=100)
    rows = {(row["pool"], row["change"]): row for row in found.what_if}
    changes = {
        ("juniors", "one more person"): {"pools.juniors.servers": [3, 4, 5, 4]},
        ("seniors", "one more person"): {"pools.seniors.servers": [4, 5, 5, 5]},
        ("juniors", "also serves claims"): {"pools.juniors.rates.claims": 8},
    }
    assert rows.keys() == changes.keys()
    for key, change in changes.items():
        env = make("small", **change).unwrapped
        runs = CentreReference(env).shortcut(sg.baseline(env, "c_mu"), episode_seeds(0, 100))
        assert rows[key]["cost"] == -runs.values.mean()
        assert rows[key]["cost"] - rows[key]["cost_change"] == pytest.approx(found.rules[1]["cost"])
    assert found.rules[1]["cost"] == -sg.evaluate(make("small"), "c_mu", episodes=100).value


@pytest.mark.slow
def test_the_command_writes_a_centre_that_the_env_opens(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables = "--forecast contact_calls.csv --servers contact_rota.csv"
    for line in (
        *(f"sample contact_{name}" for name in ("teams.toml", "calls.csv", "rota.csv")),
        f"centre contact_teams.toml {tables} --what-if --runs 10 --out out --json",
    ):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        assert not stop.value.code
    found = json.loads(capsys.readouterr().out)
    assert make("out/contact.toml").unwrapped.system == load_centre(found["centre"])
    assert [row["rule"] for row in found["rules"]] == ["fifo", "c_mu", "reserve"]
    assert "one more person" in (tmp_path / "out/report.html").read_text()
