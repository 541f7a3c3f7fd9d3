"""`batched` functions and torch modules, against tables of their probabilities."""

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from tests.scoring.loops import ID, plain_loop

pytestmark = pytest.mark.filterwarnings("ignore:there is no gap")


@pytest.fixture
def env():
    return gym.make(ID, capacity=5)


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    return torch


class Pair(gym.Env):
    """Two choices at once. Each is paid if it is the one open door of its dimension."""

    observation_space = gym.spaces.Box(0, 2, (2,))
    action_space = gym.spaces.MultiDiscrete([2, 3])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._open(), {}

    def step(self, action):
        reward = float((action == self.doors).sum())
        return self._open(), reward, False, False, {}

    def action_masks(self):
        return np.hstack([np.arange(2) == self.doors[0], np.arange(3) == self.doors[1]])

    def _open(self):
        self.doors = self.np_random.integers([2, 3])
        return self.doors.astype(np.float32)


@pytest.mark.slow
def test_every_form_of_one_network_is_scored_exactly_and_alike(env, torch):
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(0.5))
    weight, bias = (each.detach().double().numpy() for each in network.parameters())
    odds = np.exp(sg.tables(env).states @ weight.T + bias)
    expected = sg.evaluate(env, odds / odds.sum(axis=1, keepdims=True))

    def logits(observations):
        return network[0](torch.as_tensor(observations))

    for policy in (
        sg.batched(network, logits=True),
        sg.batched(lambda x: (logits(x), None), logits=True),
        sg.batched(lambda x, masks: logits(x).softmax(dim=1)),
        sg.batched(lambda x: torch.distributions.Categorical(logits=logits(x))),
        sg.batched(lambda x: torch.distributions.Bernoulli(logits=logits(x).diff()[:, 0])),
    ):
        score = sg.evaluate(env, policy)
        assert (score.method, score.notes) == ("exact", ())
        assert (score.value, score.replaced) == pytest.approx(
            (expected.value, expected.replaced), rel=1e-4
        )
    assert network.training and network[1].training
    assert sg.batched(network, logits=True)(np.ones(2, np.float32)) in (0, 1)


@pytest.mark.slow
def test_a_function_that_samples_is_simulated_with_a_warning(env):
    generator = np.random.default_rng(0)
    policy = sg.batched(lambda x: generator.random(len(x)) < 0.2)
    with pytest.warns(UserWarning, match="simulated, as .* let it return its probabilities"):
        score = sg.evaluate(env, policy, horizon=30, episodes=200)
    exact = sg.evaluate(env, sg.batched(lambda x: np.tile([0.8, 0.2], (len(x), 1))), horizon=30)
    assert abs(score.value - exact.value) < 4 * score.stderr


@pytest.mark.filterwarnings("ignore:the score is simulated")
def test_a_function_that_reads_the_env_is_played_in_it(env):
    policy = sg.batched(lambda x: np.full(len(x), int(env.unwrapped.state[1] >= 6)))
    with pytest.warns(UserWarning, match="one at a time"):
        score = sg.evaluate(env, policy, horizon=30, episodes=3)
    assert score.value == pytest.approx(plain_loop(env, lambda x, _: x[1] >= 6, 3, 30).mean())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x, "pass logits=True"),
        (lambda x: np.zeros((len(x), 3)), r"probabilities of shape \(\d+, 2\)"),
        (lambda x: np.full(len(x), 2), "action 2 is outside"),
        (lambda x: np.full(len(x), 0.5), "whole numbers"),
        (lambda x: np.full((len(x), 2), np.nan), "at least 0"),
        (lambda x: 1, "returned int64 of shape"),
    ],
)
def test_what_is_no_answer_is_refused(env, function, message):
    with pytest.raises(ValueError, match=message):
        sg.evaluate(env, sg.batched(function))


@pytest.mark.slow
def test_continuous_actions(torch):
    env = gym.wrappers.ClipAction(gym.make("servicegym/ServiceFactory-v0", days=1))
    shape = env.action_space.shape
    steady = sg.evaluate(env, sg.batched(lambda x: np.full((len(x), *shape), -0.25)))
    assert (steady.method, steady.value) == (
        "exact",
        pytest.approx(plain_loop(env, lambda *_: np.full(shape, -0.25), 1, 1_000)[0]),
    )
    noisy = sg.batched(lambda x: torch.distributions.Normal(torch.zeros(len(x), *shape), 0.1))
    with pytest.warns(UserWarning, match="simulated"):
        first, second = (sg.evaluate(env, noisy, episodes=3) for _ in range(2))
    assert first == second and first.stderr > 0 and first.gap > 0


@pytest.mark.slow
def test_multidiscrete_actions_in_a_users_env(torch):
    baselines = {
        "masked": lambda env: lambda obs, mask: np.flatnonzero(mask) - [0, 2],
        "batched": lambda env: sg.batched(lambda x: x.astype(int)),
    }
    sg.register("batched/Pair-v0", Pair, max_episode_steps=10, bound=20, baselines=baselines)

    def blind(x):
        return [torch.distributions.Categorical(torch.ones(len(x), n)) for n in (2, 3)]

    own = {"blind": sg.batched(blind), "masks": sg.batched(lambda x, masks: masks)}
    table = sg.compare("batched/Pair", own)
    for name in ("masked", "batched", "random", "masks"):
        assert (table[name].gap, table[name].replaced) == (0, 0)
    assert table["blind"].value == pytest.approx(10 / 2 + 10 / 3, abs=4 * table["blind"].stderr)
    assert table["blind"].replaced == pytest.approx(5 / 6, abs=0.05)
