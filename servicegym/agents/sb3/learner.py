"""Training a network with Stable-Baselines3."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from servicegym.agents.sb3 import model as network
from servicegym.agents.settings import (
    OffPolicySettings,
    OnPolicySettings,
    Sb3Settings,
    annealed,
)
from servicegym.agents.storage import Arrays, NeuralSpec, prefixed, under
from servicegym.agents.task import Task
from servicegym.agents.vec_env import vec_env_of
from servicegym.common.errors import NotConvergedError, TooLargeError

MAX_BUFFER_BYTES = 3 * 2**30
"""The most that the observations in a rollout or a replay buffer may take."""

_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_LOGS = 200  # in one training, at most
_CENTRE_MEMORY = 2_000  # steps of the vector env


@contextmanager
def network_learner(
    task: Task, algo: str, settings: Sb3Settings, seed: int, log: Logger | None
) -> Iterator["Sb3Learner"]:
    """Give a learner, and afterwards restore the global generators that Stable-Baselines3 seeds.

    One thread is quickest for such small networks, and gives the same agent on any core count.
    """
    python, numpy, threads = random.getstate(), np.random.get_state(), torch.get_num_threads()
    validating = torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with torch.random.fork_rng(devices=[]):
            yield Sb3Learner(task, algo, settings, seed, log)
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validating)


class Sb3Learner:
    def __init__(
        self, task: Task, algo: str, settings: Sb3Settings, seed: int, log: Logger | None
    ) -> None:
        self._settings, self._seed = settings, seed
        self._share_done = 0.0  # as a rollout begins, so that the last one is learnt from too
        env = task.env
        copies = vec_env_of(task.as_learnt(), settings.envs)
        policy = network.policy_class(algo, settings.policy)
        arguments = network.arguments_for(settings.policy, env)
        self.network = NeuralSpec(
            policy=settings.policy,
            net_arch=settings.net_arch,
            activation=settings.activation,
            arguments=settings.policy_kwargs | arguments,
            observations=network.described(copies.observation_space),
            actions=network.described(copies.action_space, bounds=True),
        )
        _check_memory(settings, self.network)
        centre = not env.episodic if settings.centre_rewards is None else settings.centre_rewards
        self._rewards = _Rewards(copies, centre)
        passed = settings.model_dump(exclude=set(Sb3Settings.model_fields))
        self._scaling = VecNormalize(
            self._rewards,
            norm_obs=settings.scale_observations and isinstance(copies.observation_space, Box),
            norm_reward=settings.scale_rewards,
            clip_obs=network.CLIP,
            epsilon=network.EPSILON,
            gamma=passed["gamma"],
        )
        if isinstance(settings, OnPolicySettings):
            passed["ent_coef"] = settings.ent_coef[0]
        try:
            self.model = network.sb3_class(algo)(
                policy,
                self._scaling,
                learning_rate=lambda _: annealed(settings.learning_rate, self._share_done),
                policy_kwargs=network.policy_kwargs(self.network),
                seed=_seed_at(seed, 0),
                device="cpu",
                **passed,
            )
        except TypeError as error:
            raise ValueError(f"policy_kwargs={settings.policy_kwargs}: {error}") from None
        self.model.set_logger(log or Logger(None, []))
        self._logged_at = 0

    @property
    def steps(self) -> int:
        return int(self.model.num_timesteps)

    def learn(self, pause: Callable[[], None]) -> None:
        settings = self._settings

        def between_rollouts() -> None:
            self._share_done = self.steps / settings.steps
            if isinstance(settings, OnPolicySettings):
                self.model.ent_coef = annealed(settings.ent_coef, self._share_done)
            if self.steps - self._logged_at >= settings.steps / _LOGS:
                self._log()
            pause()

        if self.steps >= settings.steps:
            return
        try:
            self.model.learn(
                settings.steps - self.steps,
                _BetweenRollouts(between_rollouts),
                log_interval=None,
                reset_num_timesteps=False,
            )
        finally:  # torch's own errors do not name this cause
            if not all(weights.isfinite().all() for weights in self.model.policy.parameters()):
                raise NotConvergedError(
                    f"the network's weights are no longer finite after {self.steps:,} steps; lower "
                    "the setting learning_rate, or look for rewards or observations that are not"
                )
        self._log()

    def weights(self) -> Arrays:
        arrays = prefixed("policy", _arrays(self.model.policy.state_dict()))
        if self._scaling.norm_obs:
            scale = self._statistics()["observations"]
            arrays |= {"mean": scale.mean.copy(), "variance": scale.var.copy()}
        return arrays

    def state(self) -> Arrays:
        state: Arrays = {}
        for name, statistic in self._statistics().items():
            state |= prefixed(name, vars(statistic))
        for name, optimiser in self._optimisers().items():
            for index, moments in optimiser.state_dict()["state"].items():
                state |= prefixed(f"{name}/{index}", _arrays(moments))
        if getattr(self.model, "log_ent_coef", None) is not None:
            state |= _arrays({"log_ent_coef": self.model.log_ent_coef})
        if isinstance(self._settings, OffPolicySettings):
            replay = self.model.replay_buffer
            buffers = {name: getattr(replay, name)[: replay.size()] for name in _REPLAYED}
            state |= prefixed("replay", buffers | {"position": replay.pos})
        return state

    def restore(self, steps: int, weights: Arrays, state: Arrays) -> None:
        """The envs begin new episodes, so the agent is not the one that an unbroken run gives."""
        model = self.model
        model.policy.load_state_dict(network.tensors(under("policy", weights)))
        for name, statistic in self._statistics().items():
            statistic.mean, statistic.var = state[f"{name}/mean"], state[f"{name}/var"]
            statistic.count = float(state[f"{name}/count"])
        for name, optimiser in self._optimisers().items():
            saved = under(name, state)
            indices = {key.partition("/")[0] for key in saved}
            moments = {int(index): network.tensors(under(index, saved)) for index in indices}
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
        if "log_ent_coef" in state:
            model.log_ent_coef.data.copy_(torch.tensor(state["log_ent_coef"]))
        if isinstance(self._settings, OffPolicySettings):
            replay, saved = model.replay_buffer, under("replay", state)
            for name in _REPLAYED:
                getattr(replay, name)[: len(saved[name])] = saved[name]
            replay.pos = int(saved["position"])
            replay.full = len(saved["dones"]) == replay.buffer_size
            # A return over several steps must not run on into the new episodes.
            last = replay.pos - 1
            replay.timeouts[last] += 1 - replay.dones[last]
            replay.dones[last] = 1
        model.num_timesteps = self._logged_at = steps
        model.set_random_seed(_seed_at(self._seed, steps))

    def _statistics(self) -> dict[str, Any]:
        scales = {"observations": self._scaling.obs_rms} if self._scaling.norm_obs else {}
        return scales | {"returns": self._scaling.ret_rms, "rewards": self._rewards.statistic}

    def _optimisers(self) -> dict[str, torch.optim.Optimizer]:
        model = self.model
        owners = {name: getattr(model, name, None) for name in ("policy", "actor", "critic")}
        found = {name: getattr(owner, "optimizer", None) for name, owner in owners.items()}
        found["entropy"] = getattr(model, "ent_coef_optimizer", None)
        return {f"{name}_optimiser": each for name, each in found.items() if each is not None}

    def _log(self) -> None:
        if self.steps > self._logged_at:
            total, self._rewards.total = self._rewards.total, 0.0
            self.model.logger.record(
                "rollout/reward_per_step", total / (self.steps - self._logged_at)
            )
            self.model.logger.dump(self.steps)
            self._logged_at = self.steps


class _Rewards(VecEnvWrapper):
    """Totals the rewards and, if asked, takes their running mean from them.

    In a continuing task that changes no policy's rank, and spares the critic a large constant
    (Naik, Wan, Tomar and Sutton, "Reward Centering").
    """

    def __init__(self, copies: VecEnv, centre: bool) -> None:
        super().__init__(copies)
        self._centre, self.statistic, self.total = centre, RunningMeanStd(), 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        total, statistic = float(rewards.sum()), self.statistic
        self.total += total
        if self._centre:
            statistic.count = min(statistic.count + 1, _CENTRE_MEMORY)
            statistic.mean = (
                statistic.mean + (total / len(rewards) - statistic.mean) / statistic.count
            )
            rewards = rewards - float(statistic.mean)
        return observations, rewards, dones, infos


class _BetweenRollouts(BaseCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._action = action

    def _on_rollout_start(self) -> None:
        self._action()

    def _on_step(self) -> bool:
        return True


def _check_memory(settings: Sb3Settings, description: NeuralSpec) -> None:
    if isinstance(settings, OffPolicySettings):
        count, name = 2 * settings.buffer_size, "buffer_size"
    else:
        assert isinstance(settings, OnPolicySettings)
        count, name = settings.envs * settings.n_steps, "envs or n_steps"
    size = 4 * count * int(np.prod(description.observations.shape))
    if size > MAX_BUFFER_BYTES:
        raise TooLargeError(
            f"the training would hold {size / 2**30:,.1f} GiB of observations, and the limit is "
            f"{MAX_BUFFER_BYTES >> 30} GiB; lower the setting {name}"
        )


def _seed_at(seed: int, steps: int) -> int:
    return int(np.random.SeedSequence([seed, steps]).generate_state(1)[0])


def _arrays(tensors: dict[str, torch.Tensor]) -> Arrays:
    return {name: tensor.detach().numpy() for name, tensor in tensors.items()}
