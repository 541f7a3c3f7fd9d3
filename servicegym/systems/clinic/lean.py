"""Compilation for kernels that pass tuples of arrays."""

from servicegym.common.jit import Function, _compile


def lean(function: Function) -> Function:
    """Like `jit`, for a kernel that allocates nothing: it counts no references, and is inlined."""
    return _compile(function, _nrt=False, forceinline=True)
