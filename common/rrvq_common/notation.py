"""Numbers, lengths of time, dates and names as people type them. Nothing heavy is imported."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Collection, Iterable
from datetime import datetime
from pathlib import PurePath

from rrvq_common.errors import RrvqError

_UNITS_S = {
    name: unit_s
    for unit_s, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86_400: "d day days",
        604_800: "w week weeks",
    }.items()
    for name in names.split()
}
_TERM = r"([0-9]+(?:[.,][0-9]+)?|\.[0-9]+) ?([a-z]+) ?"
# Only with the year first: 01/02/2027 is January in one country and February in the next.
_DATE = re.compile(r"\A([0-9]{4})([-/.])([0-9]{1,2})\2([0-9]{1,2})(?![0-9])")
# Endings that make people and programs expect a format. Others, such as .log, promise nothing.
_FORMATS = frozenset(
    "avi bmp csv doc docx gif h264 h265 h5 hevc htm html jpeg jpg json jsonl m2ts m3u8 m4v mat md "  # noqa: SIM905
    "mkv mov mp4 mpd mpeg mpg mxf ndjson npy npz ods odt parquet pcap pcapng pdf png ppt pptx rtf "
    "svg tif tiff toml ts tsv webm webp xls xlsb xlsm xlsx xml y4m yaml yml yuv "
    "7z bz2 gz tar tgz xz zip zst".split()
)


def parse_number(text: str) -> float:
    """A number with a decimal point or comma."""
    text = text.strip()
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", text):
        readings = text.replace(",", ""), text.replace(",", ".")
        raise RrvqError(f"{text!r} can be read in two ways: write {' or '.join(readings)}")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise RrvqError(f"{text!r} is not a number")
    return number


def parse_duration(text: str, unit_s: float = 1) -> float:
    """A length of time such as 90, 5m, 1h30m or 01:30:00, in units of `unit_s` seconds.

    A bare number is in those units already.
    """
    plain = text.strip().lower()
    if clock := re.fullmatch(r"([0-9]{1,6}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)", plain):
        plain = "{}h{}m{}s".format(*clock.groups())
    terms = re.findall(_TERM, plain) if re.fullmatch(f"(?:{_TERM})+", plain) else []
    if terms and all(unit in _UNITS_S for _, unit in terms):
        # Among days, 6m would be meant as months, and such options delete what is older.
        if unit_s >= _UNITS_S["d"] and any(unit == "m" for _, unit in terms):
            raise RrvqError(f"{text!r} could be months or minutes: write it in days, like 90d")
        return sum(parse_number(number) * _UNITS_S[unit] for number, unit in terms) / unit_s
    if not re.fullmatch(r"[+-]?(?:[\d_.,]+(?:e[+-]?\d+)?|inf|infinity)", plain):
        raise RrvqError(f"{text!r} is not a length of time like 90s, 5m, 1h30m or 7d")
    return parse_number(plain)


def parse_moment(text: str) -> datetime:
    """An ISO 8601 date or time. The date may also be written 2027/1/31 or 2027.01.31."""
    iso = _DATE.sub(lambda date: f"{date[1]}-{date[3]:0>2}-{date[4]:0>2}", text.strip().upper())
    try:
        return datetime.fromisoformat(re.sub(r" ?(UTC|GMT)\Z", "Z", iso))
    except ValueError:
        raise RrvqError(
            f"{text.strip()!r} is not a date or time like 2027-01-31, 2027-01-31T18:00 or "
            "2027-01-31T18:00Z"
        ) from None


def is_database_path(text: str) -> bool:
    """Whether a database is named by a file's path.

    A broken URL, or libpq's `host=x password=y`, must not become a new file's name.
    """
    return bool(re.match(r"(\.{0,2}|~[\w.-]*)/|[^:@=]*[^:@=\s]\Z", text))


def is_bare_address(text: str) -> bool:
    """Whether a text is like 239.1.1.1:1234 or @:1234: a stream's address without its scheme."""
    address = r"[0-9]{1,3}(\.[0-9]{1,3}){3}|\[[0-9a-f:]+(%\w+)?\]"
    form = rf"([\w.]*@)?(({address})(:[0-9]{{1,5}})?|([a-z][a-z0-9.-]*)?:[0-9]{{2,5}})/?(\?.*)?"
    return bool(re.fullmatch(form, text, re.IGNORECASE))


def refuse_other_format(option: str, path: PurePath, endings: Collection[str]) -> None:
    """Refuse an output whose name promises a format that is none of `endings`."""
    ending = path.suffix[1:].lower()
    if ending in _FORMATS and ending not in endings:
        ours = ", ".join(f".{each}" for each in endings)
        raise RrvqError(f"{option} cannot be written as .{ending}: end its name in {ours}")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known name that a mistyped one most likely means, if any is close."""
    folded = {name.casefold(): name for name in sorted(known)}
    close = difflib.get_close_matches(word.strip().casefold(), folded, 1, 0.65)
    return folded[close[0]] if close else None


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a message that names the nearest name, or "" if none is close."""
    name = nearest(word, known)
    return "" if name in (None, word) else f": did you mean {name!r}?"
