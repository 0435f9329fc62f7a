"""A source as the user names it: a location, and after `#` the choices within it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote

from rrvq_common.errors import RrvqError
from rrvq_common.notation import is_bare_address

# What describes raw pictures, by our names and by FFmpeg's.
_FORM_NAMES = {
    **dict.fromkeys(("size", "video_size"), "size"),
    **dict.fromkeys(("rate", "framerate", "fps"), "rate"),
    **dict.fromkeys(("pixel_format", "pix_fmt", "input_format", "format"), "pixel_format"),
}
_KEYS = "|".join(("program", "flow", "interface", "fec", "ca", "header", "rendition", *_FORM_NAMES))
_CHOICE = rf"(?:(?:{_KEYS})=[^#&,]*|live|insecure)"
_CHOICES = re.compile(rf"#({_CHOICE}(?:[#&,]{_CHOICE})*)\Z")
_SCHEME = re.compile(r"([a-z][a-z0-9+]+)://", re.IGNORECASE)
# A programme's number has 16 bits.
_HIGHEST_NUMBER = 65535
_HEADER = re.compile(r"\s*([\w!#$%&'*+.^`|~-]+)[ \t]*:[ \t]*([^\x00-\x1f\x7f]*?)[ \t]*", re.ASCII)
# These say how a message is framed, which is the client's own business.
_OWN_HEADERS = ("range", "accept-encoding", "content-length", "transfer-encoding", "connection")


@dataclass(frozen=True)
class Source:
    """A source's location, and the programme, flow and interface that were chosen for it."""

    location: str
    program: int | None = None
    flow: int | None = None
    interface: str | None = None
    live: bool = False
    fec: bool = True
    ca: str | None = None
    insecure: bool = False
    size: str | None = None
    rate: str | None = None
    pixel_format: str | None = None
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    rendition: str | None = None

    @property
    def scheme(self) -> str | None:
        found = _SCHEME.match(self.location)
        return found[1].lower() if found and not os.path.exists(self.location) else None

    @property
    def name(self) -> str:
        """The location as messages show it, without a URL's user, password and query."""
        if self.is_standard_input:
            return "standard input"
        if self.scheme is None:
            return self.location
        if self.scheme in ("udp", "rtp"):
            return self.location.partition("?")[0]
        if self.scheme == "srt":
            # Whatever follows the port may be the passphrase, even after a mistyped `?`.
            return re.sub(r"(://@?[\w.:\[\]-]*).*", r"\1", self.location, flags=re.DOTALL)
        # A password may itself hold a / or a ?, so the user's part is cut at the last @.
        rest = re.sub(r"\A[^?]*@|\A[^/]*@", "", self.location.partition("://")[2])
        return f"{self.scheme}://{re.split('[?#]', rest)[0]}"

    @property
    def is_standard_input(self) -> bool:
        return self.location in ("-", "pipe:", "pipe:0")


def parse_source(text: str, **defaults: Any) -> Source:
    """The source that `text` names. Choices in the text override the `defaults`.

    If a file has that exact name, `#` and all, the text is taken as its path.
    """
    found = _CHOICES.search(text)
    rest = text[: found.start()] if found else text
    if _SCHEME.match(text) and re.search("[#&,]header=", "".join(rest.partition("#")[1:]), re.I):
        raise RrvqError("in #header=NAME:VALUE, write %2C for a comma, %26 for & and %23 for #")
    if not found or os.path.exists(text):
        return Source(_located(text), **defaults)
    choices: dict[str, Any] = {}
    for choice in re.split("[#&,]", found[1]):
        if choice.startswith("header="):
            name, value = parse_header(unquote(choice.removeprefix("header=")))
            known = choices.get("headers", defaults.get("headers", ()))
            others = (each for each in known if each[0].lower() != name.lower())
            choices["headers"] = (*others, (name, value))
            continue
        key, chosen = choice.partition("=")[0], _value_of(choice)
        if choices.setdefault(_FORM_NAMES.get(key, key), chosen) != chosen:
            raise RrvqError(f"#{key}= is given twice with different values")
    return Source(_located(text[: found.start()]), **defaults | choices)


def parse_header(text: str) -> tuple[str, str]:
    """The name and value in "Name: value". An error never quotes it, as it may be a secret."""
    if not (found := _HEADER.fullmatch(text)) or re.search("[\ud800-\udfff]", text):
        raise RrvqError("a header is written NAME: VALUE, on one line")
    if found[1].lower() in _OWN_HEADERS:
        raise RrvqError(f"the header {found[1]} cannot be given, as rrvq sets it itself")
    return found[1], found[2]


def _value_of(choice: str) -> object:
    key, _, value = choice.partition("=")
    match key:
        case "live" | "insecure":
            return True
        case "interface":
            return value
        case "ca" | "rendition":
            return unquote(value)
        case "fec":
            return _is_on(choice)
    return value if key in _FORM_NAMES else _number(choice)


def with_choices(text: str, **defaults: Any) -> str:
    """A source's text, with those of the `defaults` added that it does not choose itself."""
    source = parse_source(text, **defaults)
    chosen = {"program": source.program, "flow": source.flow, "interface": source.interface}
    chosen |= {"size": source.size, "rate": source.rate, "pixel_format": source.pixel_format}
    words = [f"{key}={value}" for key, value in chosen.items() if value] + ["live"] * source.live
    words += ["fec=off"] * (not source.fec)
    words += [f"ca={quote(str(source.ca))}"] * bool(source.ca) + ["insecure"] * source.insecure
    words += [f"rendition={quote(str(source.rendition))}"] * (source.rendition is not None)
    words += [f"header={quote(f'{name}:{value}')}" for name, value in source.headers]
    return f"{source.location}#{'&'.join(words)}" if words else text


def scheme_advice(location: str) -> str:
    """The end of a message, for a file's name that looks like a stream's address; or else ""."""
    slipped = re.match(r"(udp|rtp):?/{0,2}(?=[0-9@\[])", location, re.IGNORECASE)
    scheme, address = (slipped[1], location[slipped.end() :]) if slipped else ("udp", location)
    return f"; for a stream, write {scheme}://{address}" if is_bare_address(address) else ""


def _located(text: str) -> str:
    is_file_url = text.startswith("file:") and not os.path.exists(text)
    return unquote(re.sub(r"\Afile:(//(localhost)?)?", "", text)) if is_file_url else text


def _is_on(choice: str) -> bool:
    key, _, value = choice.partition("=")
    if value.lower() not in ("on", "off"):
        raise RrvqError(f"#{key}= takes on or off, not {value!r}")
    return value.lower() == "on"


def _number(choice: str) -> int:
    key, _, value = choice.partition("=")
    if not re.fullmatch("[0-9]{1,5}", value) or not 0 < int(value) <= _HIGHEST_NUMBER:
        raise RrvqError(f"#{key}= takes a number from 1 to {_HIGHEST_NUMBER}, not {value!r}")
    return int(value)
