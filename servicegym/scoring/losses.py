"""Where a policy loses: by state in a loss map, and by step as regret."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.text import percent
from servicegym.envs.finite import FiniteEnv
from servicegym.exact.mdp.bellman import row_residuals
from servicegym.exact.mdp.optimum import optimum
from servicegym.exact.mdp.policy_value import Criterion, visits
from servicegym.scoring.notes import warn
from servicegym.scoring.play.tabulation import tabulate_policy
from servicegym.scoring.play.time_limit import left_out_limit
from servicegym.scoring.play.wrapped_env import Env, WrappedEnv, wrapped_env_of
from servicegym.scoring.scorer import prepare_policy
from servicegym.systems.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class LossMap:
    """Each state's part in a policy's gap. The arrays have a row for each state.

    Attributes:
        states: The state's variables.
        visits: Its share of the steps; with a discount or in an episode, its expected visits.
        regrets: What the policy's action loses at one visit, against the best action there. It
            is infinite if the episode may then never end.
        losses: visits × regrets, over the step length and the optimum. They sum to the gap.
        actions: The policy's action that loses most there.
        best_actions: An optimal action.

    Examples:
        >>> losses = sg.loss_map("DiscretionaryRelease", "single_threshold")
        >>> losses.states[losses.losses.argmax()].tolist()
        [1, 6]
    """

    states: Ints
    visits: Floats
    regrets: Floats
    losses: Floats
    actions: Ints
    best_actions: Ints
    _env: FiniteEnv = field(repr=False)

    @property
    def gap(self) -> float:
        return float(self.losses.sum())

    def worst(self, count: int = 5) -> list[str]:
        """A sentence for each of the states that lose most."""
        names, order = self._env.dynamics.actions, np.argsort(-self.losses, kind="stable")[:count]
        return [
            f"At {self._env.dynamics.words(self.states[s])} it chooses '{names[self.actions[s]]}' "
            f"where '{names[self.best_actions[s]]}' is best, and loses {self.regrets[s]:.3g} a "
            f"visit: {percent(self.losses[s] / self.gap, 1)} of the gap."
            for s in order[self.losses[order] > 0]
        ]

    def plot(self, axes: tuple[str, str] | None = None) -> "Figure":
        """The losses over two state variables, summed over the others."""
        from servicegym.scoring.pictures import plot_losses

        return plot_losses(self._env, self.losses, axes)


def loss_map(
    env: Any, policy: Any, *, discount: float | None = None, stochastic: bool = False
) -> LossMap:
    """Split a policy's gap among the states of a finite env.

    Args:
        env: A finite env from `gym.make`, or its name.
        policy: As for `evaluate`. Its action must depend on the state alone.
        discount: As for `solve`.
        stochastic: As for `evaluate`.

    Returns:
        Each state's visits, regret and share of the gap.

    Examples:
        >>> round(sg.loss_map("DiscretionaryRelease", "single_threshold").gap, 4)
        0.1516
    """
    wrapped, criterion = wrapped_env_of(env), Criterion.of(discount, None)
    finite = _without_limits(wrapped, "a loss map")
    tables = finite.tables
    table = tabulate_policy(wrapped, prepare_policy(wrapped, policy, stochastic, criterion))
    if note := left_out_limit(tables, table, criterion.discount, wrapped.episode_limit):
        warn(note)
    regrets, best_actions = _regrets(tables, criterion)
    shares = visits(tables, table, criterion).sum(axis=1)
    losses = table * np.where(table > 0, regrets, 0)
    scale = abs(optimum(tables, criterion).value)
    if scale == 0:
        raise ValueError("the optimum is 0, so there is no gap to split")
    worst = np.where(losses.any(axis=1), losses.argmax(axis=1), table.argmax(axis=1))
    each = losses.sum(axis=1)
    return LossMap(
        tables.states.copy(),
        shares,
        each,
        shares * np.where(shares > 0, each, 0) / scale,
        worst,
        best_actions.copy(),
        finite,
    )


class RegretInfo(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper for a finite env that adds two keys to `info`.

    - `regret`: what the action just taken loses against the best one; 0 after `reset`. Its mean
      over many steps, over the step length, is the optimum less the policy's value.
    - `optimal_action`: the best action for the observation that comes with this `info`.

    Args:
        env: A finite env.
        discount: As for `solve`.

    Examples:
        >>> env = sg.RegretInfo(gym.make("servicegym/DiscretionaryRelease-v0"))
        >>> env.reset(seed=0)[1]["optimal_action"]
        0
    """

    def __init__(self, env: Env, discount: float | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, discount=discount)
        super().__init__(env)
        self._inner = _without_limits(wrapped_env_of(env), "RegretInfo")
        self._regrets, self._best = _regrets(self._inner.tables, Criterion.of(discount, None))
        self._state = self._inner.tables.start

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._extended(info, 0.0)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        regret = self._regrets[self._state, self._inner.action_number(action)]
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._extended(info, float(regret))

    def _extended(self, info: dict[str, Any], regret: float) -> dict[str, Any]:
        self._state = self._inner.index
        best = self._inner.action_of(self._best[self._state])
        return info | {"regret": regret, "optimal_action": best}


def _without_limits(wrapped: WrappedEnv, purpose: str) -> FiniteEnv:
    if wrapped.limits:
        raise ValueError(
            f"{purpose} takes no limits, under which a single action is neither right nor wrong; "
            "pass the env without them"
        )
    return wrapped.finite_env(purpose)


def _regrets(tables: Tables, criterion: Criterion) -> tuple[Floats, Ints]:
    """What each action loses against the optimal one, (states, actions), and that action."""

    def compute() -> tuple[Floats, Ints]:
        best = optimum(tables, criterion)
        if best.values is None:
            raise ValueError(
                f"{tables.dynamics.name} has states that it never or hardly ever leaves, so a loss "
                "cannot be pinned on single steps; give a discount"
            )
        residuals = row_residuals(tables.mdp, best.values, criterion.discount)
        residuals[np.isnan(residuals)] = -np.inf  # these rows risk a dead end
        with np.errstate(invalid="ignore"):  # in a dead end nothing is left to lose
            regrets = residuals[best.policy, None] - residuals[tables.rows]
        return np.fmax(regrets, 0), tables.actions_of(best.policy)

    return tables.derived(("regrets", criterion), compute)
