"""Looking inside a Stable-Baselines3 VecEnv. It loads torch, so import it late."""

from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar

from stable_baselines3.common import vec_env

from servicegym.scoring.play.vector_envs import first_of

Normalise = Callable[[Any], Any]
_Kind = TypeVar("_Kind", bound=vec_env.VecEnv)

_ONLY_WATCH = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)


def unpack_vec_env(env: Any) -> tuple[Any, Normalise | None]:
    """One env of a VecEnv, and its scaling of observations. Its scaling of rewards is an aid to
    training, and values are always in the env's own units."""
    normalise = None
    while isinstance(env, vec_env.VecEnvWrapper):
        if _acts_as(env, vec_env.VecNormalize) and normalise is None:
            normalise = scaling_of(env)
        elif not any(_acts_as(env, kind) for kind in _ONLY_WATCH):
            raise ValueError(
                f"cannot see through {type(env).__name__}; pass a single env with the matching "
                "Gymnasium wrapper"
            )
        env = env.venv
    if _acts_as(env, vec_env.DummyVecEnv):
        return first_of(env.envs), normalise
    if hasattr(env, "native"):  # our own adapter
        return env.native, normalise
    raise ValueError(f"cannot look inside a {type(env).__name__}; pass a single env from gym.make")


def scaling_of(env: vec_env.VecNormalize | None) -> Normalise | None:
    """The scaling of observations, if there is any."""
    return env.normalize_obs if env is not None and env.norm_obs else None


def _acts_as(env: Any, kind: type[_Kind]) -> TypeGuard[_Kind]:
    """Whether the env is of this class, with no step of the user's own."""
    own = type(env).step_wait if isinstance(env, kind) else None
    return own is not None and (own is kind.step_wait or own.__module__.startswith("servicegym."))
