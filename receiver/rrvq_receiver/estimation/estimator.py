"""What the monitor needs of a profile."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Profile, Scheme
from rrvq_receiver.client.budget import Budget
from rrvq_receiver.client.syndromes import Range
from rrvq_receiver.estimation.fusion.estimator import FusedEstimator
from rrvq_receiver.estimation.fusion.network import load_models
from rrvq_receiver.estimation.wyner_ziv.dispatch import Dispatcher
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.metrics.statistics import Statistics
from rrvq_receiver.tracking.track import Track


class Estimator(Protocol):
    def observe(self, line: int, slot: Slot, statistics: Statistics) -> None:
        """Take all that is needed from the picture, which is not kept. In display order."""

    def track(self, track: Track) -> None:
        """Every observed line gets one, after those that it was predicted from."""

    def advance(self, *, flush: bool) -> list[Range]:
        """Decode what has arrived, and name what to fetch next."""

    def finished(self, *, flush: bool) -> dict[int, MapEstimate | None]:
        """Each line once, with None where there is no estimate. No line follows a flush."""


MakeEstimator = Callable[[Scheme | None, Budget], Estimator]


def estimator_for(scheme: Scheme | None, budget: Budget) -> Estimator:
    if scheme is None:
        return FusedEstimator(None, load_models(), lambda *_: None)
    if scheme.profile is Profile.DEFAULT:
        return FusedEstimator(scheme, load_models(), Dispatcher(scheme, budget).begin)
    if budget.capped:
        raise RrvqError("--max-kbps needs the default profile, but the headend serves `paper`")
    # Importing `ldpc` takes seconds, which only this profile should pay.
    from rrvq_receiver.estimation.paper.estimator import PaperEstimator

    return PaperEstimator(scheme, budget)
