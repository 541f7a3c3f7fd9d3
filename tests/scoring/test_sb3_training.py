"""A model is scored on what it was trained on, or the user is told why not."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import servicegym as sg
from tests.scoring.loops import ID, plain_loop

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")

from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:the score is simulated")


def make():
    return gym.make(ID, capacity=8)


def masked():
    return ActionMasker(make(), lambda env: env.unwrapped.action_masks())


def trained(env, kind=sb3.PPO, **arguments):
    arguments = arguments or {"n_steps": 64, "batch_size": 32, "n_epochs": 1}
    return kind("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **arguments).learn(256)


def saved(model, folder):
    model.save(folder / "model.zip")
    return folder / "model.zip"


@pytest.fixture(scope="module")
def scaled(tmp_path_factory):
    model = trained(VecNormalize(DummyVecEnv([make])))
    return model, saved(model, tmp_path_factory.mktemp("scaled"))


@pytest.mark.slow
def test_a_model_without_its_vec_normalize_is_refused_or_warned_of(scaled):
    model, file = scaled
    for env in (make(), masked()):
        with pytest.raises(ValueError, match="behind VecNormalize"):
            sg.evaluate(env, sb3.PPO.load(file))
    for unknown in (sb3.PPO.load(file, env=make()), sb3.PPO.load(file).policy, model.policy):
        with pytest.warns(UserWarning, match="no telling whether .* behind a VecNormalize"):
            sg.evaluate(make(), unknown)
    expected = sg.evaluate(model.get_env(), model, stochastic=True)
    assert sg.evaluate(masked(), model, stochastic=True) == expected
    assert sg.evaluate(model.get_env(), model.policy, stochastic=True) == expected
    inside_the_space = sb3.PPO.load(file)
    inside_the_space._last_obs = np.array([[0.4, 1.3]], np.float32)
    with pytest.raises(ValueError, match="behind VecNormalize"):
        sg.evaluate(make(), inside_the_space)


@pytest.mark.slow
def test_a_vec_normalize_that_is_not_the_trainings(scaled):
    _, file = scaled
    for settings in ({}, {"training": False}, {"norm_obs": False}):
        other = VecNormalize(DummyVecEnv([make]), **settings)
        loads = [(other, sb3.PPO.load(file)), (make(), sb3.PPO.load(file, env=other))]
        if not other.norm_obs:
            with pytest.warns(UserWarning, match="no telling"):
                sg.evaluate(*loads.pop())
        for env, model in loads:
            with pytest.raises(ValueError, match="statistics it no longer has"):
                sg.evaluate(env, model)
    with pytest.warns(UserWarning, match="no VecNormalize had scaled"):
        sg.evaluate(scaled[0].get_env(), trained(make()))


@pytest.mark.slow
def test_a_scaling_of_rewards_alone_is_no_reason_to_refuse(tmp_path):
    model = trained(VecNormalize(DummyVecEnv([make]), norm_obs=False))
    file, expected = saved(model, tmp_path), sg.evaluate(make(), model, stochastic=True)
    assert sg.evaluate(make(), sb3.PPO.load(file), stochastic=True) == expected
    with pytest.warns(UserWarning, match="no telling"):
        assert sg.evaluate(make(), sb3.PPO.load(file, env=make()), stochastic=True) == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_an_off_policy_model(tmp_path):
    settings = {"learning_starts": 64, "buffer_size": 300}
    file = saved(trained(make(), sb3.DQN, **settings), tmp_path)
    assert sg.evaluate(make(), sb3.DQN.load(file)).method == "exact"
    assert sg.evaluate(ID, sb3.DQN.load(file)).method == "exact"  # at another capacity
    file = saved(trained(VecNormalize(DummyVecEnv([make])), sb3.DQN, **settings), tmp_path)
    with pytest.raises(ValueError, match="behind VecNormalize"):
        sg.evaluate(make(), sb3.DQN.load(file))
    with pytest.warns(UserWarning, match="behind a VecNormalize"):
        score = sg.evaluate(make(), sb3.DQN.load(file, env=make()))
    assert "behind a VecNormalize" in score.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrapper",
    [
        wrappers.NormalizeObservation,
        lambda env: wrappers.RescaleObservation(env, np.float32(0), np.float32(1)),
        lambda env: wrappers.TransformObservation(env, lambda x: x / 7, None),
        TimeFeatureWrapper,
    ],
)
def test_a_model_needs_the_wrappers_of_its_training(wrapper, tmp_path):
    env = wrapper(gym.make(ID, capacity=8, max_episode_steps=100))
    model = sb3.PPO.load(saved(trained(env), tmp_path))
    with pytest.raises(ValueError, match=r"the model takes|never shows"):
        sg.evaluate(make(), model)
    run = {"episodes": 2, "horizon": 150 if wrapper is TimeFeatureWrapper else 100}
    score = sg.evaluate(env, model, method="simulation", **run)
    returns = plain_loop(env, lambda obs, _: model.predict(obs, deterministic=True)[0], **run)
    assert score.value == pytest.approx(returns.mean())
    assert score.gap is not None


@pytest.mark.slow
@pytest.mark.parametrize("every", [-1, 4])
def test_a_gsde_model_draws_its_noise_afresh(every):
    env = gym.make("servicegym/ServiceFactory-v0", days=1)
    options = {"net_arch": [4], "log_std_init": -1.5}
    model = sb3.PPO(
        "MlpPolicy", env, use_sde=True, sde_sample_freq=every, policy_kwargs=options, seed=0
    )
    frozen = model.policy.action_dist.exploration_mat
    score = sg.evaluate(env, model, stochastic=True, episodes=60)
    assert model.policy.action_dist.exploration_mat is frozen
    model.policy.reset_noise()
    assert sg.evaluate(env, model, stochastic=True, episodes=60) == score

    def exploring(observation, info):
        if observation[1] == 0 or (every > 0 and observation[1] % every == 0):
            model.policy.reset_noise()
        return model.predict(observation)[0]

    returns = plain_loop(env, exploring, 20, 1_000)
    assert abs(score.value - returns.mean()) < 4 * np.hypot(score.stderr, returns.std() / 20**0.5)
    assert score.stderr > 0.3 * returns.std() / 60**0.5  # one frozen draw would give 0


@pytest.mark.slow
def test_the_command_unpickles_a_zip_only_when_asked(cli, scaled, tmp_path):
    model, _ = scaled
    command = ["evaluate", ID, saved(model, tmp_path), "--set", "capacity=8", "--stochastic"]
    assert "add --unpickle" in cli(*command).err
    command += ["--unpickle", "--json"]
    assert "--vec-normalize FILE" in cli(*command).err
    expected = sg.evaluate(make(), model, stochastic=True).value
    model.get_env().save("other.pkl")
    assert cli(*command, "--vec-normalize", "other.pkl").json["value"] == expected
    model.get_env().save("vecnormalize.pkl")
    assert cli(*command).json["value"] == expected
    for name in ("model.zip", "vecnormalize.pkl"):
        (tmp_path / name).write_text("damaged")
        run = cli(*command)
        assert run.status == 2 and name in run.err
        saved(model, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A2C", "DQN", "MaskablePPO", "RecurrentPPO", "TRPO", "QRDQN"])
def test_the_command_knows_the_algorithm(cli, tmp_path, name):
    kind = getattr(sb3, name, None) or getattr(contrib, name)
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    model = kind(policy, make(), seed=0, **({"buffer_size": 10} if "DQN" in name else {}))
    run = ["--set", "capacity=8", "--horizon", 20, "--episodes", 2, "--stochastic", "--json"]
    score = cli("evaluate", ID, saved(model, tmp_path), "--unpickle", *run).json
    assert (
        score["value"] == sg.evaluate(make(), model, horizon=20, episodes=2, stochastic=True).value
    )
