"""The pool's steady state and forward equations beside SciPy, and a period beside SimPy."""

import random
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from benchmarks.harness import Row, Work
from servicegym.envs.staffing import StaffingLoopEnv
from servicegym.exact.pool import steady_state
from servicegym.exact.pool.opening import Opening
from servicegym.exact.pool.transient import Interval, TransientPool
from servicegym.systems.pool_rates import PoolRates

SERVERS, MAX_OVERWORK = 35, 10
ACCURACY = 1e-10


def balance_equations(rates: PoolRates, arrival_rate: float, cut: int) -> sparse.csc_array:
    """The chain cut at a load, with the weight of its first state fixed in place of its balance."""
    load, overwork = np.indices((cut + 1, MAX_OVERWORK + 1))
    state = np.arange(load.size).reshape(load.shape)
    tires = (load > SERVERS) & (overwork < MAX_OVERWORK)
    speed = rates.service_rate(load, overwork, SERVERS)
    moves = [
        (state + MAX_OVERWORK + 1, arrival_rate * (load < cut)),
        (state - MAX_OVERWORK - 1 + tires, np.minimum(load, SERVERS) * speed),
        (state - 1, np.maximum(SERVERS - load, 0) * rates.recovery_rate * (overwork > 0)),
    ]
    moves.append((state, -sum(rate for _, rate in moves)))
    flows = sum(
        sparse.csc_array((rate[kept], (to[kept], state[kept])), shape=(state.size, state.size))
        for to, rate in moves
        for kept in [(rate != 0) & (to > 0)]
    )
    return flows + sparse.csc_array(([1.0], ([0], [0])), shape=flows.shape)


def pool_steady_state(family: str, arrival_rate: float) -> tuple[Work, Work]:
    """Ours is timed from its parameters. The peer is given its matrix and the shortest cut."""
    parameters = {"rates": family, "max_overwork": MAX_OVERWORK}

    def sparse_mean_wait(equations: sparse.csc_array) -> float:
        weights = spsolve(equations, np.eye(1, equations.shape[0])[0])
        by_load = weights.reshape(-1, MAX_OVERWORK + 1).sum(axis=1)
        return by_load[SERVERS:] @ np.arange(len(by_load) - SERVERS) / by_load.sum() / arrival_rate

    mean_wait = steady_state(arrival_rate, SERVERS, **parameters).mean_wait
    for cut in np.geomspace(2 * SERVERS, 20_000, 120).astype(int):
        equations = balance_equations(PoolRates(**parameters), arrival_rate, cut)
        if abs(sparse_mean_wait(equations) / mean_wait - 1) < ACCURACY:
            break
    else:
        raise AssertionError("the truncated chain never agreed with the QBD")

    def ours() -> float:
        for _ in range(2000):
            steady_state(arrival_rate, SERVERS, **parameters)
        return 2000

    def theirs() -> float:
        for _ in range(20):
            sparse_mean_wait(equations)
        return 20

    return ours, theirs


def carried_over() -> tuple[Work, Work]:
    """Quarter-hours of 3-minute calls, in minutes. The peer only advances the distribution."""
    servers, cut, arrival_rates = 100, 400, np.linspace(20, 32, 16)
    pool = TransientPool(PoolRates(rates=[[1.0]], max_overwork=0), 15, 1 / 3)
    day = [Interval(rate, 3, servers) for rate in arrival_rates]
    ends = np.minimum(np.arange(1, cut), servers) / 3
    moves = [
        sparse.diags_array([np.full(cut - 1, x), ends], offsets=[-1, 1]) for x in arrival_rates
    ]
    flows = [(15 * (each - sparse.diags_array(each.sum(axis=0)))).tocsr() for each in moves]
    found = {}

    def ours() -> float:
        for _ in range(5):
            pool.passage.cache_clear()
            opening = Opening(pool, day)
            opening.solve()
        found["ours"] = opening.passage(-1).end.mass[0, servers:].sum()
        return 5 * len(day)

    def theirs() -> float:
        mass = np.eye(1, cut)[0]
        for each in flows:
            mass = expm_multiply(each, mass)
        found["theirs"] = mass[servers:].sum()
        return len(day)

    ours(), theirs()
    assert abs(found["ours"] - found["theirs"]) < 1e-8
    return ours, theirs


def simulated_period() -> tuple[Work, Work]:
    """Arrivals and departures a second. Ours are whole steps of the env, with the exact reward."""
    import simpy

    env = StaffingLoopEnv(normal_rate=0.9, recovering_rate=0.85)
    system = env.system

    def ours() -> float:
        arrival_rates = []
        for seed in range(30):
            arrival_rates.append(env.reset(seed=seed)[0][1])
            for _ in range(system.periods):
                arrival_rates.append(env.step(SERVERS - system.min_servers)[0][1])
        return 2 * float(sum(arrival_rates)) * system.period_hours

    def theirs() -> float:
        clock, draw, waits = simpy.Environment(), random.Random(0).expovariate, []
        servers = simpy.Resource(clock, SERVERS)

        def customer():
            arrived = clock.now
            with servers.request() as turn:
                yield turn
                waits.append(clock.now - arrived)
                yield clock.timeout(draw(system.normal_rate))

        def arrivals():
            while True:
                yield clock.timeout(draw(system.arrival_rate))
                clock.process(customer())

        clock.process(arrivals())
        clock.run(until=4 * system.period_hours)
        return 2 * len(waits)

    return ours, theirs


SPARSE = "SciPy's sparse solve of the truncated chain"
ROWS = [
    Row(
        "Pool steady state, 35 servers, 10 overwork levels (eq 13, 17 arrivals an hour)",
        SPARSE,
        20,
        partial(pool_steady_state, "overwork", 17),
    ),
    Row(
        "Pool steady state, 35 servers, 10 overwork levels (eq 14, 20 arrivals an hour)",
        SPARSE,
        20,
        partial(pool_steady_state, "regions", 20),
    ),
    Row("Carry-over, a quarter-hour of 100 servers", "SciPy's expm_multiply", 5, carried_over),
    Row("A simulated staffing period, one event", "SimPy's M/M/35", 50, simulated_period),
]
