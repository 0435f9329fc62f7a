"""The text of an HLS playlist (RFC 8216) as variants or segments. It has no I/O."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import m3u8

from rrvq_common.sources.adaptive.links import resolve
from rrvq_common.sources.adaptive.model import (
    DRM_REFUSAL,
    LARGEST_PLAYLIST_BYTES,
    LONGEST_SEGMENT_S,
    MOST_SEGMENTS,
    Key,
    Listing,
    Malformed,
    Rendition,
    Resource,
    Segment,
    Unplayable,
)
from rrvq_common.sources.adaptive.renditions import video_codec

# The parser sees only these, so that a slip in a tag that we do not need does no harm.
_PARSED = re.compile(
    r"#EXTINF:|#EXT-X-(BYTERANGE:|MEDIA-SEQUENCE:|DISCONTINUITY-SEQUENCE:|STREAM-INF:|MEDIA:"
    r"|PLAYLIST-TYPE:|(DISCONTINUITY|GAP|ENDLIST|I-FRAMES-ONLY)$)"
)
_ATTRIBUTE = re.compile(r'(?<![\w-])([\w-]+)=(?:"([^"]*)"|([^,]*))')
_VARIABLE = re.compile(r"\{\$([\w-]+)\}")
_BYTE_RANGE = re.compile(r"(\d{1,18})(?:@(\d{1,18}))?")
_BARE_ERRORS = (ValueError, KeyError, IndexError, TypeError, AttributeError, OverflowError)
_HOLD_BACK_TARGETS = 3
_SHORTEST_TARGET_S = 0.1


@dataclass(frozen=True)
class Master:
    """A master playlist: each rendition, still unnamed, with its playlist's URL and any spares."""

    variants: tuple[tuple[Rendition, tuple[str, ...]], ...]
    variables: Mapping[str, str]


def parse_playlist(
    data: bytes, url: str, imports: Mapping[str, str] | None = None, name: str = ""
) -> Master | Listing:
    """A master playlist, or the segments of the rendition `name`, timed from the first listed."""
    text = data.decode("utf-8-sig", "replace").strip()
    if not text.startswith("#EXTM3U"):
        raise Malformed("it is not an HLS playlist")
    tags = _Tags(url, imports or {})
    try:
        parsed = m3u8.parse(tags.substituted(text), custom_tags_parser=tags.take)
    except _BARE_ERRORS:
        raise Malformed(f"{tags.place} of the playlist is not valid") from None
    if parsed["is_variant"] or parsed["media"] or "#EXT-X-I-FRAME-STREAM-INF" in text:
        return Master(_variants(parsed, url), tags.variables)
    if parsed["is_i_frames_only"]:
        raise Unplayable("the playlist holds only I-frames, for fast forward")
    entries = [each for each in parsed["segments"] if "uri" in each]
    if len(entries) > MOST_SEGMENTS:
        raise Unplayable(f"it has more than the limit of {MOST_SEGMENTS} segments")
    segments = tuple(_segments(parsed, entries, url, name))
    longest_s = max((each.duration_s for each in segments), default=1)
    target_s = max(min(tags.target_s or longest_s, LONGEST_SEGMENT_S), _SHORTEST_TARGET_S)
    ended = parsed["is_endlist"] or parsed["playlist_type"] == "vod"
    hold_back_s = tags.hold_back_s or _HOLD_BACK_TARGETS * target_s
    return Listing(segments, ended, target_s, target_s / 2, hold_back_s)


class _Tags:
    """The tags that the parser lacks or reads too simply: variables, keys, maps and times."""

    def __init__(self, url: str, imports: Mapping[str, str]) -> None:
        self.variables: dict[str, str] = {}
        self.target_s = self.hold_back_s = 0.0
        self.place = "a variable"
        self._url, self._imports = url, imports
        self._keys: dict[str, dict[str, str]] = {}

    def substituted(self, text: str) -> str:
        query = dict(parse_qsl(urlsplit(self._url).query))
        for line in re.findall(r"^#EXT-X-DEFINE:.*", text, re.MULTILINE):
            found = _attributes(line)
            for kind, values in (("IMPORT", self._imports), ("QUERYPARAM", query)):
                if kind in found:
                    found["NAME"], found["VALUE"] = found[kind], values[found[kind]]
            self.variables[found["NAME"]] = found["VALUE"]
        added = sum(len(self.variables.get(name, "")) for name in _VARIABLE.findall(text))
        if added > LARGEST_PLAYLIST_BYTES:
            raise Unplayable("its variables make the playlist larger than the limit")
        return _VARIABLE.sub(lambda found: self.variables.get(found[1], found[0]), text)

    def take(self, line: str, number: int, _: object, state: dict[str, Any]) -> bool:
        """Read a tag's line, and say whether the parser is to pass it over."""
        tag, _, value = line.partition(":")
        self.place = f"line {number}"
        match tag:
            case "#EXT-X-TARGETDURATION":
                self.target_s = _seconds(value)
            case "#EXT-X-SERVER-CONTROL":
                self.hold_back_s = _seconds(_attributes(value).get("HOLD-BACK", "0"))
            case "#EXT-X-KEY":
                state["current_key"] = self._key(_attributes(value))
            case "#EXT-X-MAP":
                state["current_segment_map"] = self._map(_attributes(value), state)
            case "#EXT-X-PROGRAM-DATE-TIME":
                with suppress(ValueError):
                    date = datetime.fromisoformat(value.strip())
                    state["program_date_time"] = date.replace(tzinfo=date.tzinfo or UTC).timestamp()
            case "#EXTINF":
                _seconds(value.partition(",")[0])
        return not _PARSED.match(line)

    def _key(self, found: dict[str, str]) -> dict[str, str] | None:
        """The key in force. Several may be, one for each system, and we need the plain one."""
        if found["METHOD"] == "NONE":
            self._keys.clear()
            return None
        self._keys[found.get("KEYFORMAT", "identity")] = found
        return self._keys.get("identity", found)

    def _map(self, found: dict[str, str], state: dict[str, Any]) -> Resource:
        url = resolve(self._url, found["URI"], inline=True)
        start, end = _byte_range(found.get("BYTERANGE"), 0)
        return Resource(url, start, end, _key(state["current_key"], self._url, 0))


