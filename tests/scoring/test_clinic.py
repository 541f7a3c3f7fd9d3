import gymnasium as gym
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym.baselines.clinic.builders import IDLING_POLICIES
from servicegym.baselines.clinic.dispatch import SCORINGS
from tests.clinic_cases import clinics


class Stepped:
    """Hides a rule's compiled path."""

    def __init__(self, rule):
        self.rule, self.reset = rule, rule.reset

    def __call__(self, observation):
        return self.rule(observation)


@pytest.mark.slow
@pytest.mark.parametrize("max_hold", [9, 10])
def test_a_score_is_always_what_stepping_earns(max_hold):
    env = gym.make("servicegym/Clinic-v0")
    rule = sg.baseline(env, "kanban_idling", thresholds={"physical": 30}, max_hold=max_hold)
    fast, slow = (sg.evaluate(env, each, episodes=3) for each in (rule, Stepped(rule)))
    assert (fast.value, fast.gap) == pytest.approx((slow.value, slow.gap))
    assert fast.metrics == slow.metrics
    assert fast.metrics["physical.overlapped_wait"] > fast.metrics["lab.overlapped_wait"] == 0


def test_solve_gives_a_bound_on_the_days_that_are_scored():
    env = gym.make("servicegym/Clinic-v0")
    best, score = sg.solve(env, episodes=5), sg.evaluate(env, "lmop", episodes=5)
    assert (best.kind, best.policy) == ("bound", None)
    assert score.gap == pytest.approx((best.value - score.value) / -best.value)


@pytest.mark.slow
@given(clinics(), st.sampled_from(sorted(IDLING_POLICIES)), st.integers(0, 1000))
def test_no_rule_beats_the_bound(described, idling, seed):
    env = gym.make("servicegym/Clinic-v0", clinic=described)
    for policy in (*SCORINGS, sg.baseline(env, idling, thresholds={"a": 1}, max_hold=21)):
        assert sg.evaluate(env, policy, episodes=2, seed=seed).gap > -1e-9
