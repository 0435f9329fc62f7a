"""What the monitor needs of a profile."""

from __future__ import annotations

import platform
from collections.abc import Callable
from importlib.util import find_spec
from typing import Protocol

from rrvq_common.errors import RrvqError
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.scheme import Profile, Scheme
from rrvq_receiver.client.budget import Budget
from rrvq_receiver.client.syndromes import Range
from rrvq_receiver.estimation.fusion.estimator import FusedEstimator
from rrvq_receiver.estimation.fusion.network import load_models
from rrvq_receiver.estimation.wyner_ziv.dispatch import Dispatcher
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.tracking.track import Track


class Estimator(Protocol):
    """A profile's way from pictures and syndromes to maps.

    A line is a frame's index among all that the monitor has seen.
    """

    def observe(self, line: int, slot: Slot, statistics: Statistics) -> None:
        """Take all that is needed from the picture, which is not kept. In display order."""

    def track(self, track: Track) -> None:
        """Take an observed line's Track, which comes after those of its references."""

    def advance(self, *, flush: bool) -> list[Range]:
        """Decode what has arrived, and name what to fetch next."""

    def finished(self, *, flush: bool) -> dict[int, MapEstimate | None]:
        """The maps that are now final, by line: each once, and None where there is no estimate.

        No line follows a flush.
        """


MakeEstimator = Callable[[Scheme | None, Budget], Estimator]


def estimator_for(scheme: Scheme | None, budget: Budget) -> Estimator:
    # Without a reference nothing can be fetched, so the prior alone makes the map.
    if scheme is None:
        return FusedEstimator(None, load_models(), lambda *_: None)
    if scheme.profile is Profile.DEFAULT:
        return FusedEstimator(scheme, load_models(), Dispatcher(scheme, budget).begin)
    if budget.capped:
        raise RrvqError("--max-kbps needs the default profile, but the headend serves `paper`")
    if find_spec("ldpc") is None:
        raise RrvqError(
            f"the `paper` profile needs the package ldpc, which this {platform.machine()} machine "
            "lacks: use the default profile, or `pip install ldpc`, which may need a C++ compiler"
        )
    # Importing `ldpc` takes seconds, which only this profile should pay.
    from rrvq_receiver.estimation.paper.estimator import PaperEstimator

    return PaperEstimator(scheme, budget)
