"""A project gets every tool for its own simulated env, without editing the package."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ENV = "bakery:Bakery"


def expected_profit(trays, price=3):
    return 10 * (price * sum(min(trays, demand) for demand in range(10)) / 10 - trays)


@pytest.fixture
def run(tmp_path):
    shutil.copytree(Path(__file__).parent / "bakery", tmp_path / "bakery")

    def run(*arguments):
        command = [sys.executable, "-m", "servicegym", *arguments, "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.mark.slow
def test_compare():
    import servicegym as sg
    from tests.downstream import bakery  # noqa: F401

    table = sg.compare("Bakery", {"nine": lambda obs: 9}, episodes=400)
    assert list(table) == ["bound", "fixed", "critical_fractile", "random", "nine"]
    assert table.parameters["fixed"] == {"trays": 3}
    assert table["bound"].value == pytest.approx(90, abs=4 * table["bound"].stderr)
    for name, trays in (("fixed", 3), ("critical_fractile", 6), ("nine", 9)):
        score = table[name]
        assert score.value == pytest.approx(expected_profit(trays), abs=4 * score.stderr)
        assert score.gap == pytest.approx(1 - score.value / table["bound"].value)


@pytest.mark.slow
def test_train(run):
    pytest.importorskip("sb3_contrib")
    tuned = "envs=8", "n_steps=50", "batch_size=100", "gamma=0"
    flags = [word for each in tuned for word in ("--tune", each)]
    trained = run("train", ENV, "--steps", "6000", "--out", "agent", *flags)
    assert trained["value"] > expected_profit(3)
    assert run("evaluate", ENV, "agent")["value"] == trained["value"]


@pytest.mark.slow
def test_benchmark(run, tmp_path):
    rows = run("benchmark", ENV, "--grid", "price=2,5", "--workers", "1", "--out", "sweep")["rows"]
    gaps = {(row["parameters"]["price"], row["policy"]): row["gap"] for row in rows}
    assert len(gaps) == 8
    assert {row["gap_from"] for row in rows} == {"bound"}
    assert 0 < gaps[5, "critical_fractile"] < gaps[5, "fixed"]
    assert "critical_fractile" in (tmp_path / "sweep/report.html").read_text(encoding="utf-8")
