import math

import gymnasium as gym
import pytest

import servicegym as sg
from tests.reference import reference

DEFAULTS = reference("pool")["computed_defaults"]


def make(**parameters):
    return gym.make("servicegym/OverworkPool-v0", **parameters)


@pytest.mark.slow
def test_reference_values():
    assert sg.solve(make()).value == pytest.approx(DEFAULTS["OverworkPool"], rel=1e-8)
    assert sg.baseline(make(), "fixed").parameters == {"servers": 31}
    fixed = sg.evaluate(make(), "fixed")
    assert fixed.value == pytest.approx(DEFAULTS["fixed (31 servers)"], rel=1e-8)


@pytest.mark.slow
def test_a_fixed_pool_with_constant_rates_is_erlang_c():
    env = make(rates=[[0.9]], max_overwork=1, capacity=400)
    load, servers = 20 / 0.9, 26
    last = load**servers / math.factorial(servers) * servers / (servers - load)
    delay = last / (last + sum(load**n / math.factorial(n) for n in range(servers)))
    score = sg.evaluate(env, sg.baseline(env, "fixed", servers=servers))
    queue = delay * load / (servers - load)
    assert score.value == pytest.approx(-(servers + 2 * queue))
    expected = {
        "delay_probability": delay,
        "wait": queue / 20,
        "jobs": queue + load,
        "servers": servers,
        "utilisation": load / servers,
        "mean_speed": 0.9,
    }
    assert {name: score.metrics[name] for name in expected} == pytest.approx(expected)
    assert sg.baseline(env, "erlang_c").parameters == sg.baseline(env, "fixed").parameters


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates", [{"early_onset": 2}, {"rates": "load"}, {"rates": "overwork", "recovery_rate": 3}]
)
def test_a_fixed_pool_has_the_wait_of_the_unbounded_steady_state(rates):
    env = make(arrival_rate=3.5, min_servers=8, max_servers=8, capacity=400, **rates)
    steady = sg.steady_state(arrival_rate=3.5, servers=8, max_overwork=10, **rates)
    assert sg.evaluate(env, "fixed").metrics["wait"] == pytest.approx(steady.mean_wait)


@pytest.mark.slow
def test_a_policy_that_never_moves_is_valued_from_the_start():
    assert sg.evaluate(make(), lambda obs: 1).metrics["servers"] == pytest.approx(40)


def test_the_value_is_the_cost_of_servers_waiting_and_calls():
    score = sg.evaluate(make(), sg.baseline(make(), "hysteresis", call_in=2, send_home=-5))
    m = score.metrics
    assert m["call_ins"] > 1
    assert -score.value == pytest.approx(m["servers"] + 2 * (m["wait"] * 20 + m["call_ins"]))


@pytest.mark.parametrize(
    "parameters", [{"min_servers": 41}, {"early_onset": 21}, {"rates": "overwrok"}]
)
def test_refusals(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        make(**parameters)
