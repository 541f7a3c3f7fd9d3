"""The exact optima of capped networks, and the floors of uncapped ones."""

import pytest

import servicegym as sg
from servicegym.exact.network import best_floor, capped, lp_floor, service_floor
from servicegym.exact.network.capped import capped_floor, upstream_floor
from tests.networks import make, one_queue, random_network, tandem
from tests.reference import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*overflow")

KNOWN = reference("networks")
HEAVY = {"arrival_rate": 0.9, "mu2": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "name", "parameters"),
    [
        ("network.toml", "Network", {}),
        ("network.toml with idling", "Network", {"idling": True}),
        ("CrissCross", "CrissCross", {}),
        ("NModel", "NModel", {}),
        ("CrissCross, arrival_rate 0.9, mu2 1", "CrissCross", HEAVY),
        ("the same with idling", "CrissCross", HEAVY | {"idling": True}),
    ],
)
def test_optima_of_a_separate_implementation(case, name, parameters):
    best = sg.solve(make(name, **parameters))
    assert best.kind == "exact"
    assert -best.value == pytest.approx(KNOWN["computed_optimum"][case], abs=1e-6)


@pytest.mark.parametrize(
    ("case", "name", "parameters"),
    [
        ("CrissCross, arrival_rate 0.9, mu2 1", "CrissCross", HEAVY),
        ("Reentrant, 2 stations", "Reentrant", {}),
        ("Reentrant, 10 stations", "Reentrant", {"stations": 10}),
    ],
)
def test_lp_floors_of_a_separate_implementation(case, name, parameters):
    floor = lp_floor(make(name, **parameters, caps=None).network)
    assert floor == pytest.approx(KNOWN["computed_lp_bound"][case], abs=5e-4)


def test_the_lp_is_tight_for_one_server():
    """There the c-mu rule is optimal, and rework only slows the server."""
    assert lp_floor(make(network=one_queue(0.4, next={"q": 0.5})).network) == pytest.approx(4)
    classes = {"a": {"arrival_rate": 0.6, "cost": 5}, "b": {"arrival_rate": 0.4}, "unused": {}}
    rates = {"a": 2, "b": 1, "unused": 1}
    first = 0.3 / 0.7
    second = 0.4 * (1 / 0.7 + (0.6 / 4 + 0.4) / (0.7 * 0.3))  # preemptive-resume priority
    network = make(network={"classes": classes, "servers": {"s": {"rates": rates}}}).network
    assert lp_floor(network) == pytest.approx(5 * first + second)


def test_each_floor_is_used_only_where_it_is_proven():
    assert lp_floor(make("NModel", caps=None).network) is None
    assert lp_floor(make("CrissCross", caps=[None, 2, None]).network) is None
    variable = make("CrissCross", caps=None, hyperexponential=True).network
    assert (lp_floor(variable), capped_floor(variable, 3)) == (None, None)
    assert best_floor(variable) is None
    pool = make(network=one_queue(3, rates=[2] + [1] * 19)).network
    assert best_floor(pool) == service_floor(pool) == 1.5


def test_the_better_floor_is_taken():
    light = sg.solve(make("CrissCross", arrival_rate=0.3, caps=None))
    assert (light.kind, light.policy) == ("bound", None)
    assert -light.value == pytest.approx(0.671, abs=5e-4)
    assert -light.value > lp_floor(make("CrissCross", arrival_rate=0.3, caps=None).network)


@pytest.mark.slow
def test_the_cause_of_no_floor_is_named():
    with pytest.raises(ValueError, match=r"no known optimum or bound.*exponential times"):
        sg.solve(make("Reentrant", hyperexponential=True))
    with pytest.raises(ValueError, match=r"no known optimum or bound.*cost nothing"):
        sg.solve(make(network=one_queue(cost=0)))


@pytest.mark.slow
def test_a_capped_network_too_large_for_tables_has_a_floor():
    best = sg.solve(make("Reentrant", stations=4, caps=50))
    assert best.kind == "bound"
    assert 9 / 140 * (8 + 4) < -best.value < 28  # the first services, and our agent without caps


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_dropping_classes_never_raises_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(capped, "PART_SIZE", 300)
    env = make(network=random_network(seed, load=0.9), caps=5, idling=True)
    assert 0 < upstream_floor(env.network) <= -sg.solve(env).value + 1e-9


@pytest.mark.slow
def test_a_capped_floor_that_does_not_converge_gives_what_it_has_certified(monkeypatch):
    network = make(network=tandem(0.5, [36_000, 1])).network
    whole = capped_floor(network, 20)
    assert whole == pytest.approx(1, abs=1e-3)
    monkeypatch.setattr(capped, "MAX_STEPS", 1)
    assert 0 < capped_floor(network, 20) < 0.999 * whole


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_floor_is_above_the_optimum_with_ample_room(seed):
    network = random_network(seed, flexible=seed % 2 == 0, load=0.4)
    best = -sg.solve(make(network=network, caps=14, idling=True)).value
    uncapped = make(network=network).network
    floors = [service_floor(uncapped), lp_floor(uncapped) or 0]
    assert max(floors) <= best * (1 + 1e-3)
    assert capped_floor(uncapped, 1) <= capped_floor(uncapped, 3) <= best
    partly = make(network=network, caps=[2] + [None] * (len(network["classes"]) - 1)).network
    ample = make(network=network, caps=[2] + [14] * (len(network["classes"]) - 1))
    assert max(capped_floor(partly, 4), service_floor(partly)) <= -sg.solve(ample).value + 1e-9
