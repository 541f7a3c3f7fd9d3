"""An env for a decision process that exists as arrays."""

from typing import Any, Literal

import gymnasium as gym

from servicegym.common.checks import whole_number
from servicegym.common.parameters import given_values
from servicegym.envs.finite import FiniteEnv
from servicegym.envs.registry import CONTINUING_STEPS
from servicegym.envs.table_spec import TableSpec
from servicegym.systems.table_system import TableSystem, table_system


def from_tables(
    P: Any,
    R: Any,
    start: Any = 0,
    *,
    mask: Any = None,
    terminal: Any = None,
    step_length: float = 1.0,
    observation: Literal["index", "vector"] = "index",
    max_episode_steps: int | None = None,
    first_axis: Literal["state", "action"] | None = None,
) -> gym.Env[Any, Any]:
    """Make an env from transition probabilities and rewards. States keep their numbers.

    Args:
        P: Dense, as [state, action, next state]; a matrix whose row `state * actions + action` is
            the distribution of the next state, as `tables` gives it; or a list with a SciPy sparse
            matrix for each action.
        R: The rewards, as [state, action], where minus infinity forbids an action; as [state]; or
            for each transition, in any form of `P`.
        start: The state in which episodes begin, or the probability of each state.
        mask: The allowed actions, as [state, action]. A forbidden one is replaced by the first
            that is allowed, and its rows of `P` and `R` are not read.
        terminal: The states that end an episode: a list of them, or a boolean for each state.
            Without any, the task continues.
        step_length: The model time of a step, by which the long-run average is divided.
        observation: "index" for the state's number, or "vector" for that in a float32 array.
        max_episode_steps: Where episodes are cut. By default that is at 2,000 steps in a
            continuing task, and never in an episodic one.
        first_axis: "action" if a dense `P` or `R` is [action, state, next state], or a matrix `P`
            has the row `action * states + state`. Otherwise the state comes first, with a warning
            if the shape leaves that in doubt; "state" says so, and silences it.

    Returns:
        A finite env, for `solve`, `evaluate`, `compare`, `train` or any RL library. Its `spec`
        holds the arrays, so `gym.make` and Minari can build it again.

    Raises:
        ValueError: The shapes do not fit together, or a row is no distribution.

    Examples:
        >>> P = [[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]]  # leave a machine, or mend it
        >>> env = sg.from_tables(P, R=[[1, -1], [0, -2]], first_axis="state")
        >>> sg.solve(env, discount=0.9).values.round(2).tolist()
        [7.52, 4.77]
    """
    system = table_system(P, R, start, mask, terminal, step_length, first_axis)
    env = FiniteEnv(observation=observation, system_class=TableSystem, **given_values(system))
    env.spec = TableSpec.of(system, observation)
    env.tables  # noqa: B018 - a faulty row is reported here, and not at the first reset
    if max_episode_steps is not None:
        return gym.wrappers.TimeLimit(env, whole_number("max_episode_steps", max_episode_steps, 1))
    return env if env.episodic else gym.wrappers.TimeLimit(env, CONTINUING_STEPS)
