import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from tests.reference import reference
from tests.toys import cesaro

DEFAULTS = reference("release")["computed_defaults"]
NAMES = ["DiscretionaryRelease", "TwoServerRelease", "TwoClassRelease", "TwoClassReleasePartial"]


def make(name="DiscretionaryRelease", **parameters):
    return gym.make(f"servicegym/{name}-v0", **parameters)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_reference_optima(name):
    assert sg.solve(name).value == pytest.approx(DEFAULTS[name], rel=1e-8)


@pytest.mark.slow
def test_a_fixed_service_time_gives_the_discrete_pollaczek_khinchine_queue():
    env, periods, chance = make(capacity=200), 5, 0.5 * 0.25
    metrics = sg.evaluate(env, lambda obs: int(obs[1] >= periods)).metrics
    wait = 0.25 * chance * periods * (periods - 1) / (2 * (1 - chance * periods))
    assert metrics["wait"] == pytest.approx(wait)
    assert metrics["utilisation"] == pytest.approx(chance * periods)
    assert metrics["quality"] == pytest.approx(1 - math.exp(-0.5 * 0.25 * periods))
    assert metrics["jobs"] == pytest.approx(0.5 * (wait + metrics["service_time"]))


@pytest.mark.parametrize(
    ("parameters", "earliest", "latest"),
    [
        ({}, 4, 37),
        ({"min_time": 0}, 1, 37),
        ({"min_time": 0.3, "dt": 0.1}, 3, 93),
        ({"min_time": 20}, 80, 80),
        ({"step_time": 1.6}, 4, 7),
        ({"step_time": 0.5}, 4, 4),
        ({"value_curve": [(2, 50), (4, 100), (9, 80)]}, 4, 16),
    ],
)
def test_when_release_is_allowed_and_forced(parameters, earliest, latest):
    tables = sg.tables(make(**parameters))
    periods = tables.states[:, 1]
    assert periods[tables.mask[:, 1]].min() == earliest
    assert set(periods[~tables.mask[:, 0]]) == {latest}


@pytest.mark.slow
def test_a_step_curve_is_released_as_soon_as_it_pays():
    env = make(step_time=1.5, capacity=200)
    jobs = 0.75 + 0.5 * 0.25 * 0.125 * 6 * 5 / (2 * 0.25)
    assert sg.evaluate(env, lambda obs: 0).value == pytest.approx(0.5 * 100 - 4 * jobs)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_points_on_the_exponential_give_its_optimum(name):
    times = np.arange(0, 60, 0.25)
    curve = np.column_stack([times, 80 * -np.expm1(-0.7 * times)])
    s = "s" if "Class" in name else ""
    exponential = make(name, capacity=4, **{f"value_rate{s}": 0.7, f"max_value{s}": 80})
    measured = make(name, capacity=4, value_curve=curve)
    assert sg.solve(measured).value == pytest.approx(sg.solve(exponential).value, rel=1e-9)


def test_a_curve_from_a_file(tmp_path):
    path = tmp_path / "curve.csv"
    path.write_text("Time;Value\n1,5;40\n3;90,5\n")
    expected = sg.solve(make(value_curve=[(0, 0), (1.5, 40), (3, 90.5)])).value
    assert sg.solve(make(value_curve=path)).value == expected
    path.write_text("time,value\n2,40\n1,90\n")
    with pytest.raises(ValueError, match=r"curve.csv.*3.*later"):
        make(value_curve=path)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[2:])
def test_two_equal_classes_are_one_at_capacity_30(name):
    env = make(name, value_rates=0.5, max_values=100, holding_costs=4, capacity=30)
    assert sg.solve(env).value == pytest.approx(DEFAULTS["DiscretionaryRelease"], rel=1e-8)


def test_each_class_may_have_its_own_kind_of_curve():
    tables = sg.tables(make(NAMES[2], step_times=(2, None), value_curves=(None, [(3, 10)])))
    forced = tables.states[~tables.mask[:, 0]]
    assert {(serving, periods) for *_, periods, serving in forced.tolist()} == {(0, 8), (1, 12)}


def test_two_servers_with_room_for_two_jobs_are_an_erlang_loss_system():
    env = make(NAMES[1], capacity=2, dt=0.01, step_time=1, arrival_rate=1.5)
    blocked = (1.5**2 / 2) / (1 + 1.5 + 1.5**2 / 2)
    assert sg.evaluate(env, "random").metrics["overflow"] == pytest.approx(1.5 * blocked, rel=0.02)


