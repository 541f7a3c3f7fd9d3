"""The optimum under limits, against reference figures and the occupation-measure LP."""

import contextlib
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from tests.limited_toys import Toy, random_limits, random_toy
from tests.reference import reference
from tests.toys import env_of

CASES = reference("limits")["cases"]
CASES[5]["set"] = CASES[4]["set"]


def limited(case):
    env = gym.make(f"servicegym/{case['env']}-v0", **case.get("set", {}))
    return sg.constrained(env, at_most=case["at_most"])


def table_of(env, policy):
    observations = sg.tables(env).states.astype(np.float32)
    return policy.probabilities(observations, env.unwrapped.masks_of(observations))


def played(toy, env, policy):
    """The value and the metrics of a returned policy, by dense linear algebra."""

    def whole(table):
        full = np.full((len(toy.P), 2), 0.5)
        full[sg.tables(env).states[:, 0]] = table
        return full

    own = (lambda step: whole(policy.table(step))) if toy.horizon else whole(table_of(env, policy))
    return toy.figures(toy.measure(own))


def deterministic(targets, rewards, amounts, **criterion):
    """A toy in which action a leads from state s to `targets[s][a]`."""
    P = np.eye(len(targets))[np.array(targets)]
    return Toy(P, np.array(rewards, float), np.array([amounts], float), **criterion)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if "computed_value" in case])
def test_reference_optima(case):
    env, mixes_classes = limited(case), "delay_probability" in case["at_most"]
    with pytest.warns(UserWarning, match="coin") if mixes_classes else contextlib.nullcontext():
        best = sg.solve(env)
        score = sg.evaluate(env.unwrapped, best.policy)
    assert best.value == pytest.approx(case["computed_value"], abs=1e-6)
    assert best.lower <= best.value <= best.upper <= best.value + 1e-8
    assert score.value == pytest.approx(best.lower, abs=1e-9)
    assert score.value == pytest.approx(best.value, rel=1e-6)
    assert all(score.metrics[name] <= bound for name, bound in case["at_most"].items())
    assert best.prices == pytest.approx(case.get("computed_prices", best.prices), rel=1e-4)
    if not mixes_classes:
        assert ((table_of(env, best.policy) > 0).sum(axis=1) > 1).sum() == 1


def test_impossible_limits_are_refused_with_the_nearest():
    with pytest.raises(ValueError, match=r"can be met is jobs_0 at most 0\.715485") as refusal:
        sg.solve(limited(CASES[3]))
    nearest = pickle.loads(pickle.dumps(refusal.value)).nearest
    assert sg.solve(sg.constrained("LearningServer", **nearest)).prices["jobs_0"] > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"branches": 1},
        {"discount": 0.9},
        {"horizon": 5},
        {"episodic": True},
        {"episodic": True, "branches": 1},
        {"episodic": True, "horizon": 6, "discount": 0.9},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the optimum mixes")
def test_random_systems_against_the_lp(kind):
    binding = 0
    for seed in range(12):
        toy = random_toy(seed, **kind)
        limits = random_limits(toy, seed)
        env, expected = sg.constrained(toy.env, **limits), toy.lp(**limits)
        if expected is None:
            with pytest.raises(ValueError, match="infeasible") as refusal:
                sg.solve(env, **toy.criterion)
            assert toy.lp(**refusal.value.nearest) is not None
            continue
        best = sg.solve(env, **toy.criterion)
        assert (best.value, best.upper) == pytest.approx((expected, expected), abs=1e-7)
        value, metrics = played(toy, env, best.policy)
        assert value == pytest.approx(best.lower, abs=1e-6)
        assert kind == {"branches": 1} or value == pytest.approx(expected, abs=1e-4)
        assert all(metrics[name] <= bound + 1e-8 for name, bound in limits["at_most"].items())
        assert all(metrics[name] >= bound - 1e-8 for name, bound in limits["at_least"].items())
        binding += any(best.prices.values())
    assert binding >= 4


