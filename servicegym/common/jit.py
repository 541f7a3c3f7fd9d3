"""Compilation with Numba, cached where a folder is writable."""

import functools
import gc
import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast, overload

import numba
from numba.extending import is_jitted

from servicegym.common.jit_cache import TolerantCache

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def jit(function: Function, /) -> Function: ...


@overload
def jit(
    *, inline: bool = ..., nogil: bool = ..., refcount: bool = ..., fastmath: bool = ...
) -> Callable[[Function], Function]: ...


def jit(
    function: Any = None,
    /,
    *,
    inline: bool = False,
    nogil: bool = False,
    refcount: bool = True,
    fastmath: bool = False,
) -> Any:
    """Compile a function on its first call. Indices are not checked, so validate them before.

    Args:
        inline: Merge it into its callers before their types are inferred. For small helpers.
        nogil: Release the GIL, so that progress shows and other threads run.
        refcount: False for a kernel that allocates nothing. Counting references can be most of
            the time of one that passes on tuples of arrays. Unless it also has `nogil`, LLVM then
            inlines it.
        fastmath: Allow sums to be reordered and fused, where the last digits do not matter.
    """
    options: dict[str, Any] = {"nogil": nogil, "inline": "always" if inline else "never"}
    if not refcount:
        options |= {"_nrt": False, "forceinline": not nogil}
    if fastmath:
        options["fastmath"] = {"contract", "reassoc"}
    decorator = functools.partial(_compile, options=options)
    return decorator if function is None else decorator(function)


def _compile(function: Function, options: dict[str, Any]) -> Function:
    # Numba's cache watches only the function's own file. It is filed under the qualified name,
    # so a digest of the callees' files in that name keeps it from going stale.
    callees = _compiled_imports(function.__globals__.values(), {function.__module__})
    if callees:
        digest = hashlib.sha256(b"".join(_source(name) for name in sorted(callees)))
        function.__qualname__ += f"_{digest.hexdigest()[:10]}"
    compiled = numba.njit(function, error_model="numpy", no_cfunc_wrapper=True, **options)
    if is_jitted(compiled):  # it is not under NUMBA_DISABLE_JIT
        compiled.compile = _without_collection()(compiled.compile)
        with suppress(RuntimeError):  # no folder for the cache is writable
            compiled._cache = TolerantCache(function)
    return cast(Function, compiled)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would search the compiler's many objects in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compiled_imports(values: Iterable[Any], seen: set[str]) -> set[str]:
    """The modules whose compiled functions can be reached from a module's globals."""
    found: set[str] = set()
    for value in list(values):
        if isinstance(value, ModuleType) and value.__name__.startswith("servicegym."):
            name = value.__name__
        elif is_jitted(value):
            name = value.py_func.__module__
        else:
            continue
        if name not in seen:
            seen.add(name)
            found |= {name} | _compiled_imports(vars(sys.modules[name]).values(), seen)
    return found


@functools.cache
def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()
