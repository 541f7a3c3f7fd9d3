import errno
import importlib
import os
import re
import sys

import numba
import pytest
from numba.core.cpu import CPUTargetOptions

from servicegym.common import jit_cache
from servicegym.common.jit import jit

KERNELS = """
from servicegym.common.jit import jit
from tiny.parts.constants import FACTOR

@jit(refcount=False)
def scaled(number):
    return FACTOR * number
"""


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """Writes a small package, imports it afresh, and gives its kernel's result and cache hits."""
    (tmp_path / "tiny/parts").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run(factor, version="1", heading=""):
        (tmp_path / "tiny/__init__.py").write_text(f"__version__ = {version!r}")
        (tmp_path / "tiny/parts/constants.py").write_text(f"FACTOR = {factor}")
        (tmp_path / "tiny/kernels.py").write_text(heading + KERNELS)
        jit_cache._package_digest.cache_clear()
        importlib.invalidate_caches()
        try:
            kernel = importlib.import_module("tiny.kernels").scaled
            return kernel(10), sum(kernel.stats.cache_hits.values())
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
                del sys.modules[name]

    return run


@pytest.mark.slow
def test_the_cache_is_used_until_any_source_or_the_version_changes(tiny, tmp_path):
    assert [tiny(2), tiny(2), tiny(3), tiny(3)] == [(20, 0), (20, 1), (30, 0), (30, 1)]
    assert tiny(3, version="2") == (30, 0)
    assert tiny(3, heading="# the kernel moves down a line\n") == (30, 0)
    assert sorted(path.suffix for path in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "numba.core.caching.IndexDataCacheFile",
        "numba.core.caching.FunctionCache",
        "numba.core.caching.CacheImpl.filename_base",
        "numba.core.caching.IndexDataCacheFile._open_for_write",
        "numba.core.caching.IndexDataCacheFile._data_path",
    ],
)
def test_kernels_run_without_a_cache_if_numba_drops_a_private_name(tiny, monkeypatch, name):
    monkeypatch.delattr(name)
    if name.count(".") == 3:  # a base class, which is needed at import
        monkeypatch.delitem(sys.modules, jit_cache.__name__)
    assert [tiny(2), tiny(2)] == [(20, 0), (20, 0)]


@pytest.mark.parametrize("name", ["_nrt", "forceinline", "no_cfunc_wrapper"])
def test_kernels_do_without_an_option_that_numba_drops(tiny, monkeypatch, name):
    owner = next(each for each in CPUTargetOptions.__mro__ if name in vars(each))
    monkeypatch.delattr(owner, name)
    with pytest.raises(KeyError, match="Unrecognized"):
        numba.njit(double, **{name: False})(1)
    assert tiny(2) == (20, 0)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["empty index", "cut entry", "flipped bytes"])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert jit(double)(2) == 4
    (index,), (entry,) = (list(tmp_path.rglob(f"*.{ending}")) for ending in ("nbi", "nbc"))
    content = entry.read_bytes()
    if damage == "empty index":
        index.write_bytes(b"")
    else:
        entry.write_bytes(content[:200] + (bytes(400) + content[600:]) * (damage != "cut entry"))
    for hits in (0, 1):
        compiled = jit(double)
        assert (compiled(3), sum(compiled.stats.cache_hits.values())) == (6, hits)


def test_a_full_cache_is_named_and_done_without(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", full)
    with pytest.warns(UserWarning, match=f"{re.escape(str(tmp_path))}.*No space left"):
        assert jit(double)(2) == 4


def double(number):
    return 2 * number
