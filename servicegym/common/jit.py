"""Compilation with Numba, cached where a folder is writable.

The cache and a few options rest on Numba's private names. If those change, kernels do without.
"""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast, overload

import numba
from numba.extending import is_jitted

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
    hints = {"no_cfunc_wrapper": True}
    if not refcount:
        hints |= {"_nrt": False, "forceinline": not nogil}
    options |= {name: value for name, value in hints.items() if _is_option(name)}
    if fastmath:
        options["fastmath"] = {"contract", "reassoc"}
    decorator = functools.partial(_compile, options=options)
    return decorator if function is None else decorator(function)


def _is_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)


def _compile(function: Function, options: dict[str, Any]) -> Function:
    compiled = numba.njit(function, error_model="numpy", **options)
    if is_jitted(compiled):  # it is not under NUMBA_DISABLE_JIT
        with suppress(Exception):  # no folder is writable, or Numba's names have changed
            compiled.compile = _without_collection()(compiled.compile)
            from servicegym.common.jit_cache import TolerantCache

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
