"""TOML files as people save them, on Windows too."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.text_file import read_text


def read_toml(path: Path | str) -> dict[str, Any]:
    """A TOML file's contents. No error repeats the file's text, which may hold a secret."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise RrvqError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None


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
