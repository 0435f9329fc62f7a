"""The segments that a DASH template or list names, and when each is shown. It has no I/O."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple
from xml.etree.ElementTree import Element

from rrvq_common.sources.adaptive.links import resolve
from rrvq_common.sources.adaptive.model import MOST_SEGMENTS, Resource, Unplayable
from rrvq_common.sources.adaptive.mpd import Period, Representation, integer

_IDENTIFIER = re.compile(r"\$(\w*)(?:%0?(\d{0,2})([diuxXo]))?\$")
_RANGE = re.compile(r"\s*(\d{1,18})-(\d{1,18})?\s*")
# A period's declared length is rounded, which must not add a segment that does not exist.
_ROUNDING_S = Fraction(1, 100)


class Entry(NamedTuple):
    """A segment's bytes, and its times from the start of its period."""

    resource: Resource
    start_s: Fraction
    duration_s: Fraction


@dataclass(frozen=True)
class View:
    """The part of a live period that is wanted: segments that end from `since_s` to `until_s`.

    Both count from the period's start. `now_s` limits what is only computed from the clock.
    """

    since_s: Fraction
    until_s: Fraction
    now_s: Fraction


class _Run(NamedTuple):
    """Segments of one length in a row: the first one's index and time, in the timescale's ticks."""

    first: int
    time: int
    duration: Fraction | int
    length: int


def ranged(url: str, text: str | None) -> Resource:
    if text is None:
        return Resource(url)
    found = _RANGE.fullmatch(text)
    if not found or (found[2] and int(found[2]) < int(found[1])):
        raise Unplayable(f"the manifest's byte range {text[:40]!r} is not valid")
    return Resource(url, int(found[1]), int(found[2]) + 1 if found[2] else None)


def initialisation_of(representation: Representation) -> Resource | None:
    addressing, base = representation.addressing, representation.base
    if template := addressing.attributes.get("initialization"):
        return Resource(resolve(base, _filled(template, representation), inline=True))
    for element in addressing.children.get("Initialization", ()):
        link = element.get("sourceURL")
        return ranged(resolve(base, link, inline=True) if link else base, element.get("range"))
    return None


