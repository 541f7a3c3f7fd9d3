"""Problems whose reward lies far more moves away than policy iteration usually takes steps."""

import numpy as np
import pytest

from servicegym.common.errors import EndlessEpisodeError
from servicegym.exact.mdp import iteration
from servicegym.exact.mdp.chain import chain_of_rows
from servicegym.exact.mdp.episodic import solve_episodic
from servicegym.exact.mdp.iteration import solve_continuing
from servicegym.exact.mdp.occupancy import visits_until
from servicegym.systems.mdp import Mdp, offsets

COUNT = 1_500
HERE = np.arange(COUNT)
LEFT, RIGHT = np.maximum(HERE - 1, 0), np.minimum(HERE + 1, COUNT - 1)
FIRST, LAST = 0 * HERE, 0 * HERE + COUNT - 1


def process(targets, chances, rewards, shuffled):
    """`targets` is (actions, successors, states). Returns the process, and each state's number."""
    place = np.random.default_rng(0).permutation(COUNT) if shuffled else HERE
    number, targets = np.argsort(place), np.moveaxis(np.array(targets), 2, 0)[place]
    _, actions, successors = targets.shape
    mdp = Mdp(
        offsets(np.full(COUNT, actions)),
        offsets(np.full(COUNT * actions, successors)),
        number[targets].ravel().astype(np.int32),
        np.tile(chances, COUNT * actions),
        np.array(rewards, dtype=float).T[place].ravel(),
    )
    return mdp, number


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_combination_lock_is_opened(shuffled):
    rewards = [FIRST + 1e-3, 10 * (HERE == COUNT - 1)]
    mdp, number = process([[FIRST], [(HERE + 1) % COUNT]], [1.0], rewards, shuffled)
    assert solve_continuing(mdp, number[0]).value == pytest.approx(10 / COUNT, rel=1e-9)
    discounted = 10 * 0.9999 ** (COUNT - 1) / (1 - 0.9999**COUNT)
    assert solve_continuing(mdp, number[0], 0.9999).value == pytest.approx(discounted, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("inexact", [True, False])
def test_a_long_river_is_swum(inexact, monkeypatch):
    if not inexact:
        monkeypatch.setattr(iteration, "_inexact_steps", lambda *_: ())
    rewards = [0.005 * (HERE == 0), HERE == COUNT - 1]
    mdp, number = process([[LEFT] * 3, [LEFT, HERE, RIGHT]], [0.05, 0.6, 0.35], rewards, True)
    best = solve_continuing(mdp, number[0])
    assert best.lower <= 1 - 0.05 / 0.35 <= best.upper < best.lower + 1e-9


@pytest.mark.parametrize("shuffled", [False, True])
def test_stopping_waits_for_a_distant_prize(shuffled):
    prize = (HERE < COUNT - 1) + 49 * (HERE == COUNT - 2)
    walk = [np.where(HERE < COUNT - 1, LEFT, LAST), RIGHT]
    mdp, number = process([[LAST, LAST], walk], [0.45, 0.55], [prize, FIRST], shuffled)
    best = solve_episodic(mdp, number[0], number[-1] == HERE)
    assert best.value == pytest.approx(50, rel=1e-9)


@pytest.mark.slow
def test_a_path_that_leads_away_from_the_end_is_refused():
    mdp, _ = process([[RIGHT]], [1.0], [FIRST], False)
    mdp.targets[0] = 0
    with pytest.raises(EndlessEpisodeError, match="no policy can end the episode"):
        solve_episodic(mdp, 1, HERE == 0)
    with pytest.raises(EndlessEpisodeError, match="may never end the episode"):
        visits_until(chain_of_rows(mdp, mdp.first_row[:-1]), 1, 1.0, HERE == 0)
