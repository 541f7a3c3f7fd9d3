import re
import runpy
from fractions import Fraction
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom, poisson

import servicegym as sg
from examples.gallery import car_rental, criss_cross, gambler, lost_sales, n_model, pricing  # noqa: F401
from examples.gallery.taxi import TAXI
from tests.envs.test_existing_mdps import induction


@pytest.mark.slow
def test_lost_sales_has_zipkins_costs():
    table = sg.compare("gallery/LostSales")
    assert round(table["optimum"].value, 2) == -4.40
    assert round(table["base_stock"].value, 2) == -4.64


@pytest.mark.slow
def test_lost_sales_with_other_lead_times():
    for lead_time, cost in [(1, 4.04), (3, 4.60)]:
        env = gym.make("gallery/LostSales-v0", lead_time=lead_time, cap=24)
        assert round(sg.solve(env).value, 2) == -cost


def test_car_rental_against_value_iteration():
    room, many = 8, np.arange(40)
    sites = []
    for requests, returns in [(3, 3), (4, 2)]:
        chances = np.outer(poisson.pmf(many, requests), poisson.pmf(many, returns))
        rented = np.minimum(np.arange(room + 1)[:, None], many)
        evening = np.minimum((np.arange(room + 1)[:, None] - rented)[..., None] + many, room)
        P = np.array([np.bincount(each.ravel(), chances.ravel(), room + 1) for each in evening])
        sites.append((P, 10 * rented @ chances.sum(axis=1)))
    (P, R), (Q, S), values = *sites, np.zeros((room + 1, room + 1))
    first, second, moved = np.ix_(range(room + 1), range(room + 1), range(-5, 6))
    morning = np.clip(first - moved, 0, room), np.clip(second + moved, 0, room)
    for _ in range(300):
        worth = (R[:, None] + S + 0.9 * P @ values @ Q.T)[morning] - 2 * abs(moved)
        values = np.where((moved <= first) & (-moved <= second), worth, -np.inf).max(axis=2)
    best = sg.solve(gym.make("gallery/CarRental-v0", room=room), discount=0.9)
    assert best.values == pytest.approx(values.ravel())


@pytest.mark.slow
def test_car_rental_has_the_books_policy():
    env = gym.make("gallery/CarRental-v0")
    best = sg.solve(env, discount=0.9)
    corners = [best.policy(cars) for cars in [(20, 0), (0, 20), (0, 0), (20, 20)]]
    assert env.unwrapped.decode_action(corners).moved.tolist() == [5, -4, 0, 0]


def bold_play(share, heads):
    """The chance of reaching the goal by staking all that is needed (Dubins and Savage)."""
    chance, weight = 0.0, 1.0
    for _ in range(200):
        if share >= Fraction(1, 2):
            chance, weight, share = chance + weight * heads, weight * (1 - heads), 2 * share - 1
        else:
            weight, share = weight * heads, 2 * share
    return chance


@pytest.mark.slow
@pytest.mark.parametrize("heads", [0.25, 0.4, 0.5, 0.55])
def test_the_gambler_against_the_closed_form(heads):
    odds, capitals = (1 - heads) / heads, np.arange(1, 100)
    if heads > 0.5:  # stake 1 each time
        expected = (1 - odds**capitals) / (1 - odds**100)
    else:
        expected = np.array([bold_play(Fraction(int(c), 100), heads) for c in capitals])
    best = sg.solve(gym.make("gallery/Gambler-v0", heads=heads))
    assert best.values == pytest.approx([0, *expected, 0], abs=1e-9)
    assert best.value == pytest.approx(expected.mean())


@pytest.mark.parametrize("options", [{"horizon": 100}, {}])
def test_frozen_lake(options):
    assert round(sg.solve(gym.make("FrozenLake-v1"), **options).value, 4) == 0.7442


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frozen_lake", "taxi", "gambler", "pricing"])
def test_the_scripts_run(name, capsys, monkeypatch):
    monkeypatch.setattr(sg, "register", lambda *_: None)  # importing has done that
    runpy.run_path(str(Path(gambler.__file__).with_name(f"{name}.py")), run_name="__main__")
    assert re.search(r"\d\.\d{3}", capsys.readouterr().out)


@pytest.mark.slow
def test_taxi_against_backward_induction():
    env = gym.make(TAXI)
    expected = env.unwrapped.initial_state_distrib @ induction(env.unwrapped.P, 30)
    assert sg.solve(env).value == pytest.approx(expected)
    assert sg.solve(env.unwrapped).value == pytest.approx(expected)


@pytest.mark.slow
def test_the_networks_are_those_that_we_ship():
    for name, parameters in [
        ("NModel", {"load": 0.6, "caps": (25, 30)}),
        ("CrissCross", {"arrival_rate": 0.3, "caps": (14, 14, 14)}),
    ]:
        ours, yours = (
            gym.make(f"{by}/{name}-v0", **parameters) for by in ("servicegym", "gallery")
        )
        assert sg.solve(yours).value == pytest.approx(sg.solve(ours).value, rel=1e-3)


def test_the_shop_against_value_iteration():
    values, buyers = np.zeros(13), np.arange(7)
    stock, full, price = np.ix_(range(13), range(13), [3.0, 3.5, 4.0, 4.5])
    chances = binom.pmf(buyers, 6, 1.6 - 0.3 * price[..., None])
    sold = np.minimum(buyers, full[..., None])
    costs = np.where(full >= stock, 0.2 * stock + full - stock + 4 * (full > stock), np.inf)
    for _ in range(100):
        later = sold * price[..., None] + 0.8 * values[full[..., None] - sold]
        values = ((chances * later).sum(axis=-1) - costs).max(axis=(1, 2))
    best = sg.solve("gallery/Shop", discount=0.8)
    assert best.values == pytest.approx(values)
    assert best.value == pytest.approx(values[[0, 4]].mean())