@pytest.mark.slow
@pytest.mark.parametrize("criterion", [{}, {"discount": 0.8}, {"horizon": 4}, {"episodic": True}])
@pytest.mark.parametrize(("side", "sign"), [("at_most", 1), ("at_least", -1)])
def test_a_price_is_the_slope_of_the_optimum(criterion, side, sign):
    toy = random_toy(1, **criterion)
    free = sg.evaluate(toy.env, sg.solve(toy.env, **toy.criterion).policy, **toy.criterion)
    bound = free.metrics["rate"] - sign * 0.002
    slope = (
        toy.lp(**{side: {"rate": bound + sign * 1e-6}}) - toy.lp(**{side: {"rate": bound}})
    ) / 1e-6
    best = sg.solve(sg.constrained(toy.env, **{side: {"rate": bound}}), **toy.criterion)
    assert best.prices["rate"] == pytest.approx(slope, rel=1e-3)
    assert slope > 0


def test_the_nearest_ratio_is_the_least_that_any_policy_has():
    toy = random_toy(2)
    with pytest.raises(ValueError, match="infeasible") as refusal:
        sg.solve(sg.constrained(toy.env, at_most={"rate": -5, "m1": 2}))
    nearest = refusal.value.nearest["at_most"]
    assert nearest["m1"] == 2
    assert toy.lp({"rate": nearest["rate"]}) is not None
    assert toy.lp({"rate": nearest["rate"] - 1e-4}) is None


def test_a_coin_tossed_in_a_state_that_is_left_for_good_is_stationary():
    toy = deterministic(
        [[1, 2], [1, 1], [2, 2]], [[0, 0], [1, 1], [0, 0]], [[0, 0], [1, 1], [0, 0]]
    )
    with warnings.catch_warnings(action="error"):
        best = sg.solve(sg.constrained(toy.env, at_most={"m0": 0.3}))
    assert table_of(toy.env, best.policy)[0] == pytest.approx([0.3, 0.7])
    assert (best.lower, best.upper) == pytest.approx((0.3, 0.3))


def test_where_no_stationary_policy_comes_close_the_certificate_says_so():
    """Staying pays 1 and uses 1, or pays 0.2 and uses 0.8. Leaving for good pays and uses 0."""
    toy = deterministic(
        [[0, 1], [0, 2], [2, 2]], [[1, 0.2], [0.2, 0], [0, 0]], [[1, 0.8], [0.8, 0], [0, 0]]
    )
    env = sg.constrained(toy.env, at_most={"m0": 0.9})
    with pytest.warns(UserWarning, match="coin"):
        best = sg.solve(env)
        assert sg.evaluate(env, best.policy).gap == pytest.approx(1 / 3)
    assert (best.lower, best.upper) == pytest.approx((0.6, 0.9))


def test_an_episode_can_be_made_to_last():
    """Waiting costs 1 a step and could go on for ever, so some prices pay for it without end."""
    toy = deterministic([[1, 0], [1, 1]], [[0, -1], [0, 0]], [[1, 1], [0, 0]], episodic=True)
    best = sg.solve(sg.constrained(toy.env, at_least={"m0": 10}))
    assert (best.value, best.prices["m0"]) == pytest.approx((-9, 1))
    assert table_of(toy.env, best.policy)[0] == pytest.approx([0.1, 0.9])
    with pytest.raises(ValueError, match="m0 has no bound; give between"):
        sg.frontier(toy.env, "m0")
    front = sg.frontier(toy.env, "m0", between=(0, 5))
    np.testing.assert_allclose(front.points, [[1, 0], [5, -4]], atol=1e-9)


class Tied(sg.FiniteSystem):
    """Every state offers the same two trades, so at the optimal prices every action ties."""

    actions = ("rest", "first", "second")
    vectorized = True

    def variables(self):
        return {"s": (0, 59)}

    def start(self):
        return [(0.5, (0,)), (0.5, (7,))]

    def reward(self, state, action):
        return float(action)

    def transitions(self, state, action):
        return [(0.5, ((state.s + 1) % 60,)), (0.5, ((7 * state.s + action) % 60,))]

    def metrics(self, state, action):
        return {"first": action == 1, "second": action == 2}


