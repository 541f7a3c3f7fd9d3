"""The table of learning algorithms. A new one needs its own file and a row here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import gymnasium as gym

from servicegym.agents import settings
from servicegym.agents.task import Task
from servicegym.baselines.learned.neural import ActionDecoder
from servicegym.envs.base import action_sizes

AlgorithmName = Literal[
    "auto",
    "model_based",
    "actor_critic",
    "policy_search",
    "pathwise",
    "tabular",
    "ppo",
    "maskable_ppo",
    "a2c",
    "dqn",
    "sac",
]

Uses = Literal["steps", "restarts", "model"]
"""What a learner had of the env: its steps alone; a simulator that it could also restart, in a
chosen state or on the same random numbers; or a differentiable model."""


@dataclass(frozen=True)
class Algorithm:
    """How one algorithm trains and acts. Code is named as "module:attribute", and loaded late.

    Attributes:
        settings: Its settings, with their generic defaults.
        learner: A context manager `(task, algo, settings, seed, log)` that gives a `Learner`.
        model: `(record, arrays)` gives the `Model` with which a trained agent acts.
        unsuited: Why it cannot train on a task, or None if it can.
        sb3_class: The Stable-Baselines3 class behind it. Such an algorithm needs torch.
        needs_masks: Whether its agents must be given the allowed actions.
        settings_like: The algorithm whose tuned settings it takes where it has none of its own.
        preference: The first release's default for an env without tuned settings was the highest
            of those that suit it.
        uses: What it has of the env in a task.
    """

    settings: type[settings.LearnerSettings]
    learner: str
    model: str
    unsuited: Callable[[Task], str | None]
    sb3_class: str | None = None
    needs_masks: bool = False
    settings_like: str | None = None
    preference: int = 0
    uses: Callable[[Task], Uses] = lambda task: "steps"


def _discrete(task: Task) -> bool:
    return isinstance(task.outermost.action_space, gym.spaces.Discrete)


def _any_task(task: Task) -> None:
    return None


def _needs_discrete(task: Task) -> str | None:
    return None if _discrete(task) else "it needs discrete actions"


def _needs_continuous(task: Task) -> str | None:
    continuous = isinstance(task.outermost.action_space, gym.spaces.Box)
    return None if continuous else "it needs continuous actions"


def _needs_masks(task: Task) -> str | None:
    if action_sizes(task.outermost.action_space) is None:
        return "it needs discrete actions"
    if not task.masks_hold:
        return "a wrapper changes the actions, and gives no action_masks() for them"
    return None


def _needs_known_spaces(task: Task) -> str | None:
    try:
        ActionDecoder.of(task.outermost.action_space)
    except ValueError as error:
        return str(error)
    return None


def _needs_fluid(task: Task) -> str | None:
    if task.simulator == "factory":
        return None
    return "it needs dynamics that it can differentiate: ServiceFactory's, without wrappers"


def _restarts(task: Task) -> Uses:
    return "restarts"


_SB3 = "servicegym.agents.sb3.learner:network_learner", "servicegym.agents.sb3.model:Sb3Model"

_LEARNED = "servicegym.agents.agent:learned_model"

ALGORITHMS: dict[str, Algorithm] = {
    "auto": Algorithm(
        settings.AutoSettings,
        "servicegym.agents.portfolio:Portfolio",
        _LEARNED,
        _needs_known_spaces,
        uses=lambda task: "model" if task.simulator == "factory" else "restarts",
    ),
    "model_based": Algorithm(
        settings.ModelBasedSettings,
        "servicegym.agents.model_based:ModelBasedLearner",
        _LEARNED,
        Task.why_not_tabular,
        uses=_restarts,
    ),
    "actor_critic": Algorithm(
        settings.ActorCriticSettings,
        "servicegym.agents.actor_critic:learner",
        _LEARNED,
        _needs_known_spaces,
        uses=lambda task: "restarts" if task.simulator == "tables" else "steps",
    ),
    "policy_search": Algorithm(
        settings.SearchSettings,
        "servicegym.agents.search:learner",
        _LEARNED,
        _needs_known_spaces,
        uses=_restarts,
    ),
    "pathwise": Algorithm(
        settings.PathwiseSettings,
        "servicegym.agents.pathwise:PathwiseLearner",
        _LEARNED,
        _needs_fluid,
        uses=lambda task: "model",
    ),
    "tabular": Algorithm(
        settings.TabularSettings,
        "servicegym.agents.tabular:q_learner",
        "servicegym.agents.tabular:q_table",
        lambda task: task.why_not_tabular() or _needs_discrete(task),
        preference=3,
    ),
    "ppo": Algorithm(settings.PpoSettings, *_SB3, _any_task, "stable_baselines3:PPO", preference=1),
    "maskable_ppo": Algorithm(
        settings.PpoSettings,
        *_SB3,
        _needs_masks,
        "sb3_contrib:MaskablePPO",
        needs_masks=True,
        settings_like="ppo",
        preference=2,
    ),
    "a2c": Algorithm(settings.A2cSettings, *_SB3, _any_task, "stable_baselines3:A2C"),
    "dqn": Algorithm(settings.DqnSettings, *_SB3, _needs_discrete, "stable_baselines3:DQN"),
    "sac": Algorithm(settings.SacSettings, *_SB3, _needs_continuous, "stable_baselines3:SAC"),
}
