"""TOML files as people save them, on Windows too."""

from __future__ import annotations

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from rrvq_common.errors import RrvqError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_toml(path: Path | str) -> dict[str, Any]:
    """A TOML file's contents. No error repeats the file's text, which may hold a secret."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise RrvqError(f"cannot read {path}: {error.strerror}") from None
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise RrvqError(
            f"{path}: line {line} is not {encoding.upper()}: save the file as UTF-8"
        ) from None
    # Joined files have a mark at the start of each part, and DOS tools end one with Ctrl-Z.
    text = re.sub(r"(?m)^\ufeff+", "", re.sub(r"\r+\n|\r", "\n", text)).removesuffix("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise RrvqError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # TOML begins with ASCII and holds no NUL, so one in the first two bytes gives UTF-16 away.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0", 0, 2), "utf-8")


def _advice(text: str, problem: str) -> str:
    found = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(found[1]) - 1 if found else -1]
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return "; use straight quotes"
    if "\u00a0" in line:
        return "; that line has a no-break space"
    if "\\" in line:
        return "; put a path with backslashes in 'single quotes'"
    if re.search(r"=\s*\d+,\d", line):
        return "; write numbers with a decimal point and no commas"
    return ""