def test_two_servers_flip_only_the_forbidden_bit():
    tables = sg.tables(make(NAMES[1], capacity=4))
    states = tables.states.tolist()
    for state, taken in {
        (2, 37, 2): [1] * 4,
        (2, 37, 5): [1, 1, 3, 3],
        (1, 9, 0): [0, 1] * 2,
    }.items():
        s = states.index(list(state))
        assert tables.mask[s].tolist() == [action in taken for action in range(4)]
        assert tables.R[s].tolist() == tables.R[s, taken].tolist()


def value_over_hidden_sequences(policy, rates, value_rates, tops, costs, capacity, dt):
    """The paper's chain, whose state lists the class of every job in order."""
    latest = math.ceil(math.log(100) / min(value_rates) / dt)
    queues = (q for n in range(1, capacity + 1) for q in itertools.product((0, 1), repeat=n))
    states = [((), 0), *itertools.product(queues, range(latest + 1))]
    P, r = np.eye(len(states)), np.zeros(len(states))
    todo, seen = [states[0]], {states[0]}
    while todo:
        queue, t = state = todo.pop()
        i = states.index(state)
        P[i, i] = 0
        if queue and policy(np.array([len(queue), t, queue[0]])):
            r[i] = tops[queue[0]] * (1 - math.exp(-value_rates[queue[0]] * t * dt))
            queue, t = queue[1:], 0
        r[i] -= dt * sum(costs[c] for c in queue)
        for chance, new in (
            (rates[0] * dt, (0,)),
            (rates[1] * dt, (1,)),
            (1 - sum(rates) * dt, ()),
        ):
            target = ((queue + new)[:capacity], t + bool(queue))
            P[i, states.index(target)] += chance
            todo += {target} - seen
            seen.add(target)
    return (cesaro(P) @ r)[0] / dt


def test_partial_information_equals_the_chain_over_hidden_classes():
    rates, value_rates, tops, costs = (0.2, 0.45), (1.5, 0.8), (100, 60), (7, 1)
    env = make(
        NAMES[3],
        arrival_rates=rates,
        value_rates=value_rates,
        max_values=tops,
        holding_costs=costs,
        capacity=3,
        dt=0.5,
    )
    best = sg.solve(env)
    truth = value_over_hidden_sequences(best.policy, rates, value_rates, tops, costs, 3, 0.5)
    assert best.value == pytest.approx(truth, rel=1e-9)


def pair(low, high):
    return st.tuples(st.floats(low, high), st.floats(low, high))


@pytest.mark.slow
@given(pair(0, 0.9), pair(0.4, 3), pair(0, 100), pair(0, 10), pair(0, 2), st.integers(1, 6))
def test_information_never_hurts(rates, value_rates, tops, costs, min_times, capacity):
    parameters = {
        "arrival_rates": rates,
        "value_rates": value_rates,
        "max_values": tops,
        "holding_costs": costs,
        "min_times": min_times,
        "capacity": capacity,
        "dt": 0.5,
    }
    complete, partial = (sg.solve(make(name, **parameters)) for name in NAMES[2:])
    assert partial.lower <= complete.upper + 1e-9


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        (NAMES[0], {"arrival_rate": 5}, r"arrival_rate=5.*dt=0.25.*at most 1"),
        (NAMES[2], {"arrival_rates": (3, 2)}, "arrival_rates.*at most 1"),
        (NAMES[0], {"step_time": 1, "value_curve": [(1, 1)]}, "choose one"),
        (NAMES[0], {"value_curve": [(2, 1), (1, 2)]}, "value_curve.*later"),
        (NAMES[0], {"value_curve": []}, "value_curve.*above 0"),
        (NAMES[0], {"value_rate": 1e-300}, "value_rate"),
        (NAMES[0], {"capacity": 2.5}, "capacity=2.5"),
        (NAMES[2], {"max_values": (1, 2, 3)}, "max_values.*pair"),
    ],
)
def test_refusals(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        make(name, **parameters)


def test_a_parameter_that_a_curve_replaces_gets_a_warning():
    with pytest.warns(UserWarning, match="max_value=5.*no effect"):
        make(value_curve=[(1, 1)], max_value=5)
