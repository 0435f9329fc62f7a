"""The M3U list of channels that operators keep for their players."""

from __future__ import annotations

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean
from rrvq_common.runtime.text_file import read_text
from rrvq_common.sources.source_spec import parse_header, parse_source, scheme_advice, with_choices

# A quoted value may hold commas, and so may the name after the first comma outside quotes.
_ATTRIBUTE = r"""([\w-]+)\s*=\s*(?:"([^"]*)"|'([^']*)'(?=[\s,]|\Z)|[“„]([^“”]*)[“”]|([^\s,"]*))"""
_EXTINF = re.compile(
    r"#EXTINF\s*:?\s*(?P<length>[-+]?[\d.]*+)"
    rf"(?P<attributes>(?:[\s,]*+(?=[\w-]++\s*=\s*[\"'“„])(?>{_ATTRIBUTE})"
    rf"|\s*+(?>{_ATTRIBUTE})|\s*+[\w-]++(?=\s+[\w-]+=))*+)\s*(?P<comma>,?)(?P<name>.*)",
    re.IGNORECASE,
)
_VLC_OPTION = re.compile(r"#EXTVLCOPT\s*:\s*([\w-]+)\s*=\s*(.+)", re.IGNORECASE)
_VLC_HEADERS = {"http-user-agent": "User-Agent", "http-referrer": "Referer"}
_HLS_TAGS = ("#EXT-X-TARGETDURATION", "#EXT-X-STREAM-INF", "#EXT-X-MEDIA-SEQUENCE")
log = logging.getLogger(__name__)


@dataclass
class _Entry:
    """A channel's lines: the number of its #EXTINF, what that says, its options and its address."""

    line: int = 0
    name: str = ""
    is_radio: bool = False
    has_length: bool = False
    options: dict[str, str] = field(default_factory=dict)
    address: str = ""
    address_line: int = 0


def read_m3u(path: Path, picked: Sequence[str] = ()) -> dict[str, str]:
    """The sources of a list's TV channels, or of the `picked` ones, by name and in its order.

    No error repeats an address in full, as it may hold a password.
    """
    # Players take a plain .m3u for Windows' Western encoding unless it is Unicode.
    text = read_text(path, otherwise="cp1252")
    try:
        entries = list(_entries(text))
        chosen = _picked(entries, picked) if picked else [e for e in entries if not e.is_radio]
        sources = _by_name(chosen, path.absolute().parent)
    except RrvqError as error:
        raise RrvqError(f"{path}: {error}") from None
    if not picked and (radios := len(entries) - len(chosen)):
        log.info("%s: radio channels are left out (%d)", path, radios)
    if not sources:
        raise RrvqError(f"{path} lists no TV channel")
    return sources


@contextmanager
def _at(line: int) -> Iterator[None]:
    try:
        yield
    except RrvqError as error:
        raise RrvqError(f"line {line}: {error}") from None


def _entries(text: str) -> Iterator[_Entry]:
    entry, commented_out = _Entry(), False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.upper().startswith(_HLS_TAGS):
            raise RrvqError("this is one channel's HLS playlist: give it as --channel NAME=SOURCE")
        if line.upper().startswith("#EXTINF"):
            if entry.line:
                _refuse_unfinished(entry, commented_out=commented_out)
                entry = _Entry()
            entry.line, commented_out = number, False
            with _at(number):
                _read_title(line, entry)
        elif option := _VLC_OPTION.fullmatch(line):
            entry.options[option[1].lower()] = option[2]
        elif re.match(r"#+\s*\w+://", line):
            commented_out = True
        elif line and not line.startswith("#"):
            entry.address, entry.address_line, entry.line = line, number, entry.line or number
            with _at(number):
                entry.name = entry.name or parse_source(line.partition("|")[0]).name
            yield entry
            entry = _Entry()
    _refuse_unfinished(entry, commented_out=commented_out)


def _refuse_unfinished(entry: _Entry, *, commented_out: bool) -> None:
    """With its address commented out, the whole entry is meant to be."""
    if entry.line and not commented_out:
        raise RrvqError(f"line {entry.line}: no address follows the channel {entry.name!r}")


def _read_title(line: str, entry: _Entry) -> None:
    found = _EXTINF.fullmatch(line)
    assert found is not None
    if not found["comma"] and re.search('["=]', found["name"]):
        raise RrvqError("a quotation mark is not closed, or no comma stands before the name")
    pairs = re.findall(_ATTRIBUTE, found["attributes"])
    attributes = {key.lower(): "".join(values).strip() for key, *values in pairs}
    name = found["name"].strip() or attributes.get("tvg-name") or attributes.get("tvg-id", "")
    entry.name = _normalised(name)
    entry.is_radio = attributes.get("radio", "").lower() in ("true", "1", "yes")
    entry.has_length = bool(re.match(r"[0.]*[1-9]", found["length"]))


def _normalised(name: str) -> str:
    """Both ends must come to the same name, whichever editor saved their copy of the list."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _picked(entries: list[_Entry], names: Sequence[str]) -> list[_Entry]:
    known, wanted = {entry.name for entry in entries}, list(map(_normalised, names))
    for name in wanted:
        if name not in known:
            raise RrvqError(f"it has no channel {name!r}{did_you_mean(name, known)}")
    return [entry for entry in entries if entry.name in wanted]


def _source_of(entry: _Entry, folder: Path) -> str:
    address, options = entry.address, entry.options
    headers = [f"{name}: {options[key]}" for key, name in _VLC_HEADERS.items() if key in options]
    if is_web := address.lower().startswith(("http://", "https://")):
        # Kodi's way to give headers.
        address, _, rest = address.partition("|")
        headers += [unquote(each.replace("=", ":", 1)) for each in rest.split("&") if each]
    if "program" in options and not re.search("[#&,]program=", address):
        address += f"#program={options['program']}"
    source = parse_source(address)
    if is_web:
        # A server that is down must be an outage of a channel, and no mistake in the list.
        live = not entry.has_length
        return with_choices(address, headers=tuple(map(parse_header, headers)), live=live)
    if source.scheme in ("udp", "rtp"):
        from rrvq_common.sources.udp.sockets import parse_address

        parse_address(source.location)
    if source.scheme:
        return address
    if not os.path.exists(os.path.join(folder, os.path.expanduser(source.location))):
        advice = scheme_advice(source.location)
        raise RrvqError(f"this is neither a stream's URL nor a file that exists{advice}")
    return (
        address
        if address.startswith("file:")
        else os.path.join(folder, os.path.expanduser(address))
    )


def _by_name(entries: list[_Entry], folder: Path) -> dict[str, str]:
    """An entry may be repeated, as in a second group. But a name means one stream.

    Numbering the namesakes would give a channel's past results to another when the order changes.
    """
    from rrvq_common.results.codec import check_name

    namesakes: dict[str, dict[str, int]] = defaultdict(dict)
    for entry in entries:
        lines = namesakes[entry.name]
        with _at(entry.address_line):
            lines.setdefault(_source_of(entry, folder), entry.line)
        with _at(entry.line):
            check_name("channel", entry.name)
        if len(lines) > 1:
            first, second = lines.values()
            raise RrvqError(
                f"lines {first} and {second} give {entry.name!r} different addresses: "
                "rename or remove one"
            )
    return {name: next(iter(lines)) for name, lines in namesakes.items()}
