"""Works out which frames a picture was predicted from, and whether one of them was lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rrvq_common.bitstream.parameters import Parameters
from rrvq_common.bitstream.slices import Slice, read_slices
from rrvq_common.media.picture import CodedPicture
from rrvq_receiver.tracking.track import Motion


@dataclass(eq=False)
class Entry:
    """A frame in the tracker's memory. `marks` is None until its Track has come out.

    `units` is 2 where the next access unit may be its second field. `orphan` is set when it was
    predicted from a lost picture that cannot be its `past` or `future`, and `lost_anchor` on a
    missing frame that was an I- or P-picture.
    """

    frame: int
    kind: str
    lost: np.ndarray
    order: int = -1
    coded: CodedPicture | None = None
    units: int = 1
    parameters: Parameters = Parameters()  # noqa: RUF009 (frozen)
    motion: Motion | None = None
    guessed: bool = False
    marks: np.ndarray | None = None
    past: Entry | None = None
    future: Entry | None = None
    orphan: bool = False
    lost_anchor: bool = False

    @cached_property
    def header(self) -> Slice | None:
        """The first slice. Read on demand, so that intact frames cost nothing."""
        shape = self.lost.shape[0], self.lost.shape[1]
        return next(read_slices(self.coded, self.parameters, shape), None) if self.coded else None

    @property
    def is_reference(self) -> bool:
        if self.kind == "M":
            return self.lost_anchor
        told = self.header.reference if self.header else None
        return self.kind != "B" if told is None else told


def link_group(earlier: Sequence[Entry], group: Sequence[Entry], anchor: Entry | None) -> None:
    """Set the references of those pictures in `group` that have not come out yet.

    `group` is the B-pictures and missing frames after `earlier`, then `anchor` if one has arrived.
    """
    known = [*earlier, *group]
    lost_anchor = _find_lost_anchor(known, group, anchor)
    if lost_anchor:
        lost_anchor.lost_anchor = True
    missing = any(entry.kind == "M" for entry in group)
    for index, entry in enumerate(group, len(earlier)):
        if entry.marks is not None or entry.kind in "IM":
            continue
        # FFmpeg does not export which reference a vector points to, so the nearest is assumed.
        for other in reversed(known[:index]):
            if other.order < entry.order and other.is_reference:
                entry.past = other
                break
        if entry.kind == "B":
            later = (other for other in known[index + 1 :] if other.kind != "M")
            entry.future = next(
                (e for e in later if e.order < entry.order and e.is_reference), None
            )
        if lost_anchor and entry.frame < lost_anchor.frame:
            # The missing frame is shown as a copy of this one, so it cannot come out first.
            entry.orphan = True
        elif not lost_anchor and _skips_reference(known, entry):
            before = _decoded_before(known, entry)
            entry.orphan = missing or bool(before and before.coded and before.coded.gaps)
    # Only the first picture after a lost reference shows it, but the group's later ones use it too.
    first = min((entry.order for entry in group if entry.orphan), default=None)
    if first is not None and not lost_anchor:
        for entry in group:
            entry.orphan = entry.order >= first


def _find_lost_anchor(
    known: Sequence[Entry], group: Sequence[Entry], anchor: Entry | None
) -> Entry | None:
    """The missing frame that was an I- or P-picture, if any.

    It lies after the B-pictures decoded before `anchor`, and before those decoded after it.
    """
    candidates: list[Entry] = []
    stranded = False
    for entry in group:
        if entry.kind == "M":
            candidates.append(entry)
        elif anchor and entry.order >= anchor.order:
            break
        else:
            candidates, stranded = [], True
    if not candidates:
        return None
    if stranded or anchor is None:
        return candidates[0]
    skipped = _skips_reference(known, anchor)
    if skipped is None:
        skipped = _follows_loss(known, anchor)
    return candidates[-1] if skipped else None


def _decoded_before(known: Sequence[Entry], entry: Entry) -> Entry | None:
    """The picture just before `entry` in decoding order, if the decoder put it out."""
    before = (e for e in known if e.kind != "M" and 0 < entry.order - e.order <= e.units)
    return max(before, key=lambda e: e.order, default=None)


def _skips_reference(known: Sequence[Entry], entry: Entry) -> bool | None:
    """Whether H.264's frame_num shows a lost reference just before `entry`; None if unknown."""
    bits, header = entry.parameters.frame_num_bits, entry.header
    if not bits or not header or header.frame_num is None or header.idr:
        return None
    before = _decoded_before(known, entry)
    if not before or not before.header or before.header.frame_num is None:
        return None
    # frame_num rises by one after each reference picture, and after no other.
    return header.frame_num != (before.header.frame_num + before.is_reference) % (1 << bits)


def _follows_loss(known: Sequence[Entry], anchor: Entry) -> bool:
    """Whether a picture was lost before `anchor` in decoding order: its B-pictures come after."""
    if not any(entry.kind == "B" for entry in known):
        return True
    before = _decoded_before(known, anchor)
    if before is None or before.coded is None:
        return True
    return bool(before.coded.gaps)
