"""Callers who hang up, against a separate implementation and against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import servicegym as sg
from servicegym.common.deferred import interpreted
from servicegym.common.progress import watching
from servicegym.exact.pool import waiting
from servicegym.exact.pool.impatient import ImpatientPool
from servicegym.exact.pool.stationary import stationary
from servicegym.planning.staffing import head_count
from servicegym.systems.pool_rates import SteadyRates
from tests.reference import reference

CENTRE = reference("centre")
SECOND = 1 / 3600


@pytest.mark.parametrize("case", CENTRE["erlang_c"])
def test_a_measured_handle_time_gives_erlang_c(case):
    goal = case["arrival_rate"], case["target"], case["within"] * SECOND
    answer = sg.staff(*goal, aht=case["aht"] * SECOND)
    assert answer.servers == answer.erlang_c_servers == case["computed_servers"]
    assert answer.service_level == pytest.approx(case["computed_service_level"], rel=1e-6)
    tired = sg.staff(*goal, aht=case["aht"] * SECOND, **head_count.FATIGUE_RATES)
    assert (tired.servers, tired.fatigue_servers) == (answer.fatigue_servers, None)


@pytest.mark.parametrize("case", CENTRE["with_patience"])
def test_the_reference_with_patience(case):
    times = {name: case[name] * SECOND for name in ("aht", "patience", "within")}
    rates = {name: rate for name, rate in case.items() if name.endswith("_rate")}
    answer = sg.staff(servers=case["servers"], **times, **rates)
    for name in ("service_level", "abandonment", "delay_probability"):
        assert getattr(answer, name) == pytest.approx(case[f"computed_{name}"], rel=1e-6)


def generator(moves, states):
    index = {state: n for n, state in enumerate(states)}
    matrix = sparse.dok_array((len(states), len(states)))
    for state in states:
        for to, rate in moves(*state):
            matrix[index[state], index[state]] -= rate
            if to in index:
                matrix[index[state], index[to]] += rate
    return matrix.tocsc()


def brute_force(rates, arrivals, s, patience, time, cut=28):
    m, k = rates.max_overwork, int(rates.threshold(s))
    speed = rates.service_rate(np.arange(s + 2 * cut + 2)[:, None], np.arange(m + 1), s)

    def pool(i, j):
        yield (i + 1, j), arrivals * (i < s + cut)
        yield (i - 1, min(j + (i > k), m)), min(i, s) * speed[i, j]
        yield (i - 1, j), max(i - s, 0) / patience
        yield (i, j - 1), (s - i) * rates.recovery_rate * (i < k and j > 0)

    def caller(ahead, behind, j):
        if ahead >= 0:
            served = s * speed[s + ahead + behind + 1, j]
            yield (ahead - 1, behind, min(j + 1, m)) if ahead else (-1, 0, 0), served
            yield (ahead - 1, behind, j), ahead / patience
            yield (ahead, behind - 1, j), behind / patience
            yield (ahead, behind + 1, j), arrivals * (behind < cut - 1)
            yield "hung up", 1 / patience

    equations = generator(pool, list(np.ndindex(s + cut + 1, m + 1))).T.tolil()
    equations[0] = 1
    pi = spsolve(equations.tocsc(), np.eye(1, equations.shape[0])[0]).reshape(-1, m + 1)
    start = np.zeros((cut, cut, m + 1))
    start[:, 0] = pi[s : s + cut]
    states = [*np.ndindex(start.shape), (-1, 0, 0)]
    later = expm_multiply(generator(caller, states).T * time, np.append(start, 0))
    return pi, pi[:s].sum() + later[-1], later[:-1].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates",
    [
        {"max_overwork": 3, "early_onset": 2, "recovery_rate": 0.4},
        {"rates": "overwork", "max_overwork": 2, "recovery_rate": 0},
        {"rates": [[1, 0.8]] * 6 + [[1.3, 0.6], [0.7, 1.5], [2, 1]]},
        {"rates": "load", "max_overwork": 0, "early_onset": 9},
        {"rates": [[0.8]]},
    ],
    ids=["early onset", "no recovery", "a table", "eq 12", "constant"],
)
def test_against_matrices(rates):
    model = SteadyRates(**rates)
    pool = ImpatientPool(model, 4.5, 4, 0.9)
    time = pool.wait_quantile(0.9)
    pi, level, still_waiting = brute_force(model, 4.5, 4, 0.9, time)
    assert still_waiting == pytest.approx(0.1, abs=1e-8)
    assert pool.service_level(time) == pytest.approx(level, abs=1e-8)
    assert pool.mean_overwork == pytest.approx(pi.sum(axis=0) @ np.arange(pi.shape[1]), abs=1e-8)
    assert pool.service_level(1e6) == pytest.approx(1 - pool.abandonment, abs=1e-8)


def test_the_limits_of_patience_are_erlang_c_and_erlang_b():
    ask = {"arrival_rate": 200, "target": 0.8, "within": 20 * SECOND, "aht": 180 * SECOND}
    for rates in ({}, {"overworked_rate": 0.8}):
        patient, plain = sg.staff(**ask, **rates, patience=1e7), sg.staff(**ask, **rates)
        assert patient.servers == plain.servers
        assert patient.wait_95 == pytest.approx(plain.wait_95, rel=1e-5)
    blocked = 1.0
    for servers in range(1, 13):
        blocked = 10 * blocked / (servers + 10 * blocked)
    assert sg.staff(**ask, servers=12, patience=1e-10).abandonment == pytest.approx(blocked, 1e-6)
    assert sg.staff(**ask, servers=0, patience=0.1).abandonment == 1


@pytest.mark.slow
@given(
    load=st.floats(0.05, 60),
    target=st.floats(0.05, 0.99),
    patience=st.none() | st.floats(0.05, 20),
    cap=st.sampled_from([1, 0.85, 0.6]),
    overworked=st.sampled_from([1, 0.7, 1.3]),
)
def test_the_head_count_is_the_first_that_will_do(load, target, patience, cap, overworked):
    ask = {"aht": 1, "patience": patience, "overworked_rate": overworked, "max_occupancy": cap}

    def will_do(servers):
        answer = sg.staff(load, target, 0.1, servers=servers, **ask)
        return answer.meets_target and answer.utilisation <= cap + 1e-9

    servers = sg.staff(load, target, 0.1, **ask).servers
    assert will_do(servers)
    assert not any(will_do(fewer) for fewer in range(max(servers - 4, 0), servers))


@pytest.mark.parametrize(("shrinkage", "rostered"), [(0, 14), (0.3, 20), (0.31, 21), (0.5, 28)])
def test_shrinkage(shrinkage, rostered):
    assert sg.staff(200, 0.8, 20 * SECOND, aht=0.05, shrinkage=shrinkage).rostered == rostered


@pytest.mark.parametrize("time", [0, 0.05, 3, 400])
def test_many_phases_agree_with_the_kernel(time):
    pool = sg.steady_state(20, 27, max_overwork=waiting.FEW_PHASES + 5)
    delayed = pool._distribution[:, 27] + pool._beyond
    expected = waiting.late_share(delayed, pool._decay, float(time))
    assert pool._late(time) == pytest.approx(expected, rel=1e-10)


@given(servers=st.integers(1, 30), load=st.floats(0.01, 0.74), early=st.integers(0, 5))
def test_interpreting_gives_the_very_same_bits_as_compiling(servers, load, early):
    threshold, table = max(servers - early, 0), SteadyRates().table()
    arguments = load * servers, servers, threshold, 3, table, threshold - 1, np.ones((1, 1))
    for plain, compiled in zip(
        interpreted(stationary)(*arguments), stationary(*arguments), strict=True
    ):
        assert np.array_equal(plain, compiled)


def test_the_search_reports_each_head_count(monkeypatch):
    seen, solve = [], head_count.SteadyState
    with watching() as tasks:
        monkeypatch.setattr(
            head_count, "SteadyState", lambda *a: seen.extend(map(str, tasks)) or solve(*a)
        )
        sg.staff(20)
    assert "searching, 2 head counts tried, now 29 servers" in seen
