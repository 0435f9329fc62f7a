"""What really happens: the encoder's pictures, their fate on each way, and a model of a decoder.

A picture here is a hash of what it should show and of the flaws that have reached it. The flaws are
the truth that the oracle goes by. The product sees only what a real decoder would tell it.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from rrvq_common.bitstream.outline import Outline
from rrvq_common.decode.healing import Healing
from rrvq_common.decode.skimming import current_witness
from rrvq_common.decode.trails import Trails
from rrvq_common.media.picture import CodedPicture, Health, Picture, Undecoded
from rrvq_common.media.timestamps import CLOCK_HZ, PTS_MODULUS
from rrvq_lab.simulation.scenario import Content, Kind, Scenario, Structure

BLACK = 0
# FFmpeg puts out the pictures that it holds once its input has paused for about this long.
_PAUSE_S = 0.7
_MASK = 2**64 - 1
_TELLING_BYTES = 100


class Culprit(Enum):
    """Where a flaw really arose."""

    UPSTREAM = auto()
    HEADEND_FEED = auto()
    DELIVERY = auto()
    # An end had only just tuned in, or dropped input itself.
    MONITOR = auto()


class Unit(NamedTuple):
    """A coded picture. `frame` counts the frames of the whole run, sent or not.

    `wave` is the number of the unit that began the refresh which ends here, if one does.
    """

    number: int
    frame: int
    kind: str
    content: int
    pts: int
    sent_s: float
    outline: Outline
    references: tuple[int, ...]
    wave: int | None


class Fate(NamedTuple):
    """What happened to a unit on its way. Unless it is `lost` whole, a part of it was."""

    culprit: Culprit
    lost: bool
    hidden: bool = False


# The unit in which it arose, and where.
Flaw = tuple[int, Culprit]
_NO_FLAWS: frozenset[Flaw] = frozenset()


@dataclass(slots=True)
class Truth:
    """What a picture really is. It stands where a real picture has FFmpeg's frame."""

    unit: Unit
    flaws: frozenset[Flaw]


