"""An exact score assumes code without changing state. Where state changes, the score says so."""

import cProfile
import functools
import itertools
import random
import threading
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from hypothesis import given, settings
from hypothesis import strategies as st

import servicegym as sg
from servicegym.envs.release import DiscretionaryReleaseEnv
from tests.scoring.loops import ID, plain_loop, six_periods

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RUN = {"episodes": 3, "horizon": 120}


def small(limit=40):
    return gym.make(ID, capacity=4, max_episode_steps=limit)


def loop_value(env, policy, episodes, horizon):
    return plain_loop(env, lambda obs, _: policy(obs), episodes, horizon).mean()


class Fee(gym.Wrapper):
    """It charges `fee(observation, truncated)`."""

    def __init__(self, env, fee):
        super().__init__(env)
        self.fee = fee

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward - self.fee(observation, truncated), terminated, truncated, info


class Meter:
    __slots__ = ("free", "used")

    def __init__(self, free):
        self.free, self.used = free, 0

    def __call__(self, *_):
        self.used += 1
        return 2.0 * (self.used > self.free)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fee",
    [
        lambda obs, truncated: 1_000 if truncated else 0,
        lambda obs, truncated: 1_000 * (truncated and obs[0] == 4),
    ],
)
def test_a_fee_at_the_time_limit(fee):
    score = sg.evaluate(Fee(small(), fee), six_periods, **RUN)
    assert (score.method, score.gap) == ("simulation", None)
    assert score.value == pytest.approx(loop_value(Fee(small(), fee), six_periods, **RUN))
    with pytest.raises(ValueError, match="Fee changes the rewards"):
        sg.solve(Fee(small(), fee))


@pytest.mark.slow
def test_a_fee_on_a_transition_that_play_would_not_meet():
    env = sg.from_tables([[[1 - 1e-9, 1e-9]], [[1, 0]]], [[1], [1]])
    assert sg.evaluate(Fee(env, lambda obs, _: 0), lambda obs: 0).method == "exact"
    assert sg.evaluate(Fee(env, lambda obs, _: 1e12 * np.sum(obs)), "random", steps=10).gap is None


@pytest.mark.slow
def test_a_helper_that_charges_after_10_000_steps():
    def make():
        return Fee(gym.make(ID, capacity=4), Meter(10_000))

    short = sg.evaluate(make(), six_periods, **RUN)
    assert short.method == "simulation" and "(fee.used)" in short.notes[0]
    assert short.gap is not None
    long = {"episodes": 2, "horizon": 6_000}
    score = sg.evaluate(make(), six_periods, **long)
    assert (score.value, score.gap) == (
        pytest.approx(loop_value(make(), six_periods, **long)),
        None,
    )
    for request in (sg.solve, sg.tables, functools.partial(sg.loss_map, policy=six_periods)):
        with pytest.warns(UserWarning, match=r"\(fee.used\); the result holds only if"):
            request(make())
    with pytest.warns(UserWarning, match="fee.used"):
        vouched = sg.evaluate(make(), six_periods, method="exact")
    assert vouched == sg.evaluate(gym.make(ID, capacity=4), six_periods)


class Shifting(gym.Wrapper):
    resets = 0

    def reset(self, **arguments):
        self.resets += 1
        if self.resets % 50 == 0:
            self.env = gym.make(ID, capacity=4, arrival_rate=0.1, max_episode_steps=10)
            return self.env.reset(seed=self.resets)
        return self.env.reset(**arguments)


class Loaded(gym.Wrapper):
    resets = 0

    def reset(self, **arguments):
        self.resets += 1
        result = self.env.reset(**arguments)
        if self.resets % 50 == 0:
            self.unwrapped.place(np.array([4, 1]))
        return result


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [Shifting, Loaded])
def test_a_wrapper_that_changes_the_load_at_every_50th_reset(wrapper):
    run = {"episodes": 3, "horizon": 300}
    score = sg.evaluate(wrapper(small(10)), six_periods, **run)
    assert score.value == pytest.approx(loop_value(wrapper(small(10)), six_periods, **run))
    assert (score.method, score.gap) == ("simulation", None) and wrapper.__name__ in score.notes[0]


@pytest.mark.slow
def test_a_subclass_whose_counter_acts_late():
    class Tiring(DiscretionaryReleaseEnv):
        steps = 0

        def step(self, action):
            self.steps += 1
            observation, reward, *rest = super().step(action)
            return observation, reward - (self.steps > 10_000), *rest

    score = sg.evaluate(Tiring(capacity=4), six_periods, **RUN)
    assert (score.method, score.gap) == ("simulation", None)


