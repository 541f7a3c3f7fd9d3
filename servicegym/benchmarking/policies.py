"""Policies named in text: a baseline, a saved agent or rule, or `my_file.py:function`."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from servicegym import agents
from servicegym.agents.storage import RECORD
from servicegym.baselines.tree.rule import TreeRule
from servicegym.common.compatibility import FIRST_POLICY_NAMES
from servicegym.common.errors import unknown
from servicegym.common.loading import file_of, load_module
from servicegym.common.text import quoted


def load_policy(text: str, reserved: Collection[str] = ()) -> Any:
    """What `evaluate` takes: a file's function, a saved agent or rule, or else the name itself.

    A `reserved` name, such as a baseline's, wins over a folder of that name. One that was added
    after the first release gives way to a saved agent, which a script may already name.
    """
    path = path_of(text, reserved)
    if path is None:
        return text
    if file_of(text):
        return _function(path, text.rpartition(":")[2].strip())
    return TreeRule.load(path) if path.is_file() else agents.load(path)


def path_of(text: str, reserved: Collection[str] = ()) -> Path | None:
    """The file or folder that `text` names, or None if it is just a name."""
    if not text or (text in reserved and (text in FIRST_POLICY_NAMES or not _holds_an_agent(text))):
        return None
    if file := file_of(text):
        return file
    if text.endswith(".py"):
        raise ValueError(f"policy {quoted(text)}: name the function too, as in {text}:my_policy")
    path = Path(text).expanduser()
    if path.is_dir() or (path.is_file() and path.suffix.lower() == ".json" and path.name != RECORD):
        return path
    if path.exists() or path.name != text:
        raise ValueError(
            f"policy {quoted(text)}: there is no such folder; a policy is a baseline's name, "
            "a saved agent's folder, a saved rule's .json, or my_file.py:function"
        )
    return None


def _holds_an_agent(name: str) -> bool:
    return (Path(name) / RECORD).is_file()


def _function(file: Path, name: str) -> Any:
    """The file is run afresh each time, so that no state of its own outlives one use."""
    module = load_module(str(file), fresh=True)
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__
        ]
        raise ValueError(f"{file}: {unknown('function', name, own)}")
    found = getattr(module, name)
    if isinstance(found, type):
        raise ValueError(f"{file}: {name} is a class; name an instance, as in policy = {name}()")
    return found
