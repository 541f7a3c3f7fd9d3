"""Making the functions in copied wrappers refer to the copies, which `deepcopy` does not."""

import inspect
from types import CellType, FunctionType, MethodType
from typing import Any

from servicegym.scoring.play.reachable import global_names

_LIBRARIES = ("numpy", "scipy", "servicegym", "torch")

Memo = dict[int, Any]  # copies by the ids of their originals, as `copy.deepcopy` leaves it


def rebind_functions(wrapper: object, memo: Memo) -> None:
    """Rebind each function that a copied wrapper holds."""
    for name, value in list(vars(wrapper).items()):
        if isinstance(value, FunctionType):
            vars(wrapper)[name] = _rebound(value, memo, set())


def methods_refer_to_originals(wrapper: object, memo: Memo) -> bool:
    """Whether a method of its class names an original, which no copy of the wrapper can mend."""
    kinds = [kind for kind in type(wrapper).__mro__ if not kind.__module__.startswith("gymnasium.")]
    methods = [each for kind in kinds for each in vars(kind).values() if inspect.isfunction(each)]
    return any(_rebound(method, memo, set()) is not method for method in methods)


def _rebound(value: Any, memo: Memo, entered: set[int]) -> Any:
    """The copy of the value, or a function that refers to copies, or else the value itself."""
    if isinstance(value, MethodType) and id(value.__self__) in memo:
        return MethodType(value.__func__, memo[id(value.__self__)])
    if not isinstance(value, FunctionType):
        return memo.get(id(value), value)
    if id(value) in entered or (value.__module__ or "").partition(".")[0] in _LIBRARIES:
        return value
    entered = entered | {id(value)}

    def changed(values: dict[Any, Any]) -> dict[Any, Any]:
        new = {key: _rebound(each, memo, entered) for key, each in values.items()}
        return {key: each for key, each in new.items() if each is not values[key]}

    cells, defaults, scope = value.__closure__ or (), value.__defaults__ or (), value.__globals__
    new_cells = changed({i: c.cell_contents for i, c in enumerate(cells) if c != CellType()})
    new_defaults = changed(dict(enumerate(defaults)))
    library = (value.__module__ or "").startswith("gymnasium.")
    named = () if library else global_names(value.__code__)
    new_globals = changed({name: scope[name] for name in named if name in scope})
    if not (new_cells or new_defaults or new_globals):
        return value
    function = FunctionType(
        value.__code__,
        scope | new_globals if new_globals else scope,
        value.__name__,
        tuple(new_defaults.get(i, each) for i, each in enumerate(defaults)),
        tuple(CellType(new_cells[i]) if i in new_cells else c for i, c in enumerate(cells)),
    )
    function.__kwdefaults__ = value.__kwdefaults__
    return function
