"""Writes files so that a failure or a slip loses nothing."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from rrvq_common.errors import RrvqError


@contextmanager
def replacing(target: Path) -> Iterator[IO[bytes]]:
    """A file that replaces the target on success. Concurrent writers do not mix."""
    if target.exists() and not target.is_file():
        # A pipe or a device must be written to, not replaced.
        with target.open("wb") as file:
            yield file
        return
    # Beside the target, since a rename is atomic only within one file system.
    partial = target.resolve().with_name(f".rrvq-{secrets.token_hex(8)}.part")
    try:
        file = partial.open("xb")
    except OSError as error:
        raise RrvqError(f"cannot write {target}: {error.strerror}") from None
    try:
        with file:
            yield file
        os.replace(partial, target.resolve())
    finally:
        partial.unlink(missing_ok=True)


def refuse_overwriting(source: Path, target: Path) -> None:
    if source.exists() and target.exists() and source.samefile(target):
        raise RrvqError(f"writing {target} would overwrite the input {source}")
