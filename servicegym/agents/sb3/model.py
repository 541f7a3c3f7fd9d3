"""Building a network from its description, and acting with one that has been trained."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch

from servicegym.agents.algorithms import ALGORITHMS
from servicegym.agents.settings import SB3_POLICIES
from servicegym.agents.storage import AgentRecord, Arrays, NeuralSpec, Space, under
from servicegym.common.arrays import Array
from servicegym.common.entry_points import resolve
from servicegym.envs.base import ServiceEnv, action_sizes
from servicegym.envs.catalogue import ENVS
from servicegym.envs.finite import is_finite
from servicegym.envs.registry import registration_of
from servicegym.scoring.play.sb3 import ModelPolicy

CLIP, EPSILON = 10.0, 1e-8  # of scaled observations, as in VecNormalize

_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}


def sb3_class(algo: str) -> Any:
    return resolve(ALGORITHMS[algo].sb3_class)


def policy_class(algo: str, policy: str) -> Any:
    if policy == "mlp":
        return sb3_class(algo).policy_aliases["MlpPolicy"]
    kind = resolve(SB3_POLICIES[policy])
    if algo != kind.algo:
        raise ValueError(f"policy={policy!r} is for {kind.algo}, not {algo}")
    return kind


def arguments_for(policy: str, env: ServiceEnv) -> dict[str, Any]:
    if policy == "mlp":
        return {}
    registration = registration_of(env)
    if not (registration and policy in registration.sb3_policies):
        owner = next(gym.spec(each.id).name for each in ENVS if policy in each.sb3_policies)
        raise ValueError(f"policy={policy!r} is for {owner} only")
    return dict(resolve(SB3_POLICIES[policy]).arguments_for(env))


def policy_kwargs(network: NeuralSpec) -> dict[str, Any]:
    layers = {"net_arch": list(network.net_arch), "activation_fn": _ACTIVATIONS[network.activation]}
    return network.arguments | layers


def described(space: gym.Space[Any], *, bounds: bool = False) -> Space:
    if isinstance(space, gym.spaces.Discrete) and space.start == 0:
        return Space(n=int(space.n))
    if (
        isinstance(space, gym.spaces.MultiDiscrete)
        and not space.start.any()
        and (sizes := action_sizes(space))
    ):
        return Space(nvec=sizes, shape=space.shape)
    if (
        not isinstance(space, gym.spaces.Box)
        or not space.shape
        or (bounds and not space.is_bounded())
    ):
        raise ValueError(
            f"a network cannot be trained on the space {space}: it must be Discrete, MultiDiscrete "
            "or a Box, as gymnasium.wrappers.FlattenObservation gives"
        )
    if not bounds:
        return Space(shape=space.shape)
    return Space(
        shape=space.shape, low=space.low.ravel().tolist(), high=space.high.ravel().tolist()
    )


def _built(space: Space) -> gym.Space[Any]:
    if space.n is not None:
        return gym.spaces.Discrete(space.n)
    if space.nvec is not None:
        return gym.spaces.MultiDiscrete(list(space.nvec))
    if space.low is None or space.high is None:
        return gym.spaces.Box(-np.inf, np.inf, space.shape)
    low, high = np.array([space.low, space.high], dtype=np.float32).reshape(2, *space.shape)
    return gym.spaces.Box(low, high)


class Sb3Model:
    """A trained network, from its arrays under "policy/" and any input "mean" and "variance"."""

    def __init__(self, record: AgentRecord, arrays: Arrays) -> None:
        algo, network = record.algo, record.network
        if network is None:
            raise ValueError("it describes no network")
        self._network, self.shape = network, network.observations.shape
        spaces = _built(network.observations), _built(network.actions)
        # Building a network draws its first weights, which must not disturb a training.
        with torch.random.fork_rng(devices=[]):
            build = policy_class(algo, network.policy)
            self._module = build(*spaces, _no_learning, **policy_kwargs(network))
        self._module.load_state_dict(tensors(under("policy", arrays)))
        self._mean = arrays.get("mean")
        if self._mean is not None:
            self._mean = self._mean.reshape(self.shape)
            self._deviation = np.sqrt(arrays["variance"] + EPSILON).reshape(self.shape)

    def policy(self, stochastic: bool) -> ModelPolicy:
        return ModelPolicy(self._module, None, self._scaled, stochastic)

    def misfit(self, env: ServiceEnv) -> str | None:
        network = self._network
        if described(env.action_space, bounds=True) != network.actions:
            return f"it acts in {_built(network.actions)}, not {env.action_space}"
        if not is_finite(env) and env.observation_space.shape != self.shape:
            return f"it takes observations of shape {self.shape}, not {env.observation_space.shape}"
        return None

    def _scaled(self, observations: Array) -> Array:
        if self._mean is None:
            return observations
        scaled = (observations - self._mean) / self._deviation
        return np.asarray(scaled.clip(-CLIP, CLIP), dtype=np.float32)


def tensors(arrays: Arrays) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}


def _no_learning(_: float) -> float:
    return 0.0
