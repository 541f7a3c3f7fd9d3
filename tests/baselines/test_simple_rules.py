"""The rules that the papers lack, and the pool's charge for overflow."""

import warnings

import gymnasium as gym
import pytest

import servicegym as sg


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "rule"),
    [
        ("DiscretionaryRelease", lambda obs: int(obs[0] > 1)),
        ("TwoServerRelease", lambda obs: int(obs[0] > 2) + 2 * int(obs[0] > 3)),
        ("TwoClassRelease", lambda obs: int(obs[0] + obs[1] > 1)),
        ("TwoClassReleasePartial", lambda obs: int(obs[0] > 1)),
    ],
)
def test_releasing_whenever_anyone_waits_beats_one_threshold(env, rule):
    score = sg.evaluate(env, "release_if_waiting")
    assert score.value == pytest.approx(sg.evaluate(env, rule).value)
    assert score.gap < sg.evaluate(env, "single_threshold").gap


def test_a_fixed_priority_beats_three_of_the_papers_four_rules():
    table = sg.compare("LearningServer")
    beaten = [name for name in table if table[name].gap > table["priority"].gap]
    assert beaten == ["lqf", "smin", "muc", "random"]


@pytest.mark.parametrize(("costs", "first"), [((3, 1), 0), ((1, 3), 1)])
def test_without_learning_priority_is_the_c_mu_rule(costs, first):
    env = gym.make(
        "servicegym/LearningServer-v0",
        service_rates=[1.0],
        holding_costs=costs,
        buffers=30,
        overflow_cost=0,
    )
    rule = sg.baseline(env, "priority")
    assert rule.parameters == {"first": first}
    assert sg.evaluate(env, rule).gap == pytest.approx(0, abs=1e-8)
    assert sg.evaluate(env, sg.baseline(env, "priority", first=1 - first)).gap > 0.05


@pytest.mark.slow
def test_the_pool_pays_for_each_customer_that_it_turns_away():
    def pool(cost):
        sizes = {"arrival_rate": 4, "min_servers": 2, "max_servers": 9, "capacity": 15}
        return gym.make("servicegym/OverworkPool-v0", waiting_cost=0.1, overflow_cost=cost, **sizes)

    def scores(cost):
        env = pool(cost)
        return sg.evaluate(env, lambda obs: 0), sg.compare(env)["optimum"]

    with pytest.warns(UserWarning, match="overflow_cost"):
        few, best = scores(0)
    with warnings.catch_warnings(action="error"):
        charged_few, charged_best = scores(20)
    assert charged_few.value == pytest.approx(few.value - 20 * few.metrics["overflow"])
    assert best.metrics["overflow"] > 1 > 50 * charged_best.metrics["overflow"]
