"""ContactCentre-v0: its questions, its heuristics, and its scores."""

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.scoring.families.centre import CentreReference
from tests.centres import make, one_queue, random_centre


def walk(env, policy, seed):
    """Each observation with its mask, the action, and the reward."""
    (observation, info), ended = env.reset(seed=seed), False
    while not ended:
        action = policy(observation)
        after, reward, ended, _, later = env.step(action)
        yield observation, info["action_mask"], action, reward
        observation, info = after, later


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_stepping_and_the_vector_env_give_the_compiled_episode(seed):
    env = make(random_centre(seed), busyness_cv=0.2).unwrapped
    policy = sg.baseline(env, ("fifo", "c_mu")[seed % 2])
    steps = list(walk(env, policy, seed))
    runs = CentreReference(env).shortcut(policy, [seed])
    assert sum(step[-1] for step in steps) == pytest.approx(runs.values[0], abs=1e-9)
    assert all(step[0] in env.observation_space for step in steps)
    envs = gym.make_vec(env.spec, 2)
    observations, _ = envs.reset(seed=[99, seed])
    for observation, _, action, reward in steps:
        assert observations[1].tolist() == observation.tolist()
        observations, rewards, ended, *_ = envs.step(np.array([0, action]))
        assert rewards[1] == reward
    assert ended[1]


def test_it_asks_only_when_a_pair_is_allowed_and_no_server_starts_past_the_head_count():
    env = make(
        "small", interval=0.1, repeat=30, **{"pools.seniors.servers": [4, 1, 0, 2]}
    ).unwrapped
    env.action_space.seed(0)
    over = 0
    for observation, mask, *_ in walk(env, lambda _: env.action_space.sample(), 0):
        time, waiting, waits, serving, free = env.split(observation)
        assert mask[:-1].any() and mask[-1]
        assert (waiting <= [10, 8]).all() and not waits[waiting == 0].any()
        spare = [4, 1, 0, 2][int(float(time[0]) / 0.1) % 4] - serving[1:].sum()
        assert free[1] == max(spare, 0)
        over += spare < 0
    assert over


def test_a_forbidden_pair_acts_as_the_first_allowed_one():
    env = make("small").unwrapped

    def path(pick):
        return [step[0].tolist() for step in walk(env, lambda _: pick(env.action_masks()[:-1]), 3)]

    assert path(np.argmax) == path(lambda mask: mask.argmax() if mask.all() else mask.argmin())


def test_the_first_step_pays_for_the_wait_before_it():
    env = make(
        one_queue([0, 1], 1e-6, arrival_rate=[30, 0], waiting_cost=0, abandonment_cost=2, cap=5)
    )
    observation, _ = env.reset(seed=0)
    assert observation[:2].tolist() == [1, 5]
    _, reward, ended, *_ = env.step(0)
    assert ended and reward == -2 * (env.unwrapped.state.queues["arrived"][0] - 1)


@pytest.mark.slow
def test_an_episode_with_no_question_ends_at_its_first_step():
    env = make(one_queue(1, 1, arrival_rate=0))
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [0, 1]
    assert env.step(0)[1:3] == (0.0, True)
    assert sg.evaluate(env, "fifo").value == 0


def test_what_the_heuristics_choose():
    """The pairs are juniors on sales, and seniors on claims and on sales."""
    env = make("small")

    def chosen(rule, waiting, waits, free, env=env, /, **parameters):
        return sg.baseline(env, rule, **parameters)([0.5, *waiting, *waits, 0, 0, 0, *free])

    assert chosen("fifo", (1, 1), (0.2, 0.1), (1, 1)) == 0
    assert chosen("fifo", (1, 1), (0.2, 0.1), (0, 1)) == 2
    assert chosen("fifo", (1, 1), (0.1, 0.2), (1, 1)) == 1
    assert chosen("c_mu", (1, 1), (0.2, 0.1), (1, 1)) == 1
    assert chosen("c_mu", (1, 0), (0.2, 0), (1, 1)) == 0
    costly = make("small", **{"pools.seniors.costs.claims": 1})
    assert [chosen(x, (1, 1), (0.1, 0.2), (0, 1), costly) for x in ("fifo", "c_mu")] == [2, 2]
    held = {"free": 2, "waiting": {"seniors.sales": 3}}
    assert chosen("reserve", (2, 0), (0.2, 0), (0, 1), **held) == 3
    assert chosen("reserve", (3, 0), (0.2, 0), (0, 1), **held) == 2
    assert chosen("reserve", (1, 0), (0.2, 0), (0, 2), **held) == 2
    assert chosen("reserve", (0, 1), (0, 0.2), (0, 1), **held) == 1
    with pytest.raises(ValueError, match=r"unknown pair 'seniors\.sale'"):
        sg.baseline(env, "reserve", free={"seniors.sale": 2})
    with pytest.raises(ValueError, match="has 10 numbers"):
        sg.baseline(env, "fifo")([np.nan] * 10)


@pytest.mark.slow
def test_tuned_reserve_comes_near_the_optimum_and_can_be_built_again():
    env = make("small")
    table = sg.compare(env, {"c_mu": "c_mu", "reserve": "reserve"})
    optimal = sg.evaluate(env, sg.solve(env).policy)
    assert table["c_mu"].value < table["reserve"].value == pytest.approx(optimal.value, rel=0.02)
    again = sg.baseline(env, "reserve", **table.parameters["reserve"])
    assert sg.evaluate(env, again).value == table["reserve"].value


@pytest.mark.slow
def test_a_users_function_gets_the_score_and_metrics_of_the_compiled_rule():
    env = make("small")
    rule = sg.baseline(env, "c_mu")
    own, compiled = (sg.evaluate(env, each, episodes=4) for each in (lambda x: rule(x), rule))
    assert own.value == pytest.approx(compiled.value)
    assert own.metrics == compiled.metrics
    metrics = own.metrics
    lost = metrics["abandonment"] + metrics["turned_away"] + metrics["left_waiting"]
    assert metrics["answered"] == pytest.approx(metrics["arrivals"] * (1 - lost))
    assert metrics["answered"] == metrics["juniors.answered"] + metrics["seniors.answered"]
    least, most = sorted(metrics[f"{name}.abandonment"] for name in ("sales", "claims"))
    assert least < metrics["abandonment"] < most


@pytest.mark.slow
def test_any_other_centre_gets_a_floor():
    env = make(one_queue(3, 4, arrival_rate=[8, 14], patience=0.5))
    assert sg.solve(env).kind == "bound"
    score = sg.evaluate(env, "fifo")
    assert abs(score.gap) < 4 * score.gap_stderr < 0.1  # nothing does better with one queue


def test_a_policy_is_refused_in_a_centre_with_other_pairs():
    with pytest.raises(ValueError):
        sg.evaluate(
            make("small", **{"pools.juniors.rates.claims": 4}), sg.baseline(make("small"), "fifo")
        )