@pytest.mark.slow
def test_epsilon_greedy_with_one_draw_for_each_batch():
    env = gym.make("CliffWalking-v1", max_episode_steps=200)
    best = sg.solve(env.unwrapped).policy
    greedy = np.array([best(state) if state < 37 else 0 for state in range(48)])

    def make():
        generator = np.random.default_rng(1)

        def act(states):
            if generator.random() < 0.05:
                return generator.integers(4, size=len(states))
            return greedy[states]

        return act

    score, twin = sg.evaluate(env, sg.batched(make()), episodes=60), make()
    assert score.method == "simulation" and "(generator)" in score.notes[0]
    expected = loop_value(env, lambda state: int(twin(np.array([state]))[0]), 60, 200)
    assert score.value == pytest.approx(expected) and expected < -15


def moving_average():
    level = 0.0

    def policy(observation):
        nonlocal level
        level += 1e-3 * (observation[0] - level)
        return int(observation[1] >= (12 if level < 0.2 else 5))

    return policy


def test_a_slow_moving_average_starts_afresh_when_it_is_simulated():
    score = sg.evaluate(small(500), moving_average(), **RUN)
    assert "the policy has state that changes as it plays (level)" in score.notes[0]
    assert score.value == pytest.approx(loop_value(small(500), moving_average(), **RUN))


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["one", "any"])
def test_a_predict_that_was_replaced_on_the_instance(shape):
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", small(), seed=0)
    one = shape == "one"
    model.predict = lambda obs, **_: (int(obs[1] >= 6) if one else 1 * (obs[..., 1] >= 6), None)
    assert sg.evaluate(small(), model) == sg.evaluate(small(), six_periods)
    model.predict = lambda obs, **_: (int(obs[1] >= 6 or np.random.random() < 1e-9), None)
    assert "np.random" in sg.evaluate(small(), model, **RUN).notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["PPO", "DQN"])
def test_a_function_that_calls_a_greedy_model_stays_exact(algo):
    env = sg.from_tables(
        [[[0, 1], [1, 0]], [[1, 0], [0, 1]]], [[0, 1], [4, 2]], observation="vector"
    )
    model = getattr(pytest.importorskip("stable_baselines3"), algo)("MlpPolicy", env, seed=0)
    score = sg.evaluate(env, sg.batched(lambda obs: model.predict(obs, deterministic=True)[0]))
    assert score == sg.evaluate(env, model) and score.method == "exact"
    sampling = sg.batched(lambda obs: model.predict(obs)[0])
    assert "global generator" in sg.evaluate(env, sampling, horizon=3, episodes=2).notes[0]


@pytest.mark.slow
def test_torch_state():
    torch = pytest.importorskip("torch")

    class Net(torch.nn.Module):
        def __init__(self, rate, noise=0):
            super().__init__()
            self.layer, self.rate, self.noise = torch.nn.Linear(2, 2), rate, noise
            self.level = torch.zeros(2)

        def forward(self, x):
            self.level = self.level + self.rate * x.mean(0)  # a new tensor at each call
            noise = self.noise * torch.rand(1) if self.noise else 0
            return (self.layer(x) + self.level + noise).argmax(1)

    assert sg.evaluate(small(), sg.batched(Net(0)), horizon=9).method == "exact"
    assert "(level)" in sg.evaluate(small(), sg.batched(Net(1e-9)), **RUN).notes[0]
    assert "torch's global" in sg.evaluate(small(), sg.batched(Net(0, 1e-9)), **RUN).notes[0]


def test_a_batched_policy_with_a_memory_for_each_row_takes_no_fast_path():
    def make():
        memory = {}

        def act(jobs):
            level = memory.get(len(jobs), 0)
            memory[len(jobs)] = level = 0.9 * level + 0.1 * jobs
            return level.reshape(len(jobs), 2, 3).argmax(axis=2)

        return act

    run, twin = {"episodes": 2, "steps": 400}, make()
    score = sg.evaluate("Reentrant", sg.batched(make()), **run)
    assert "one at a time" in score.notes[0] and "memory" in score.notes[0]
    in_turn = sg.evaluate("Reentrant", lambda jobs: twin(jobs[None])[0], **run)
    assert score.value == pytest.approx(in_turn.value)


def test_a_deterministic_env_is_not_exact_under_a_counter():
    env = gym.make(
        "servicegym/StaffingLoop-v0", normal_rate=0.9, recovering_rate=0.85, period_hours=None
    )
    calls = [0]

    def policy(observation):
        calls[0] += 1
        return 10 + (calls[0] > 10**6)

    score = sg.evaluate(env, policy, episodes=2)
    assert score.method == "simulation" and "(calls[0])" in score.notes[0]
    assert calls == [24]
    assert sg.evaluate(env, policy, method="exact") == sg.evaluate(env, lambda obs: 10)


