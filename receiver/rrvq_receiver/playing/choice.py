"""Which rendition a player asks for: the best that its throughput has lately allowed."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from statistics import median_low

from rrvq_common.sources.adaptive.model import Rendition

# A rendition's declared bit rate may take this share of the throughput.
SAFETY_SHARE = 0.8
SAMPLES = 3
# A rendition that fails is passed over for this long, unless all of them do.
SHUN_S = 10


class Chooser:
    """The choice among `renditions`, which are worst first. It begins with `first`."""

    def __init__(self, renditions: Sequence[Rendition], first: Rendition) -> None:
        self.renditions = renditions
        self._first = first
        self._samples_kbps: deque[float] = deque(maxlen=SAMPLES)
        self._shunned_until_s: dict[str, float] = {}

    def note_throughput(self, rate_kbps: float, *, too_slow: bool) -> None:
        """A segment that was `too_slow` to keep the buffer up outweighs all before it."""
        if too_slow:
            self._samples_kbps.extend([rate_kbps] * SAMPLES)
        self._samples_kbps.append(rate_kbps)

    def shun(self, name: str, now_s: float) -> None:
        if self._shunned_until_s.get(name, now_s) <= now_s:
            self._shunned_until_s[name] = now_s + SHUN_S

    def choose(self, now_s: float) -> Rendition:
        usable = self.usable(now_s)
        if not self._samples_kbps:
            return self._first if self._first in usable else usable[0]
        most_bps = 1000 * SAFETY_SHARE * median_low(self._samples_kbps)
        return next((r for r in reversed(usable) if (r.bandwidth_bps or 0) <= most_bps), usable[0])

    def usable(self, now_s: float) -> Sequence[Rendition]:
        until_s = self._shunned_until_s
        return [
            r for r in self.renditions if until_s.get(r.name, now_s) <= now_s
        ] or self.renditions
