import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from servicegym.common.errors import NotConvergedError
from servicegym.planning.factory.schedule import schedule
from servicegym.systems.factory.tours import POLICIES
from tests.factories import factories, one_desk, sample
from tests.reference import reference

REFERENCE = reference("factory")

pytestmark = pytest.mark.filterwarnings("ignore:.*no shift can serve")


def cost(factory, **choices):
    """The least cost, or infinity where the limits conflict."""
    try:
        return schedule(factory, **choices).cost
    except ValueError as error:
        assert re.search("cannot be reached|conflict|no roster can", str(error))
        return np.inf


def plain_tours(factory, policy):
    """Each tour's cost, kind, and (period, station, output) while it works."""
    rules, hours, (starts,) = factory["rules"], factory["period_hours"], factory["starts"].values()
    for worker, (name, shift), start in itertools.product(
        factory["workers"].values(), factory["shifts"].items(), starts
    ):
        wage = worker.get("shift_wages", {}).get(name, worker["wage"])
        wage = wage[start - 1] if isinstance(wage, list) else wage
        (before, after), full_time = shift["halves"], shift.get("full_time", True)
        for first, second in itertools.product(worker["rate"], repeat=2):
            switches = first != second
            if (switches and (policy[1] in "02" or not after)) or (
                policy[1] in "01" and not full_time
            ):
                continue
            pause = max(shift.get("break", 0), rules["switch_break"] * switches)
            places = [first] * before + [None] * pause + [second] * after
            work = [
                (
                    (start - 1 + k) % factory["periods"],
                    place,
                    worker["rate"][place]
                    * hours
                    * (rules["edge_productivity"] if k in (0, len(places) - 1) else 1),
                )
                for k, place in enumerate(places)
                if place
            ]
            paid = len(places) if rules["break_paid"] else before + after
            yield wage * hours * paid, full_time, switches, work


