"""TensorBoard logs."""

from pathlib import Path

import tensorboard  # noqa: F401  (Stable-Baselines3 would only assert that it is there)
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat


def open_log(folder: Path) -> Logger:
    folder.mkdir(parents=True, exist_ok=True)
    return Logger(str(folder), [TensorBoardOutputFormat(str(folder))])
