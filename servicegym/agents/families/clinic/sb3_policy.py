"""A network for Clinic-v0 that scores each candidate with the same weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor, nn

from servicegym.agents.families.clinic.features import (
    CUSTOMER_FEATURES,
    DAY_FEATURES,
    STATION_FEATURES,
    Scales,
    features,
)
from servicegym.envs.clinic import ClinicEnv
from servicegym.systems.clinic.view import ObservationLayout

_FIRST_SCORE = 2.0  # a pass scores 0, so at first it is tried about one time in ten


class ClinicPolicy(MaskableActorCriticPolicy):
    """Takes observations and rewards as the env gives them, unscaled."""

    algo = "maskable_ppo"

    def __init__(self, *args: Any, scales: Mapping[str, Any], **kwargs: Any) -> None:
        self._scales = scales
        super().__init__(*args, **kwargs)

    @classmethod
    def arguments_for(cls, env: ClinicEnv) -> dict[str, Any]:
        stations = env.system.stations.values()
        scales = {
            "means": [station.mean for station in stations],
            "servers": [len(station.opens) for station in stations],
            **env.system.model_dump(include=set(Scales._fields)),
        }
        return {"scales": scales}

    def _build(self, lr_schedule: Any) -> None:
        given = dict(self._scales)
        means, servers = np.array([given.pop("means"), given.pop("servers")], dtype=float)
        scales = Scales(means, servers, **{name: float(value) for name, value in given.items()})
        assert isinstance(self.action_space, Discrete)
        layout = ObservationLayout(len(means), int(self.action_space.n) - 1)
        if self.observation_space.shape != (layout.size,) or not self.net_arch:
            raise ValueError("policy='clinic' needs the env's own observations, and a net_arch")
        networks: Any = _Networks(layout, scales, self.net_arch, self.activation_fn)
        nothing: Any = nn.Identity()
        self.mlp_extractor, self.action_net, self.value_net = networks, nothing, nothing
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class _Networks(nn.Module):
    """The actor runs on eligible customers only, and the critic on those who wait."""

    def __init__(
        self, layout: ObservationLayout, scales: Scales, widths: Any, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self._layout, self._scales = layout, scales
        floor = DAY_FEATURES + STATION_FEATURES * layout.stations
        customer = CUSTOMER_FEATURES + layout.stations
        self.actor_floor = nn.Linear(floor, widths[0])
        self.actor_customer = nn.Linear(customer, widths[0], bias=False)
        self.actor = _head(widths, activation, _FIRST_SCORE)
        self.critic_floor = nn.Linear(floor, widths[0])
        self.critic_customer = nn.Sequential(nn.Linear(customer, widths[0]), activation())
        self.critic = _head(widths, activation, 0.0)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self._inputs(observations)
        return self._scores(*inputs), self._values(*inputs)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self._scores(*self._inputs(observations))

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self._values(*self._inputs(observations))

    def _inputs(self, observations: Tensor) -> list[Tensor]:
        parts = self._layout.split(observations.detach().cpu().numpy())
        inputs = features(self._scales, *parts)
        return [torch.from_numpy(each).to(observations.device) for each in inputs]

    def _scores(self, floors: Tensor, service: Tensor, rows: Tensor, owners: Tensor) -> Tensor:
        eligible = owners[2].nonzero()[:, 0]
        batch, place = owners[0, eligible], owners[1, eligible]
        sums = self.actor_floor(floors).index_select(0, batch) + self.actor_customer(rows[eligible])
        scores = floors.new_zeros(len(floors), self._layout.places + 1)
        return scores.index_put((batch, place), self.actor(sums)[:, 0])

    def _values(self, floors: Tensor, service: Tensor, rows: Tensor, owners: Tensor) -> Tensor:
        sums = self.critic_floor(floors).index_add(0, owners[0], self.critic_customer(rows) / 4)
        learnt: Tensor = self.critic(sums)
        return service + learnt


def _head(widths: list[int], activation: type[nn.Module], first_output: float) -> nn.Sequential:
    """From a first layer's sums to one number, which starts out nearly constant."""
    layers: list[nn.Module] = []
    for inputs, outputs in zip(widths, [*widths[1:], 1], strict=True):
        last = nn.Linear(inputs, outputs)
        layers += [activation(), last]
    nn.init.normal_(last.weight, std=0.01)
    nn.init.constant_(last.bias, first_output)
    return nn.Sequential(*layers)
