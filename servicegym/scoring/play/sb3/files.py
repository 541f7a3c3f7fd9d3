"""Reading a model's zip file, with the VecNormalize and the wrappers that RL Zoo saved beside it.

All of these are pickles, which can run any code. Call this only when the user has asked for that.
"""

import importlib
import pickle
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3 as sb3
from gymnasium import wrappers
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from servicegym.scoring.notes import warn
from servicegym.scoring.play.sb3.training_evidence import LostStatisticsError, check_training
from servicegym.scoring.play.wrapped_env import Env, wrapped_env_of

# The first that has the zip's policy class, and the attribute if one is named, is its algorithm.
_ALGORITHMS = (
    (sb3_contrib, "MaskablePPO", None),
    (sb3_contrib, "RecurrentPPO", None),
    (sb3_contrib, "TRPO", "cg_max_steps"),
    (sb3, "PPO", "clip_range"),
    (sb3, "A2C", None),
    *((sb3, name, None) for name in ("DQN", "SAC", "TD3")),
    *((sb3_contrib, name, None) for name in ("QRDQN", "TQC", "CrossQ", "ARS")),
)
# What only training needs, and may not unpickle under another Python or without RL Zoo.
_NOT_NEEDED = {"learning_rate": 0.0, "lr_schedule": lambda _: 0.0, "buffer_size": 1}
_SCHEDULES = {"clip_range": 0.0, "clip_range_vf": None, "exploration_schedule": None}


@dataclass(frozen=True)
class SavedModel:
    """A model, the env to score it in, and the file of statistics that this env uses, if any."""

    model: Any
    env: Any
    statistics: Path | None


def load_model(path: Path, env: Env, statistics: Path | None = None) -> SavedModel:
    """Unpickle the model, and put `env` behind what it was trained behind."""
    model, folder = _read_model(path), _zoo_folder(path)
    settings = _read_yaml(folder / "config.yml") if folder else {}
    if settings.get("vec_env_wrapper"):
        raise ValueError(
            f"{path} was trained behind the vec_env_wrapper {settings['vec_env_wrapper']}, which "
            "cannot be seen through; score it from Python, in the matching Gymnasium wrapper"
        )
    if folder:
        _warn_of_other_parameters(folder, settings, env)
    env = _in_wrappers(env, settings.get("env_wrapper") or [])
    if statistics is None and folder and settings.get("normalize"):
        statistics = folder / "vecnormalize.pkl"
    if statistics is None and not folder:
        statistics = _statistics_beside(path, model, env)
    scaling = None if statistics is None else _read_statistics(statistics, env)
    if frames := settings.get("frame_stack"):
        if scaling:
            env = wrappers.TransformObservation(env, scaling.normalize_obs, None)
        stack: Env = wrappers.FrameStackObservation(env, frames, padding_type="zero")
        # Its last observations are stacked, and its original ones are not.
        model._last_original_obs = None
        return SavedModel(model, wrappers.FlattenObservation(stack), statistics)
    return SavedModel(model, scaling or env, statistics)


def _read_model(path: Path) -> Any:
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is not a zip file, as a Stable-Baselines3 model is")
    try:
        unneeded = _NOT_NEEDED | _SCHEDULES
        data = load_from_zip_file(path, custom_objects=unneeded, device="cpu")[0] or {}
        for package, name, attribute in _ALGORITHMS:
            kind = getattr(package, name)
            bases = tuple(kind.policy_aliases.values())
            if issubclass(data.get("policy_class", object), bases) and attribute in (None, *data):
                return kind.load(path, custom_objects=unneeded, device="cpu")
    except Exception as error:
        raise ValueError(f"{path} cannot be read as a Stable-Baselines3 model: {error}") from None
    raise ValueError(f"{path} holds no model of Stable-Baselines3 or sb3-contrib")


def _zoo_folder(path: Path) -> Path | None:
    """RL Zoo keeps a run's settings in a folder that is named after the env."""
    folders = [file.parent for file in path.parent.glob("*/config.yml")]
    named = [each for each in folders if each.name == path.stem]
    of_the_run = [each for each in folders if path.resolve().parent.name.startswith(each.name)]
    alone = [each for each in folders if (path.parent / f"{each.name}.zip").exists()]
    return next(iter(named or of_the_run or alone), None)


def _read_yaml(path: Path) -> dict[str, Any]:
    try:
        yaml = importlib.import_module("yaml")
    except ImportError:
        raise ValueError(f"reading {path} needs PyYAML: pip install pyyaml") from None
    try:
        return dict(yaml.load(path.read_text(encoding="utf-8"), Loader=yaml.UnsafeLoader))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as RL Zoo's settings: {error}") from None


def _warn_of_other_parameters(folder: Path, settings: dict[str, Any], env: Env) -> None:
    arguments = _read_yaml(folder / "args.yml") if (folder / "args.yml").is_file() else {}
    trained = {**(settings.get("env_kwargs") or {}), **(arguments.get("env_kwargs") or {})}
    given = env.spec.kwargs if env.spec else {}
    for name in sorted(trained.keys() - given.keys() - {"render_mode"}):
        warn(
            f"the model was trained with {name}={trained[name]!r}, and is scored without it; "
            f"give --set {name}=... to choose"
        )


def _in_wrappers(env: Env, entries: Any) -> Env:
    """Each entry is a class, its dotted name, or a dict from that to its arguments."""
    for entry in entries if isinstance(entries, list) else [entries]:
        kind, arguments = next(iter(entry.items())) if isinstance(entry, dict) else (entry, {})
        if isinstance(kind, str):
            module, _, name = kind.rpartition(".")
            try:
                kind = getattr(importlib.import_module(module), name)
            except (ImportError, AttributeError) as error:
                raise ValueError(f"the model was trained behind {kind}: {error}") from None
        env = kind(env, **arguments)
    return env


def _statistics_beside(path: Path, model: Any, env: Env) -> Path | None:
    """The file of a usual name, if the model shows that it needs one."""
    try:
        if model.observation_space.shape == env.observation_space.shape:
            check_training(model, wrapped_env_of(env), None)
    except LostStatisticsError:
        checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
        stems = f"{path.stem}_vecnormalize", checkpoint, "vecnormalize", "vec_normalize"
        for file in (path.with_name(f"{stem}.pkl") for stem in stems):
            if file.is_file():
                return file
        raise ValueError(
            f"{path} was trained behind VecNormalize; give its file as --vec-normalize FILE"
        ) from None
    return None


def _read_statistics(path: Path, env: Env) -> VecNormalize:
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file, and the model needs its VecNormalize")
    try:
        scaling = pickle.loads(path.read_bytes())
        if not isinstance(scaling, VecNormalize):
            raise TypeError(f"it holds a {type(scaling).__name__}")
        scaling.set_venv(DummyVecEnv([lambda: env]))
    except Exception as error:
        raise ValueError(f"{path} cannot be read as this env's VecNormalize: {error}") from None
    scaling.training = False
    return scaling
