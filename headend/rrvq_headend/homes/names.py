"""Which home a typed name means. One that describes the wrong home would change a bill."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import check_name


class Names:
    """The names of the known homes."""

    def __init__(self, known: Collection[str]) -> None:
        self._known = known
        self._by_looks = {_looks(name): name for name in sorted(known)}
        self._by_likeness = {_likeness(name): name for name in sorted(known)}

    def resolve(self, text: str) -> str:
        """The known name that looks like this, or else a new one."""
        if text in self._known:
            return text
        if not (name := _looks(text)):
            raise RrvqError("a home has no name")
        if name in self._by_looks:
            return self._by_looks[name]
        if twin := self._by_likeness.get(_likeness(name)):
            raise RrvqError(f"there is no home {name!r}: did you mean {twin!r}?")
        check_name("home", name)
        return name


def _looks(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def _likeness(name: str) -> str:
    """Without what a spreadsheet changes unasked: capitals, and the zeros that lead a number."""
    return _looks(name).casefold().lstrip("0")
