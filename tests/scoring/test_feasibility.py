"""Scores, comparisons and tuned heuristics under limits."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg

SMALL_POOL = {"arrival_rate": 3, "min_servers": 0, "max_servers": 7, "capacity": 12}
SMALL_POOL |= {"max_overwork": 1, "waiting_cost": 0}

pytestmark = pytest.mark.filterwarnings("ignore:the optimum of")


@pytest.fixture
def pool():
    return gym.make("servicegym/OverworkPool-v0", **SMALL_POOL)


def best_feasible(limited, policies):
    scores = [sg.evaluate(limited, policy) for policy in policies]
    return max(score.value for score in scores if score.feasible)


def test_a_comparison_ranks_within_the_limits(pool):
    limited = sg.constrained(pool, at_most={"wait": 0.05})
    table = sg.compare(limited, {"few": sg.baseline(pool, "fixed", servers=2)})
    few, fixed = table["few"], table["fixed"]
    assert few.value > table["optimum"].value > fixed.value
    assert (few.feasible, few.gap, few.gap_from_best) == (False, None, None)
    assert few.violations == {"wait": pytest.approx(few.metrics["wait"] - 0.05)}
    assert (fixed.feasible, fixed.violations) == (True, {"wait": 0})
    assert fixed.gap == pytest.approx(fixed.value / table.solution.value - 1)
    assert table["optimum"].feasible
    assert f"no: wait by {few.violations['wait']:.3g}" in str(table)
    assert sg.evaluate(limited, "best_known").gap == 0


def test_serving_nobody_is_no_short_wait(pool):
    """With no throughput the system reports a wait of 0, though its queue is full."""
    home = np.where(sg.tables(pool).mask[:, 0], 0, 1)
    score = sg.evaluate(sg.constrained(pool, at_most={"wait": 0.05}), home)
    assert (score.metrics["wait"], score.violations["wait"]) == (0, np.inf)


@pytest.mark.slow
def test_heuristics_are_tuned_within_the_limits(pool):
    limited = sg.constrained(pool, at_most={"wait": 0.05})
    levels = [sg.baseline(pool, "fixed", servers=count) for count in range(1, 8)]
    assert sg.evaluate(limited, sg.baseline(limited, "fixed")).value == best_feasible(
        limited, levels
    )
    pairs = itertools.product(range(-4, 4), range(-6, 0))
    bands = [sg.baseline(pool, "hysteresis", call_in=a, send_home=b) for a, b in pairs]
    assert sg.evaluate(limited, "hysteresis").value >= best_feasible(limited, bands) - 1e-9

    @sg.tuned(servers=(1, 7))
    def towards(env, servers):
        return lambda obs: 1 + int(np.sign(servers - obs[2]))

    assert sg.evaluate(limited, towards(limited)).value == pytest.approx(
        best_feasible(limited, levels)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "baseline", "metric"),
    [
        ("ClinicSmall", {"customers": 3, "red_face_weight": 0}, "best_without_idling", "red_faces"),
        ("NModel", {"caps": 4, "load": 0.5}, "priority", "class_1.jobs"),
    ],
)
def test_other_families_tune_within_the_limits(name, parameters, baseline, metric):
    env = gym.make(f"servicegym/{name}-v0", **parameters)
    free = sg.evaluate(env, baseline)
    within = sg.evaluate(sg.constrained(env, {metric: 0.99 * free.metrics[metric]}), baseline)
    assert within.feasible
    assert within.value <= free.value


@pytest.mark.slow
def test_a_simulated_verdict_agrees_with_the_exact_one(pool):
    policy = sg.baseline(pool, "fixed", servers=4)
    limited = sg.constrained(pool, at_most={"wait": 0.01}, at_least={"throughput": 1})
    exact = sg.evaluate(limited, policy)
    scores = [
        sg.evaluate(limited, policy, method="simulation", steps=2_000, seed=seed)
        for seed in range(12)
    ]
    misses = [score.violations["wait"] - exact.violations["wait"] for score in scores]
    errors = [score.violations_stderr["wait"] for score in scores]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) / np.mean(errors) < 1.7
    assert {score.violations["throughput"] for score in scores} == {0}


class Draws(gym.Env):
    """One step, which draws a normal number and adds the action."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        self.drawn = action + self.np_random.normal()
        return 0, float(action), True, False, {}


class Mean(sg.ReferenceValue):
    def bounds(self, seeds):
        return [2] * len(seeds)

    def record(self, env):
        return env.drawn

    def metrics(self, records):
        return {"mean": np.mean(records)}


@sg.tuned(action=(0, 2))
def constant(env, action):
    return lambda obs: action


def test_a_simulated_env_gets_a_verdict_and_no_optimum():
    sg.register("tests/Draws-v0", Draws, bound=Mean, baselines={"constant": constant})
    limited = sg.constrained("Draws", at_most={"mean": 1.5})
    score = sg.evaluate(limited, lambda obs: 2, episodes=400)
    assert not score.feasible
    assert score.violations["mean"] == pytest.approx(0.5, abs=0.2)
    assert score.violations_stderr["mean"] == pytest.approx(400**-0.5, rel=0.4)
    table = sg.compare(limited)
    assert (table.solution, table.parameters["constant"]) == (None, {"action": 1})
    assert table["constant"].feasible
    assert table["constant"].gap is table["constant"].gap_from_best is None
    close = sg.evaluate(
        sg.constrained("Draws", {"mean": score.metrics["mean"]}), lambda obs: 2, episodes=400
    )
    assert any("too near its limit" in note for note in close.notes)
    with pytest.raises(ValueError, match="no optimum under limits"):
        sg.solve(limited)
    with pytest.raises(ValueError, match="did you mean 'mean'"):
        sg.evaluate(sg.constrained("Draws", {"means": 1}), lambda obs: 0)


def test_what_takes_no_limits_says_so(pool):
    limited = sg.constrained(pool, at_most={"wait": 0.05})
    with pytest.raises(ValueError, match="takes no limits"):
        sg.loss_map(limited, "fixed")
    with pytest.raises(ValueError, match="method='lp'"):
        sg.solve(limited, method="lp")
