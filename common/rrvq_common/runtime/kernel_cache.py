"""A folder for Numba's compiled kernels, where it would find none and refuse to start."""

from __future__ import annotations

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def ensure_kernel_cache(installed: Path = Path(__file__).parent) -> None:
    """Set NUMBA_CACHE_DIR if neither the install nor the user's cache can be written.

    Numba tries those two by itself. Call this before it is imported.
    """
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    if "NUMBA_CACHE_DIR" in os.environ or any(map(_writable, (installed / "__pycache__", users))):
        return
    folder = Path(tempfile.gettempdir(), f"rrvq-kernels-{os.getuid()}")
    # The cache holds code, so a folder that someone else prepared or can write to is not used.
    os.environ["NUMBA_CACHE_DIR"] = (
        str(folder) if _private(folder) else tempfile.mkdtemp(prefix="rrvq-kernels-")
    )


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def _private(folder: Path) -> bool:
    with suppress(FileExistsError):
        folder.mkdir(0o700)
    found = folder.lstat()
    return found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700