class Schedule:
    """The segments of a representation that has a SegmentTemplate or a SegmentList.

    A `sliding` list drops its old segments, and raises its first number to make up for them.
    `usual_s` is the length of a segment where the list does not tell.
    """

    def __init__(
        self,
        representation: Representation,
        period: Period,
        *,
        sliding: bool = False,
        usual_s: Fraction | None = None,
    ) -> None:
        self._representation, self._usual_s = representation, usual_s
        self._given = given = representation.addressing.attributes
        children = representation.addressing.children
        self._is_list = representation.addressing.kind == "SegmentList"
        self._urls = children.get("SegmentURL", ())
        self._timeline = next(iter(children.get("SegmentTimeline", ())), None)
        self._scale = integer(given, "timescale", 1, least=1)
        self._offset = integer(given, "presentationTimeOffset")
        self._first_number = integer(given, "startNumber", 1)
        self._dropped = max(self._first_number - 1, 0) if sliding and self._is_list else 0
        self._length_s = None if period.end_s is None else period.end_s - period.start_s
        if not self._is_list and "media" not in given:
            raise Unplayable("a SegmentTemplate in the manifest names no media")

    @property
    def by_clock(self) -> bool:
        """Whether only the time of day tells which of a live period's segments exist."""
        return self._timeline is None and not self._is_list

    def entries(self, view: View | None) -> Iterator[Entry]:
        """All the segments, or with a `view` those of a live period that it takes in."""
        count = 0
        for run in self._runs(view):
            begin, end = 0, min(run.length, self._most() - run.first)
            if view:
                begin = max(math.ceil(self._ends_by(run, view.since_s)) - 1, 0)
                end = min(end, math.floor(self._ends_by(run, view.until_s)))
            if (count := count + max(end - begin, 0)) > MOST_SEGMENTS:
                raise Unplayable(f"it has more than the limit of {MOST_SEGMENTS} segments")
            for step in range(begin, end):
                time = run.time + step * run.duration
                yield Entry(
                    self._resource(run.first + step, int(time)),
                    Fraction(time - self._offset, self._scale),
                    Fraction(run.duration, self._scale),
                )

    def edge_s(self, view: View) -> Fraction:
        """Where the last of all the segments ends."""
        ends = (run.time + run.length * run.duration for run in self._runs(view))
        return Fraction(max(ends, default=self._offset) - self._offset, self._scale)

    def _ends_by(self, run: _Run, time_s: Fraction) -> Fraction:
        """How many of a run's segments have ended by then."""
        return (time_s * self._scale + self._offset - run.time) / run.duration

    def _most(self) -> int:
        if self._is_list:
            return len(self._urls)
        return integer(self._given, "endNumber", 1 << 70) - self._first_number + 1

    def _runs(self, view: View | None) -> Iterator[_Run]:
        if self._timeline is not None:
            yield from self._listed_runs(self._timeline, view)
            return
        duration = self._duration()
        run = _Run(0, int(self._offset + self._dropped * duration), duration, len(self._urls))
        yield run if self._is_list else run._replace(length=self._open_length(run, view))

    def _duration(self) -> Fraction | int:
        if duration := integer(self._given, "duration"):
            return duration
        if self._length_s and len(self._urls) <= 1:
            return self._length_s * self._scale
        if self._is_list and (self._usual_s or self._length_s):
            return (self._usual_s or Fraction(self._length_s or 0) / len(self._urls)) * self._scale
        raise Unplayable("the manifest gives its segments neither a duration nor a timeline")

    def _listed_runs(self, timeline: Element, view: View | None) -> Iterator[_Run]:
        rows, index, time = [each.attrib for each in timeline.findall("S")], 0, 0
        for row, following in zip(rows, [*rows[1:], {}], strict=False):
            time = integer(row, "t", time, least=-(1 << 63))
            index = max(integer(row, "n", index + self._first_number) - self._first_number, 0)
            if not (duration := integer(row, "d")):
                raise Unplayable("a segment in the manifest's timeline has no duration")
            run = _Run(index, time, duration, integer(row, "r", least=-(1 << 31)) + 1)
            # A negative count repeats up to the next entry, or else to the end.
            if run.length <= 0 and "t" in following:
                run = run._replace(length=max(-((time - integer(following, "t")) // duration), 0))
            elif run.length <= 0:
                run = run._replace(length=self._open_length(run, view))
            yield run
            index, time = index + run.length, time + run.length * duration

    def _open_length(self, run: _Run, view: View | None) -> int:
        """How many segments there are in a run that only the period's end or the clock ends."""
        limits = [self._most() - run.first] if "endNumber" in self._given else []
        if self._length_s is not None:
            limits.append(math.ceil(self._ends_by(run, self._length_s - _ROUNDING_S)))
        if view and (self._length_s is None or view.now_s < self._length_s):
            limits.append(math.floor(self._ends_by(run, view.now_s)))
        if not limits:
            raise Unplayable("the manifest is static, but does not say how long it lasts")
        return max(min(limits), 0)

    def _resource(self, index: int, time: int) -> Resource:
        base = self._representation.base
        if self._is_list:
            link = self._urls[index].get("media")
            return ranged(
                resolve(base, link) if link else base, self._urls[index].get("mediaRange")
            )
        number = self._first_number + index
        link = _filled(self._given["media"], self._representation, Number=number, Time=time)
        return Resource(resolve(base, link))


def _filled(template: str, representation: Representation, **numbers: int) -> str:
    """A template with its identifiers replaced (5.3.9.4.4)."""
    numbers["Bandwidth"] = representation.rendition.bandwidth_bps or 0

    def value(found: re.Match[str]) -> str:
        name, width, kind = found.groups("")
        if name in numbers:
            return format(numbers[name], f"0{width or 1}{kind if kind in ('x', 'X', 'o') else 'd'}")
        if name not in ("", "RepresentationID"):
            raise Unplayable(f"a template in the manifest has the unknown identifier ${name[:30]}$")
        return representation.id if name else "$"

    return _IDENTIFIER.sub(value, template)
