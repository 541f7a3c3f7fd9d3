"""TensorBoard logs."""

import importlib
from pathlib import Path

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

importlib.import_module("tensorboard")  # Stable-Baselines3 would only assert that it is there


def open_log(folder: Path) -> Logger:
    folder.mkdir(parents=True, exist_ok=True)
    return Logger(str(folder), [TensorBoardOutputFormat(str(folder))])
