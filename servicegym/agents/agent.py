"""A trained agent: a policy that can be saved."""

import copy
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from servicegym.agents import storage
from servicegym.agents.algorithms import ALGORITHMS
from servicegym.agents.extra import load_for
from servicegym.agents.storage import AgentRecord, Arrays
from servicegym.baselines.learned.base import LearnedPolicy
from servicegym.baselines.learned.kinds import policy_of
from servicegym.baselines.learned.neural import NeuralPolicy
from servicegym.baselines.learned.table import TablePolicy
from servicegym.baselines.policy import BatchPolicy
from servicegym.baselines.transfer import MisfitError, Signature, Transfer
from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.caching import cached_property
from servicegym.common.locks import locked
from servicegym.common.parameters import plain
from servicegym.envs.base import ServiceEnv
from servicegym.envs.finite import is_finite
from servicegym.envs.lookup import is_scorable
from servicegym.envs.plain import as_service_env


class TrainedModel(Protocol):
    """What an agent has learnt: a table or a network."""

    @property
    def shape(self) -> tuple[int, ...] | None:
        """That of one observation, if it is an array."""

    def policy(self, stochastic: bool) -> BatchPolicy: ...

    def misfit(self, env: ServiceEnv) -> str | None:
        """Why it cannot act in an env without wrappers, if it cannot."""


def learned_model(record: AgentRecord, arrays: Arrays) -> TrainedModel:
    """The model of any of our own learners."""
    return policy_of(arrays)


def time_unit_of(env: ServiceEnv) -> float:
    """What the reward of a step, or of an episode, is divided by to give a value."""
    if env.episodic:
        return 1.0
    return env.dynamics.step_length if is_finite(env) else env.step_length


