import runpy
import sys
from pathlib import Path

import pytest

import servicegym as sg
from servicegym import agents
from servicegym.common.text import percent

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, "--steps", "10000"])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_demo(run, tmp_path):
    (tmp_path / "results/demo").mkdir(parents=True)
    rows = {line.split()[0]: line for line in run("demo.py").splitlines() if line}
    folder = tmp_path / "results/demo-2"
    assert rows.keys() >= {"optimum", "random", "single_threshold", "double_threshold"}
    assert percent(sg.evaluate("DiscretionaryRelease", agents.load(folder)).gap) in rows["PPO"]
    assert (folder / "policies.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_train_with_sb3(run):
    out = run("train_with_sb3.py")
    assert "steps the gap is" in out
    assert out.count("(exact)") == 2
