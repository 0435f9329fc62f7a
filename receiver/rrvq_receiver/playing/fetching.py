"""Does what a player says: loads its lists and fetches its segments."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator

from rrvq_common.errors import RrvqError
from rrvq_common.sources.adaptive.model import Fault, Fetched, Origin
from rrvq_receiver.playing.player import Player, Reload, Wait

# The player is asked at least this often, so that it notices when its machine holds it up.
LONGEST_WAIT_S = 0.5
log = logging.getLogger(__name__)


def fetching(
    player: Player, origin: Origin, now_s: Callable[[], float], name: str
) -> Iterator[float]:
    """Run a player to its end. After each step it yields how long the caller is to wait."""
    told: set[str | None] = set()
    while (step := player.next_step(now_s())) is not None:
        problem = None
        if isinstance(step, Wait):
            yield min(max(0, step.until_s - now_s()), LONGEST_WAIT_S)
            continue
        if isinstance(step, Reload):
            try:
                listing = origin.listing(
                    step.rendition, lambda progress: player.gives_up_list(progress, now_s())
                )
            except RrvqError as error:
                listing, problem = None, str(error)
            player.listed(step.rendition, listing, now_s())
        else:
            try:
                got = origin.fetch(
                    step, lambda progress: player.gives_up_segment(progress, now_s())
                )
            except RrvqError as error:
                got = Fetched(step, fault=Fault.MISSING, problem=str(error))
            player.fetched(got, now_s())
            problem = got.problem
            if got.fault is None:
                told.clear()
        if problem and problem not in told:
            told.add(problem)
            log.warning("%s: %s", name, problem)
        yield 0