def plain_cost(factory, policy, level):
    """The paper's equations written out one at a time, in its own variables X, Y and O."""
    periods, stations, limits = factory["periods"], factory["stations"], factory["limits"]
    tours, demand = list(plain_tours(factory, policy)), factory["profiles"]["day"]
    cells = list(itertools.product(range(periods), stations))
    unit = np.eye(len(tours) + 2 * len(cells))
    x, zero = unit[: len(tours)], 0 * unit[0]
    y = dict(zip(cells, unit[len(tours) :], strict=False))
    o = dict(zip(cells, unit[len(tours) + len(cells) :], strict=True))
    p = {
        (i, j): s["rework"] * (i == j) + (1 - s["rework"]) * s["next"][j]
        for i, s in stations.items()
        for j in stations
    }
    done = [
        sum(o[t, i] * (1 - sum(p[i, j] for j in stations)) for i in stations)
        for t in range(periods)
    ]
    total, equal, at_most = sum(map(sum, demand.values())), [], []
    for t, j in cells:
        s = (t - 1) % periods
        inflow = sum(p[i, j] * o[s, i] for i in stations) + y[s, j] - o[s, j]
        equal.append((y[t, j] - inflow, demand[j][t] if j in demand else 0))
        here = [(x[k], w[2]) for k, tour in enumerate(tours) for w in tour[3] if w[:2] == (t, j)]
        at_most.append((o[t, j] - sum(row * output for row, output in here), 0))
        (equal if here and "b" not in policy else at_most).append((o[t, j] - y[t, j], 0))
        at_most.append((y[t, j], limits["buffer"]))
        if stations[j].get("seats"):
            at_most.append((sum((row for row, _ in here), zero), stations[j]["seats"][t]))
    left = sum(y[periods - 1, j] for j in stations) - done[-1]
    at_most.append((left, (1 - level) / level * total))
    for deadline in limits["deadlines"]:
        at_most.append((-done[-1] - sum(done[: deadline["period"]]), -deadline["share"] * total))
    wages, full_time, switching = (np.array([tour[k] for tour in tours]) for k in range(3))
    at_most.append(((limits["min_full_time"] - full_time) @ x, 0))
    at_most.append(((switching - limits["max_switching"]) @ x, 0))
    result = linprog(wages @ x, *zip(*at_most, strict=True), *zip(*equal, strict=True))
    return result.fun if result.status == 0 else np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", REFERENCE["lp"], ids=lambda case: "{starts}-{policy}-{level}".format(**case)
)
def test_reference_costs(case):
    found = schedule(profile="peaked", **{k: case[k] for k in ("starts", "policy", "level")})
    assert found.cost == pytest.approx(case["cost"], rel=1e-6)
    assert found.bound == pytest.approx(found.cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seats", [None, 1000])  # with seats, the LP finds the highest level
@pytest.mark.parametrize("profile", REFERENCE["feasibility"])
def test_reference_feasibility(profile, seats):
    found = schedule(sample(seats=seats), profile=profile, level="max")
    expected = REFERENCE["feasibility"][profile]
    assert found.min_inventory == pytest.approx(expected["min_inventory"], rel=1e-6)
    assert found.level == found.max_level == expected["max_level"]


@pytest.mark.parametrize(
    ("limits", "choices", "workers"),
    [
        # Two late workers do period 4's 20 units, and 20 of the first 30. The other 10 need half.
        ({}, {"level": 1}, [0.5, 2]),
        ({}, {"level": 1, "integer": True}, [0, 3]),
        ({}, {"policy": "r0"}, [3, 2]),  # 30 units in period 1, and 20 in period 4
        ({"buffer": [30, 10, 30, 30]}, {"level": 1}, [2, 2]),  # 20 must go in period 1
        ({"deadlines": [{"period": 1, "share": 0.8}]}, {"level": 1}, [2, 2]),  # 20 + 20 by then
        ({"seats": [1, 1, 1.5, 1.5]}, {"level": 0.5}, [1, 1.5]),  # 50 units fill every seat
    ],
)
def test_one_station_by_hand(limits, choices, workers):
    found = schedule(one_desk(**limits), **choices)
    assert found.cost == pytest.approx(40 * sum(workers))
    if "integer" not in choices:  # (1, 2) is as good
        assert found.plan.workers.ravel() == pytest.approx(workers)


def test_gaps_between_shifts_lower_the_highest_level():
    """Nobody works in period 4, so its 20 units stay overnight: 50 / (50 + 20)."""
    found = schedule(one_desk(), starts="early", level="max")
    assert (found.min_inventory, found.level, found.cost) == pytest.approx((20, 0.71428, 100))
    with pytest.raises(ValueError, match=r"highest .* shifts can reach is 0\.71428.*1\.00000"):
        schedule(one_desk(), starts="early", level=0.72)


def test_seats_lower_the_highest_level():
    """15 of period 4's 20 units can be done: 50 / (50 + 5)."""
    assert schedule(one_desk(seats=1.5), level="max").level == 0.90909
    with pytest.raises(ValueError, match=r"seats at desk .*service level of 0\.95.*0\.90909"):
        schedule(one_desk(seats=1.5), level=0.95)
    with pytest.raises(ValueError, match=r"conflict.*0\.90909"):
        schedule(one_desk(seats=1.5), level=0.9090901)


def test_a_conflict_names_only_the_limits_in_it():
    factory = sample(seats=30)
    factory["stations"]["A"]["seats"] = 12
    with pytest.raises(ValueError, match="conflict") as refusal:
        schedule(factory)
    named = re.findall(r"the (\w+ at \w)|(service level|full-time|switching)", str(refusal.value))
    assert named == [("buffer at A", ""), ("seats at A", "")]


def test_a_buffer_that_cannot_hold_the_work_is_named_with_its_periods():
    with pytest.raises(ValueError, match=r"the buffer at desk \(25 units\) in period 1"):
        schedule(one_desk(buffer=25))
    with pytest.raises(ValueError, match="no shift covers it"):
        schedule(starts=[1, 13], level="max")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "key", "value", "unit"),
    [
        ("buffer", "buffer", 550, 1),
        ("seats", "seats", 17, 1),
        ("full_time", "min_full_time", 0.8, -0.01),
        ("switching", "max_switching", 0.05, 0.01),
        ("level", "level", 0.99, -(0.99**2) / 9400),
        ("deadline", "share", 0.25, -1 / 9400),
    ],
)
def test_a_price_is_the_saving_from_easing_its_limit(limit, key, value, unit):
    def solved(value):
        settings = {"seats": 17, "share": 0.25, "level": 0.99, key: value}
        deadlines, level = [{"period": 24, "share": settings.pop("share")}], settings.pop("level")
        return schedule(sample(deadlines=deadlines, **settings), level=level)

    found, step = solved(value), 1e-3
    saving = sum(price.saving for price in found.prices if price.limit == limit)
    assert saving > 0
    assert (found.cost - solved(value + step * unit).cost) / step == pytest.approx(saving, rel=1e-2)


