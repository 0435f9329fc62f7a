"""The rules of docs/reference/reports.md, one second at a time,
with nothing shared with the real code.
"""

import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from fractions import Fraction


def is_measured(second):
    return is_faulty(second) or (second.frames > 0 and second.unmeasured_frames == 0)


def is_faulty(second):
    return second.damaged_frames + second.missing_frames > 0


def counts(second, policy):
    return second.cause == "none" or second.cause in policy.causes


def is_errored(second, policy):
    return is_faulty(second) and counts(second, policy)


def is_severe(second, policy):
    frozen = Fraction(str(second.frozen_share))
    if second.unmeasured_frames:
        frozen = min(frozen, Fraction(second.damaged_frames + second.missing_frames, second.frames))
    return is_errored(second, policy) and (
        100 * Fraction(str(second.damaged_share)) >= policy.thresholds.severe_damaged_percent
        or 100 * frozen >= policy.thresholds.severe_frozen_percent
        or (second.cause == "no_signal" and second.missing_frames > 0)
    )


def unavailable(seconds, policy):
    severe = {each.start: is_severe(each, policy) for each in seconds if is_measured(each)}
    found, down = set(), False
    for start in sorted(severe):
        if all(severe.get(start + step) is (not down) for step in range(10)):
            down = not down
        if down:
            found.add(start)
    return found


def in_maintenance(unix_s, policy):
    moment = datetime.fromtimestamp(unix_s, UTC)
    clock = moment.astimezone(policy.zone).replace(tzinfo=None)
    for window in policy.maintenance:
        if not window.weekdays:
            inside = window.start <= (moment if window.start.tzinfo else clock) < window.end
        elif window.start < window.end:
            inside = _on(clock, window) and window.start <= clock.time() < window.end
        else:
            inside = (_on(clock, window) and clock.time() >= window.start) or (
                _on(clock - timedelta(1), window) and clock.time() < window.end
            )
        if inside:
            return True
    return False


def _on(clock, window):
    return any(name.startswith(clock.ctime()[:3].lower()) for name in window.weekdays)


def reckon(seconds, policy, period):
    """The figures, and the incidents as (start, end, bad seconds)."""
    stored, down = {each.start: each for each in seconds}, unavailable(seconds, policy)
    totals, causes, judged, incidents = Counter(), Counter(), [], []
    for start in period:
        second = stored.get(start)
        if in_maintenance(start, policy):
            totals["maintenance_s"] += 1
        elif second is None:
            totals["unmeasured_s"] += 1
        elif not is_measured(second):
            totals["no_reference_s"] += 1
        else:
            totals.update(
                measured_s=1,
                unavailable_s=int(start in down),
                errored_s=int(start not in down and is_errored(second, policy)),
                severely_errored_s=int(start not in down and is_severe(second, policy)),
                excused_s=int(is_faulty(second) and not counts(second, policy)),
                damaged_frames=second.damaged_frames,
                missing_frames=second.missing_frames,
            )
            causes[second.cause] += second.cause != "none"
            judged += [second] * counts(second, policy)
            if is_errored(second, policy):
                joins = incidents and start - incidents[-1][1] < 10
                first, _, bad_s = incidents.pop() if joins else (start, None, 0)
                incidents.append((first, start + 1, bad_s + 1))
    errors = [each.estimate.mse for each in judged]
    psnrs = [10 * math.log10(255**2 / mse) if mse else math.inf for mse in errors]
    scores = [each.score for each in judged if each.score]
    return {
        "totals": +totals,
        "causes": +causes,
        "incidents": incidents,
        "levels": [
            sum(errors) / len(errors) if errors else None,
            max(errors, default=None),
            sum(scores) / len(scores) if scores else None,
            *(_percentile(psnrs, each.percentile) for each in policy.targets.psnr_db),
            *(_percentile(scores, each.percentile) for each in policy.targets.score),
        ],
    }


def _percentile(values, percentile):
    """The highest value that has at most that share of them below it."""
    ordered = sorted(values)
    allowed = (v for v in set(values) if 100 * ordered.index(v) <= percentile * len(values))
    return max(allowed, default=None)
