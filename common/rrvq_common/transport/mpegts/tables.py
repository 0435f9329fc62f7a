"""Follows the programme tables (PAT and PMT) to the video stream."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

PAT_PID = 0
VIDEO_CODECS = {0x01: "mpeg2video", 0x02: "mpeg2video", 0x10: "mpeg4", 0x1B: "h264", 0x24: "hevc"}
_PAT, _PMT = 0x00, 0x02
# MPEG-1, MPEG-2, AAC in two framings, AC-3 and E-AC-3.
_AUDIO_TYPES = frozenset({0x03, 0x04, 0x0F, 0x11, 0x81, 0x87})
# DVB carries AC-3, E-AC-3, DTS and AAC as private data, with one of these descriptors.
_PRIVATE_TYPE, _AUDIO_DESCRIPTORS = 0x06, frozenset({0x6A, 0x7A, 0x7B, 0x7C})
# A PAT may list programmes that the multiplex does not carry, so the wait for a PMT is bounded.
_PATIENCE_TABLES = 4
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class VideoStream:
    """A programme's video: the programme's number, the PID, and FFmpeg's name of the codec."""

    program: int
    pid: int
    codec: str


@dataclass(frozen=True)
class Layout:
    """The PIDs of a programme's table, of its clock, and of its video and sound."""

    pmt_pid: int
    clock_pid: int
    media_pids: tuple[int, ...]


class ProgramTables:
    """The PAT and PMTs so far, and the video that they lead to.

    That is the first programme's with video, or that of the given number.
    """

    def __init__(self, program: int | None = None) -> None:
        self.video: VideoStream | None = None
        self.pids = frozenset({PAT_PID})
        self._wanted = program
        self._pat_sections: dict[int, dict[int, int]] = {}
        self._pmt_pids: dict[int, int] = {}
        self._videos: dict[int, VideoStream | None] = {}
        self._partial: dict[int, bytes] = {}
        self._waited_tables = 0
        self._layouts: dict[int, Layout] = {}

    @property
    def layout(self) -> Layout | None:
        return self._layouts.get(self.video.program) if self.video else None

    def diagnosis(self) -> str:
        """Why there is no `video`."""
        # Programme 0 is the network information table.
        listed = sorted({n for each in self._pat_sections.values() for n in each} - {0})
        if not self._pat_sections:
            return "it is MPEG-TS without programme tables"
        if self._wanted is not None and self._wanted not in listed:
            others = ", ".join(map(str, listed)) or "none"
            return f"it has no programme {self._wanted}; it has {others}"
        if listed and not self._videos:
            return "it lists a programme, but carries no table (PMT) of it"
        return "it has no video stream"

    def push(self, pid: int, payload: bytes, *, unit_start: bool) -> None:
        """Take the payload of a packet on one of `pids`."""
        for section in self._sections(pid, payload, unit_start=unit_start):
            # A section without current_next_indicator is not in force yet.
            if len(section) < 12 or not section[5] & 1 or not _checksum_agrees(section):
                continue
            if pid == PAT_PID and section[0] == _PAT:
                self._read_pat(section)
            elif section[0] == _PMT:
                self._read_pmt(pid, section)

    def settle(self) -> None:
        """Choose among the programmes seen so far, without waiting for the others."""
        self._choose(patient=False)

    def _sections(self, pid: int, payload: bytes, *, unit_start: bool) -> Iterator[bytes]:
        begun = self._partial.pop(pid, b"")
        if unit_start and payload:
            # The pointer field says how many bytes still belong to the section before.
            first = 1 + payload[0]
            runs = [begun + payload[1:first] if begun else b"", payload[first:]]
        else:
            runs = [begun + payload if begun else b""]
        for run in runs:
            while len(run) >= 3 and len(run) >= (size := 3 + _length(run, 1)):
                yield run[:size]
                run = run[size:]
        # 0xFF is no table's id: it stuffs the rest of the packet.
        if run and run[0] != 0xFF:
            self._partial[pid] = run

    def _read_pat(self, section: bytes) -> None:
        entries = range(8, len(section) - 7, 4)
        sections = {n: listed for n, listed in self._pat_sections.items() if n <= section[7]}
        sections[section[6]] = {_word(section, at): _pid(section, at + 2) for at in entries}
        if sections == self._pat_sections:
            return
        self._pat_sections = sections
        self._pmt_pids = {
            program: pid
            for _, listed in sorted(sections.items())
            for program, pid in listed.items()
            if program != 0 and self._wanted in (None, program)
        }
        self._videos = {n: video for n, video in self._videos.items() if n in self._pmt_pids}
        self._layouts = {n: each for n, each in self._layouts.items() if n in self._pmt_pids}
        self.pids = frozenset({PAT_PID, *self._pmt_pids.values()})
        self._partial.clear()
        self._waited_tables = 0

    def _read_pmt(self, pid: int, section: bytes) -> None:
        program = _word(section, 3)
        if self._pmt_pids.get(program) != pid:
            return
        self._waited_tables += program in self._videos
        video, media = None, []
        at = 12 + _length(section, 10)
        while at + 9 <= len(section):
            end = at + 5 + _length(section, at + 3)
            if video is None and (codec := VIDEO_CODECS.get(section[at])):
                video = VideoStream(program, _pid(section, at + 1), codec)
                media.append(video.pid)
            elif _is_audio(section[at], section[at + 5 : end]):
                media.append(_pid(section, at + 1))
            at = end
        self._videos[program] = video
        self._layouts[program] = Layout(pid, _pid(section, 8), tuple(media))
        self._choose(patient=self._waited_tables < _PATIENCE_TABLES * len(self._videos))

    def _choose(self, *, patient: bool) -> None:
        # Once a programme is chosen we stay with it, even if an earlier one gains video.
        if self.video and (followed := self._videos.get(self.video.program)):
            self.video = followed
            return
        for program in self._pmt_pids:
            if patient and program not in self._videos:
                return
            if video := self._videos.get(program):
                self.video = video
                return


def _is_audio(stream_type: int, descriptors: bytes) -> bool:
    while stream_type == _PRIVATE_TYPE and len(descriptors) >= 2:
        if descriptors[0] in _AUDIO_DESCRIPTORS:
            return True
        descriptors = descriptors[2 + descriptors[1] :]
    return stream_type in _AUDIO_TYPES


def _word(data: bytes, at: int) -> int:
    return data[at] << 8 | data[at + 1]


def _pid(data: bytes, at: int) -> int:
    return _word(data, at) & 0x1FFF


def _length(data: bytes, at: int) -> int:
    return _word(data, at) & 0x0FFF


def _checksum_agrees(section: bytes) -> bool:
    # MPEG's CRC-32 is zlib's with the bits of each byte reversed and no final inversion.
    return zlib.crc32(section.translate(_REVERSED_BITS)) == 0xFFFFFFFF
