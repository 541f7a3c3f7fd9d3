import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from servicegym.common.errors import TooLargeError
from servicegym.exact import erlang
from servicegym.exact.pool import steady_state
from tests.reference import reference


def entry(table, load, overwork):
    return table[min(load, len(table) - 1)][min(overwork, len(table[0]) - 1)]


def generator(moves, size):
    rows, columns, rates = zip(*moves, strict=True)
    matrix = sparse.csr_array((rates, (rows, columns)), shape=(size, size))
    return matrix - sparse.diags_array(matrix.sum(axis=1))


def truncated_law(arrival_rate, servers, cut, *, rates, recovery_rate, early_onset, max_overwork):
    """The law of the chain cut at a load, written out from the paper's four transitions."""
    k, phases, moves = servers - early_onset, max_overwork + 1, []
    for i, j in np.ndindex(cut + 1, phases):
        here = i * phases + j
        if i < cut:
            moves.append((here, here + phases, arrival_rate))
        if i > 0:
            after = min(j + 1, max_overwork) if i > k else j
            moves.append((here, (i - 1) * phases + after, min(i, servers) * entry(rates, i, j)))
        if i < k and j > 0:
            moves.append((here, here - 1, (servers - i) * entry(recovery_rate, i, j)))
    balance = generator(moves, (cut + 1) * phases).T.tolil()
    balance[0] = 1
    return spsolve(balance.tocsc(), np.eye(1, balance.shape[0])[0]).reshape(cut + 1, phases)


def truncated_late_share(law, arrival_rate, servers, rates, time):
    """P(wait > time), from the chain of (others ahead, arrivals behind, overwork)."""
    shape = len(law) - servers, len(rates), law.shape[1]
    index = np.arange(np.prod(shape)).reshape(shape)
    served, moves = index.size, []
    for ahead, behind, j in np.ndindex(shape):
        here = index[ahead, behind, j]
        after = index[ahead - 1, behind, min(j + 1, shape[2] - 1)] if ahead else served
        moves.append((here, after, servers * entry(rates, servers + ahead + 1 + behind, j)))
        if behind + 1 < shape[1]:
            moves.append((here, index[ahead, behind + 1, j], arrival_rate))
    start = np.zeros(served + 1)
    start[index[:, 0]] = law[servers:]
    return expm_multiply(generator(moves, served + 1).T * time, start)[:-1].sum()


def mean_of_the_law(pool):
    end = pool.wait_quantile(1 - 1e-12 * pool.delay_probability - 1e-15)
    points = end * np.array([1e-4, 1e-3, 1e-2, 0.1])
    return integrate.quad(lambda t: 1 - pool.service_level(t), 0, end, points=points)[0]


def random_pool(seed):
    random = np.random.default_rng(seed)
    servers, phases = int(random.integers(1, 7)), int(random.integers(1, 6))
    rates = random.uniform(0.4, 2, (random.integers(1, 12), phases))
    recovery = random.uniform(0, 3, (random.integers(1, 5), phases))
    parameters = {
        "rates": rates,
        "recovery_rate": recovery * (random.random(recovery.shape) < 0.8),
        "early_onset": int(random.integers(servers + 1)),
        "max_overwork": phases - 1,
    }
    return random.uniform(0.2, 0.75) * servers * rates[-1, -1], servers, parameters


@pytest.mark.parametrize("case", reference("pool")["steady_state"])
def test_reference_figures(case):
    rates = case["rates"].split()[0]
    pool = steady_state(case["arrival_rate"], 35, rates=rates, max_overwork=case["max_overwork"])
    for name in ("delay_probability", "mean_wait", "observed_service_rate"):
        assert getattr(pool, name) == pytest.approx(case[name], rel=1e-6)
    if "service_level" in case:
        assert pool.service_level(1 / 3) == pytest.approx(case["service_level"], rel=1e-6)
    assert mean_of_the_law(pool) == pytest.approx(pool.mean_wait, rel=1e-7)


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_random_tables_agree_with_a_truncated_chain(seed):
    arrival_rate, servers, parameters = random_pool(seed)
    pool = steady_state(arrival_rate, servers, **parameters)
    law = truncated_law(arrival_rate, servers, 140, **parameters)
    loads = np.arange(len(law))
    assert pool.probabilities(140) == pytest.approx(law, abs=1e-11)
    assert pool.delay_probability == pytest.approx(law[servers:].sum())
    assert pool.mean_queue == pytest.approx(np.maximum(loads - servers, 0) @ law.sum(axis=1))
    assert pool.mean_busy == pytest.approx(np.minimum(loads, servers) @ law.sum(axis=1))
    assert pool.mean_overwork == pytest.approx(law.sum(axis=0) @ np.arange(law.shape[1]))
    late = truncated_late_share(law, arrival_rate, servers, parameters["rates"], 0.7)
    assert 1 - pool.service_level(0.7) == pytest.approx(late, abs=1e-10)
    assert mean_of_the_law(pool) == pytest.approx(pool.mean_wait, rel=1e-6)


