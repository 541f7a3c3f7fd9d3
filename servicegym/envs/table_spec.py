"""The spec of an env from `from_tables`. It holds the arrays as text, so it survives JSON."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from servicegym.common.caching import cached_property
from servicegym.common.formats import refuse_newer
from servicegym.envs.finite import FiniteEnv
from servicegym.envs.registry import NAMESPACE
from servicegym.systems.table_system import TableSystem

ID, VERSION = f"{NAMESPACE}/FromTables-v0", 1

_TYPES = {
    "first_entry": "<i8",
    "targets": "<i4",
    "probabilities": "<f8",
    "entry_rewards": "<f8",
    "rewards": "<f8",
    "mask": "u1",
    "ends": "u1",
    "start_distribution": "<f8",
}


class _Encoded:
    """Made when it is first read, and shared by the copies that each wrapper takes of a spec."""

    def __init__(self, system: TableSystem) -> None:
        self._system = system

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Encoded":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Encoded, (self._system,)

    @cached_property
    def tables(self) -> dict[str, Any]:
        arrays = {name: getattr(self._system, name) for name in _TYPES}
        return {"version": VERSION, "step_length": float(self._system.length)} | {
            name: base64.b64encode(array.astype(_TYPES[name]).tobytes()).decode()
            for name, array in arrays.items()
            if array is not None
        }


class TableSpec(EnvSpec):
    """An `EnvSpec` whose `kwargs` cost nothing until they are read."""

    @classmethod
    def of(cls, system: TableSystem, observation: str) -> "TableSpec":
        spec = cls(ID, f"{__name__}:rebuild", order_enforce=False, disable_env_checker=True)
        del spec.kwargs
        vars(spec)["_source"] = _Encoded(system), observation
        return spec

    def __getattr__(self, name: str) -> Any:
        if name != "kwargs":
            raise AttributeError(name)
        encoded, observation = self._source
        self.kwargs = {"tables": dict(encoded.tables), "observation": observation}
        return self.kwargs

    def __eq__(self, other: object) -> bool:
        names = self.__dataclass_fields__
        return isinstance(other, EnvSpec) and all(
            getattr(self, name) == getattr(other, name) for name in names
        )


def rebuild(
    tables: Mapping[str, Any], observation: str = "index", render_mode: str | None = None
) -> FiniteEnv:
    """The entry point that stored specs name."""
    refuse_newer(f"the spec of {ID}", tables.get("version"), VERSION)
    try:
        fields = _decoded(tables)
    except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"the spec of {ID} is damaged ({error})") from None
    env = FiniteEnv(render_mode, observation, TableSystem, **fields)
    env.tables  # noqa: B018 - a faulty row is reported here, and not at the first reset
    return env


def _decoded(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The system's fields. Compiled code checks no indices, so their sizes are checked here."""
    from scipy import sparse

    fields: dict[str, Any] = {"entry_rewards": None, "length": tables["step_length"]}
    for name, kind in _TYPES.items():
        if name in tables or name not in fields:
            array = np.frombuffer(base64.b64decode(tables[name], validate=True), kind)
            fields[name] = array.astype(bool if kind == "u1" else kind[1:])
    states, entries = len(fields["ends"]), len(fields["targets"])
    shape = states, len(fields["mask"]) // states
    parts = fields["probabilities"], fields["targets"], fields["first_entry"]
    sparse.csr_array(parts, shape=(shape[0] * shape[1], states)).check_format(full_check=True)
    paid = fields["entry_rewards"]
    sizes = len(fields["start_distribution"]), fields["first_entry"][-1]
    if sizes != (states, entries) or (paid is not None and len(paid) != entries):
        raise ValueError("its arrays do not fit together")
    return fields | {name: fields[name].reshape(shape) for name in ("rewards", "mask")}
