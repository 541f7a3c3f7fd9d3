"""A cache of compiled code that is never a reason to fail.

Numba trusts its cache, and a damaged entry can crash the process. Here an entry that cannot be
read or verified is compiled again, and one that cannot be written is done without.

Numba also watches only a function's own file, though it compiles in the callees, constants and
record types of others. So each file's name holds a digest of the whole package.
"""

import functools
import hashlib
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

_DIGEST_BYTES = 32

_unwritable: list[str] = []


@functools.cache
def _package_digest(name: str) -> str:
    """Of a top-level package's version and of all its sources."""
    package = sys.modules[name]
    digest = hashlib.sha256(str(getattr(package, "__version__", "")).encode())
    for root in getattr(package, "__path__", ()):
        for folder, subfolders, files in os.walk(root):
            subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
            for file in sorted(each for each in files if each.endswith(".py")):
                with suppress(FileNotFoundError):  # such as an editor's lock, which is a dead link
                    digest.update(file.encode() + Path(folder, file).read_bytes())
    return digest.hexdigest()[:12]


class _CheckedFiles(caching.IndexDataCacheFile):
    """Each entry ends in a digest, and holds its key: two processes can pick one file name."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # unpickling damaged bytes can raise anything
            return {}

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        pickled, digest = content[:-_DIGEST_BYTES], content[-_DIGEST_BYTES:]
        return pickle.loads(pickled) if hashlib.sha256(pickled).digest() == digest else None

    def _save_data(self, name: str, data: Any) -> None:
        pickled = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(pickled + hashlib.sha256(pickled).digest())


class TolerantCache(caching.FunctionCache):
    """One function's cache. Making it raises RuntimeError if no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if not isinstance(self._cache_file, caching.IndexDataCacheFile):
            raise TypeError("Numba keeps its files in another way")
        self._digest = _package_digest(function.__module__.partition(".")[0])
        name, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file: Any = _CheckedFiles(self.cache_path, f"{name}.{self._digest}", stamp)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().load_overload(*arguments, **keywords)
        except Exception:  # such as an entry that names a class which has since moved
            return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        try:
            self._remove_stale_files()
            super().save_overload(*arguments, **keywords)
        except OSError as error:
            if not _unwritable:
                _unwritable.append(self.cache_path)
                warnings.warn(
                    f"compiled code cannot be kept in {self.cache_path} ({error.strerror}), so "
                    "each run compiles it again; make room there, or set NUMBA_CACHE_DIR",
                    stacklevel=2,
                )
        except Exception:  # Numba's private names have changed
            return

    def _remove_stale_files(self) -> None:
        """Each folder of sources has a cache folder to itself, so all of its entries are ours."""
        for path in Path(self.cache_path).glob("*.nb[ic]"):
            if f".{self._digest}." not in path.name:
                with suppress(OSError):
                    path.unlink()
