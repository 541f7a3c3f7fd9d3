"""The local search against brute force, and the race on scores whose means are known."""

import itertools

import numpy as np
import pytest

from servicegym.common.tuning import local_search, race


@pytest.mark.parametrize("seed", range(5))
def test_local_search_finds_a_separable_optimum_within_the_spans(seed):
    peak, seen = np.random.default_rng(seed).uniform(-5, 20, 3), []
    spans = [range(12), range(3, 15), range(-2, 9)]

    def score(point):
        seen.append(point)
        return -float(((point - peak) ** 2).sum())

    found = local_search(score, [[(0, 0, 0)]], spans)
    assert len(seen) == len(set(seen)) < 200
    assert found == max(itertools.product(*spans), key=score)


def test_local_search_follows_a_diagonal_ridge():
    found = local_search(lambda p: sum(p) - 5 * abs(p[0] - p[1]), [[(0, 0)]], [range(50)] * 2)
    assert found == (49, 49)


def test_each_group_of_starts_finds_its_own_optimum():
    def score(point):
        return max(5 - abs(point[0] - 3), 9 - abs(point[0] - 90))

    assert local_search(score, [[(3,), (80,)]], [range(100)]) == (3,)
    assert local_search(score, [[(3,)], [(80,)]], [range(100)]) == (90,)


@pytest.mark.parametrize("seed", range(5))
def test_a_race_sees_through_common_noise_and_drops_clear_losers(seed):
    means, played = [-50, 0, 0.5, -np.inf], [0] * 4

    def play(candidate, heat, count):
        played[candidate] += count
        noise = np.random.default_rng([seed, heat]).normal(size=(5, count))
        return means[candidate] + 1000 * noise[-1] + noise[candidate]

    assert race(range(4), play, 1000) == 2
    assert played[0] == played[3] == 5 < played[1] == played[2] <= 1000


def test_a_race_of_equals_stops_at_its_budget_or_at_once_if_they_are_exact():
    counts = []

    def play(sign, heat, count):
        counts.append(count)
        return sign * np.resize([1.0, -1.0], count)

    assert race([1, -1], play, 29, first_heat=2) == 1
    assert counts == [2, 2, 4, 4, 8, 8]
    counts.clear()
    assert race("ab", lambda *_: play(1, 0, 1), 1000) == "a"
    assert len(counts) == 2