def test_reading_another_env_is_refused_under_a_profiler():
    other = small()
    other.reset(seed=0)
    with cProfile.Profile(), pytest.raises(ValueError, match="from another env object"):
        sg.evaluate(small(), lambda obs: int(other.unwrapped.action_masks()[1]))


def test_another_threads_draws_are_not_the_policys():
    stop = threading.Event()

    def heartbeat():
        while not stop.wait(1e-3):
            random.random()

    threading.Thread(target=heartbeat, daemon=True).start()
    try:
        assert sg.evaluate(small(), six_periods, horizon=9).method == "exact"
        score = sg.evaluate(small(), lambda obs: int(random.random() < 1e-9), **RUN)
        assert "Python's global generator" in score.notes[0]
    finally:
        stop.set()


def test_a_compiled_counter_is_left_to_the_cross_check():
    count = itertools.count()
    score = sg.evaluate(small(), lambda obs: int(obs[1] >= 6 + next(count) % 2), **RUN)
    assert "in two ways" in score.notes[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_what_has_no_changing_state_stays_exact():
    env, lazy = small(2_000), {}
    best, expected = sg.solve(env), sg.evaluate(env, six_periods)

    def set_up_at_first(observation):
        return int(observation[1] >= lazy.setdefault("periods", 6))

    cached = functools.lru_cache(lambda periods: int(periods >= 6))
    for policy in (set_up_at_first, lambda obs: cached(obs[1])):
        assert sg.evaluate(env, policy) == expected
    assert sg.evaluate(env, lambda obs: best.policy(obs)).gap == 0
    branching = Fee(env, lambda obs, truncated: 1 if obs[0] > 4 else 0)
    assert sg.evaluate(branching, six_periods) == expected


# Each gives a function `ring(observation)` that is False until its state has moved far enough.
def in_closure(when):
    count = 0

    def ring(observation):
        nonlocal count
        count += when(observation)
        return count > 30

    return ring


def in_helper(when):
    helper = types.SimpleNamespace(parts={"counts": [np.zeros(1)]})

    def ring(observation):
        helper.parts["counts"][0] += when(observation)
        return helper.parts["counts"][0][0] > 30

    return ring


def in_global(when):
    scope = {"__name__": "script", "when": when, "count": 0}
    exec("def ring(x):\n global count\n count += when(x)\n return count > 30", scope)
    return scope["ring"]


def in_class(when):
    class Bell:
        count = 0

        def ring(self, observation):
            Bell.count += when(observation)
            return Bell.count > 30

    return Bell().ring


def in_default(when):
    def ring(observation, seen=[]):  # noqa: B006
        seen += [0] * when(observation)
        return len(seen) > 30

    return ring


def in_generator(when):
    draw = random.Random(0).random
    return lambda observation: when(observation) and draw() < 0.02


def stateless(when):
    return lambda observation: False


HIDING_PLACES = [in_closure, in_helper, in_global, in_class, in_default, in_generator, stateless]
BRANCHES = {
    "always": lambda obs: 1,
    "sometimes": lambda obs: int(obs[0] == 2),
    "in one rare state": lambda obs: int(obs[0] == 4 and obs[1] == 30),
}


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.sampled_from(HIDING_PLACES),
    st.sampled_from(list(BRANCHES)),
    st.sampled_from(["policy", "batched", "rewards", "observations"]),
)
def test_hidden_state_anywhere_agrees_with_a_plain_loop(place, branch, part):
    def make():
        ring, env, policy = place(BRANCHES[branch]), small(500), six_periods
        if part == "rewards":
            env = Fee(env, lambda obs, _: 5.0 * ring(obs))
        elif part == "observations":
            env = wrappers.TransformObservation(env, lambda obs: obs * (1 + ring(obs)), None)
        else:
            return env, lambda obs: int(obs[1] >= (4 if ring(obs) else 6))
        return env, policy

    env, policy = make()
    given = sg.batched(lambda batch: [policy(x) for x in batch]) if part == "batched" else policy
    score = sg.evaluate(env, given, **RUN)
    if place is stateless:
        assert score == sg.evaluate(small(500), six_periods, **RUN) and score.method == "exact"
    else:
        assert score.method == "simulation" and score.notes
        assert score.value == pytest.approx(loop_value(*make(), **RUN))


