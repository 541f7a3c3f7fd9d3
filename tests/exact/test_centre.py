"""The contact centre's optimum and floors."""

import numpy as np
import pytest
from scipy.linalg import expm

import servicegym as sg
from servicegym.exact.centre import floors
from servicegym.exact.centre.chain import CentreChain
from servicegym.exact.centre.hindsight import HindsightFloor
from servicegym.exact.centre.optimum import optimum_of
from servicegym.exact.centre.overtime import overtime
from servicegym.exact.centre.priced import priced_floor
from servicegym.systems.centre.description import load_centre
from servicegym.systems.centre.layout import layout_of
from servicegym.systems.centre.rules import actions_of, c_mu_rule, fifo_rule
from servicegym.systems.centre.simulation import Player, stream_of
from tests.centres import make, mean_cost, one_queue, random_centre
from tests.reference import reference

KNOWN = reference("contact")["contact_small.toml"]


@pytest.mark.slow
def test_the_small_sample_matches_a_separate_implementation():
    best = sg.solve(make("small"))
    assert best.kind == "exact"
    assert -best.value == pytest.approx(KNOWN["computed_optimum"], rel=2e-5)
    assert best.lower - 5e-4 <= -KNOWN["computed_optimum"] <= best.upper
    assert best.lower <= best.value <= best.upper < best.lower + 1e-4 * abs(best.value)


@pytest.mark.slow
def test_the_chain_gives_the_cost_of_c_mu():
    layout = layout_of(load_centre("small"))
    chain, actions = CentreChain(layout, layout.classes["cap"][0]), []
    waiting, serving = np.hsplit(chain.counts, [2])
    busy = np.column_stack([serving[:, 0], serving[:, 1:].sum(axis=1)])
    for hour, servers in enumerate(layout.pools["servers"]):
        times = np.full((len(busy), 1), hour)
        shown = np.hstack([times, waiting, 0 * waiting, serving, np.maximum(servers - busy, 0)])
        actions.append(actions_of(layout, c_mu_rule(layout), shown))
    cost, _ = chain.cost_of(np.array(actions, np.uint8), 1e-11)
    assert cost == pytest.approx(KNOWN["computed_c_mu"], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_optimal_policy_earns_its_value_and_no_floor_is_above_it(seed):
    centre = load_centre(random_centre(seed))
    layout, best = layout_of(centre), optimum_of(centre)
    assert best.floor <= best.cost <= best.ceiling <= best.floor * (1 + 2e-4) + 1e-9
    mean, error = mean_cost(layout, best.rule, 10_000)
    assert abs(mean - best.cost) <= 4 * error
    for rule in fifo_rule, c_mu_rule:
        mean, error = mean_cost(layout, rule(layout), 4_000)
        assert mean >= best.floor - 4 * error

    shorter = CentreChain(layout, np.maximum(layout.classes["cap"][0] - 1, 1))
    whole = floors.shorter_queues(layout, 1e9)
    assert shorter.least_cost_acting_at_any_time(200, 1e-8) - 1e-2 * whole <= whole <= best.cost
    assert priced_floor(layout, 1e8) <= best.cost
    floor = HindsightFloor(layout)
    hindsight = [floor(stream_of(seed)) for seed in range(30)]
    assert np.mean(hindsight) <= best.cost + 3 * np.std(hindsight) / 30**0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 104))
def test_no_policy_beats_a_floor_without_caps_and_with_busyness(seed):
    """The optimal policy of the capped centre is as good a rival as there is."""
    described = random_centre(seed)
    capped = {f"classes.{name}.cap": 12 for name in described["classes"]}
    uncapped = dict.fromkeys(capped)
    layout = layout_of(load_centre(described, busyness_cv=0.3 * (seed % 2), **uncapped))
    rivals = optimum_of(load_centre(described, **capped)).rule, c_mu_rule(layout)
    mean, error = min(mean_cost(layout, rule, 10_000) for rule in rivals)
    shorter = floors.knowing_busyness(floors.shorter_queues, layout, 2e8)
    assert 0.6 * mean < shorter <= mean + 4 * error
    assert floors.knowing_busyness(priced_floor, layout, 1e8) <= mean + 4 * error


@pytest.mark.slow
def test_hindsight_is_close_but_below_in_a_large_overloaded_centre():
    centre = one_queue([100, 60, 90], 10, arrival_rate=[1200, 900, 1000], patience=0.2)
    layout = layout_of(load_centre(centre, busyness_cv=0.1))
    floor, days = HindsightFloor(layout), Player(layout).totals(fifo_rule(layout), range(60))
    ratios = np.array([(floor(stream_of(seed)), day.cost) for seed, day in enumerate(days)])
    shortfalls = ratios[:, 1] - ratios[:, 0]
    assert -3 * shortfalls.std() / 60**0.5 < shortfalls.mean() < 0.1 * ratios[:, 1].mean()


def test_pricing_is_exact_for_one_class_and_one_pool():
    centre = load_centre(one_queue(3, 4, arrival_rate=[8, 14], patience=0.5, cap=12))
    assert priced_floor(layout_of(centre), 1e8) == pytest.approx(optimum_of(centre).cost, rel=1e-3)


def test_overtime_is_that_of_a_full_pool():
    counts, rate = [6, 2, 3, 0, 5, 4], 0.9
    found = overtime(layout_of(load_centre(one_queue(counts, rate, arrival_rate=1))))[:, 0]
    busy, chances = np.arange(7), np.eye(7)[0]
    for servers, own in zip(counts, found, strict=True):
        chances = np.bincount(np.maximum(busy, servers), chances, 7)
        rates = rate * busy * (busy > servers)
        # A last state collects the excess over time.
        generator = np.pad(np.diag(rates[1:], -1) - np.diag(rates), (0, 1))
        generator[:7, 7] = np.maximum(busy - servers, 0)
        *chances, excess = np.append(chances, 0) @ expm(generator)
        assert own == pytest.approx(excess, abs=1e-9)


@pytest.mark.parametrize(
    "changes", [{"busyness_cv": 0.1}, {"classes.sales.cap": None}, {"classes.sales.cap": 10**6}]
)
def test_only_a_small_capped_centre_without_busyness_has_an_optimum(changes):
    assert optimum_of(load_centre("small", **changes)) is None
