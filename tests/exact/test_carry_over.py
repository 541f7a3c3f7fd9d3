"""The forward equations, against a simulation, the steady state and a separate implementation."""

import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import servicegym as sg
from servicegym.common.errors import TooLargeError

LONG_CALLS = 2 * np.array([10, 22, 30, 30, 22, 14, 8, 4])
LONG = {"within": 2 / 60, "aht": 20 / 60, "interval": 0.5, "carry_over": True}
TIRING = [[1.0, 0.9, 0.8]] * 4 + [[1.2, 0.8, 0.6]]


def column(answers, name="service_level"):
    return np.array([getattr(each, name) for each in answers])


def simulate(days, rates, ahts, heads, length, within, leaving, table, onset, recovery, repeats):
    """For each day and interval: the arrivals, those answered in time, hang-ups and time waited."""
    random.seed(1)
    size = len(rates)
    counts = np.zeros((days + 1, size, 4))
    queue = [(0.0, 0, 0)][:0]
    busy = overwork = servers = 0
    now = 0.0
    for day in range(days + repeats):
        for n in range(size + (not repeats)):
            closed, at = n == size, min(n, size - 1)
            while servers > heads[at]:
                busy, servers = busy - (random.random() < busy / servers), servers - 1
            servers, end = heads[at], math.inf if closed else now + length
            while True:
                while queue and busy < servers:
                    came, when, own = queue.pop(0)
                    counts[when, own, 1] += now - came <= within
                    counts[when, own, 3] += now - came
                    busy += 1
                if closed and not queue:
                    busy = overwork = 0
                    break
                load, threshold = busy + len(queue), max(servers - onset, 0)
                arrives = 0.0 if closed else rates[at]
                ends = busy * table[min(load, len(table) - 1), overwork] / ahts[at]
                rests = (servers - busy) * recovery / ahts[at] * (load < threshold and overwork > 0)
                total = arrives + ends + rests + leaving * len(queue)
                now = min(now + random.expovariate(total + 1e-12), end)
                if now == end:
                    break
                draw = random.random() * total
                if draw < arrives:
                    queue.append((now, day, n))
                    counts[day, n, 0] += 1
                elif draw < arrives + ends:
                    overwork = min(overwork + (load > threshold), table.shape[1] - 1)
                    busy -= 1
                elif draw < arrives + ends + rests:
                    overwork -= 1
                else:
                    came, when, own = queue.pop(random.randrange(len(queue)))
                    counts[when, own, 2] += 1
                    counts[when, own, 3] += now - came
    return counts[5 * repeats : days]


DAYS = {
    "tiring": ([12, 24, 6, 16], [3, 6, 2, 4], 0.1, None, TIRING, 1, False),
    "impatient, over two intervals": ([20, 30, 0, 10], [2, 7, 1, 3], 0.7, 0.4, TIRING, 0, False),
    "never closing": ([8, 20, 12, 4], [3, 7, 4, 2], 0.05, None, TIRING, 0, True),
    "faster in a long queue": (
        *([16, 28, 12, 8], [3, 4, 2, 3], 0.2, 1.0),
        *([[0.7 + n / 10, 0.6 + n / 12] for n in range(10)], 0, False),
    ),
}


def against_simulation(name, days):
    """The exact and the simulated level, abandonment and wait, and the standard errors."""
    rates, heads, within, patience, table, onset, repeats = DAYS[name]
    ahts = [0.2, 0.25, 0.2, 0.15]
    answers = sg.staff(
        *(rates, 0.8, within),
        **{"servers": heads, "aht": ahts, "patience": patience, "interval": 0.5},
        **{"rates": table, "max_overwork": len(table[0]) - 1, "early_onset": onset},
        **{"recovery_rate": 0.5, "carry_over": True, "repeats": repeats},
    )
    exact = np.array([column(answers, x) for x in ("service_level", "abandonment", "mean_wait")]).T
    counts = simulate(
        *(days, np.array(rates, float), np.array(ahts), np.array(heads), 0.5, within),
        *(1 / patience if patience else 0.0, np.array(table), onset, 0.5, int(repeats)),
    )
    batches = np.array([each.sum(axis=0) for each in np.array_split(counts, 40)])
    busy = np.flatnonzero(rates)
    shares = batches[:, busy, 1:] / batches[:, busy, :1]
    return exact[busy], shares.mean(axis=0), shares.std(axis=0, ddof=1) / 40**0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", DAYS)
def test_a_simulation_with_fatigue_agrees(name):
    exact, simulated, errors = against_simulation(name, 2000)
    assert (np.abs(exact - simulated) <= 4 * errors).all()
    assert errors[:, 0].max() < 0.02