def _attributes(text: str) -> dict[str, str]:
    return {name: quoted or bare.strip() for name, quoted, bare in _ATTRIBUTE.findall(text)}


def _seconds(text: str) -> float:
    if not 0 <= (value := float(text)) <= LONGEST_SEGMENT_S:
        raise ValueError(text)
    return value


def _byte_range(text: str | None, next_byte: int) -> tuple[int, int | None]:
    if text is None:
        return 0, None
    if not (found := _BYTE_RANGE.fullmatch(text.strip())):
        raise Malformed("a byte range in the playlist is not valid")
    start = int(found[2] or next_byte)
    return start, start + int(found[1])


def _key(found: Mapping[str, str] | None, base: str, number: int) -> Key | None:
    if not found:
        return None
    plain = found.get("KEYFORMAT", "identity") == "identity"
    if found["METHOD"] != "AES-128" or not plain or found.get("URI", "").startswith("skd:"):
        raise Unplayable(DRM_REFUSAL)
    try:
        vector = int(found["IV"], 16) if "IV" in found else number
        return Key(resolve(base, found["URI"], inline=True), vector.to_bytes(16))
    except _BARE_ERRORS:
        raise Unplayable("a key in the playlist lacks a URI, or its IV is not valid") from None


def _segments(
    parsed: Mapping[str, Any], entries: list[dict[str, Any]], base: str, name: str
) -> Iterator[Segment]:
    epoch, start_s, next_byte = parsed.get("discontinuity_sequence", 0), 0.0, 0
    date_s: float | None = None
    if not 0 <= parsed["media_sequence"] < 1 << 64:
        raise Unplayable("the playlist's media sequence number is not valid")
    for number, entry in enumerate(entries, parsed["media_sequence"]):
        if (duration_s := entry.get("duration")) is None:
            raise Unplayable("a segment in the playlist has no #EXTINF")
        start, end = _byte_range(entry.get("byterange"), next_byte)
        resource = Resource(
            resolve(base, entry["uri"]), start, end, _key(entry.get("key"), base, number)
        )
        epoch += entry["discontinuity"]
        date_s = entry.get("program_date_time", None if entry["discontinuity"] else date_s)
        # Segments are found by their times, so even one that claims none must take a little.
        duration_s = max(duration_s, 0.001)
        initialisation, gap = entry.get("init_section"), bool(entry["gap_tag"])
        yield Segment(
            name, number, start_s, duration_s, resource, initialisation, epoch, gap, date_s
        )
        start_s, next_byte = start_s + duration_s, end or 0
        date_s = None if date_s is None else date_s + duration_s


def _variants(
    parsed: Mapping[str, Any], base: str
) -> tuple[tuple[Rendition, tuple[str, ...]], ...]:
    sounds = {each.get("uri") for each in parsed["media"] if each.get("type") == "AUDIO"}
    declared, undeclared = [], []
    for each in parsed["playlists"]:
        rendition = _rendition(each["stream_info"])
        if rendition.height or rendition.codec:
            declared.append((rendition, each["uri"]))
        elif not each["stream_info"].get("codecs") and each["uri"] not in sounds:
            undeclared.append((rendition, each["uri"]))
    # One playlist is listed for each group of sound, and equal variants are spares for each other.
    by_url: dict[str, Rendition] = {}
    for rendition, link in declared or undeclared:
        by_url.setdefault(resolve(base, link), rendition)
    urls: dict[Rendition, list[str]] = {}
    for url, rendition in by_url.items():
        urls.setdefault(rendition, []).append(url)
    return tuple((rendition, tuple(each)) for rendition, each in urls.items())


def _rendition(info: Mapping[str, Any]) -> Rendition:
    bandwidth, rate = info.get("bandwidth", 0), info.get("frame_rate", 0)
    rendition = Rendition(
        "",
        bandwidth_bps=bandwidth if 0 < bandwidth < 1 << 40 else None,
        codec=video_codec(info.get("codecs")),
        frame_rate=rate if 0 < rate < 1000 else None,
    )
    size = re.fullmatch(r'"?([1-9]\d{0,4})[xX]([1-9]\d{0,4})"?', info.get("resolution", "").strip())
    return replace(rendition, width=int(size[1]), height=int(size[2])) if size else rendition
