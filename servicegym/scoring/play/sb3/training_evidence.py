"""Whether a model is shown what it was trained on, going by what its training left in it.

A model's zip file keeps its spaces and its last observations, and not its wrappers.
"""

import weakref
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm

from servicegym.baselines.actions import random_actions
from servicegym.common.arrays import Floats
from servicegym.envs.finite import FiniteEnv, is_finite
from servicegym.scoring.notes import warn
from servicegym.scoring.play.known_wrappers import Wrapper
from servicegym.scoring.play.sb3_vec_envs import Normalise
from servicegym.scoring.play.wrapped_env import WrappedEnv

_SAMPLE = 200
_GIVE_STATISTICS = (
    "pass VecNormalize.load(...) as the env, or give that to the model's load(env=...)"
)
_PASS_WRAPPERS = "pass the wrapped env to score it as it was trained"

_samples: weakref.WeakKeyDictionary[FiniteEnv, Floats] = weakref.WeakKeyDictionary()


class LostStatisticsError(ValueError):
    """The model was trained behind a VecNormalize that is not at hand."""

    def __init__(self, more: str = "") -> None:
        lost = "the model was trained behind VecNormalize, whose statistics it no longer has"
        super().__init__(f"{lost}; {_GIVE_STATISTICS}{more}")


def check_spaces(model: Any, wrapped: WrappedEnv) -> None:
    """Raise a ValueError if the model's spaces cannot be those of this env."""
    shown = wrapped.outer
    theirs, ours = model.observation_space, shown.observation_space
    if not _same_form(theirs, ours) or model.action_space != shown.action_space:
        raise ValueError(
            f"the model takes {theirs} and acts in {model.action_space}, "
            f"but this env shows {ours} and takes {shown.action_space}"
        )
    for their_part, our_part in zip(_boxes(theirs), _boxes(ours), strict=True):
        if _is_scaled(their_part) != _is_scaled(our_part) and not _may_be_resized(theirs, wrapped):
            raise ValueError(
                f"the model takes {theirs}, but this env shows {ours}: one of them is behind a "
                f"wrapper such as NormalizeObservation or RescaleObservation; {_PASS_WRAPPERS}"
            )


def check_training(model: Any, wrapped: WrappedEnv, normalise: Normalise | None) -> None:
    """Raise a ValueError if the model was trained on other observations, and warn if it may be.

    `normalise` is the method of the VecNormalize that will be applied, if there is one.
    """
    _warn_of_training_wrappers(model, wrapped)
    space = model.observation_space
    if not _boxes(space):
        return
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    shown, scaled = _sample(wrapped, space), normalise is not None
    if normalise and last is not None and _were_unscaled(last, original, space):
        warn(
            "the model was trained on observations that no VecNormalize had scaled, and this env "
            "scales them; pass the env without it"
        )
    elif normalise:
        _check_statistics(model, normalise.__self__)  # type: ignore[attr-defined]
    if not scaled and last is not None and not _could_be_shown(_rows(last, space), shown, space):
        if original is not None and _could_be_shown(_rows(original, space), shown, space):
            raise LostStatisticsError
        raise _other_observations(_rows(last, space))
    if original is not None and not _could_be_shown(_rows(original, space), shown, space):
        raise _other_observations(_rows(original, space))
    if scaled or last is not None:
        return
    # `load(env=...)` forgets the last observation, and a bare policy never had it. An original
    # one is kept behind any VecNormalize, and by every off-policy algorithm.
    if original is not None or not isinstance(model, BaseAlgorithm):
        how = "load(env=...) or set_env" if isinstance(model, BaseAlgorithm) else "a bare policy"
        warn(
            f"with {how} there is no telling whether the model was trained behind a VecNormalize "
            f"that scaled its observations. If it was, this score is wrong; {_GIVE_STATISTICS}"
        )


def _were_unscaled(last: Any, original: Any, space: gym.Space[Any]) -> bool:
    return original is None or np.array_equal(_rows(last, space), _rows(original, space))


def _check_statistics(model: Any, scaling: vec_env.VecNormalize) -> None:
    """Refuse statistics that are too new to be the training's, and that a loop would move."""
    parts = scaling.obs_rms.values() if isinstance(scaling.obs_rms, dict) else [scaling.obs_rms]
    seen, steps = min(part.count for part in parts), getattr(model, "num_timesteps", 0)
    blank = all(not part.mean.any() and (part.var == 1).all() for part in parts)
    if seen < steps / 10 and (blank or scaling.training):
        cure = "" if blank else ". To score with these all the same, set its training to False"
        raise LostStatisticsError(
            f". This one has seen {int(seen):,} observations, and the model {steps:,}{cure}"
        )


def _other_observations(rows: Floats) -> ValueError:
    row = np.array2string(rows[0], precision=3, threshold=10)
    return ValueError(
        f"the model was trained on observations such as {row}, which this env never shows, so "
        f"behind a wrapper; {_PASS_WRAPPERS}"
    )


