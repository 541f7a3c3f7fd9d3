"""Values as they are written in a TOML file."""

import json
import re
from collections.abc import Mapping
from typing import Any


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def assignments(values: Mapping[str, Any]) -> list[str]:
    """A line for each key. A table is written inline."""
    return [f"{toml_key(key)} = {_value(value)}" for key, value in values.items()]


def _value(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, Mapping):
        return f"{{ {', '.join(assignments(value))} }}"
    return repr(value).removesuffix(".0")
