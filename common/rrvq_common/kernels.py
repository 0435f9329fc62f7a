"""Numba kernels, cached on disk under a digest of all that they are built from.

Numba's own cache looks only at a kernel's own file, although the machine code also holds the
functions, constants and intrinsics of other modules.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"\n *(?:from (rrvq_[\w.]+) import (\([^)]*\)|.*)|import (rrvq_[\w.]+))")


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit`, for a kernel that is cached and releases the GIL."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, **options)(function)
        # No source file tells what a closure holds.
        if _source(function.__module__) and not function.__closure__:
            dispatcher._cache = _KernelCache(function)
        return dispatcher

    return decorate


def built_from(module: str) -> set[str]:
    """A module and all of ours that it imports, directly or through others."""
    found: set[str] = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in found and _source(name):
            found.add(name)
            waiting += _imports(name)
    return found


@cache
def _imports(module: str) -> list[str]:
    """Each name that may be a module which this one imports. Parsing would slow the start."""
    names = [module.rpartition(".")[0] or module]
    for origin, members, whole in _IMPORT.findall("\n" + _source(module)):
        names += [origin or whole, *(f"{origin}.{each}" for each in re.findall(r"\w+", members))]
    return names


@cache
def _source(module: str) -> str:
    """A module's text, or "" if there is no such module. It is read once, as it is imported."""
    package, *inner = module.split(".")
    path = os.path.join(_package_folder(package), *inner)
    for file in (f"{path}.py", f"{path}/__init__.py"):
        with suppress(FileNotFoundError, NotADirectoryError), open(file, encoding="utf-8") as text:
            return text.read()
    return ""


@cache
def _package_folder(package: str) -> str:
    spec = find_spec(package)
    return os.path.dirname(spec.origin or "") if spec else ""


@cache
def _edition(module: str) -> str:
    """A digest of what a module's kernels are built from. It takes contents, and never dates."""
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = (repr(config.OPT), config.BOUNDSCHECK)
    return _digest(repr((tools, settings)), *map(_source, sorted(built_from(module))))


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:24]


def _folders(installed: Path) -> Iterator[Path]:
    """Where kernels may be kept, the best first."""
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR)
    else:
        yield installed / "__pycache__"
        users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        if users.is_absolute():
            yield users / "numba" / "rrvq"
    with suppress(OSError):
        last = Path(tempfile.gettempdir(), f"rrvq-kernels-{os.getuid()}")
        with suppress(FileExistsError):
            last.mkdir(0o700)
        # The cache holds code, so a folder that someone else prepared or can write to is not used.
        found = last.lstat()
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            yield last


class _KernelCache(caching.NullCache):
    """One function's machine code: a file for each signature and kind of processor.

    The edition is in the file's name. There is no index, which after a crash or beside another
    process could point to old code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__
        self._prefix = f"{self._module}-{_edition(self._module)}-"
        self._installed = Path(function.__code__.co_filename).parent

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own cache loads the whole compiler here, which takes a third of a second.
        rtsys.initialize(context)
        name = self._file_name(signature, context.codegen())
        for folder in _folders(self._installed):
            # A file that a power cut has left short is compiled again.
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                saved_for, parts = pickle.loads((folder / name).read_bytes())
                if saved_for == signature:
                    return compiler.CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        # Such code holds addresses of this process.
        if result.lifted or result.library.has_dynamic_globals:
            return
        data = serialize.dumps((signature, result._reduce()))
        for folder in _folders(self._installed):
            # With no room anywhere, the kernel still runs from memory.
            with suppress(OSError):
                self._replace(folder / self._file_name(signature, result.codegen), data)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        variant = _digest(str(signature), repr(codegen.magic_tuple()))
        return f"{self._prefix}{self._name}-{variant}.kernel"

    def _replace(self, path: Path, data: bytes) -> None:
        """Write a file whole or not at all, and delete the module's other editions."""
        path.parent.mkdir(parents=True, exist_ok=True)
        for other in path.parent.glob(f"{self._module}-*.kernel*"):
            if not other.name.startswith(self._prefix):
                other.unlink(missing_ok=True)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
        try:
            draft.write_bytes(data)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
