import ast
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym.baselines.tree.storage import RuleRecord
from tests.toys import env_of, random_process

SAMPLE = Path(__file__).with_name("rule-v1.json")
QUICK = {"effort": 0.01}


class Shop(sg.FiniteSystem):
    def variables(self):
        return {"stock": (0, 5)}

    def action_variables(self):
        return {"order": (0, 5), "price": {2.0, 2.5}}

    def start(self):
        return (0,)

    def allowed(self, state, action):
        return state.stock + action.order <= 5

    def transitions(self, state, action):
        stock, buys = state.stock + action.order, 1.9 - 0.5 * action.price
        paid = -0.1 * stock - (action.order > 0)
        yield buys, (max(stock - 1, 0),), paid + action.price * (stock > 0)
        yield 1 - buys, (stock,), paid


def function_of(rule):
    names = {}
    exec(rule.code(), names)
    return names["policy"]


ENVS = {
    "vector": lambda: gym.make("servicegym/TwoClassReleasePartial-v0"),
    "index": lambda: gym.make("servicegym/LearningServer-v0", observation="index"),
    "action variables": lambda: env_of(Shop),
    "network": lambda: gym.make("servicegym/CrissCross-v0", caps=4, arrival_rate=0.2, idling=True),
    "arrays": lambda: sg.from_tables(*random_process(1, 6, 4)),
    "arrays as vectors": lambda: sg.from_tables(*random_process(1, 6, 4), observation="vector"),
    "toy text": lambda: gym.make("FrozenLake-v1"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVS)
def test_the_code_and_the_file_act_and_score_as_the_rule_does(name, tmp_path):
    env = ENVS[name]()
    rule = sg.simplify(env, 2, **QUICK)
    rule.save(tmp_path / "rule.json")
    others = function_of(rule), sg.TreeRule.load(tmp_path / "rule.json")
    assert rule.tests and "import" not in rule.code() and str(others[1]) == str(rule)
    for policy in (rule, *others, pickle.loads(pickle.dumps(rule))):
        score = sg.evaluate(env, policy)
        assert (score.method, score.value) == ("exact", pytest.approx(rule.value, rel=1e-12))
    observation, _ = env.reset(seed=0)
    for _ in range(30):
        action = rule(observation)
        assert all(np.array_equal(policy(observation), action) for policy in others)
        observation, _, ended, *_ = env.step(action)
        observation = env.reset()[0] if ended else observation


def test_a_rule_of_version_1_opens_and_reads_as_it_did():
    rule = sg.TreeRule.load(SAMPLE)
    assert str(rule).splitlines() == [
        "if load − servers ≥ 1:  call one in",
        "else if load − servers ≤ −9:  send one home",
        "else:  hold",
        "0.48% from optimal",
        'Where "send one home" is forbidden, the env takes "hold".',
        'Where "call one in" is forbidden, the env takes "hold".',
    ]
    assert [rule([load, 0, 30]) for load in (21, 22, 30, 31)] == [0, 1, 1, 2]
    assert json.loads(rule.to_json()) == json.loads(SAMPLE.read_text())
    pool = gym.make("servicegym/OverworkPool-v0", capacity=60, max_overwork=1)
    hysteresis = sg.baseline(pool, "hysteresis", call_in=1, send_home=-9)
    assert sg.evaluate(pool, rule).value == pytest.approx(sg.evaluate(pool, hysteresis).value)
    with pytest.raises(ValueError, match=r"made for OverworkPool .* reads \(load, overwork"):
        sg.evaluate("LearningServer", rule)
    with pytest.raises(ValueError, match=r"must be \(load, overwork, servers\)"):
        rule([1, 2])
    with pytest.raises(FileExistsError):
        rule.save(SAMPLE)


def test_the_notes_name_what_replaces_a_forbidden_action():
    env = gym.make("servicegym/DiscretionaryRelease-v0", capacity=8)
    assert sg.simplify(env, 0).notes == ('Where "release" is forbidden, the env takes "keep".',)


AWKWARD = ["x\nimport os", "coding: utf-7", "obs", "int", "if", "_1", "ﬁ", "fi", '"""\\', "\x1b[2J"]
NAMES = st.lists(st.sampled_from(AWKWARD) | st.text(), min_size=2, max_size=2, unique=True)


@given(NAMES, NAMES)
def test_names_stay_text(variables, actions):
    first, second = variables
    tree = {"terms": {first: 1, second: -1}, "at_least": 1, "yes": 1, "no": 0}
    fields = {"env": first, "value": 1, "gap": 0, "variables": variables, "actions": actions}
    rule = sg.TreeRule(RuleRecord(tree=tree, **fields))
    (definition,) = ast.parse(rule.code().encode()).body
    assert [type(each) for each in definition.body] == [ast.Expr, ast.Assign, ast.Assign, ast.If]
    assert [function_of(rule)([x, 1]) for x in (1, 2)] == [0, 1]
    assert len(str(rule).splitlines()) == 3 and "\x1b" not in str(rule)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer servicegym"),
        ({"format": "other"}, "is no saved rule"),
        ({"tree": 3}, "not the number of an action"),
        ({"tree": "print(1)"}, "tree"),
        ({"variables": ["jobs"]}, "'load', which is no variable"),
        ({"action_sizes": [2, 2]}, "action_sizes"),
        ({"states": [[1]], "count": 1}, "states must have"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    path = tmp_path / "rule.json"
    path.write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=rf"rule\.json.*{message}"):
        sg.TreeRule.load(path)


@pytest.mark.slow
def test_the_commands_print_save_and_score_a_rule(cli):
    arguments = "solve", "DiscretionaryRelease", "--rule", 1, "--out", "card"
    found = cli(*arguments, "--json").json["rule"]
    assert found["tests"] == 1 and Path("card/rule.py").read_text() == found["code"]
    assert cli(*arguments).status == 2
    assert found["text"] in cli(*arguments, "--overwrite").out
    for policy in ("card/rule.json", "card/rule.py:policy"):
        score = cli("evaluate", "DiscretionaryRelease", policy, "--json").json
        assert score["gap"] == pytest.approx(found["gap"])
