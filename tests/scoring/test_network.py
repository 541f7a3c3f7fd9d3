"""Heuristics and scores on networks, capped and not."""

import itertools
import math

import numpy as np
import pytest

import servicegym as sg
from servicegym.baselines.policy import BatchPolicy
from servicegym.exact import network as floors
from tests.networks import make, one_queue, random_network, rybko_stolyar
from tests.reference import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*overflow")

SIMULATED = reference("networks")["computed_by_simulation"]


@pytest.fixture(autouse=True)
def small_floors(monkeypatch):
    monkeypatch.setattr(floors.capped, "TABLE_SIZES", (2_000,))
    monkeypatch.setattr(floors.capped, "PART_SIZE", 200)
    monkeypatch.setattr(floors, "window_floor", lambda model: floors.Program(model, []).floor())
    monkeypatch.setattr(floors, "_best_floor", floors._best_floor.__wrapped__)


class Batch(BatchPolicy):
    """A rule with its compiled path hidden."""

    def __init__(self, rule):
        super().__init__(rule.masks_of)
        self.rule = rule

    def act(self, observations, masks, generator):
        return self.rule.act(observations, masks, generator)


def test_the_heuristics_by_hand():
    env = make()  # desk: triage at 1.2, test at 1.5; bench: repair at 0.7, test at 0.9
    c_mu, weight, pressure = (sg.baseline(env, n) for n in ("c_mu", "max_weight", "max_pressure"))
    assert [c_mu(x).tolist() for x in ([9, 1, 1], [1, 0, 1], [1, 1, 0])] == [[1, 0], [1, 1], [0, 0]]
    assert [weight(x).tolist() for x in ([2, 1, 1], [3, 1, 2])] == [[0, 0], [1, 1]]
    assert [pressure(x).tolist() for x in ([4, 2, 1], [4, 1, 1], [0, 3, 1])] == [
        [1, 0],
        [0, 1],
        [1, 0],
    ]
    assert sg.baseline(make("CrissCross"), "max_weight")([3, 0, 3]).tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "name", "parameters"),
    [
        (0, "CrissCross", {"arrival_rate": 0.9, "mu2": 1, "caps": None}),
        (1, "Reentrant", {}),
        (2, "Reentrant", {"stations": 7}),
        (3, "Reentrant", {"kind": 2}),
    ],
)
def test_simulated_costs_of_a_separate_implementation(case, name, parameters):
    from servicegym.systems.network.simulation import Runs

    env = make(name, **parameters)
    for rule, (cost, half) in list(SIMULATED[case].items())[1:]:
        given = {"order": [2, 3, 1, 6, 5, 4]} if " " in rule else {}
        compiled, runs = (
            sg.baseline(env, rule.split()[0], **given).rule,
            Runs(env.layout, range(12)),
        )
        warm = runs.follow(compiled, 100_000)
        costs = runs.follow(compiled, 600_000).since(warm).jobs.sum(axis=1)
        error = math.hypot(costs.std(ddof=1) / 12**0.5, half / 2)
        assert costs.mean() == pytest.approx(cost, abs=3.5 * error)
        assert error < 0.05 * cost


def test_one_queue_has_the_textbook_metrics():
    score = sg.evaluate(make(network=one_queue(1, rates=[2], cost=3)), "c_mu")
    assert score.value == pytest.approx(-3, abs=4 * score.stderr)
    expected = {"jobs": 1, "time_in_system": 1, "utilisation": 0.5, "throughput": 1, "overflow": 0}
    expected |= {"q.jobs": 1, "s0.utilisation": 0.5}
    assert {name: score.metrics[name] for name in expected} == pytest.approx(expected, rel=0.03)
    capped = sg.evaluate(make(network=one_queue(1, rates=[2], cap=2)), "c_mu").metrics
    names = "jobs", "time_in_system", "utilisation", "throughput", "overflow"
    assert [capped[name] for name in names] == pytest.approx([4 / 7, 2 / 3, 3 / 7, 6 / 7, 1 / 7])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_with_ample_room_the_uncapped_env_earns_what_the_tables_predict(seed):
    options = {"network": random_network(100 + seed, load=0.4), "idling": seed == 5}
    capped, uncapped = make(**options, caps=12), make(**options)
    floor = sg.solve(uncapped).value
    for name in ("c_mu", "max_pressure", "random"):
        exact, sampled = sg.evaluate(capped, name), sg.evaluate(uncapped, name)
        assert (exact.method, sampled.method) == ("exact", "simulation")
        assert exact.value <= floor * (1 - 1e-3)
        if exact.metrics["overflow"] < 1e-4:
            assert sampled.value == pytest.approx(exact.value, abs=4.5 * sampled.stderr)
            assert sampled.metrics == pytest.approx(exact.metrics, rel=0.06, abs=0.003)
        else:
            assert name == "random"


@pytest.mark.slow
def test_a_function_a_batch_policy_and_a_compiled_rule_get_one_score():
    env = make(caps=[3, None, None], hyperexponential=True)
    rule = sg.baseline(env, "max_pressure")
    policies = rule, Batch(rule), lambda observation: rule(observation)
    first, *others = (sg.evaluate(env, each, steps=1_501, episodes=3) for each in policies)
    assert first.metrics["overflow"] > 0
    for other in others:
        assert (other.value, other.stderr) == pytest.approx((first.value, first.stderr))
        assert other.metrics == pytest.approx(first.metrics)


