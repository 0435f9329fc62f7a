"""The M3U list of channels that operators keep for their players."""

from __future__ import annotations

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from rrvq_common.errors import RrvqError
from rrvq_common.notation import is_bare_address
from rrvq_common.runtime.text_file import read_text
from rrvq_common.sources.source_spec import parse_header, parse_source, scheme_advice, with_choices

# A quoted value may hold commas, and so may the name after the first comma outside quotes.
_ATTRIBUTE = r"""([\w-]+)\s*=\s*(?:"([^"]*)"|'([^']*)'(?=[\s,]|\Z)|[“„]([^“”]*)[“”]|([^\s,"]*))"""
_EXTINF = re.compile(
    rf"#EXTINF\s*:?\s*[-+]?[\d.]*+(?P<attributes>(?:[\s,]*+(?=[\w-]++\s*=\s*[\"'“„])(?>{_ATTRIBUTE})"
    rf"|\s*+(?>{_ATTRIBUTE})|\s*+[\w-]++(?=\s+[\w-]+=))*+)\s*(?P<comma>,?)(?P<name>.*)",
    re.IGNORECASE,
)
_VLC_OPTION = re.compile(r"#EXTVLCOPT\s*:\s*([\w-]+)\s*=\s*(.+)", re.IGNORECASE)
_VLC_HEADERS = {"http-user-agent": "User-Agent", "http-referrer": "Referer"}
_HLS_TAGS = ("#EXT-X-TARGETDURATION", "#EXT-X-STREAM-INF", "#EXT-X-MEDIA-SEQUENCE")
log = logging.getLogger(__name__)


@dataclass
class _Entry:
    """What the lines before an address say about it. `line` is that of its #EXTINF."""

    line: int = 0
    name: str = ""
    source: str = ""
    is_radio: bool = False
    program: str = ""
    headers: list[tuple[str, str]] = field(default_factory=list)


def read_m3u(path: Path) -> dict[str, str]:
    """The sources of a list's TV channels, by name and in its order.

    No error repeats an address in full, as it may hold a password.
    """
    # Players take a plain .m3u for Windows' Western encoding unless it is Unicode.
    text = read_text(path, otherwise="cp1252")
    try:
        entries = list(_entries(text, path.absolute().parent))
        sources = _by_name([entry for entry in entries if not entry.is_radio])
    except RrvqError as error:
        raise RrvqError(f"{path}: {error}") from None
    if radios := sum(entry.is_radio for entry in entries):
        log.info("%s: radio channels are left out (%d)", path, radios)
    if not sources:
        raise RrvqError(f"{path} lists no TV channel")
    return sources


def _entries(text: str, folder: Path) -> Iterator[_Entry]:
    entry = _Entry()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.upper().startswith(_HLS_TAGS):
            raise RrvqError("this is one channel's HLS playlist: give it as --channel NAME=SOURCE")
        is_title = line.upper().startswith("#EXTINF")
        if is_title:
            _refuse_unfinished(entry)
        try:
            if is_title:
                entry.line = number
                _read_title(line, entry)
            elif option := _VLC_OPTION.fullmatch(line):
                _read_option(option[1].lower(), option[2], entry)
            elif re.match(r"#+\s*\w+://", line):
                # With its address commented out, the whole entry is meant to be.
                entry.source = line
            elif line and not line.startswith("#"):
                yield _finished(entry, number, line, folder)
                entry = _Entry()
        except RrvqError as error:
            raise RrvqError(f"line {number}: {error}") from None
        if is_title and entry.source:
            entry = _Entry(number)
            _read_title(line, entry)
    _refuse_unfinished(entry)


def _refuse_unfinished(entry: _Entry) -> None:
    if entry.line and not entry.source:
        raise RrvqError(f"line {entry.line}: no address follows the channel {entry.name!r}")


def _read_title(line: str, entry: _Entry) -> None:
    found = _EXTINF.fullmatch(line)
    assert found is not None
    if found["name"].count('"') % 2 and not found["comma"]:
        raise RrvqError("a quotation mark is not closed")
    pairs = re.findall(_ATTRIBUTE, found["attributes"])
    attributes = {key.lower(): "".join(values).strip() for key, *values in pairs}
    name = found["name"].strip() or attributes.get("tvg-name") or attributes.get("tvg-id", "")
    # Both ends must come to the same name, whichever editor saved their copy of the list.
    entry.name = unicodedata.normalize("NFC", " ".join(name.split()))
    entry.is_radio = attributes.get("radio", "").lower() in ("true", "1", "yes")


def _read_option(key: str, value: str, entry: _Entry) -> None:
    if key == "program":
        entry.program = value
    elif key in _VLC_HEADERS:
        entry.headers.append(parse_header(f"{_VLC_HEADERS[key]}: {value}"))


def _finished(entry: _Entry, number: int, address: str, folder: Path) -> _Entry:
    if entry.is_radio:
        return entry
    if address.lower().startswith(("http://", "https://")):
        # Kodi's way to give headers.
        address, _, headers = address.partition("|")
        for header in filter(None, headers.split("&")):
            entry.headers.append(parse_header(unquote(header.replace("=", ":", 1))))
    if entry.program and not re.search("[#&,]program=", address):
        address += f"#program={entry.program}"
    source = parse_source(address)
    if source.scheme is None:
        path = os.path.join(folder, os.path.expanduser(source.location))
        if not os.path.exists(path):
            advice = scheme_advice(source.location) if is_bare_address(source.location) else ""
            raise RrvqError(f"this is neither a stream's URL nor a file that exists{advice}")
        address = address if address.startswith("file:") else os.path.join(folder, address)
    elif entry.headers and source.scheme in ("http", "https"):
        address = with_choices(address, headers=tuple(entry.headers))
    entry.line, entry.name, entry.source = entry.line or number, entry.name or source.name, address
    return entry


def _by_name(entries: list[_Entry]) -> dict[str, str]:
    """An entry may be repeated, as in a second group. But a name means one stream.

    Numbering the namesakes would give a channel's past results to another when the order changes.
    """
    from rrvq_common.results.codec import check_name

    namesakes: dict[str, dict[str, int]] = defaultdict(dict)
    for entry in entries:
        try:
            check_name("channel", entry.name)
        except RrvqError as error:
            raise RrvqError(f"line {entry.line}: {error}") from None
        lines = namesakes[entry.name]
        lines.setdefault(entry.source, entry.line)
        if len(lines) > 1:
            first, second = lines.values()
            raise RrvqError(
                f"lines {first} and {second} give {entry.name!r} different addresses: "
                "rename or remove one"
            )
    return {name: next(iter(lines)) for name, lines in namesakes.items()}
