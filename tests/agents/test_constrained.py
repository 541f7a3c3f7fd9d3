"""Learning within limits."""

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym import agents
from servicegym.exact.limits import polytope
from tests.agents.test_storage import SAMPLES
from tests.limited_toys import random_toy

pytestmark = pytest.mark.slow


def limited_toy(episodic=False):
    """A limit halfway between the unconstrained optimum's metric and the least possible."""
    toy = random_toy(1, episodic=episodic)
    free = sg.evaluate(toy.env, sg.solve(toy.env).policy).metrics["m0"]
    return toy, {"m0": (free + toy.lp(objective=0)) / 2}


@pytest.mark.parametrize(("algo", "episodic"), [(None, False), (None, True), ("tabular", False)])
def test_the_agent_is_feasible_and_near_the_lp(algo, episodic, monkeypatch):
    toy, limit = limited_toy(episodic)
    env, seen = sg.constrained(toy.env, limit), []
    begin = polytope.Polytope.__init__
    monkeypatch.setattr(
        polytope.Polytope,
        "__init__",
        lambda self, own, *rest: seen.append(own) or begin(self, own, *rest),
    )
    agent = agents.train(env, algo, steps=8_000_000)
    assert seen
    assert all(own.mdp.probabilities is not env.unwrapped.tables.mdp.probabilities for own in seen)
    score = sg.evaluate(env, agent)
    assert score.feasible
    assert score.value == pytest.approx(toy.lp(limit), abs=0.02)


def test_a_checkpoint_goes_on_as_if_it_had_not_stopped(tmp_path):
    toy, limit = limited_toy()
    env = sg.constrained(toy.env, limit)

    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        agents.train(env, steps=80_000, checkpoint=tmp_path, progress=interrupt)
    with pytest.raises(ValueError, match="another training: it has at_most"):
        agents.train(sg.constrained(toy.env, {"m0": 9}), steps=80_000, checkpoint=tmp_path)
    resumed = agents.train(env, steps=80_000, checkpoint=tmp_path)
    assert sg.evaluate(env, resumed) == sg.evaluate(env, agents.train(env, steps=80_000))


def test_a_saved_agent_draws_its_actions_as_it_did():
    agent = agents.load(SAMPLES / "within_limits")
    env = gym.make("servicegym/LearningServer-v0", buffers=2)
    score = sg.evaluate(sg.constrained(env, {"jobs_0": 0.5}), agent)
    assert score.feasible
    assert score.metrics["jobs_0"] == pytest.approx(0.5, rel=0.03)
    states = sg.tables(env).states.astype(np.float32)
    table = agent.probabilities(states, sg.tables(env).mask)
    state = table.max(axis=1).argmin()
    drawn = np.mean([agent(states[state]) for _ in range(2_000)])
    assert 0.02 < table[state, 1] == pytest.approx(drawn, abs=0.06)


def test_limits_that_cannot_be_met_or_learnt():
    toy = random_toy(1)
    with pytest.warns(UserWarning, match="does not meet the limits"):
        agent = agents.train(sg.constrained(toy.env, {"m0": -1}), steps=400_000)
    assert sg.evaluate(toy.env, agent).metrics["m0"] == pytest.approx(toy.lp(objective=0), abs=1e-3)
    with pytest.raises(ValueError, match="cannot train within limits"):
        agents.train(sg.constrained("StaffingLoop", {"wait": 1}))


def test_copies_for_stable_baselines_give_their_costs():
    copies = agents.make_vec_env(sg.constrained("LearningServer", None, {"mean_speed": 1}), 2)
    copies.reset()
    assert [info["cost"].tolist() for info in copies.step(np.zeros(2, int))[3]] == [[-0.25]] * 2