@pytest.mark.parametrize(
    ("servers", "utilisation", "max_overwork", "early_onset"),
    [
        (1, 0.5, 0, 0),
        (35, 0.8, 10, 3),
        (35, 0.999999, 10, 0),
        (5000, 0.999, 200, 0),
        (5000, 0.98, 20, 4000),
        (5000, 0.7, 20, 0),
    ],
)
def test_constant_rates_give_erlang_c(servers, utilisation, max_overwork, early_onset):
    load = servers * utilisation
    pool = steady_state(
        2 * load, servers, rates=[[2]], max_overwork=max_overwork, early_onset=early_onset
    )
    exact = {"rel": 1e-8, "abs": 0}
    assert pool.delay_probability == pytest.approx(erlang.delay_probability(servers, load), **exact)
    assert pool.mean_queue == pytest.approx(erlang.mean_queue(servers, load), **exact)
    assert pool.observed_service_rate == pytest.approx(2, **exact)
    level = erlang.service_level(servers, load, 2 * 0.05)
    assert pool.service_level(0.05) == pytest.approx(level, **exact)


@pytest.mark.slow
@pytest.mark.parametrize("utilisation", [1e-4, 0.9, 0.999])
def test_a_large_pool_keeps_its_balance(utilisation):
    """Flow up equals flow down between any two loads, and overwork is gained as fast as lost."""
    speeds = np.linspace(0.76, 0.75, 201)
    arrival_rate = utilisation * 5000 * 0.75
    pool = steady_state(arrival_rate, 5000, rates=[speeds], max_overwork=200)
    law = pool.probabilities(40_000)
    busy = np.minimum(np.arange(len(law)), 5000)
    assert law.sum() == pytest.approx(1, abs=1e-10)
    down = busy[1:] * (law[1:] @ speeds)
    np.testing.assert_allclose(down, arrival_rate * law[:-1].sum(axis=1), rtol=1e-9, atol=1e-250)
    gained = 5000 * law[5001:, :-1].sum(axis=0) * speeds[:-1]
    np.testing.assert_allclose(gained, (5000 - busy) @ law[:, 1:], rtol=1e-9, atol=1e-250)


@pytest.mark.parametrize(
    ("rates", "servers", "sustained", "max_overwork"),
    [
        ("load", 35, 1, 1),
        ("load", 5000, 1, 200),
        ("overwork", 5000, 0.5, 30),
        ("regions", 35, 0.75, 1),
    ],
)
def test_the_law_has_littles_mean_near_the_stability_limit(rates, servers, sustained, max_overwork):
    pool = steady_state(
        0.999 * servers * sustained, servers, rates=rates, max_overwork=max_overwork
    )
    assert mean_of_the_law(pool) == pytest.approx(pool.mean_wait, rel=1e-7)


@pytest.mark.parametrize("rates", ["regions", "load"])
def test_quantiles_invert_the_law(rates):
    pool = steady_state(25, 35, rates=rates)
    assert pool.wait_quantile((1 - pool.delay_probability) / 2) == 0
    for share in (0.8, 0.999):
        assert pool.service_level(pool.wait_quantile(share)) == pytest.approx(share, abs=1e-10)
    assert pool.service_level(0) == pytest.approx(1 - pool.delay_probability)
    assert pool.service_level(1e12) == pool.service_level(np.inf) == 1


def test_without_recovery_everyone_ends_up_overworked():
    pool = steady_state(20, 3000, recovery_rate=0, max_overwork=3)
    assert pool.mean_overwork == pytest.approx(3)
    assert pool.observed_service_rate == pytest.approx(0.85)


@pytest.mark.parametrize(
    ("arrival_rate", "servers", "least"), [(20, 26, 27), (19.5, 26, 27), (1, 0, 2)]
)
def test_an_unstable_pool_is_refused_with_the_least_stable_head_count(arrival_rate, servers, least):
    with pytest.raises(ValueError, match=f"unstable.*at least {least} servers"):
        steady_state(arrival_rate, servers)
    assert steady_state(arrival_rate, least).mean_wait > 0


@pytest.mark.parametrize("servers", [0, 3])
def test_nobody_waits_without_arrivals(servers):
    pool = steady_state(0, servers)
    assert (pool.delay_probability, pool.mean_wait, pool.wait_quantile(0.9)) == (0, 0, 0)
    assert pool.service_level(0) == pool.probabilities(5)[0, 0] == 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"arrival_rate": -1}, ValueError, "arrival_rate=-1"),
        ({"servers": 2.5}, ValueError, "servers=2.5"),
        ({"rates": "laod"}, ValueError, "did you mean 'load'"),
        ({"rates": [[1, 0]]}, ValueError, "row 0 holds 0"),
        ({"rates": [[1, 1], [1]]}, ValueError, "equally long"),
        ({"rates": [[1, 1, 1]]}, ValueError, "max_overwork=1: must be at least 2"),
        ({"recovery_rate": -1}, ValueError, "recovery_rate=-1"),
        ({"servers": 10**9}, TooLargeError, "limit is 100,000"),
        ({"max_overwork": 10**9}, TooLargeError, "limit is 1,000"),
        ({"servers": 50_000, "max_overwork": 900}, TooLargeError, "lower max_overwork"),
        ({"arrival_rate": 1e9}, TooLargeError, "same unit of time"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        steady_state(**{"arrival_rate": 20, "servers": 35, **arguments})
