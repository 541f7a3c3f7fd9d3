import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym import agents
from servicegym.agents.families.factory import Episodes
from servicegym.baselines.learned.factory import HiringPolicy
from servicegym.systems.factory.description import load_factory


def with_every_limit():
    factory = load_factory(None).model_dump(exclude_unset=True)
    factory["limits"] |= {"seats": 30, "deadlines": [{"period": 30, "share": 0.3}]}
    factory["workers"]["type1"]["wage"] = {"06:00": 30, "16:00": 45}
    return {"factory": factory, "policy": "r3", "level": 0.9}


@pytest.fixture(scope="module", params=[dict, with_every_limit])
def case(request):
    env = gym.make("servicegym/ServiceFactory-v0", days=2, demand_noise=0.2, **request.param())
    return env.unwrapped, np.array([env.unwrapped.arrivals_of(seed) for seed in (0, 1)])


def network(env, bias):
    """A low `bias` hires too few, and a high one more than the caps allow."""
    rng, policy = np.random.default_rng(0), HiringPolicy(HiringPolicy.blank(env, (5,)))
    policy.mlp.weights[:] = rng.normal(size=policy.mlp.weights.shape) / 50
    policy.mlp.bias[:] = bias + 3 * rng.normal(size=policy.mlp.bias.shape)
    policy.held[:] = rng.uniform(0.01, 0.2, policy.held.shape)
    return policy


@pytest.mark.slow
@pytest.mark.parametrize("bias", [-6, 3])
def test_without_smoothing_the_cost_is_the_envs(case, bias):
    # The env's float32 actions round a tiny crew up.
    (env, arrivals), policy, total = case, network(case[0], bias), 0.0
    for seed in (0, 1):
        (observation, _), over = env.reset(seed=seed), False
        while not over:
            observation, reward, over, _, _ = env.step(policy(observation))
            total -= reward
    cost = Episodes(env, surplus=0).gradient(policy, arrivals, 0.0)[0]
    assert cost == pytest.approx(total / 2, rel=5e-4)


@pytest.mark.parametrize("bias", [-6, 3])
def test_the_gradient_matches_differences(case, bias):
    (env, arrivals), rng = case, np.random.default_rng(1)
    _, by_weights, by_held = Episodes(env, 0.5).gradient(network(env, bias), arrivals, 30.0)
    along, across = rng.normal(size=by_weights.shape), rng.random(by_held.shape)

    def cost(weights, held):
        policy = network(env, bias)
        policy.mlp.weights += weights * along
        policy.held += held * across
        return Episodes(env, 0.5).gradient(policy, arrivals, 30.0)[0]

    assert (cost(1e-4, 0) - cost(-1e-4, 0)) / 2e-4 == pytest.approx(by_weights @ along, rel=0.01)
    assert (cost(0, 0.01) - cost(0, -0.01)) / 0.02 == pytest.approx(
        (by_held * across).sum(), rel=0.01
    )


def test_a_network_that_hires_at_every_limit_is_led_back(case):
    env, arrivals = case
    policy = network(env, 1_000)
    stuck, led = (Episodes(env, surplus).gradient(policy, arrivals, 30.0)[1] for surplus in (0, 1))
    assert not stuck.any()
    assert (led[-policy.mlp.bias.size :] > 0).all()


@pytest.mark.slow
def test_a_short_training_beats_chasing_demand_and_acts_only_in_its_own_factory():
    env = gym.make("servicegym/ServiceFactory-v0", days=1)
    agent = agents.train(env, steps=48 * 1_000)
    assert (agent.algo, agent.uses) == ("pathwise", "model")
    assert sg.evaluate(env, agent).gap < 0.1 < sg.evaluate(env, "chase_demand").gap
    with pytest.raises(ValueError, match="the days, the start times"):
        sg.evaluate(gym.make(env.spec, days=2), agent)
