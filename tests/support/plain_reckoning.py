"""The rules of docs/reference/reports.md, one second at a time,
with nothing shared with the real code.
"""

import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from fractions import Fraction


def in_contract(seconds):
    """The seconds from the first one with a packet on."""
    lit = [it.start for it in seconds if it.cause != "no_signal" or it.metrics.get("bit_rate_kbps")]
    return [each for each in seconds if lit and each.start >= min(lit)]


def is_measured(second):
    return bool(origin(second)) or (second.frames > 0 and second.unmeasured_frames == 0)


def origin(second):
    if second.damaged_frames + second.missing_frames > 0:
        return "delivery"
    return "upstream" if second.upstream_frames else None


def cause_counts(second, policy):
    return second.cause == "none" or second.cause in policy.causes


def counts(second, policy):
    return cause_counts(second, policy) and origin(second) in (None, *policy.origins)


def is_errored(second, policy):
    return bool(origin(second)) and counts(second, policy)


def is_severe(second, policy):
    frozen, limits = Fraction(str(second.frozen_share)), policy.thresholds
    if not is_errored(second, policy):
        return False
    if origin(second) == "upstream":
        return second.cause == "no_signal" or 100 * frozen >= limits.severe_frozen_percent
    if second.unmeasured_frames:
        frozen = min(frozen, Fraction(second.damaged_frames + second.missing_frames, second.frames))
    return (
        100 * Fraction(str(second.damaged_share)) >= limits.severe_damaged_percent
        or 100 * frozen >= limits.severe_frozen_percent
        or (second.cause == "no_signal" and second.missing_frames > 0)
    )


def mse_of(second):
    """None for a bad second of which no MSE is known."""
    if origin(second) == "upstream" or (origin(second) and second.estimate is None):
        return None
    return second.estimate.mse if second.estimate else 0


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
    """The figures, and the incidents as (start, end, bad seconds, origin)."""
    stored, due = {each.start: each for each in seconds}, in_contract(seconds)
    first, started = min(stored), min((each.start for each in due), default=math.inf)
    down = unavailable(due, policy)
    totals, causes, judged, runs = Counter(), Counter(), [], {"delivery": [], "upstream": []}
    for start in period:
        second = stored.get(start)
        if in_maintenance(start, policy):
            totals["maintenance_s"] += 1
        elif first <= start < started:
            totals.update(["before_start_s", "no_reference_s" if second else "unmeasured_s"])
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
                excused_s=int(bool(origin(second)) and not counts(second, policy)),
                upstream_s=int(origin(second) == "upstream"),
                unestimated_s=int(counts(second, policy) and mse_of(second) is None),
                damaged_frames=second.damaged_frames,
                missing_frames=second.missing_frames,
            )
            causes[second.cause] += second.cause != "none"
            judged += [second] * counts(second, policy)
            if origin(second) == "upstream" or (origin(second) and cause_counts(second, policy)):
                incidents = runs[origin(second)]
                joins = incidents and start - incidents[-1][1] < 10
                began, _, bad_s = incidents.pop() if joins else (start, None, 0)
                incidents.append((began, start + 1, bad_s + 1))
    errors = [mse for mse in map(mse_of, judged) if mse is not None]
    psnrs = [10 * math.log10(255**2 / mse) if mse else math.inf for mse in errors]
    if not any(errors) and len(errors) < len(judged):
        errors = []
    scores = [each.score for each in judged if each.score]
    return {
        "totals": +totals,
        "causes": +causes,
        "incidents": sorted((*each, name) for name in runs for each in runs[name]),
        "levels": [
            sum(errors) / len(errors) if errors else None,
            max(errors, default=None),
            sum(scores) / len(scores) if scores else None,
            *(_percentile(psnrs, each.percentile) for each in policy.targets.psnr_db),
            *(_percentile(scores, each.percentile) for each in policy.targets.score),
        ],
    }


def ratios(totals):
    """Availability, errored and severely errored seconds, in percent."""
    available_s = totals["measured_s"] - totals["unavailable_s"]
    return [
        Fraction(100 * part, whole) if whole else None
        for part, whole in (
            (available_s, totals["measured_s"]),
            (totals["errored_s"], available_s),
            (totals["severely_errored_s"], available_s),
        )
    ]


def verdict(reckoned, policy):
    """Whether the targets were met and the credit's percent, for a period measured in full."""
    found, targets = ratios(reckoned["totals"]), policy.targets

    def missed(*limits):
        return [
            None if value is None else value < limit if index == 0 else value > limit
            for index, (value, limit) in enumerate(zip(found, limits, strict=True))
            if limit is not None
        ]

    misses = missed(
        targets.availability_percent, targets.errored_percent, targets.severely_errored_percent
    )
    for level, target in zip(reckoned["levels"][3:], targets.psnr_db + targets.score, strict=True):
        misses.append(None if level is None else level < target.at_least)
    met = False if any(misses) else None if None in misses else True
    owed = [0]
    for tier in policy.penalty.tiers:
        conditions = missed(
            tier.availability_below_percent,
            tier.errored_above_percent,
            tier.severely_errored_above_percent,
        )
        owed += [tier.credit_percent] * any(conditions or [met is False])
    return met, max(owed)


def _percentile(values, percentile):
    """The highest value that has at most that share of them below it."""
    ordered = sorted(values)
    allowed = (v for v in set(values) if 100 * ordered.index(v) <= percentile * len(values))
    return max(allowed, default=None)
