"""The syndrome streams that were asked for lately, of all channels, within a number of bytes."""

from __future__ import annotations

from collections import OrderedDict

from rrvq_common.reference.syndrome_stream import build_syndrome_stream, codeword
from rrvq_headend.channels.channel import Reference

CACHE_BYTES = 64 << 20
# Python's objects for one entry, which outweigh the syndrome stream of a small picture.
_ENTRY_BYTES = 300


class SyndromeCache:
    """A cache of syndrome streams, from which the least recently used go first."""

    def __init__(self, max_bytes: int = CACHE_BYTES) -> None:
        self.size_bytes = 0
        self._max_bytes = max_bytes
        self._streams: OrderedDict[tuple[Reference, int, int], bytes] = OrderedDict()

    def get(self, channel: Reference, frame: int, part: int) -> bytes | None:
        """A frame's syndrome stream, built if need be; None if the channel lacks that frame.

        Raises ValueError for a part that does not exist.
        """
        key = (channel, frame, part)
        if (stream := self._streams.get(key)) is not None:
            self._streams.move_to_end(key)
            return stream
        if (found := channel.archive.projections(frame)) is None:
            return None
        projections = found[0].reshape(channel.scheme.projections, -1)
        word = codeword(channel.scheme, projections.shape[1], part)
        stream = self._streams[key] = build_syndrome_stream(word, projections, found[1])
        self.size_bytes += len(stream) + _ENTRY_BYTES
        while self.size_bytes > self._max_bytes:
            self.size_bytes -= len(self._streams.popitem(last=False)[1]) + _ENTRY_BYTES
        return stream
