"""The folder of a receiver's clips and pictures, held to its size.

Each has a note beside it, its name plus `.json`. No file without such a note is counted or deleted.
"""

from __future__ import annotations

import fcntl
import os
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

from pydantic import TypeAdapter

from rrvq_common.errors import RrvqError
from rrvq_common.storage.evidence import Item, Kind

_BLOCK_BYTES = 4096


class Upload(StrEnum):
    """How far a file is on its way to the headend."""

    UNWANTED = "unwanted"
    WAITING = "waiting"
    DONE = "done"
    REFUSED = "refused"


@dataclass(frozen=True)
class Note:
    """What is known of a file. It `continues` an incident if an earlier clip tells as much.

    If the headend had not yet told its time, `clock` is the boot and base of the one that was used.
    """

    item: Item
    upload: Upload
    continues: bool = False
    clock: tuple[str, float] | None = None

    @property
    def disk_bytes(self) -> int:
        """In whole blocks, with one for the note."""
        return (-(-self.item.size // _BLOCK_BYTES) + 1) * _BLOCK_BYTES


_NOTE = TypeAdapter(Note)


class Folder:
    """One process's evidence on disk. It is safe in any thread."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self.path, self._limit_bytes = path, limit_bytes
        self._lock = threading.Lock()
        self._notes: dict[str, Note] = {}
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._held = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise RrvqError(f"cannot keep evidence in {path}: {error.strerror}") from None
        try:
            self._take_over()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        os.close(self._held)

    def add(self, note: Note, data: bytes) -> None:
        """Room is made first, so the limit holds at every moment."""
        name = note.item.file_name
        if note.disk_bytes > self._limit_bytes:
            raise RrvqError(f"{name} alone is larger than --evidence-mb")
        with self._lock:
            self._remove(name)
            self._make_room(note.disk_bytes)
            try:
                # The note comes first, so that the next run knows what a crash has left.
                self._write(f"{name}.json", _NOTE.dump_json(note, indent=2))
                self._write(name, data)
            except OSError as error:
                self._remove(name)
                raise RrvqError(f"cannot write to {self.path}: {error.strerror}") from None
            self._notes[name] = note

    def waiting(self) -> list[Note]:
        with self._lock:
            return [note for note in self._notes.values() if note.upload is Upload.WAITING]

    def read(self, note: Note, offset: int, size: int) -> bytes:
        """Empty if the file has gone."""
        with suppress(OSError), (self.path / note.item.file_name).open("rb") as file:
            file.seek(offset)
            return file.read(size)
        return b""

    def mark(self, note: Note, upload: Upload) -> None:
        name = note.item.file_name
        with self._lock:
            if self._notes.get(name) == note:
                self._notes[name] = marked = replace(note, upload=upload)
                # If this fails, the next run offers the file again, which changes nothing.
                with suppress(OSError):
                    self._write(f"{name}.json", _NOTE.dump_json(marked, indent=2))

    def _take_over(self) -> None:
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise RrvqError(f"cannot keep evidence in {self.path}: it cannot be written")
        try:
            fcntl.flock(self._held, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RrvqError(
                f"another receiver keeps its evidence in {self.path}: give each its own folder"
            ) from None
        for file in self.path.glob("*Z-*.json"):
            with suppress(OSError, ValueError, OverflowError):
                note = _NOTE.validate_json(file.read_bytes())
                if note.item.file_name == file.stem:
                    self._notes[file.stem] = note
        for name in [name for name in self._notes if not (self.path / name).exists()]:
            self._remove(name)
        self._make_room(0)

    def _write(self, name: str, data: bytes) -> None:
        unfinished = self.path / f"{name}.part"
        with unfinished.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self.path / name)

    def _remove(self, name: str) -> None:
        self._notes.pop(name, None)
        for ending in ("", ".part", ".json.part", ".json"):
            with suppress(OSError):
                (self.path / f"{name}{ending}").unlink()

    def _make_room(self, needed_bytes: int) -> None:
        """The channel that holds most gives up its oldest, so none can push the others' out."""
        used: Counter[str] = Counter()
        for note in self._notes.values():
            used[note.item.channel] += note.disk_bytes
        while used.total() + needed_bytes > self._limit_bytes:
            [(channel, size)] = used.most_common(1)
            own = [note for note in self._notes.values() if note.item.channel == channel]
            # Nor can one incident without end push out its own beginning, and all before it.
            continuing = [note for note in own if note.continues]
            if 2 * sum(note.disk_bytes for note in continuing) > size:
                own = continuing
            oldest = min(own, key=lambda note: (note.item.start, note.item.kind is Kind.PICTURE))
            self._remove(oldest.item.file_name)
            used[channel] -= oldest.disk_bytes
