"""A long list, a page at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from fastapi import Query

PAGE_ROWS = 50

PageNumber = Annotated[int, Query(ge=1, le=20_000)]


@dataclass(frozen=True)
class Paging:
    """One page of a list of `total` rows."""

    wanted: int
    total: int

    @property
    def pages(self) -> int:
        return max(1, -(-self.total // PAGE_ROWS))

    @property
    def page(self) -> int:
        """The wanted page, or the last: a live list may shrink under its reader."""
        return min(self.wanted, self.pages)

    @property
    def rows(self) -> slice:
        return slice((self.page - 1) * PAGE_ROWS, min(self.page * PAGE_ROWS, self.total))
