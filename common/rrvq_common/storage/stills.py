"""Stored thumbnails of the reference. Each says in its JPEG comment which frames it stands for."""

from __future__ import annotations

import base64
import re
from dataclasses import dataclass

from rrvq_common.results.second import BlockMap
from rrvq_common.storage.store import Store

_COMMENT = re.compile(rb"rrvq frame (\d+) reach (\d+) size (\d+)x(\d+);")
# A JPEG ends with the marker EOI, and the next begins with SOI.
_BETWEEN_JPEGS = re.compile(rb"(?<=\xff\xd9)(?=\xff\xd8)")


@dataclass(frozen=True)
class Still:
    """A thumbnail of one frame of the reference.

    `width` and `height` are the reference's own. `reach` is a second's worth of frames.
    """

    frame: int
    reach: int
    width: int
    height: int
    jpeg: bytes = b""

    @property
    def comment(self) -> str:
        return f"rrvq frame {self.frame} reach {self.reach} size {self.width}x{self.height};"

    @property
    def url(self) -> str:
        return f"data:image/jpeg;base64,{base64.b64encode(self.jpeg).decode()}"

    def fits(self, frame: int, block: int, shape: tuple[int, ...]) -> bool:
        """Whether it can lie under the map of that frame, of shape (block rows, block columns)."""
        covering = -(-self.height // block), -(-self.width // block)
        return abs(frame - self.frame) <= self.reach and shape == covering


def stored_stills(store: Store, channel: str, start: int) -> list[Still]:
    """The thumbnails of one second.

    Homes lag by different times, so a second may hold several, one JPEG after another.
    """
    found = store.nearest_thumbnail(channel, start, within_s=0)
    stills = []
    for jpeg in _BETWEEN_JPEGS.split(found.jpeg) if found else ():
        if comment := _COMMENT.search(jpeg):
            frame, reach, width, height = map(int, comment.groups())
            stills.append(Still(frame, reach, width, height, jpeg))
    return stills


def still_under(store: Store, channel: str, start: int, blocks: BlockMap) -> Still | None:
    """The thumbnail to show under a map: the nearest in frames of those that fit it."""
    stills = stored_stills(store, channel, start)
    fitting = (each for each in stills if each.fits(blocks.frame, blocks.block, blocks.mse.shape))
    return min(fitting, key=lambda each: abs(each.frame - blocks.frame), default=None)
