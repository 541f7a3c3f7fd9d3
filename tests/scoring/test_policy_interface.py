"""Compiled paths are for the package's own policies, and a user's `shortcut` gives plain tuples."""

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.baselines.policy import compiled_form, runs_users_code
from servicegym.scoring.reference import compiled_runs


def test_a_subclass_is_asked_and_its_compiled_rule_is_not_followed():
    env = gym.make("servicegym/Clinic-v1")
    rule, calls = sg.baseline(env, "lcw"), []

    class Counting(type(rule)):
        def __call__(self, observation):
            calls.append(1)
            return super().__call__(observation)

    own = Counting(rule.clinic, "lcw")
    assert compiled_form(rule) is rule and not runs_users_code(rule)
    assert compiled_form(own) is None and runs_users_code(own)
    stepped, compiled = (sg.evaluate(env, each, episodes=2).value for each in (own, rule))
    assert calls and stepped == pytest.approx(compiled)


def test_a_users_baseline_may_have_attributes_of_any_name():
    class Mine(sg.Baseline):
        def __init__(self):
            self.compiled, self.users_code = "a pattern", False

        def __call__(self, observation):
            return 0

    assert compiled_form(Mine()) is None and runs_users_code(Mine())


@pytest.mark.parametrize(("rest", "replaced"), [((), 0.0), ((0.25,), 0.25)])
def test_a_shortcut_may_give_a_pair_or_a_triple(rest, replaced):
    class Mine(sg.ReferenceValue):
        def bounds(self, seeds):
            return None

        def shortcut(self, policy, seeds):
            return np.array(seeds), ["a", "b"], *rest

    runs = compiled_runs(Mine(None), print, [3, 4])
    assert (runs.values.tolist(), runs.records, runs.replaced) == ([3, 4], ["a", "b"], replaced)
