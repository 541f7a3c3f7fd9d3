"""The public interface is complete in help() and in an editor."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import servicegym as sg
from servicegym import agents

NAMES = [f"sg.{name}" for name in sg.__all__] + [f"agents.{name}" for name in agents.__all__]
MADE_BY_US = {"agents.Agent", "sg.SteadyState", "sg.TreeRule"}  # users never construct them


def find(name):
    module, attribute = name.split(".")
    return getattr({"sg": sg, "agents": agents}[module], attribute)


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_names_every_parameter_and_the_result(name):
    found = find(name)
    text, expected = inspect.getdoc(found), []
    if dataclasses.is_dataclass(found):
        expected = [field.name for field in dataclasses.fields(found)]
    elif inspect.isfunction(found):
        signature = inspect.signature(found)
        expected = list(signature.parameters)
        assert signature.return_annotation is None or "Returns:" in text
    elif "__init__" in vars(found) and name not in {*MADE_BY_US, "sg.Policy"}:
        expected = list(inspect.signature(found).parameters)
    described = re.findall(r"^    \*{0,2}(\w+):", text, re.M)
    assert [each for each in expected if each not in described and each[0] != "_"] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"sg": sg, "agents": agents, "gym": gym, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(find(name).__doc__, names, name, None, 0)
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0


SCRIPT = """\
import servicegym as sg
from servicegym import agents

best: sg.Solution = sg.solve("DiscretionaryRelease", method="lp")
best.policy([1, 8])
periods = sg.baseline("DiscretionaryRelease", "single_threshold").parameters["periods"]
policy: sg.Policy = agents.train("DiscretionaryRelease", "ppo")
servers: int = sg.staff(20).servers
sg.evalute("DiscretionaryRelease", policy)
sg.evaluate("DiscretionaryRelease", policy, method="exactly")
agents.trian("DiscretionaryRelease")
"""


@pytest.mark.slow
def test_a_users_script_is_type_checked(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    # From the checkout, so that the cache of `make lint` is used.
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert re.findall(r"script.py:(\d+): error", done.stdout) == ["9", "10", "11"], done.stdout
