import json
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments, status=0):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name, *arguments], capture_output=True, text=True
    )
    assert done.returncode == status, done.stderr
    return done.stdout


# The optima in Dai and Gluzman, "Queueing Network Controls via Deep Reinforcement Learning".
@pytest.mark.slow
@pytest.mark.parametrize(("rate", "jobs"), [("0.3", 0.671), ("0.6", 2.084)])
def test_criss_cross(rate, jobs):
    out = run("criss_cross.py", "--arrival-rate", rate, "--mu2", "1.5", "--json")
    assert round(json.loads(out)["optimum"], 3) == jobs


@pytest.mark.slow
def test_criss_cross_refuses_an_unstable_load():
    assert run("criss_cross.py", "--arrival-rate", "1", status=2) == ""


@pytest.mark.slow
def test_own_heuristic():
    out = run("own_heuristic.py")
    assert "hurry_when_busy" in out
    assert out.count("of the gap") == 3


@pytest.mark.slow
def test_other_project():
    out = run("other_project.py")
    assert "256 night shifts" in out
    assert "hysteresis" in out