@pytest.mark.slow
@pytest.mark.parametrize("discount", [None, 0.95])
def test_ties_leave_one_random_state_for_each_limit(discount):
    env = sg.constrained(env_of(Tied), at_most={"first": 0.31, "second": 0.22})
    best = sg.solve(env, discount=discount)
    assert best.lower == pytest.approx(0.75 / (1 - (discount or 0)))
    assert ((table_of(env, best.policy) > 0).sum(axis=1) > 1).sum() <= 2


@pytest.mark.slow
def test_reference_frontier():
    expected = reference("limits")["frontier"]
    for jobs, least in zip(expected["jobs_0"], expected["computed_least_jobs_1"], strict=True):
        front = sg.frontier(expected["env"], "jobs_0", "jobs_1", between=(jobs - 0.01, jobs + 0.02))
        assert np.interp(jobs, *front.points.T) == pytest.approx(least, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [{}, {"discount": 0.9}, {"horizon": 3}, {"episodic": True}], ids=str
)
def test_random_frontiers_against_the_lp(kind):
    toy = random_toy(3, **kind)
    if toy.episodic:  # so that no episode can be made to last for ever
        toy.P[:] = 0.9 * toy.P + 0.1 * np.eye(len(toy.P))[-1]
    for first, second, limits in [("m0", None, {}), ("m0", "m1", {}), ("rate", None, {})]:
        tolerance = 1e-2 if first == "rate" else 1e-9
        front = sg.frontier(toy.env, first, second, tolerance=tolerance, **toy.criterion, **limits)
        xs, ys = front.points.T
        assert (np.diff(xs) > 0).all()
        assert front.tolerance <= tolerance
        for x in np.linspace(xs[0], xs[-1], 9)[1:-1]:
            expected = toy.lp({first: x}, {first: x}, objective=second and 1)
            assert np.interp(x, xs, ys) == pytest.approx(
                expected, abs=1e-7 + 5 * tolerance * np.ptp(ys)
            )
        assert (
            toy.lp(at_most={first: xs[0] - 1e-5}) is toy.lp(at_least={first: xs[-1] + 1e-5}) is None
        )
        for corner, policy in zip(front.points, front.policies, strict=True):
            value, metrics = played(toy, toy.env, policy)
            assert (metrics[first], metrics.get(second, value)) == pytest.approx(corner, abs=1e-7)


@pytest.mark.slow
def test_a_frontier_keeps_to_the_limits_and_draws_policies():
    toy = random_toy(3)
    env = sg.constrained(toy.env, at_most={"m2": toy.lp(objective=2) + 0.05})
    front = sg.frontier(env, "m0")
    x = front.points[:, 0].mean()
    expected = toy.lp({"m0": x, "m2": env.cost_limits[0]}, {"m0": x})
    assert np.interp(x, *front.points.T) == pytest.approx(expected)
    curve, dot = front.plot({"$first$": lambda obs: 0}).axes[0].lines
    value, metrics = toy.figures(toy.measure(np.eye(2)[[0] * len(toy.P)]))
    np.testing.assert_allclose(dot.get_xydata(), [[metrics["m0"], value]])
    np.testing.assert_allclose(curve.get_xydata(), front.points)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first": "job"}, "did you mean 'jobs'"),
        ({"first": "jobs", "second": "jobs"}, "different metrics"),
        ({"first": "jobs", "tolerance": 0}, "tolerance=0"),
        ({"first": "jobs", "between": (2, 1)}, "the lesser first"),
        ({"first": "jobs", "between": (50, 60)}, "jobs runs from"),
    ],
)
def test_a_frontier_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.frontier("LearningServer", **arguments)


def test_a_loop_from_which_no_episode_ends_is_not_counted():
    """State 1 may wait, or end. State 2 is a dead end, whose loop has more of the metric."""
    targets, rewards = [[1, 2], [3, 1], [2, 2], [3, 3]], [[0, 0], [0, -1], [0, 0], [0, 0]]
    toy = deterministic(targets, rewards, [[0, 0], [1, 1], [5, 5], [0, 0]], episodic=True)
    assert sg.solve(sg.constrained(toy.env, at_least={"m0": 10})).lower == pytest.approx(-9)