@pytest.mark.parametrize(
    ("patience", "levels"),
    [
        (None, [0.99596, 0.99438, 0.97435, 0.89845, 0.84959, 0.82773, 0.79387, 0.78309]),
        (1 / 6, [0.99590, 0.99476, 0.97976, 0.93353, 0.91626, 0.90558, 0.87795, 0.87038]),
    ],
)
def test_the_levels_of_a_separate_implementation(patience, levels):
    heads = [10, 19, 24, 24, 19, 13, 8, 5]
    answers = sg.staff(LONG_CALLS, servers=heads, patience=patience, **LONG)
    assert column(answers) == pytest.approx(levels, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"aht": 0.1},
        {"aht": 0.1, "patience": 0.05, "within": 0.0},
        {"handle_time": 0.07, "within": 0.5},
        {"aht": 0.1, "within": 0.6, "rates": TIRING, "max_overwork": 3, "patience": 2.0},
        {"handle_time": 0.05, "rates": "load", "patience": 0.1},
    ],
)
def test_a_cycle_that_never_changes_is_the_steady_state(model):
    model = {"within": 0.02, "servers": 6} | model
    steady = sg.staff(36, **model)
    cycle = sg.staff([36, 36], interval=0.5, carry_over=True, repeats=True, **model)
    for name in (
        *("service_level", "delay_probability", "mean_wait", "abandonment", "utilisation"),
        *("mean_overwork", "observed_service_rate"),
    ):
        assert column(cycle, name) == pytest.approx(getattr(steady, name), rel=1e-5, abs=1e-8)


def test_a_cycle_is_stable_if_it_catches_up_as_a_whole():
    ask = {"aht": 0.1, "interval": 1, "carry_over": True, "repeats": True}
    assert column(sg.staff([45, 5], servers=4, **ask), "stable").all()
    assert not column(sg.staff([45, 36], servers=4, **ask)).any()


@pytest.mark.slow
@settings(max_examples=12, deadline=None)
@given(
    rates=st.lists(st.sampled_from([0, 3, 12, 30]), min_size=2, max_size=4),
    waits=st.sampled_from([(0.0, False), (0.02, False), (0.6, False), (0.02, True)]),
    model=st.sampled_from(
        [{}, {"patience": 0.1}, {"overworked_rate": 0.7}, {"max_occupancy": 0.6}]
    ),
)
def test_head_counts_meet_the_goal_and_none_can_be_lowered(rates, waits, model):
    within, repeats = waits
    if repeats:  # A quiet night lets the cycle settle quickly.
        rates = [*rates, 1, 1, 1]

    def answer(servers):
        ask = {"aht": 0.25, "interval": 0.5, "carry_over": True, "repeats": repeats}
        return sg.staff(rates, 0.8, within, servers=servers, **ask, **model)

    def is_met(answers):
        calm = column(answers, "utilisation") <= model.get("max_occupancy", 1) + 1e-9
        return (column(answers, "meets_target") & calm).all()

    found = answer(None)
    heads = column(found, "servers")
    assert is_met(found)
    for lowered in (heads - np.eye(len(heads), dtype=int))[heads > 0]:
        assert not is_met(answer(lowered))


def test_long_calls_need_fewer_hours_than_steady_states_ask():
    carried = column(sg.staff(LONG_CALLS, 0.8, **LONG), "servers")
    steady = column(sg.staff(LONG_CALLS, 0.8, 2 / 60, aht=20 / 60), "servers")
    assert (carried.sum() <= 110, steady.sum()) == (True, 122)


def test_callers_whom_nobody_will_answer_wait_without_end():
    first, last = sg.staff([10, 10], servers=[5, 0], **LONG)
    assert (first.stable, last.service_level, last.mean_wait) == (True, 0, math.inf)


@pytest.mark.parametrize(
    ("rates", "options", "error", "message"),
    [
        (20, LONG, ValueError, "need a list of arrival rates"),
        ([20], {"carry_over": True}, ValueError, "such as interval=0.5"),
        ([20], {"interval": 1, "repeats": True}, ValueError, "carry_over=True"),
        ([], {}, ValueError, "is empty"),
        ([20, -1], LONG, ValueError, "arrival_rate=-1"),
        ([20, 20], {"servers": [30]}, ValueError, "each of the 2 intervals"),
        ([20], LONG | {"within": 24}, TooLargeError, "spans 48 intervals"),
        ([2e6], LONG | {"aht": 0.04}, TooLargeError, "shorter intervals"),
    ],
)
def test_mistakes(rates, options, error, message):
    with pytest.raises(error, match=message):
        sg.staff(rates, **options)
