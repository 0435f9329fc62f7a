"""An output that outlasts a full disk."""

from __future__ import annotations

import errno
import io
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
log = logging.getLogger(__name__)


class RecordFile:
    """A file that holds only whole records. Those for which there is no room are left out."""

    def __init__(self, name: str, opener: Callable[[], io.FileIO]) -> None:
        self._name, self._opener = name, opener
        self._file: io.FileIO | None = None
        self._whole_bytes = self._left_out = 0
        self._full = False

    @classmethod
    def create(cls, path: Path) -> RecordFile:
        """Open a file at once, so that a bad path is found before the work is done."""
        created = cls(str(path), lambda: io.FileIO(path, "w"))
        try:
            created.opened()
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
        return created

    def opened(self) -> io.FileIO:
        # A full disk may not even take an empty file.
        self._file = self._file or self._opener()
        return self._file

    def add(self, record: bytes) -> bool:
        """Append a record, and tell whether it was written."""
        try:
            file, rest = self.opened(), memoryview(record)
            if self._full:
                self._cut()
            while rest:
                rest = rest[file.write(rest) :]
        except BrokenPipeError:
            # Its reader has gone, as `head` does, and will not come back.
            raise
        except OSError as error:
            self.leave_out(error)
            return False
        if self._full:
            log.info("%s is written again", self._name)
        self._whole_bytes += len(record)
        self._full = False
        return True

    def leave_out(self, error: OSError) -> None:
        """Take back whatever was written since the last whole record."""
        if not self._full:
            log.warning("cannot write %s, but measuring goes on: %s", self._name, error.strerror)
        self._full = True
        self._left_out += 1
        with suppress(OSError):
            self._cut()

    def close(self) -> None:
        if self._file:
            # A network file system may report a full disk only now.
            try:
                self._file.close()
            except OSError as error:
                log.warning("%s may be incomplete: %s", self._name, error.strerror)
        if self._left_out:
            log.warning("%s is incomplete: %d left out", self._name, self._left_out)

    def _cut(self) -> None:
        if self._file and self._file.seekable() and self._file.tell() > self._whole_bytes:
            self._file.truncate(self._whole_bytes)
            self._file.seek(self._whole_bytes)
