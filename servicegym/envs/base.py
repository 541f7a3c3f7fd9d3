"""What every servicegym env has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RENDER_MODES = ["ansi", "rgb_array"]


class ServiceEnv(gym.Env[Any, Any], ABC):
    """A service system as a Gymnasium env.

    Where actions are discrete, `reset` and `step` give `info["action_mask"]` (int8), and the
    mask is a function of the observation.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 8}  # noqa: RUF012

    family: ClassVar[str | None] = None
    """The name of this system's module in `baselines` and `scoring`."""

    episodic: bool = True
    """Whether episodes end by themselves. A continuing task is only ever truncated."""

    system: Any
    """The validated parameters."""

    def __init__(self, render_mode: str | None = None) -> None:
        self.render_mode = check_render_mode(render_mode)

    @property
    def name(self) -> str:
        return self.spec.name if self.spec else type(self).__name__.removesuffix("Env")

    @property
    def action_meaning(self) -> object:
        """Whatever the parameters change about what an action does. A policy that was made for
        one env is scored in another only if this is equal."""
        return None

    def _begin(self, seed: int | None, options: Mapping[str, Any] | None) -> None:
        """What every `reset` starts with."""
        check_no_options(options)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)

    @abstractmethod
    def observe(self) -> Any:
        """A fresh copy of the current observation. Before `reset`, call `raise_reset_needed`."""

    @abstractmethod
    def describe(self) -> str:
        """The current state as text: the `ansi` rendering."""

    @abstractmethod
    def draw(self) -> "Figure":
        """The current state as a figure of constant size: the `rgb_array` rendering."""

    def masks_of(self, observations: Array) -> Bools | None:
        """The allowed actions, (n, actions), for n observations; None for continuous actions."""
        if isinstance(self.action_space, gym.spaces.Discrete):
            return np.ones((len(observations), int(self.action_space.n)), dtype=bool)
        return None

    def action_masks(self) -> Bools | None:
        """The actions allowed now, as sb3-contrib's MaskablePPO asks for them."""
        masks = self.masks_of(np.asarray(self.observe())[None])
        return None if masks is None else masks[0]

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode: gym.make(..., render_mode="rgb_array")')
            return None
        self.observe()
        if self.render_mode == "ansi":
            return self.describe()
        from servicegym.common.plotting import to_pixels

        return to_pixels(self.draw())


def check_render_mode(render_mode: str | None) -> str | None:
    if render_mode is not None and render_mode not in RENDER_MODES:
        raise ValueError(f"render_mode={render_mode!r}: must be None, 'ansi' or 'rgb_array'")
    return render_mode


def check_no_options(options: Mapping[str, Any] | None) -> None:
    if options:
        raise ValueError(f"unknown reset options {sorted(options)}")


def check_action(action: Any, count: int) -> int:
    """`action` as an int in [0, count), or a ValueError."""
    if type(action) is int and 0 <= action < count:
        return action
    value = np.asarray(action)
    if value.size == 1 and value.dtype.kind in "iub" and 0 <= value.item() < count:
        return int(value.item())
    raise ValueError(
        f"action {action!r} is outside the action space: must be an integer from 0 to {count - 1}"
    )


def raise_reset_needed() -> NoReturn:
    raise gym.error.ResetNeeded("no episode is running: call env.reset() first")
