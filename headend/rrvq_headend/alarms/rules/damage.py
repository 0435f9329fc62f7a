"""The rule for damage, which comes and goes and is so counted over a window."""

from __future__ import annotations

import re

from rrvq_headend.alarms.rules.trace import BLACK, DAMAGED, DARK, GAP, GOOD, STILL, Trace
from rrvq_headend.reports.policy import Alarms

# Damage that stopped longer ago than this is over, however late we hear of it.
_GOING_ON_S = 15


def recent(trace: Trace, limits: Alarms, outage_s: int, now: int) -> list[int]:
    """The bad seconds of the window, or none if they have stopped.

    Short losses of signal are damage. One of `outage_s` or more has an alarm of its own, and one
    that goes on may yet get it.
    """
    outages = f"{DARK}{{{outage_s},}}|{DARK}+{GAP}*$"
    marks = re.sub(outages, lambda found: GAP * len(found[0]), trace.marks)
    window = Trace(trace.start, marks).since(trace.end - limits.damaged_window_s)
    bad = window.times_of(DAMAGED + DARK)
    return bad if bad and bad[-1] >= now - _GOING_ON_S else []


def has_healed(trace: Trace, limits: Alarms) -> bool:
    """Whether half a window has passed without a bad second, and with some whole ones."""
    marks = trace.since(trace.end - max(limits.damaged_window_s // 2, limits.clear_s)).marks
    whole_s = sum(map(marks.count, (GOOD, BLACK, STILL)))
    return DAMAGED not in marks and DARK not in marks and whole_s >= limits.clear_s
