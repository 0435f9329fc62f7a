"""The text of a DASH manifest (ISO/IEC 23009-1) as periods and their video. It has no I/O."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fractions import Fraction
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from rrvq_common.sources.adaptive.links import resolve
from rrvq_common.sources.adaptive.model import DRM_REFUSAL, Malformed, Rendition, Unplayable
from rrvq_common.sources.adaptive.renditions import MOST_RENDITIONS, video_codec

_MOST_PERIODS = 2000
_NUMBER = r"(\d{1,12}(?:[.,]\d{0,20})?)"
_DURATION = re.compile(
    "P(?:#Y)?(?:#M)?(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", _NUMBER)
)
_UNITS_S = (365 * 86400, 30 * 86400, 7 * 86400, 86400, 3600, 60, 1)
_ADDRESSING = ("SegmentTemplate", "SegmentList", "SegmentBase")
_CHILDREN = ("Initialization", "RepresentationIndex", "SegmentTimeline", "SegmentURL")
_JOINED_ATTRIBUTES = re.compile(rb'(="[^"<>]*")(?=[A-Za-z])')


@dataclass(frozen=True)
class Addressing:
    """How a representation names its segments, with all that it inherits from the levels above.

    `kind` is the element's name, or None where the base URL is the only segment.
    """

    kind: str | None
    attributes: Mapping[str, str]
    children: Mapping[str, Sequence[Element]]


@dataclass(frozen=True)
class Representation:
    """One encoding within one period. Its `rendition` is still unnamed."""

    id: str
    rendition: Rendition
    base: str
    addressing: Addressing


@dataclass(frozen=True)
class Period:
    """A stretch of the presentation's timeline, with its video. An open one has no `end_s`."""

    id: str | None
    start_s: Fraction
    end_s: Fraction | None
    representations: tuple[Representation, ...]


@dataclass(frozen=True)
class Manifest:
    """A manifest's periods that have video. What it does not declare is None.

    `began_s` is the Unix time of its timeline's zero, `window_s` how long a segment stays
    available, and `location` where to load it from next.
    """

    dynamic: bool
    periods: tuple[Period, ...]
    began_s: float | None
    window_s: Fraction | None
    delay_s: Fraction | None
    longest_segment_s: Fraction | None
    location: str | None


def parse_manifest(data: bytes, url: str) -> Manifest:
    root = _document(data)
    dynamic, location = root.get("type") == "dynamic", (root.findtext("Location") or "").strip()
    if len(elements := root.findall("Period")) > _MOST_PERIODS:
        raise Unplayable(f"it has more than the limit of {_MOST_PERIODS} periods")
    base = _base(root, url)
    periods = [
        Period(element.get("id"), start_s, end_s, _video_of(element, _base(element, base)))
        for element, start_s, end_s in _timed(root, elements, dynamic=dynamic)
    ]
    if not any(period.representations for period in periods):
        remote = any("href" in element.attrib for element in elements)
        raise Unplayable(
            "its periods are in other documents (XLink), which are not read"
            if remote
            else "it has no video"
        )
    return Manifest(
        dynamic,
        tuple(period for period in periods if period.representations),
        _date(root, "availabilityStartTime") if dynamic else None,
        _duration(root, "timeShiftBufferDepth"),
        _duration(root, "suggestedPresentationDelay"),
        _duration(root, "maxSegmentDuration"),
        resolve(url, location) if location and dynamic else None,
    )


def integer(attributes: Mapping[str, str], name: str, default: int = 0, least: int = 0) -> int:
    if (text := attributes.get(name)) is None:
        return default
    if not (found := re.fullmatch(r"\s*(-?\d{1,20})(\.0*)?\s*", text)) or int(found[1]) < least:
        raise Unplayable(f"the manifest's {name}={text[:30]!r} is not valid")
    return int(found[1])


