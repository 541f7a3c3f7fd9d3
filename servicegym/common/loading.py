"""Loading users' Python files and modules."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType


def load_module(name: str, *, fresh: bool = False) -> ModuleType:
    """Load a file ("folder/file.py"), or import a module, also from the current folder.

    A file is found by its path, so a module of the same name elsewhere cannot hide it. It can
    import its neighbours. What it prints goes to standard error.

    Args:
        name: The file's path, or the module's name.
        fresh: Whether to run a file again even if it has been loaded before.

    Raises:
        ValueError: Loading failed. The message gives the file and the line where it can.
    """
    file = Path(name).expanduser() if name.endswith(".py") else None
    folder = str(file.resolve().parent if file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    if file and not file.is_file():
        raise ValueError(f"cannot import {name}: No such file")
    try:
        with redirect_stdout(sys.stderr):
            return _run(file.resolve(), fresh) if file else importlib.import_module(name)
    except SyntaxError as error:
        reason = f"{error.filename or name}, line {error.lineno}: {error.msg}"
    except (Exception, SystemExit) as error:
        reason = describe_error(error, file)
    raise ValueError(f"cannot import {name!r}: {reason}")


def file_of(text: str) -> Path | None:
    """The file in `my_file.py:name`, or None if `text` has another form."""
    file = text.rpartition(":")[0]
    return Path(file).expanduser() if file.endswith(".py") else None


def describe_error(error: BaseException, file: Path | None = None) -> str:
    """One line for an exception, with the last place in the user's `file` that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if file and frame.filename == str(file.resolve())]
    if lines:
        return f"{file}, line {lines[-1]}: {type(error).__name__}: {error}"
    plain = isinstance(error, ValueError | ImportError) and str(error)
    return plain or f"{type(error).__name__}: {error}"


def _run(file: Path, fresh: bool) -> ModuleType:
    # Under its own name, its classes can be pickled for other processes.
    name = file.stem
    if fresh or _file_imported_as(name) != file:
        name = f"_servicegym_{file.stem}_{hashlib.sha256(bytes(file)).hexdigest()[:8]}"
        name += "_fresh" if fresh else ""
    if not fresh and name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)  # dataclasses look for it there
    module.__file__ = str(file)
    try:
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module


def _file_imported_as(name: str) -> Path | None:
    """The file that `import name` would give."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        importlib.invalidate_caches()
        spec = None if "." in name else importlib.util.find_spec(name)
        origin = spec.origin if spec else None
    return Path(origin).resolve() if origin else None
