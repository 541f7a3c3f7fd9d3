"""Scores of Stable-Baselines3 models, against dense algebra on what their own `predict` does."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import servicegym as sg
from servicegym import agents
from tests.toys import chain_value, dense_tables

ID, SMALL = "servicegym/LearningServer-v0", {"buffers": 3, "service_rates": [0.2, 0.5]}
DRAWS = 4_000


@pytest.fixture
def env():
    return gym.make(ID, **SMALL)


def opinionated(kind, env, **arguments):
    """A model whose large random weights make its action depend on the observation."""
    policy = "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy"
    sizes = {"lstm_hidden_size": 8} if kind is RecurrentPPO else {}
    arguments |= {"buffer_size": 100} if kind in (DQN, SAC) else {}
    model = kind(policy, env, policy_kwargs={"net_arch": [8], **sizes}, seed=0, **arguments)
    for name, weights in model.policy.named_parameters():
        torch.nn.init.normal_(weights, std=1.0 if "weight" in name else 0.1)
    if kind is DQN:
        model.exploration_rate = 0.3
    return model


def scaled(copies):
    """VecNormalize with statistics under which a long queue is clipped at 10."""
    copies = VecNormalize(copies, training=False, norm_reward=False)
    copies.obs_rms.mean, copies.obs_rms.var = (
        np.array([1, 0.5, 0.5, 0.5]),
        np.array([1, 0.01, 1, 4]),
    )
    return copies


def predicted(model, env, show, stochastic):
    """How often `predict` takes each action in each state."""
    tables, table = sg.tables(env), []
    for state, mask in zip(tables.states.astype(np.float32), tables.mask, strict=True):
        count = DRAWS if stochastic else 1
        masks = {"action_masks": np.tile(mask, (count, 1))} if type(model) is MaskablePPO else {}
        shown = np.tile(show(state), (count, 1))
        if type(model) is DQN and stochastic:  # it tosses one coin for a whole batch
            greedy = model.predict(shown[0], deterministic=True)[0]
            table.append(0.7 * np.eye(2)[greedy] + 0.15)
            continue
        actions, _ = model.predict(shown, deterministic=not stochastic, **masks)
        table.append(np.bincount(actions, minlength=2) / count)
    return np.array(table)


def value_of(env, table):
    tables, P = dense_tables(env)
    chain, rewards = np.einsum("sa,sat->st", table, P), (table * tables.R).sum(axis=1)
    return chain_value(chain, rewards) / env.unwrapped.dynamics.step_length


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("kind", [PPO, A2C, DQN, MaskablePPO])
def test_exact_score(env, kind, normalised, stochastic):
    copies = make_vec_env(ID, env_kwargs=SMALL)
    copies = scaled(copies) if normalised else copies
    model = opinionated(kind, copies)
    table = predicted(model, env, copies.normalize_obs if normalised else np.array, stochastic)
    score = sg.evaluate(env, model, stochastic=stochastic)
    assert score.method == "exact"
    assert score.value == pytest.approx(value_of(env, table), rel=2e-3 if stochastic else 1e-9)
    assert score == sg.evaluate(copies, model, stochastic=stochastic)
    # The comparison could have failed: the other way of acting scores differently.
    other = sg.evaluate(env, model, stochastic=not stochastic)
    assert other.value != pytest.approx(score.value, rel=4e-3)


def test_scaling_is_clipped_as_in_training(env):
    copies = scaled(agents.make_vec_env(env, 2))
    model, statistics = opinionated(PPO, copies), copies.obs_rms
    with torch.no_grad():  # attend class 1 only if its scaled queue is seen to pass 12
        for weights in model.policy.parameters():
            weights.zero_()
        model.policy.mlp_extractor.policy_net[0].weight[0, 1] = 1
        model.policy.mlp_extractor.policy_net[0].bias[0] = -12
        model.policy.action_net.weight[1, 0] = 1
    unclipped = predicted(model, env, lambda x: (x - statistics.mean) / statistics.var**0.5, False)
    always_first = np.tile([1, 0], (len(unclipped), 1))
    assert sg.evaluate(env, model).value == pytest.approx(value_of(env, always_first))
    assert sg.evaluate(env, model).value != pytest.approx(value_of(env, unclipped))


@pytest.mark.slow
def test_maskable_ppo_gets_the_mask():
    # Here the mask matters: "hold" is put in place of a forbidden action, not the second choice.
    env = gym.make(
        "servicegym/OverworkPool-v0", min_servers=20, max_servers=22, capacity=25, max_overwork=1
    )
    model = opinionated(MaskablePPO, env)
    with torch.no_grad():
        model.policy.action_net.weight.zero_()
        model.policy.action_net.bias.copy_(torch.tensor([1.0, 0.0, 2.0]))
    favourite = [next(a for a in (2, 0, 1) if mask[a]) for mask in sg.tables(env).mask]
    assert sg.evaluate(env, model).value == pytest.approx(sg.evaluate(env, favourite).value)
    assert sg.evaluate(env, model).value != pytest.approx(sg.evaluate(env, lambda _: 2).value)


@pytest.mark.slow
@pytest.mark.parametrize("normalised", [False, True])
def test_a_recurrent_model_is_simulated_with_its_memory(env, normalised):
    copies = make_vec_env(ID, env_kwargs=SMALL)
    copies = scaled(copies) if normalised else copies
    model = opinionated(RecurrentPPO, copies)
    score = sg.evaluate(env, model, horizon=40, episodes=3)
    assert score.method == "simulation"
    returns = []
    for seed in np.random.SeedSequence(0).generate_state(3).tolist():
        (observation, _), hidden, total = env.reset(seed=seed), None, 0.0
        for _ in range(40):
            shown = copies.normalize_obs(observation) if normalised else observation
            action, hidden = model.predict(shown, hidden, deterministic=True)
            observation, reward, *_ = env.step(action)
            total += reward
        returns.append(total)
    assert score.value == pytest.approx(np.mean(returns))
    with pytest.raises(ValueError, match="has memory"):
        sg.evaluate(env, model, method="exact")


@pytest.mark.slow
def test_a_sampling_recurrent_model_agrees_with_evaluate_policy(env):
    model = opinionated(RecurrentPPO, env)
    run = {"horizon": 20, "episodes": 40, "stochastic": True}
    score = sg.evaluate(env, model, **run)
    copies = make_vec_env(lambda: gym.make(ID, max_episode_steps=20, **SMALL), 50, seed=0)
    mean, spread = evaluate_policy(model, copies, 400, deterministic=False)
    assert abs(score.value - mean) < 4 * np.hypot(score.stderr, spread / 20)
    few = run | {"episodes": 5}
    assert sg.evaluate(env, model, **few) == sg.evaluate(env, model, **few)


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_continuous_actions_agree_with_evaluate_policy(stochastic):
    env = gym.make("servicegym/ServiceFactory-v0")
    model = SAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [8]}, seed=0)
    score = sg.evaluate(env, model, stochastic=stochastic, episodes=10)
    copies = agents.make_vec_env(env, 50, seed=0)
    mean, spread = evaluate_policy(model, copies, 50, deterministic=not stochastic, warn=False)
    assert abs(score.value - mean) < 4 * spread * np.hypot(10**-0.5, 50**-0.5)


def test_an_index_observation(env):
    indexed = gym.make(ID, observation="index", **SMALL)
    model = opinionated(PPO, indexed)
    actions, _ = model.predict(np.arange(indexed.observation_space.n), deterministic=True)
    assert sg.evaluate(indexed, model).value == pytest.approx(value_of(env, np.eye(2)[actions]))


def test_a_model_that_has_lost_its_scaling_is_refused(env, tmp_path):
    copies = VecNormalize(agents.make_vec_env(env, 8))
    model = PPO("MlpPolicy", copies, n_steps=16, n_epochs=1, seed=0).learn(128)
    model.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="behind VecNormalize"):
        sg.evaluate(env, loaded)
    assert sg.evaluate(copies, loaded, stochastic=True) == sg.evaluate(env, model, stochastic=True)


@pytest.mark.slow
def test_what_the_model_was_not_trained_on(env):
    with pytest.raises(ValueError, match="the model takes"):
        sg.evaluate("DiscretionaryRelease", opinionated(PPO, env))
    with pytest.raises(ValueError, match="cannot see through VecFrameStack"):
        sg.evaluate(VecFrameStack(agents.make_vec_env(env, 1), 2), opinionated(PPO, env))
    halved = wrappers.TransformObservation(env, lambda x: x / 2, None)
    model = opinionated(PPO, halved)
    with pytest.warns(UserWarning, match="trained behind TransformObservation"):
        sg.evaluate(env, model)
    table = predicted(model, env, lambda x: x / 2, False)
    assert sg.evaluate(halved, model).value == pytest.approx(value_of(env, table))


def test_maskable_ppo_with_a_thousand_actions():
    env = gym.make("servicegym/StaffingLoop-v0", max_servers=1_019, periods=2, period_hours=1)
    settings = {"envs": 4, "n_steps": 4, "batch_size": 16}
    agent = agents.train(env, "maskable_ppo", 32, settings=settings)
    observations = np.array([env.reset(seed=seed)[0] for seed in range(5)])
    masks = env.unwrapped.masks_of(observations)
    table = agent.bound_to(env.unwrapped, True).probabilities(observations, masks)
    assert table.shape == (5, 1_000)
    assert table.sum(axis=1) == pytest.approx(1, abs=1e-12)


def test_a_model_of_state_indices_is_refused_where_they_mean_other_states():
    def indexed(capacity):
        return gym.make(
            "servicegym/DiscretionaryRelease-v0", observation="index", capacity=capacity
        )

    model = PPO("MlpPolicy", indexed(5), seed=0)
    assert sg.evaluate(indexed(5), model).method == "exact"
    with pytest.raises(ValueError, match="the model takes Discrete"):
        sg.evaluate(indexed(4), model)


@pytest.mark.slow
def test_a_greedy_model_in_the_noiseless_factory_is_exact():
    env = gym.make("servicegym/ServiceFactory-v0", days=1)
    model = PPO("MlpPolicy", env, seed=0)
    assert sg.evaluate(env, model).method == "exact"
    assert sg.evaluate(env, model, stochastic=True, episodes=2).method == "simulation"


@pytest.mark.parametrize("how", ["hook", "method", "layer"])
def test_a_network_that_is_no_function_of_its_row_is_not_scored_exactly(env, how):
    model = opinionated(PPO, env)
    assert sg.evaluate(env, model, method="exact").method == "exact"
    env.reset(seed=0)
    head = model.policy.action_net

    def peek(logits):
        return logits + 100 * torch.eye(2)[int(env.unwrapped.observe()[0]) % 2]

    if how == "hook":
        head.register_forward_hook(lambda layer, given, logits: peek(logits))
    elif how == "method":
        head.forward = lambda given, forward=head.forward: peek(forward(given))
    else:  # each row is scaled by the rest of its batch
        model.policy.action_net = torch.nn.Sequential(head, torch.nn.Softmax(dim=0))
    with pytest.raises(ValueError, match="two ways"):
        sg.evaluate(env, model, method="exact")