def encode(scenario: Scenario) -> list[Unit]:
    """All that the encoder sends, in decoding order."""
    chance, fps = random.Random(scenario.seed + 1), scenario.fps
    # The encoder runs on, so that the headend has frames for as long as the home needs them.
    end = (scenario.length_s + 14) * fps
    contents = _contents(scenario, end, chance)
    units: list[Unit] = []
    begin, pts = 0, scenario.first_pts
    for fault in [*sorted(scenario.of(Kind.DEAD_AIR, Kind.SPLICE), key=lambda f: f.start_s), None]:
        stop = end if fault is None else round(fault.start_s * fps)
        if stop > begin:
            units += _sequence(scenario, range(begin, stop), contents, len(units), pts)
        if fault:
            running = pts + (round(fault.end_s * fps) - begin) * (CLOCK_HZ // fps)
            jumps = (126_000, running + 300 * CLOCK_HZ, running - 5 * CLOCK_HZ, running)
            begin, pts = max(begin, round(fault.end_s * fps)), chance.choice(jumps)
    return units


def _contents(scenario: Scenario, count: int, chance: random.Random) -> list[int]:
    contents = list(range(1, count + 1))
    if scenario.content is Content.LOOP:
        period = chance.choice((2, 5, 20)) * scenario.fps
        contents = [1 + frame % period for frame in range(count)]
    elif scenario.content is Content.STILLS:
        for _ in range(3):
            first, length = chance.randrange(count), chance.randrange(15 * scenario.fps)
            shown = chance.choice((BLACK, contents[first]))
            contents[first : first + length] = [shown] * len(contents[first : first + length])
    return contents


def _sequence(
    scenario: Scenario, frames: range, contents: list[int], first: int, pts: int
) -> Iterator[Unit]:
    """One run of the encoder, which opens with an IDR picture."""
    step, gop, structure = scenario.b_frames + 1, scenario.gop, scenario.structure
    closed = structure in (Structure.CLOSED_GOP, Structure.NO_IDR)
    ends = {at for at in range(gop - 1, len(frames), gop) if closed}
    anchors = sorted({*range(0, len(frames), step), *ends, len(frames) - 1})
    number, past, before, wave, left = first, -1, -1, None, 0
    for anchor in anchors:
        opens = anchor % gop == 0
        intra = opens and (anchor == 0 or structure is not Structure.REFRESH)
        refresh = gop // step - 1 if opens and not intra else None
        wave, left = (number, refresh) if refresh is not None else (wave, left - 1)
        future = number
        for at in (anchor, *range(before + 1, anchor)):
            frame, own = frames[at], at == anchor
            kind = "B" if not own else "I" if intra else "P"
            content = contents[frame]
            telling = content != BLACK and (kind == "I" or content != contents[frame - 1])
            outline = Outline(
                digest=hash((content, at % gop, own, 0.5)) * 0x9E3779B97F4A7C15 & _MASK,
                size=_TELLING_BYTES * telling,
                intra=own and intra,
                refresh=refresh if own else None,
                counts=own,
                headers=own and opens,
            )
            # An I picture takes longest to arrive, and the pictures after it make up for that.
            turn = frames[0] + number - first
            sent_s = turn / scenario.fps + scenario.jitter_s * (1 - (turn - frames[0]) % gop / gop)
            references = () if kind == "I" else (past,) if own else (past, future)
            stamp = (pts + at * (CLOCK_HZ // scenario.fps)) % PTS_MODULUS
            ended = wave if own and left == 0 else None
            yield Unit(number, frame, kind, content, stamp, sent_s, outline, references, ended)
            number += 1
        past, before = future, anchor


def fates(
    scenario: Scenario, units: list[Unit], culprits: Mapping[Kind, Culprit]
) -> dict[int, Fate]:
    """What the faults of these kinds do to the units. A fault does the same at both ends."""
    found: dict[int, Fate] = {}
    for index, fault in enumerate(scenario.faults):
        if (culprit := culprits.get(fault.kind)) is None:
            continue
        chance = random.Random(scenario.seed * 100 + index)
        struck = [unit for unit in units if fault.start_s <= unit.sent_s < fault.end_s]
        total = fault.kind in (Kind.HOME_OUTAGE, Kind.HEADEND_OUTAGE, Kind.OVERFLOW)
        for unit in struck:
            if total or chance.random() < fault.amount:
                hidden = fault.kind is Kind.HIDDEN_LOSS
                # An outage begins inside a picture.
                lost = unit is not struck[0] if total else chance.random() < 0.25 and not hidden
                earlier = found.get(unit.number)
                if earlier is None or (lost and not earlier.lost) or earlier.hidden:
                    found[unit.number] = Fate(culprit, lost, hidden)
    return found


class ModelDecoder:
    """Decodes units as FFmpeg would, with the real `Healing` and `Trails`. It is a live decoder.

    `salt` makes its damaged pictures its own, and `shift` is added to the timestamps. Under a
    witness it hands out what is vouched for, and not the picture that it knows to be the true one.
    """

    def __init__(
        self, scenario: Scenario, fates: Mapping[int, Fate], salt: int, shift: int
    ) -> None:
        self.coded_pictures, self.held_since_s = 0, math.inf
        self._scenario, self._fates, self._salt, self._shift = scenario, fates, salt, shift
        self._healing, self._trails = Healing(), Trails()
        self._trail_of: dict[int, int | None] = {}
        self._shown: CodedPicture | None = None
        self._resting = False
        self._flaws: dict[int, frozenset[Flaw]] = {}
        self._last_flaws = _NO_FLAWS
        self._open: Unit | None = None
        self._held: tuple[Truth, CodedPicture] | None = None
        self._first: int | None = None
        self._arrival_s = 0.0

    def push(self, payload: tuple[Unit, float]) -> Iterable[Picture]:
        """A unit is over only when the next one begins."""
        before, (self._open, self._arrival_s) = self._open, payload
        if before is None:
            return ()
        return self._decode(before, gap=self._open.number != before.number + 1)

    def idle(self, now_s: float) -> Iterable[Picture]:
        """In every other run it keeps its pictures over a pause, as FFmpeg does after a loss."""
        unit = self._open
        if (
            self._scenario.seed % 2
            or now_s - self._arrival_s < _PAUSE_S
            or not self._held
            or not unit
        ):
            return ()
        if self._held[0].unit.frame > unit.frame:
            return ()
        held, self._held = self._held, None
        return [self._picture(*held)]

    def flush(self) -> Iterable[Picture]:
        return ()

    def take_figures(self) -> Mapping[str, float]:
        return {}

    def diagnosis(self) -> str | None:
        return None

    def _decode(self, unit: Unit, *, gap: bool) -> list[Picture]:
        order, self.coded_pictures = self.coded_pictures, self.coded_pictures + 1
        fate, outline = self._fates.get(unit.number), unit.outline
        if fate:
            outline = outline._replace(digest=hash((outline.digest, fate.culprit.value)) & _MASK)
        self._healing.push(order, outline)
        self._trail_of[order] = self._trails.push(outline)
        seen = fate is not None and not fate.hidden
        witness = current_witness()
        self._resting |= bool(witness and self._shown and witness.confirms(self._shown))
        self._resting &= not (seen or gap)
        if seen or gap:
            self._healing.fault(order + (0 if seen else 0.5), Health.DAMAGED)
        elif self._scenario.seams and self._open and self._open.outline.headers:
            self._healing.fault(order, Health.SUSPECT)
        if self._first is None and outline.headers:
            self._first = unit.number
        if self._first is None:
            return []
        coded = CodedPicture("h264", order, b"", ((0, 1),) if seen or gap else ())
        decoded = Truth(unit, self._flaws_of(unit, fate)), coded
        if unit.kind == "B" or not self._scenario.b_frames:
            return [self._picture(*decoded)]
        held, self._held = self._held, decoded
        return [self._picture(*held)] if held else []

    def _flaws_of(self, unit: Unit, fate: Fate | None) -> frozenset[Flaw]:
        flaws = _NO_FLAWS if fate is None else frozenset({(unit.number, fate.culprit)})
        for number in unit.references:
            if number in self._flaws:
                flaws |= self._flaws[number]
            else:
                # The decoder makes do with the last reference picture that it has.
                lost = self._fates.get(number) if number >= (self._first or 0) else None
                flaws |= self._last_flaws | {(number, lost.culprit if lost else Culprit.MONITOR)}
        if unit.wave is not None:
            flaws = frozenset(flaw for flaw in flaws if flaw[0] >= unit.wave)
        if unit.kind != "B":
            self._flaws[unit.number] = self._last_flaws = flaws
        return flaws

    def _picture(self, truth: Truth, coded: CodedPicture) -> Picture:
        unit = truth.unit
        marks = sum(hash((number, culprit.value, self._salt)) for number, culprit in truth.flaws)
        value = hash((unit.content, marks, 0.5)) & 2**56 - 1
        # The product looks at pixels 0 and 8 to see whether a picture is flat.
        pixels = (value << 8).to_bytes(8, "little") + bytes([200 * (unit.content != BLACK)])
        stand_in: Any = truth
        self._shown, trail, witness = coded, self._trail_of.pop(coded.order), current_witness()
        voucher = witness.vouch(trail) if self._resting and witness and trail is not None else None
        self._resting = voucher is not None
        return Picture(
            planes=() if voucher else (np.frombuffer(2 * pixels, np.uint8).reshape(2, -1),),
            bit_depth=8,
            pts=(unit.pts + self._shift) % PTS_MODULUS,
            duration=CLOCK_HZ // self._scenario.fps,
            kind=unit.kind,
            key=False,
            coded=coded,
            frame=stand_in,
            ancestry=self._healing.ancestry(coded.order, coded.order, _TELLING_BYTES),
            arrival_s=self._arrival_s,
            trail=trail,
            undecoded=voucher and Undecoded(voucher, lambda: None),
        )
