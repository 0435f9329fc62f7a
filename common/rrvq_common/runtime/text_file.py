"""Text files as people save them, on Windows too."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path

from rrvq_common.errors import RrvqError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
log = logging.getLogger(__name__)


def read_text(path: Path | str, *, otherwise: str | None = None) -> str:
    """A file's text, with plain line ends. No error repeats any of it, as it may hold a secret.

    A line that is not UTF-8 is refused, or else read in the encoding `otherwise`.
    """
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise RrvqError(f"cannot read {path}: {error.strerror}") from None
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        problem = f"{path}: line {line} is not {encoding.upper()}"
        if otherwise is None or encoding != "utf-8" or b"\0" in data:
            raise RrvqError(f"{problem}: save the file as UTF-8") from None
        log.warning("%s, and is read as %s", problem, otherwise)
        text = "".join(_decoded(each, otherwise) for each in data.splitlines(keepends=True))
    # Joined files have a mark at the start of each part, and DOS tools end one with Ctrl-Z.
    return re.sub(r"(?m)^\ufeff+", "", re.sub(r"\r+\n|\r", "\n", text)).removesuffix("\x1a")


def _decoded(line: bytes, otherwise: str) -> str:
    """Line by line, so that one careless edit does not rename what the other lines hold."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(otherwise, "replace")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our files begin with ASCII and hold no NUL, so one in the first two bytes gives UTF-16 away.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0", 0, 2), "utf-8")