def _document(data: bytes) -> Element:
    """The root, with no namespace in any name: packagers get those wrong."""
    try:
        try:
            root = ElementTree.fromstring(data.lstrip())
        except ParseError:
            # Some packagers' own parsers take attributes without a space between them.
            root = ElementTree.fromstring(_JOINED_ATTRIBUTES.sub(rb"\1 ", data.lstrip()))
    except DefusedXmlException:
        raise Unplayable("the manifest declares XML entities, which are never expanded") from None
    except (ParseError, ValueError, LookupError) as error:
        raise Malformed(f"the manifest is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: value for name, value in element.items()}
    if root.tag != "MPD":
        raise Malformed("it is not a DASH manifest")
    return root


def _duration(element: Element, name: str) -> Fraction | None:
    if (text := element.get(name)) is None:
        return None
    if not (found := _DURATION.fullmatch(text.strip())):
        raise Unplayable(f"the manifest's {name}={text[:30]!r} is not a duration")
    amounts = (Fraction((each or "0").replace(",", ".")) for each in found.groups())
    return sum((each * unit for each, unit in zip(amounts, _UNITS_S, strict=True)), Fraction())


def _date(element: Element, name: str) -> float | None:
    if (text := element.get(name)) is None:
        return None
    try:
        date = datetime.fromisoformat(text.strip())
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise Unplayable(f"the manifest's {name}={text[:40]!r} is not a date") from None


def _base(element: Element, above: str) -> str:
    """The URL that an element's links start from. Of several, the first is used."""
    link = (element.findtext("BaseURL") or "").strip()
    return resolve(above, link) if link else above


def _timed(
    root: Element, elements: Sequence[Element], *, dynamic: bool
) -> Iterator[tuple[Element, Fraction, Fraction | None]]:
    """Each period that takes any time, with its start and end (5.3.2.1)."""
    timed: list[tuple[Element, Fraction, Fraction | None]] = []
    next_s: Fraction | None = Fraction()
    for element in elements:
        declared_s, duration_s = _duration(element, "start"), _duration(element, "duration")
        # A period that is announced early has no start yet.
        if (start_s := next_s if declared_s is None else declared_s) is not None:
            next_s = None if duration_s is None else start_s + duration_s
            timed.append((element, start_s, next_s))
    limits: list[Fraction | None] = [start_s for _, start_s, _ in timed[1:]]
    if timed:
        whole_s = _duration(root, "mediaPresentationDuration")
        limits.append(whole_s + (0 if dynamic else timed[0][1]) if whole_s else None)
    for (element, start_s, own_s), limit_s in zip(timed, limits, strict=True):
        end_s = min((each for each in (own_s, limit_s) if each is not None), default=None)
        if end_s is None or end_s > start_s:
            yield element, start_s, end_s


def _video_of(period: Element, base: str) -> tuple[Representation, ...]:
    """The representations of the main video: no other camera, no signer, no trick mode."""
    sets = [each for each in period.findall("AdaptationSet") if _pictured(each)]
    sets = [each for each in sets if "main" in (_values(each, "Role") or {"main"})] or sets[:1]
    pairs = [
        (each, element)
        for each in sets
        if _values(each, "Viewpoint") == _values(sets[0], "Viewpoint")
        for element in _pictured(each)
    ]
    clear = [pair for pair in pairs if all(each.find("ContentProtection") is None for each in pair)]
    if pairs and not clear:
        raise Unplayable(DRM_REFUSAL)
    if len(clear) > MOST_RENDITIONS:
        raise Unplayable(f"it has more than the limit of {MOST_RENDITIONS} renditions")
    return tuple(
        Representation(
            element.get("id", ""),
            _rendition(group.attrib | element.attrib),
            _base(element, _base(group, base)),
            _addressing([period, group, element]),
        )
        for group, element in clear
    )


def _values(element: Element, descriptor: str) -> set[str]:
    return {each.get("value", "") for each in element.findall(descriptor)}


def _pictured(group: Element) -> list[Element]:
    """Those of an adaptation set's representations that are video to be played on its own."""
    kinds = {each.get("contentType") for each in (group, *group.findall("ContentComponent"))}
    if _is_trick(group):
        return []
    found = []
    for element in group.findall("Representation"):
        given = group.attrib | element.attrib
        # MPEG-TS and some MP4 are called video even where they hold only sound.
        by_type = given.get("mimeType", "").startswith("video/") and (
            "height" in given or "codecs" not in given
        )
        is_video = "video" in kinds or by_type or video_codec(given.get("codecs"))
        if is_video and not _is_trick(element) and "dependencyId" not in given:
            found.append(element)
    return found


def _is_trick(element: Element) -> bool:
    schemes = (each.get("schemeIdUri", "") for each in element.findall("EssentialProperty"))
    return any(each.endswith(("trickmode", "thumbnail_tile")) for each in schemes)


def _rendition(given: Mapping[str, str]) -> Rendition:
    width, height, bps = (integer(given, name) or None for name in ("width", "height", "bandwidth"))
    rendition = Rendition("", width, height, bps, video_codec(given.get("codecs")))
    rate = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)(?:/([1-9]\d{0,8}))?", given.get("frameRate", ""))
    return replace(rendition, frame_rate=float(rate[1]) / int(rate[2] or 1)) if rate else rendition


def _addressing(levels: Sequence[Element]) -> Addressing:
    present = (
        kind for level in reversed(levels) for kind in _ADDRESSING if level.find(kind) is not None
    )
    kind = next(present, None)
    attributes: dict[str, str] = {}
    children: dict[str, Sequence[Element]] = {}
    for level in levels:
        if kind and (element := level.find(kind)) is not None:
            attributes |= element.attrib
            children |= {tag: found for tag in _CHILDREN if (found := element.findall(tag))}
    return Addressing(kind, attributes, children)
