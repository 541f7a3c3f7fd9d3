"""TorchRL, Tianshou, RL Zoo and Minari, against their own loops. `make test-libraries` runs it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg

ID = "servicegym/DiscretionaryRelease-v0"
IDS = [name for name in gym.registry if name.startswith("servicegym/")]
GUIDE = Path(__file__).parents[2] / "docs/guides/libraries.md"


@pytest.mark.parametrize("env_id", IDS)
def test_torchrl_makes_every_env(env_id):
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv(env_id)
    envs.check_env_specs(env)
    assert env.rollout(5).shape == (5,)
    with pytest.raises(ValueError, match="unknown parameter 'no_such_thing'"):
        envs.GymEnv(env_id, no_such_thing=1)


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
@pytest.mark.parametrize("env_id", IDS)
def test_torchrl_steps_a_vector_env_through_its_resets(env_id, mode):
    envs = pytest.importorskip("torchrl.envs")
    copies = gym.make_vec(env_id, 3, max_episode_steps=4, autoreset_mode=mode)
    steps = envs.GymWrapper(copies).rollout(10, break_when_any_done=False)
    done = steps["next", "done"][..., 0]
    assert done.tolist() == [[False, False, False, True] * 2 + [False, False]] * 3
    assert steps["next", "observation"].isfinite().all()
    going_on = ~done[:, :-1]
    assert steps["observation"][:, 1:][going_on].equal(
        steps["next", "observation"][:, :-1][going_on]
    )


def test_a_torchrl_actor_earns_its_score_in_torchrl():
    envs = pytest.importorskip("torchrl.envs")
    import torch
    from tensordict import TensorDict
    from tensordict.nn import TensorDictModule
    from torchrl.modules import ProbabilisticActor

    torch.manual_seed(0)
    network = TensorDictModule(torch.nn.Linear(2, 2), ["observation"], ["logits"])
    actor = ProbabilisticActor(
        network, ["logits"], distribution_class=torch.distributions.Categorical
    )
    policy = sg.batched(lambda x: actor.get_dist(TensorDict(observation=x, batch_size=len(x))))
    score = sg.evaluate(ID, policy, horizon=40)
    copies = gym.make_vec(ID, 4_000, autoreset_mode="Disabled")
    env = envs.GymWrapper(copies, categorical_action_encoding=True)
    env.set_seed(0)
    with envs.set_exploration_type(envs.ExplorationType.RANDOM):
        returns = env.rollout(40, actor)["next", "reward"].sum(dim=1)
    assert score.method == "exact"
    assert abs(score.value - returns.mean()) < 4 * returns.std() / 4_000**0.5


def test_a_tianshou_actor_scores_as_its_probabilities_do():
    pytest.importorskip("tianshou")
    import torch
    from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
    from tianshou.data import Batch
    from tianshou.utils.net.common import Net

    env, network = gym.make(ID), Net(state_shape=2, action_shape=2, hidden_sizes=[8])
    policy = DiscreteActorPolicy(actor=network, action_space=env.action_space)
    table = network(sg.tables(env).states)[0].detach().double().softmax(dim=1).numpy()
    for batched in (
        sg.batched(lambda x: policy(Batch(obs=x, info={})).dist),
        sg.batched(network, logits=True),
    ):
        with torch.no_grad():
            assert sg.evaluate(env, batched).value == pytest.approx(sg.evaluate(env, table).value)


@pytest.mark.parametrize(
    "more", ["", "  frame_stack: 2\n  env_wrapper: rl_zoo3.wrappers.TimeFeatureWrapper\n"]
)
def test_an_rl_zoo_run_earns_its_score_in_rl_zoo(cli, tmp_path, more):
    utils = pytest.importorskip("rl_zoo3.utils")
    from stable_baselines3 import PPO

    script = re.search(r"^```sh\n(.*?)^```", GUIDE.read_text(encoding="utf-8"), re.S | re.M)[1]
    *training, scoring = script.replace("\nEOF", f"\n{more}EOF").splitlines()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-ec", "\n".join(training)], env=os.environ | {"PATH": path}, check=True
    )
    _, command, env, pattern, flag = scoring.split()
    (file,) = tmp_path.glob(pattern)
    run = ["--horizon", 60, "--method", "simulation", "--episodes", 3, "--json"]
    score = cli(command, env, file, flag, *run).json

    settings, folder = utils.get_saved_hyperparams(str(file.with_suffix("")), test_mode=True)
    zoo = utils.create_test_env(ID, stats_path=folder, should_render=False, hyperparams=settings)
    model, returns = PPO.load(file), []
    for seed in np.random.SeedSequence(0).generate_state(3).tolist():
        zoo.seed(seed)
        observations, total = zoo.reset(), 0.0
        for _ in range(60):
            observations, rewards, *_ = zoo.step(model.predict(observations, deterministic=True)[0])
            total += rewards[0]
        returns.append(total)
    assert score["value"] == pytest.approx(np.mean(returns), rel=1e-5)
    assert score["gap"] is not None


def test_importing_rl_zoo_changes_no_score_and_no_training():
    pytest.importorskip("rl_zoo3")
    from servicegym import agents

    env, lake = gym.make(ID), gym.make("FrozenLake-v1")
    assert type(env).__name__ == "PatchedTimeLimit"
    score = sg.evaluate(env, lambda obs: int(obs[1] >= 6))
    assert score.method == "exact" and score == sg.evaluate(env.unwrapped, "single_threshold")
    assert sg.solve(lake).value == pytest.approx(0.7442, abs=5e-5)
    assert not agents.train(env, "tabular", 1_000).wrappers


def test_minari_records_none_of_the_scoring(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(gym.make(ID, max_episode_steps=5))
    collector.reset(seed=0, options={"minari_autoseed": False})
    for step in range(5):
        collector.step(0)
        if step == 2:
            score = sg.evaluate(collector, lambda obs: int(obs[1] >= 6))
    assert score == sg.evaluate(ID, lambda obs: int(obs[1] >= 6))
    dataset = collector.create_dataset("tests/release-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (1, 5)


def test_minari_rebuilds_an_env_from_tables(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = sg.from_tables([[[0.9, 0.1]], [[0.5, 0.5]]], [[1], [0]])
    episode = minari.data_collector.EpisodeBuffer(
        observations=[0, 1], actions=[0], rewards=[1.0], terminations=[False], truncations=[True]
    )
    minari.create_dataset_from_buffers("tests/tables-v0", [episode], env=env)
    again = minari.load_dataset("tests/tables-v0").recover_environment()
    assert sg.solve(again).value == pytest.approx(5 / 6)


@pytest.mark.filterwarnings("error:the score is simulated", "error:episodes are played")
def test_numpy_to_torch_keeps_the_exact_gap():
    pytest.importorskip("array_api_compat")
    import torch

    def rule(observation):
        assert torch.is_tensor(observation)
        return (observation[..., 1] >= 6).long()

    expected = sg.evaluate(ID, "single_threshold").gap
    single = gym.wrappers.NumpyToTorch(gym.make(ID))
    for env in (single, gym.wrappers.vector.NumpyToTorch(gym.make_vec(ID, 2))):
        for policy in (rule, sg.batched(rule), "single_threshold"):
            score = sg.evaluate(env, policy)
            assert (score.method, score.gap) == ("exact", pytest.approx(expected))
    clinic = gym.wrappers.NumpyToTorch(gym.make("servicegym/StaffingLoop-v0"))
    plain = sg.evaluate("StaffingLoop", lambda obs: 12, episodes=3)
    for policy in (lambda obs: torch.tensor(12), sg.batched(lambda x: torch.full((len(x),), 12))):
        assert sg.evaluate(clinic, policy, episodes=3) == plain
