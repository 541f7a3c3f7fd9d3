import numpy as np
import pytest

import servicegym as sg
from servicegym.systems import search
from tests.toys import env_of


class Queue(sg.ContinuousTimeSystem):
    """Jobs come in pairs, and mode 1 occurs only in a short queue. Some states are impossible."""

    actions = ("slow", "fast")
    vectorized = True

    top: int = 400
    strict: bool = False

    def variables(self):
        return {"jobs": (-300, 1000), "mode": (0, 1)}

    def start(self):
        return 0, 0

    def reward(self, state, action):
        return -state.jobs - action

    def transitions(self, state, action):
        jobs, mode = state
        if self.strict and (jobs > self.top).any():
            raise RuntimeError("impossible")
        yield (jobs < self.top) * (1 + 99 * (jobs % 2)), (jobs + 2, mode * (jobs < 10))
        yield (jobs > -300) * (1 + action), (jobs - 2, (jobs == 4) * 1)


@pytest.mark.slow
@pytest.mark.parametrize("parameters", [{}, {"top": 1000}, {"strict": True}])
def test_guessing_states_ahead_changes_no_table(parameters, monkeypatch):
    plain = sg.tables(env_of(Queue, **parameters))
    asked = []

    class Watched(Queue):
        def transitions(self, state, action):
            asked.append(state.jobs)
            return super().transitions(state, action)

    monkeypatch.setattr(search, "_PATIENCE", 20)
    env = env_of(Watched, **parameters)
    guessed = sg.tables(env)
    assert (np.concatenate(asked) % 2).any()
    assert np.array_equal(guessed.states, plain.states)
    assert np.array_equal(guessed.R, plain.R)
    assert (guessed.P != plain.P).nnz == 0
    assert (guessed.start, guessed.step_length) == (plain.start, plain.step_length)
    assert env.tables.find(plain.states).tolist() == list(range(len(plain.states)))


def test_an_error_in_a_state_that_is_reached_survives_guessing(monkeypatch):
    monkeypatch.setattr(search, "_PATIENCE", 20)
    with pytest.raises(RuntimeError, match="impossible"):
        sg.tables(env_of(Queue, top=399, strict=True))