class Agent(BatchPolicy):
    """A policy from `train` or `load`. `agent(observation)` is its greedy action.

    One that was trained within limits draws its action, as it must to meet them.

    Attributes:
        algo: The algorithm that trained it.
        steps: How many steps of the env it learnt from.
        seed: The seed of that training.
        settings: The algorithm's settings.
        wrappers: The names of the wrappers that it was trained behind.
        uses: What the learner had of the env: "steps" alone, "restarts" (a simulator that it could
            also restart, in a chosen state or on the same random numbers), or a differentiable
            "model".
        learner: The algorithm whose policy this is. It differs from `algo` only for "auto".
        trials: For "auto", each learner's simulated value, in the units of `Score.value`.
        curve: Dicts of `steps`, `value` and `gap`, if `train` was asked for a curve.

    Examples:
        >>> agent = agents.train("DiscretionaryRelease", "tabular", steps=10_000)
        >>> agent.save("my_agent")
    """

    def __init__(self, record: AgentRecord, arrays: Arrays, env: ServiceEnv | None = None) -> None:
        super().__init__(self._masks_of)
        self._record, self._arrays, self._env = record, arrays, env
        self.algo, self.steps, self.seed = record.algo, record.steps, record.seed
        self.settings: dict[str, Any] = plain(record.settings)
        self.wrappers = record.env.wrappers
        self.curve = [point.model_dump() for point in record.curve]
        self.uses, self.learner = record.uses, str(arrays.get("learner", record.algo))
        algorithm = ALGORITHMS[record.algo]
        if record.env.at_most or record.env.at_least:  # a table, whichever algorithm learnt it
            algorithm = ALGORITHMS["model_based"]
        build = load_for(f"an agent trained by {record.algo}", algorithm.model)
        self._model: TrainedModel = build(record, arrays)
        self._policy = self._model.policy(stochastic=False)
        self.stochastic = self._policy.stochastic
        self._needs_masks = getattr(self._model, "needs_masks", algorithm.needs_masks)
        self._shape = self._model.shape
        self._transfer: Transfer | None = None
        self.is_table = self._policy.is_table

    def __call__(self, observation: Any, action_mask: Any = None) -> Any:
        """`info["action_mask"]` is needed only where the observation does not tell the mask."""
        observations = np.asarray(observation)[None]
        masks = None if action_mask is None else np.asarray(action_mask, dtype=bool)[None]
        if masks is None and self._needs_masks:
            masks = self._masks_of(observations)
        action = self.act(observations, masks, self._generator)[0]
        return action if np.ndim(action) else int(action)

    def __repr__(self) -> str:
        return f"<Agent: {self.algo}, {self.steps:,} steps of {self._record.env.name}>"

    @cached_property
    def trials(self) -> dict[str, float]:
        rewards, unit = np.ravel(self._arrays.get("trials", ())), self._arrays.get("time_unit")
        if unit is None and len(rewards):  # an agent that was saved without it
            try:
                unit = np.array(time_unit_of(self._own_env()))
            except (OSError, ValueError):
                warnings.warn(
                    f"without its env, {self._record.env.name}, this agent's trials are rewards "
                    "for a step or an episode, and not for a unit of time",
                    stacklevel=3,
                )
        values = rewards if unit is None else rewards / unit
        return dict(zip(self.settings.get("learners", ()), values.tolist(), strict=False))

    @property
    def action_meaning(self) -> object:
        """That of the env of the training, unless a file that it was made from has gone."""
        with suppress(OSError, ValueError):
            return self._own_env().action_meaning
        return None

    @property
    def compiled(self) -> object | None:
        return self._policy.compiled

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write agent.json and the weights into `folder`, whole or not at all."""
        folder = Path(folder)
        if folder.is_file():
            raise FileExistsError(f"{folder} is a file; an agent is saved as a folder")
        with locked(folder):
            if not overwrite and (folder / storage.RECORD).exists():
                raise FileExistsError(
                    f"{folder} already holds an agent; choose another folder, or pass "
                    "overwrite=True"
                )
            storage.write_agent(folder, self._record, self._arrays)

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        return self._policy.act(self._as_trained(observations), masks, generator)

    def probabilities(self, observations: Array, masks: Bools) -> Floats:
        return self._policy.probabilities(self._as_trained(observations), masks)

    def joint_probabilities(self, observations: Array, masks: Bools, space: Any) -> Floats:
        return self._policy.joint_probabilities(self._as_trained(observations), masks, space)

    def bound_to(self, env: ServiceEnv, stochastic: bool) -> "Agent":
        bound = copy.copy(self)
        try:
            bound._transfer = self._transfer_to(env)
        except MisfitError as reason:
            raise ValueError(
                f"this agent was trained on {self._trained_on()} and cannot act in this "
                f"{env.name}: {reason}"
            ) from None
        bound._env, bound._policy = env, self._model.policy(stochastic)
        if isinstance(self._model, LearnedPolicy):
            bound._policy = self._model.bound_to(env, stochastic)
            bound._shape = getattr(bound._policy, "shape", self._shape)
        bound.masks_of = bound._masks_of
        return bound

    def unknown(self, observations: Array) -> Bools:
        return self._policy.unknown(self._as_trained(observations))

    def _transfer_to(self, env: ServiceEnv) -> Transfer | None:
        """How to read the env's states, if not as it shows them. Raises MisfitError."""
        trained, model, transfer = self._record.env, self._model, None
        for_one_family = isinstance(model, LearnedPolicy) and model.for_one_family
        if is_finite(env) and not for_one_family:
            if trained.variables is not None and trained.actions is not None:
                transfer = Transfer(self._signature(trained.variables, trained.actions), env)
                transfer = None if transfer.changes_nothing else transfer
                if transfer and (trained.wrappers or transfer.renumbered is not None):
                    raise MisfitError("the state's variables or the actions differ")
            elif not trained.wrappers and (shape := env.observation_space.shape) != model.shape:
                raise MisfitError(f"it takes observations of shape {model.shape}, not {shape}")
        if (for_one_family or not trained.wrappers) and (reason := model.misfit(env)):
            raise MisfitError(reason)
        return transfer

    def _signature(self, variables: tuple[str, ...], actions: tuple[str, ...]) -> Signature:
        """With what the model tells of the states that it was trained on."""
        model, network, numbered = self._model, self._record.network, self._record.env.numbered
        count, states = network.observations.n if network else None, None
        if isinstance(model, TablePolicy):
            count, states = len(model.states), None if numbered else model.states
        elif isinstance(model, NeuralPolicy):
            count = model.one_hot_count
        return Signature(variables, actions, numbered, count=count, states=states)

    def _trained_on(self) -> str:
        trained = self._record.env
        given = [f"{k}={v}" for k, v in trained.arguments.items() if k != "system_class"]
        details = ", ".join(given)[:200]
        behind = f" behind {', '.join(trained.wrappers)}" if trained.wrappers else ""
        return trained.name + (f" ({details})" if details else "") + behind

    def _as_trained(self, observations: Array) -> Array:
        """An agent learns from a finite system's variables, even where the env shows an index."""
        trained = self._record.env
        if self._transfer:
            states = self._transfer.states(self._transfer.env.states_of(observations))
            observations = states if trained.numbered else states.astype(np.float32)
        if trained.numbered and not trained.wrappers and observations.size == len(observations):
            observations = observations.reshape(len(observations), *self._shape or ())
        elif observations.ndim == 1 and trained.variables and not trained.wrappers:
            env = self._own_env()
            if is_finite(env) and env.indexed:
                observations = env.states_of(observations).astype(np.float32)
        if self._shape not in (None, observations.shape[1:]):
            raise ValueError(
                f"this agent was trained on {self._trained_on()}, and takes observations of shape "
                f"{self._shape}, not {observations.shape[1:]}"
            )
        return observations

    def _masks_of(self, observations: Array) -> Bools | None:
        if self._record.env.wrappers or not self._own_env().masks_follow_observations:
            raise ValueError(
                f"this agent was trained on {self._trained_on()}, so it cannot tell which actions "
                'are allowed; call agent(observation, info["action_mask"])'
            )
        return self._own_env().masks_of(observations)

    def _own_env(self) -> ServiceEnv:
        """The env of the training. A file may name only what is registered: it imports nothing."""
        if self._env is None:
            trained = self._record.env
            spec = gym.registry.get(trained.id or "")
            if spec is None or not (is_scorable(spec) or _is_toy_text(spec)):
                raise ValueError(
                    f"this agent needs its env, {trained.id or trained.name}, to be registered; "
                    'or call agent(observation, info["action_mask"])'
                )
            arguments = {k: v for k, v in trained.arguments.items() if k != "system_class"}
            self._env = as_service_env(gym.make(spec, **arguments).unwrapped)
        return self._env


def _is_toy_text(spec: EnvSpec) -> bool:
    return str(spec.entry_point).startswith("gymnasium.envs.toy_text.")


def load(folder: str | Path) -> Agent:
    """The agent that `Agent.save` or a checkpoint left in `folder`. No code in it is run.

    Args:
        folder: The folder with agent.json.

    Returns:
        The agent, ready to act and to be scored.

    Examples:
        >>> agent = agents.train("DiscretionaryRelease", "tabular", steps=10_000)
        >>> agent.save("saved")
        >>> agents.load("saved").algo
        'tabular'
    """
    folder = Path(folder)
    folder = folder.parent if folder.name == storage.RECORD else folder
    record, arrays = storage.read_agent(folder)
    arrays = {name: array for name, array in arrays.items() if not name.startswith("resume/")}
    try:
        return Agent(record, arrays)
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        reason = f"its weights do not fit its description ({str(error).splitlines()[0]})"
        raise storage.damaged(folder, reason) from None