@pytest.mark.slow
def test_threads_may_mix_evaluate_with_solve_and_loss_map():
    env, results = Fee(small(2_000), lambda *_: 0), []
    jobs = [
        sg.solve,
        lambda env: sg.evaluate(env, six_periods),
        lambda env: sg.loss_map(env, "random"),
    ]
    threads = [
        threading.Thread(target=lambda job=job: results.append(job(env)), daemon=True)
        for job in jobs * 2
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(120)
    assert len(results) == len(threads)


@pytest.mark.slow
def test_a_far_trap_is_pointed_out():
    def policy(obs):
        return int(obs[0] * obs[1] >= 16 and obs[0] < 15)

    with pytest.warns(UserWarning, match=r"very long to reach.* a gap of [0-9]\.\d+%"):
        score = sg.evaluate(ID, policy)
    assert score.gap == pytest.approx(5.69, abs=0.01)
    # It stays in state 0 for 1e9 steps on average, and then pays 1 in every step.
    env = sg.from_tables([[[1, 0], [1 - 1e-9, 1e-9]], [[1, 0], [0, 1]]], [[1, 1], [0, -1]])
    assert "it earns 0.998" in sg.evaluate(env, lambda obs: 1).notes[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not sg.evaluate(ID, lambda obs: 0).notes  # its queue fills at once


def test_a_gap_from_an_optimum_near_zero_comes_with_the_loss():
    env = gym.make(ID, holding_cost=28.3)
    score, best = sg.evaluate(env, "random"), sg.solve(env)
    assert score.gap == pytest.approx(34.87, abs=0.01)
    assert float(score.notes[0].split()[-1]) == pytest.approx(best.value - score.value, rel=1e-3)
    assert not sg.evaluate(ID, "random").notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("show", "hides"),
    [(lambda x: x[1:], True), (lambda x: x // 2, True), (lambda x: x[::-1] / 2, False)],
)
def test_compare_marks_the_rows_that_see_more(show, hides):
    env = wrappers.TransformObservation(small(2_000), show, None)
    table = sg.compare(env, {"mine": lambda obs: 1})
    assert set(table.sees_more) == (table.keys() - {"mine", "random"} if hides else set())
    assert ("single_threshold *" in str(table)) == hides == bool(table["single_threshold"].notes)


@pytest.mark.parametrize(
    ("make", "part"),
    [
        (lambda i: small(10 + i), "time limits"),
        (lambda i: wrappers.ClipReward(small(), 0, 1) if i else small(), "wrappers"),
        (lambda i: gym.make("FrozenLake-v1", is_slippery=bool(i)), "parameters"),
    ],
)
def test_a_vector_env_whose_copies_differ_is_refused(make, part):
    envs = gym.vector.SyncVectorEnv([functools.partial(make, i) for i in range(2)])
    with pytest.raises(ValueError, match=f"different {part}"):
        sg.evaluate(envs, "random")


def test_copies_whose_wrappers_hold_other_values_get_a_warning():
    envs = gym.vector.SyncVectorEnv([lambda n=n: Fee(small(), Meter(n)) for n in (5, 5, 9)])
    with pytest.warns(UserWarning, match=r"in copy 2 the wrapper Fee differs \(fee.free\)"):
        sg.evaluate(envs, six_periods, **RUN)


class Signed(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {"action_mask": np.array([1, 1, 0], np.int8)}

    def step(self, action):
        assert action in self.action_space
        return 0, float(action), True, False, {"action_mask": np.ones(3, np.int8)}


@pytest.mark.parametrize(
    ("act", "value", "replaced"),
    [
        (lambda obs: -np.ones(len(obs)), -1, 0),
        (lambda obs: np.tile([0.0, 0, 1], (len(obs), 1)), 1, 1),
        (lambda obs, masks: masks / masks.sum(1, keepdims=True), -0.5, 0),
    ],
)
def test_discrete_actions_that_start_below_zero(act, value, replaced):
    if "guard/Signed-v0" not in gym.registry:
        sg.register("guard/Signed-v0", Signed, bound=1)
    score = sg.evaluate("guard/Signed-v0", sg.batched(act), episodes=200)
    assert abs(score.value - value) <= 4 * score.stderr and score.replaced == replaced


def test_a_vector_env_keeps_to_the_bounds_of_its_box():
    envs = gym.make_vec("servicegym/ServiceFactory-v0", 2, days=1)
    envs.reset(seed=0)
    envs.single_action_space = gym.spaces.Box(0, 0.5, envs.single_action_space.shape)
    with pytest.raises(ValueError, match=r"from 0 to 0\.5"):
        envs.step(np.full(envs.action_space.shape, 0.75))