def _same_form(theirs: gym.Space[Any], ours: gym.Space[Any]) -> bool:
    if isinstance(theirs, gym.spaces.Dict):
        same_keys = isinstance(ours, gym.spaces.Dict) and theirs.keys() == ours.keys()
        return same_keys and all(_same_form(theirs[key], ours[key]) for key in theirs)  # type: ignore[index]
    if isinstance(theirs, gym.spaces.Box):  # whose bounds differ with a system's capacity
        return isinstance(ours, gym.spaces.Box) and theirs.shape == ours.shape
    return theirs == ours  # the indices of states differ if their count does


def _boxes(space: gym.Space[Any]) -> list[gym.spaces.Box]:
    parts = [space[key] for key in sorted(space)] if isinstance(space, gym.spaces.Dict) else [space]
    return [part for part in parts if isinstance(part, gym.spaces.Box)]


def _is_scaled(box: gym.spaces.Box) -> bool:
    """Whether it is unbounded, or the same range of at most 1 in every entry."""
    if not (box.bounded_below.any() or box.bounded_above.any()):
        return True
    return not (np.ptp(box.low) or np.ptp(box.high)) and box.high.max() <= 1


def _may_be_resized(theirs: gym.Space[Any], wrapped: WrappedEnv) -> bool:
    """Whether the spaces may differ by a capacity of 1, and not by a scaling."""
    boxes = _boxes(theirs) + _boxes(wrapped.outer.observation_space)
    return all(box.shape == (1,) and box.low[0] == 0 and box.is_bounded() for box in boxes)


def _rows(observations: Any, space: gym.Space[Any]) -> Floats:
    """A batch's Box entries, as one row for each observation."""
    parts = [observations]
    if isinstance(space, gym.spaces.Dict):
        parts = [observations[k] for k in sorted(space) if isinstance(space[k], gym.spaces.Box)]
    return np.hstack([np.asarray(part, dtype=float).reshape(len(part), -1) for part in parts])


def _sample(wrapped: WrappedEnv, space: gym.Space[Any]) -> Floats:
    """Rows of what this env shows under random actions. A plain finite env is played only once."""
    env = wrapped.env
    if not is_finite(env) or wrapped.shaping_wrappers or wrapped.parent:
        return _play(wrapped, space)
    if env not in _samples:
        _samples[env] = _play(wrapped, space)
    return _samples[env]


def _play(wrapped: WrappedEnv, space: gym.Space[Any]) -> Floats:
    generator, rows = np.random.default_rng(0), []
    with wrapped.linked(cut=True) as stack:
        shown, ended = stack.outer.reset(seed=0)[0], False
        for _ in range(_SAMPLE):
            batch = {k: [v] for k, v in shown.items()} if isinstance(shown, dict) else [shown]
            rows.append(_rows(batch, space)[0])
            if ended:
                shown, ended = stack.outer.reset()[0], False
                continue
            mask = stack.mask()
            masks = None if mask is None else mask[None]
            action = random_actions(stack.outer.action_space, 1, masks, generator)[0]
            shown, _, terminated, truncated, _ = stack.outer.step(action)
            ended = terminated or truncated
    sample = np.array(rows)
    finite = is_finite(wrapped.env) and not wrapped.shaping_wrappers
    # Elsewhere an entry that never varied here says nothing of whether it is always whole.
    known_whole = finite | (np.array([len(np.unique(column)) for column in sample.T]) > 1)
    return np.vstack([sample, np.where(known_whole, sample[0], sample[0] + 1e-3)])


def _could_be_shown(rows: Floats, shown: Floats, space: gym.Space[Any]) -> bool:
    """Whether the rows keep to the space's bounds if `shown` does, and are whole where it is."""
    low, high = (np.hstack([getattr(b, e).ravel() for b in _boxes(space)]) for e in ("low", "high"))

    def inside(values: Floats) -> Any:
        return ((values >= low - 1e-2) & (values <= high + 1e-2)).all()

    def whole(values: Floats) -> Any:
        return (values == np.round(values)).all(axis=0)

    return bool((inside(rows) or not inside(shown)) and (whole(rows) | ~whole(shown)).all())


def _warn_of_training_wrappers(model: Any, wrapped: WrappedEnv) -> None:
    training = getattr(getattr(model, "env", None), "unwrapped", None)
    layer: Any = training.envs[0] if isinstance(training, vec_env.DummyVecEnv) else None
    present = {type(each) for each in wrapped.layers}
    while isinstance(layer, gym.Wrapper):
        if type(layer) not in present and _shapes_the_policy(layer):
            warn(
                f"the model was trained behind {type(layer).__name__}, which this env lacks; "
                + _PASS_WRAPPERS
            )
        layer = layer.env


def _shapes_the_policy(layer: Wrapper) -> bool:
    maps = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper)
    return maps or hasattr(type(layer), "action_masks")
