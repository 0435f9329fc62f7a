"""The channels that a headend serves, which may change while it runs."""

from __future__ import annotations

import logging
from collections.abc import Callable, ItemsView, Iterable, Iterator, Mapping, ValuesView
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeAlias

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.source_spec import parse_source
from rrvq_headend.channels.channel import Channel, Reference
from rrvq_headend.channels.recorder import Recorder

if TYPE_CHECKING:
    from rrvq_headend.channels.adaptive.channel import AdaptiveChannel

Sources = Mapping[str, tuple[str, Scheme]]
Opened: TypeAlias = "Channel | AdaptiveChannel"
_CLOSED_AT_ONCE = 32
log = logging.getLogger(__name__)


class Lineup(Mapping[str, Reference]):
    """The open channels by name. One thread changes it, and any may read it.

    Its dictionary is replaced and never altered, so a loop over it is safe from a change.
    """

    def __init__(self, open_channel: Callable[[str, str, Scheme], Opened]) -> None:
        self._open_channel = open_channel
        self._sources: Sources = {}
        self._channels: dict[str, Opened] = {}
        self._retired: list[Recorder] = []

    def __getitem__(self, name: str) -> Reference:
        return self._channels[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    def items(self) -> ItemsView[str, Reference]:
        return self._channels.items()

    def values(self) -> ValuesView[Reference]:
        return self._channels.values()

    def recorders(self) -> list[Recorder]:
        """Also those of closed channels, until their last seconds are saved."""
        return [*self._retired, *(each.recorder for each in self.values() if each.recorder)]

    def change(self, sources: Sources) -> None:
        """Serve these from now on, or raise and go on as before. Equal ones are not touched."""
        before = self._sources
        coming = {name: each for name, each in sources.items() if before.get(name) != each}
        going = [name for name in before if sources.get(name) != before[name]]
        # A port or a device has one reader at a time, so its old one must go first.
        wanted = {_place(source) for source, _ in coming.values()}
        in_the_way = {name: before[name] for name in going if _place(before[name][0]) in wanted}
        taken = {_place(source) for source, _ in in_the_way.values()}
        late = {name: each for name, each in coming.items() if _place(each[0]) in taken}
        opened = self._open({name: coming[name] for name in coming if name not in late})
        self._swap(in_the_way, {}, {})
        try:
            opened |= self._open(late)
        except BaseException:
            _close(opened.values())
            self._swap((), self._open(in_the_way), in_the_way)
            raise
        self._swap(going, opened, coming)

    def close(self) -> None:
        self.change({})

    def _open(self, sources: Sources) -> dict[str, Opened]:
        """All of them or none."""
        opened: dict[str, Opened] = {}
        try:
            for name, (source, scheme) in sources.items():
                opened[name] = self._open_channel(name, source, scheme)
        except BaseException as error:
            _close(opened.values())
            if isinstance(error, RrvqError) and (self._sources or len(sources) > 1):
                raise RrvqError(f"channel {name}: {error}") from None
            raise
        return opened

    def _swap(self, going: Iterable[str], opened: Mapping[str, Opened], sources: Sources) -> None:
        gone = {name: self._channels[name] for name in going if name in self._channels}
        staying = [name for name in self._channels if name not in gone]
        self._retired = [each for each in self._retired if each.unsaved()] + [
            each.recorder for each in gone.values() if each.recorder
        ]
        self._channels = {**{name: self._channels[name] for name in staying}, **opened}
        self._sources = {**{name: self._sources[name] for name in staying}, **sources}
        _close(gone.values())


def _close(channels: Iterable[Opened]) -> None:
    """Side by side, as each waits a moment for its reader."""
    with ThreadPoolExecutor(_CLOSED_AT_ONCE) as pool:
        list(pool.map(lambda channel: channel.close(), channels))


def _place(source: str) -> str:
    """What two sources have in common if they may be unable to run side by side."""
    parsed = parse_source(source)
    if parsed.scheme in ("udp", "rtp", "srt"):
        return parsed.name.rstrip("/").rpartition(":")[2]
    return parsed.name
