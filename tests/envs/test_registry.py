"""Users' envs in the registry, and the rules for names."""

import dataclasses
import sys

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym import agents
from servicegym.baselines.catalogue import baseline_names
from servicegym.benchmarking.policies import load_policy
from servicegym.common.compatibility import FIRST_BASELINES
from servicegym.envs import registry
from servicegym.envs.lookup import env_id, make
from servicegym.envs.pool import OverworkPoolEnv


@pytest.fixture(autouse=True)
def restored_registries():
    saved = [(each, dict(each)) for each in (gym.registry, registry.REGISTRY)]
    yield
    for each, entries in saved:
        each.clear()
        each.update(entries)


class Counter(sg.FiniteSystem):
    actions = ("stay", "climb")
    bound: int | None = 3

    def variables(self):
        return {"level": (0, self.bound or 1)}

    def start(self):
        return (0,)

    def reward(self, state, action):
        return state.level

    def transitions(self, state, action):
        return [(1, (min(state.level + action, self.bound or 1),))]


class SlottedQueue(gym.Env):
    """A job arrives with chance 0.3. Service ends with chance 0.5, or 0.9 for a fee of 1."""

    episodic = False
    observation_space, action_space = gym.spaces.Box(0, 1e6, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = 200  # far from steady, so that the warm-up matters
        return np.array([self.jobs], np.float32), {}

    def step(self, action):
        reward = -float(self.jobs + action)
        served, arrived = self.np_random.random(2) < [(0.5, 0.9)[action], 0.3]
        self.jobs += int(arrived) - int(served and self.jobs > 0)
        return np.array([self.jobs], np.float32), reward, False, False, {}


class BasedQueue(SlottedQueue, sg.ServiceEnv):
    pass


class Doors(gym.Env):
    """One door is open at a time, and the mask says which. The observation does not."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, self._open()

    def step(self, action):
        return 0, float(action == self.door), False, False, self._open()

    def _open(self):
        self.door = self.np_random.integers(3)
        return {"action_mask": (np.arange(3) == self.door).astype(np.int8)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SlottedQueue, BasedQueue])
def test_a_continuing_env_is_scored_by_its_long_run_average(kind):
    sg.register("mine/Queue-v2", kind, baselines={"slow": lambda env: lambda obs: 0}, bound=-0.3)
    score = sg.evaluate("mine/Queue", "slow", episodes=10, steps=8_000)
    jobs = 0.3 * 0.7 / (0.5 - 0.3)  # the Geo/Geo/1 queue
    assert score.value == pytest.approx(-jobs, abs=4 * score.stderr)
    assert score.stderr < 0.05
    assert score.gap == pytest.approx((-0.3 - score.value) / 0.3)
    assert (sg.solve("mine/Queue").value, sg.solve("mine/Queue").stderr) == (-0.3, 0)


def test_without_a_bound_there_is_a_value_and_no_gap(cli):
    env = BasedQueue()
    assert sg.evaluate(env, "random", horizon=1).value == pytest.approx(-200.5, abs=0.2)
    sg.register("mine/Doors-v0", Doors, max_episode_steps=7)
    with pytest.raises(ValueError, match="no known optimum or bound"):
        sg.solve("Doors")
    assert [
        (row["policy"], row["gap"]) for row in cli("benchmark", "Doors", "--json").json["rows"]
    ] == [("random", None)]


def test_the_registered_time_limit_and_the_envs_own_masks_hold():
    sg.register("mine/Doors-v0", Doors, max_episode_steps=7, bound=lambda env: 7)
    score = sg.evaluate("Doors", "random")
    assert (score.value, score.gap) == (7, 0)
    assert sg.evaluate(gym.make("mine/Doors-v0", max_episode_steps=5), "random").gap is None


def test_a_bound_that_is_beaten_is_reported():
    sg.register("mine/Doors-v0", Doors, max_episode_steps=7, bound=5)
    with pytest.warns(UserWarning, match="earns more than the bound"):
        sg.evaluate("Doors", "random")


@pytest.mark.slow
def test_a_system_has_baselines_of_its_own_that_bypass_observation_wrappers():
    def up_to(env, level=2):
        return lambda obs: int(obs[0] < level)

    sg.register("mine/Counter-v0", Counter, baselines={"up_to": up_to})
    env = gym.make("mine/Counter-v0")
    env = gym.wrappers.TransformObservation(env, lambda obs: -obs, None)
    assert sg.compare(env)["up_to"].value == pytest.approx(2)
    assert sg.evaluate(env, sg.baseline(env, "up_to", level=1)).value == pytest.approx(1)
    table = sg.compare("mine/Counter", {"up_to": lambda obs: 0})
    assert (table["up_to"].value, table["up_to (baseline)"].value) == pytest.approx((0, 2))


@pytest.mark.parametrize(("bound", "value"), [(5, 5), (None, 1)])
def test_a_field_called_bound_is_still_set(bound, value):
    sg.register("mine/Counter-v0", Counter, bound=bound)
    assert sg.solve("mine/Counter").value == pytest.approx(value)


def test_a_system_too_large_to_solve_is_measured_from_its_bound():
    class Wide(sg.FiniteSystem):
        actions, variables = ("only",), lambda self: {"x": (0, 10**8)}
        start, reward = (lambda self: (0,)), (lambda self, state, action: 1)

        def transitions(self, state, action):
            return [(1, state)]

    sg.register("mine/Wide-v0", Wide, bound=4)
    assert sg.evaluate("Wide", "random", episodes=2, steps=10).gap == 0.75


def test_a_subclass_of_our_env_keeps_its_baselines():
    class Pool(OverworkPoolEnv):
        pass

    sg.register("mine/Pool-v0", Pool, baselines={"hold": lambda env: lambda obs: 1})
    assert {"hysteresis", "hold"} < set(baseline_names(make("mine/Pool").unwrapped))
    assert "hold" not in baseline_names(make("OverworkPool").unwrapped)


@pytest.mark.parametrize("name", FIRST_BASELINES)
def test_the_first_baselines_are_still_there(name):
    assert set(FIRST_BASELINES[name]) < set(baseline_names(make(name).unwrapped))


def test_names_keep_their_meaning():
    pool = registry.REGISTRY["servicegym/OverworkPool-v0"]
    for name in ("OverworkPool-v1", "Later-v0"):
        registry.add(dataclasses.replace(pool, id=f"servicegym/{name}"))
    with pytest.warns(UserWarning, match="newer version exists, OverworkPool-v1"):
        assert env_id("overworkpool") == "servicegym/OverworkPool-v0"
    for name in ("Later-v0", "Later-v2", "OverworkPool-v0", "OverworkPool-v1"):
        sg.register(f"mine/{name}", Counter)
    assert env_id("Later") == "mine/Later-v2"
    assert env_id("Later-v0") == "mine/Later-v0"
    assert env_id("servicegym/Later") == "servicegym/Later-v0"
    assert env_id("OverworkPool-v0") == "servicegym/OverworkPool-v0"
    assert env_id("OverworkPool-v1") == "mine/OverworkPool-v1"


def test_a_later_baseline_gives_way_to_a_saved_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agent = agents.train("DiscretionaryRelease", "tabular", steps=100)
    for name in ("later", "fixed"):
        agent.save(name)
    assert isinstance(load_policy("later", ["later", "fixed"]), agents.Agent)
    assert load_policy("fixed", ["later", "fixed"]) == "fixed"


def test_a_file_may_have_the_name_of_a_standard_module(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "models").mkdir()
    (tmp_path / "models/queue.py").write_text(
        "import servicegym as sg\nfrom tests.envs.test_registry import Counter\n"
        "class Machine(Counter):\n    'It climbs.'\nsg.register('files/Machine-v0', Machine)\n"
    )
    assert "It climbs." in cli("list", "models/queue.py:Machine").out
    assert cli("solve", "models/queue.py:Machine", "--json").json["value"] == pytest.approx(3)
    assert hasattr(sys.modules["queue"], "Queue")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"baselines": ["slow"]}, "must be a dict"),
        ({"baselines": {"slow": 0}}, "must be a function"),
        ({"baselines": {"optimum": print}}, "cannot be called"),
        ({"bound": "high"}, "must be a finite number"),
    ],
)
def test_mistakes_are_named(parts, message):
    with pytest.raises(ValueError, match=message):
        sg.register("mine/Doors-v0", Doors, **parts)