@pytest.mark.slow
def test_a_batched_policy_is_told_of_forbidden_actions_and_may_read_the_env():
    env = make("CrissCross", caps=None)
    first = sg.batched(lambda observations: np.zeros((len(observations), 2), int))
    fast, plain = (sg.evaluate(env, p, steps=2_000, episodes=4) for p in (first, lambda _: [0, 0]))
    assert fast.value == pytest.approx(plain.value)
    assert fast.replaced == pytest.approx(plain.replaced, abs=0.1) and fast.replaced > 0.1
    env.reset()
    peeking = sg.batched(lambda observations: [[env.state[2] > 0, 0]] * len(observations))
    with pytest.warns(UserWarning, match="one at a time"):
        score = sg.evaluate(env, peeking, steps=500, episodes=2)
    honest = sg.evaluate(env, lambda obs: [int(obs[2] > 0), 0], steps=500, episodes=2)
    assert score.value == pytest.approx(honest.value)


def test_a_rule_from_another_network_keeps_its_own_indices():
    dear = random_network(3)
    dear["classes"] = {k: own | {"cost": 9 / own["cost"]} for k, own in dear["classes"].items()}
    rule, env = sg.baseline(make(network=dear), "max_pressure"), make(network=random_network(3))
    scores = [sg.evaluate(env, p, steps=1_000, episodes=2) for p in (rule, lambda x: rule(x))]
    assert scores[0].value == pytest.approx(scores[1].value)
    with pytest.raises(ValueError, match="other servers"):
        sg.evaluate(make("Reentrant"), rule)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [300, 20_000, None])
def test_a_compiled_rule_that_is_unstable_gets_no_number_at_any_length(steps):
    env = make(network=rybko_stolyar())
    score = sg.evaluate(env, sg.baseline(env, "priority", order=["b", "d"]), steps=steps)
    assert (score.unstable, score.value, score.gap) == (True, -math.inf, math.inf)
    assert not sg.evaluate(env, "max_pressure", steps=steps).unstable


@pytest.mark.slow
def test_any_policy_can_be_found_unstable():
    env = make("NModel", caps=None)
    assert sg.evaluate(env, lambda obs: [0, 0], steps=10_000, episodes=4).unstable
    assert sg.evaluate(env, Batch(sg.baseline(env, "c_mu")), steps=10_000).unstable
    assert not sg.evaluate(
        env, lambda obs: [0, int(obs[0] < 10)], steps=10_000, episodes=4
    ).unstable
    idle = make(network=one_queue(cost=0), idling=True)
    assert sg.evaluate(idle, lambda obs: [1], steps=1_000, episodes=2).unstable


@pytest.mark.slow
def test_a_run_that_is_merely_too_short_is_not_called_unstable():
    env = make("Reentrant", stations=5)
    for policy in (sg.baseline(env, "c_mu"), Batch(sg.baseline(env, "c_mu"))):
        with pytest.warns(UserWarning, match="raise steps"):
            assert not sg.evaluate(env, policy, steps=1_000).unstable


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4, 7])
def test_priority_is_the_best_of_all_orders_in_a_small_capped_network(seed):
    env = make(network=random_network(seed, load=0.8), caps=4)
    each = [itertools.permutations(server.rates) for server in env.network.servers.values()]
    orders = [dict(zip(env.network.servers, own, strict=True)) for own in itertools.product(*each)]
    values = [sg.evaluate(env, sg.baseline(env, "priority", order=own)).value for own in orders]
    assert np.ptp(values) > 1e-3
    assert sg.evaluate(env, "priority").value == pytest.approx(max(values))


@pytest.mark.slow
def test_priority_by_simulation_finds_the_known_order_and_avoids_unstable_ones():
    order = sg.baseline(make("Reentrant"), "priority").parameters["order"]
    assert [[int(name[-1]) for name in own] for own in order.values()] == [[2, 3, 1], [6, 5, 4]]
    assert not sg.evaluate(make(network=rybko_stolyar()), "priority").unstable


@pytest.mark.parametrize(
    ("order", "message"),
    [([7], "unknown class 7"), ([1, 1], "twice"), ({1: [4]}, "class of server_1"), (3, "a list")],
)
def test_a_bad_order_is_refused(order, message):
    with pytest.raises(ValueError, match=message):
        sg.baseline(make("Reentrant"), "priority", order=order)


@pytest.mark.slow
def test_a_loss_map_splits_the_gap_and_names_the_choices():
    losses = sg.loss_map(make("Network"), "c_mu")
    assert losses.gap == pytest.approx(sg.evaluate(make("Network"), "c_mu").gap) and losses.gap > 0
    assert "'desk: " in losses.worst(1)[0]
    best = sg.solve(make("Network"))
    assert sg.evaluate(make("Network"), lambda obs: best.policy(obs)).gap == pytest.approx(
        0, abs=1e-9
    )