@pytest.mark.slow
@given(factories(), st.sampled_from(list(POLICIES)), st.sampled_from([0.3, 0.7, 0.9]))
@settings(max_examples=80)
def test_agrees_with_the_equations_written_out(factory, policy, level):
    expected = plain_cost(factory, policy, level)
    assert cost(factory, policy=policy, level=level) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@given(factories(limited=False), st.sampled_from(list(POLICIES)))
def test_work_is_conserved(factory, policy):
    found = schedule(factory, policy=policy, level="max")
    plant, output = found.plant, found.plan.output
    assert (output @ plant.exits).sum() == pytest.approx(plant.daily_work)
    carried = np.roll(found.work - output + output @ plant.routing, 1, axis=0)
    assert found.work == pytest.approx(carried + plant.demand, abs=1e-6)
    assert found.min_inventory - 1e-6 <= found.overnight <= plant.allowance(found.level) + 1e-6


@pytest.mark.slow
@given(factories())
def test_with_backlogging_more_flexibility_never_costs_more(factory):
    r0, r1, r2, r3 = (cost(factory, policy=f"r{n}b", level=0.4) for n in range(4))
    assert r3 <= min(r1, r2) + 1e-6
    assert max(r1, r2) <= r0 + 1e-6


@pytest.mark.slow
@given(factories())
def test_a_higher_service_level_never_costs_less(factory):
    costs = [cost(factory, level=level) for level in (0, 0.5, 0.7, 0.9)]
    assert all(low <= high + 1e-6 for low, high in itertools.pairwise(costs))


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1e-6, 0.5])
def test_a_roster_of_whole_workers_keeps_every_limit(seconds):
    found = schedule(integer=True, time_limit=seconds)
    roster = found.roster()
    heads = sum(row["workers"] for row in roster)
    assert all(type(row["workers"]) is int for row in roster)
    assert sum(row["workers"] for row in roster if row["shift"] == "full") >= 0.8 * heads
    switchers = [row for row in roster if row["first_station"] != row["second_station"]]
    assert sum(row["workers"] for row in switchers) <= 0.3 * heads
    assert found.work.max() <= 550 + 1e-5
    assert found.overnight <= 9400 / 99 + 1e-5
    assert (found.plan.output <= 40 * found.staff + 1e-5).all()
    assert found.lp_cost - 1e-6 <= found.bound < found.cost
    assert found.gap == pytest.approx(1 - found.bound / found.cost)


def test_no_roster_of_whole_workers():
    with pytest.raises(ValueError, match="no roster of whole workers"):
        schedule(one_desk(seats=1.5), level=0.5, integer=True)
    with pytest.raises(NotConvergedError, match="though one may exist"):
        schedule(sample(seats=17), integer=True, time_limit=1e-6)
