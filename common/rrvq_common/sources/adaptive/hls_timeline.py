"""Puts the sliding windows of a live HLS presentation's playlists on one timeline."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rrvq_common.sources.adaptive.model import Listing, Segment


@dataclass
class _Window:
    """A rendition's newest listing. `behind` is the last number of an older one seen since."""

    listing: Listing
    placed_s: float
    seen_s: float
    behind: int | None = None


class HlsTimeline:
    """The times and epochs of segments, which a playlist tells only from its own first one."""

    def __init__(self) -> None:
        self._windows: dict[str, _Window] = {}
        self._newest: _Window | None = None
        self._slides = False

    def place(self, name: str, listing: Listing, now_s: float) -> Listing:
        """A rendition's listing on the timeline; or the one before, if this is a stale copy."""
        own = self._windows.get(name)
        self._slides |= not listing.ended
        if not listing.segments:
            return replace(own.listing, ended=listing.ended) if own else listing
        if own and _is_stale(own, listing, now_s):
            return own.listing
        shift_s, epochs = 0.0, 0
        if own and (joint := _joint(own.listing, listing)):
            shift_s, epochs = joint
        elif self._newest and self._slides:
            shift_s = _shift_s(self._newest, listing, now_s)
            # Nothing says that the clock ran on while we did not look.
            epochs = own.listing.segments[-1].epoch + 1 - listing.segments[0].epoch if own else 0
        if shift_s or epochs:
            moved = (
                replace(each, start_s=each.start_s + shift_s, epoch=each.epoch + epochs)
                for each in listing.segments
            )
            listing = replace(listing, segments=tuple(moved))
        window = self._windows[name] = _Window(listing, now_s, now_s)
        if not self._newest or listing.edge_s > self._newest.listing.edge_s:
            self._newest = window
        return listing


def _is_stale(own: _Window, listing: Listing, now_s: float) -> bool:
    """Whether a playlist that is behind the last is a cache's old copy, and not a new start.

    Only a new start has no segment in common with the last, and grows all the same.
    """
    known, last = own.listing.segments, listing.segments[-1].number
    unwatched_s, own.seen_s = now_s - own.seen_s, now_s
    if last >= known[-1].number or unwatched_s > 3 * own.listing.hold_back_s:
        return False
    before, own.behind = own.behind, last
    return last >= known[0].number or not (listing.ended or (before is not None and last > before))


def _joint(known: Listing, listing: Listing) -> tuple[float, int] | None:
    """The shifts of time and epoch that join a listing to a known one, if their numbers meet."""
    old, new = known.segments, listing.segments
    if new[0].number == old[-1].number + 1:
        return known.edge_s - new[0].start_s, max(old[-1].epoch - new[0].epoch, 0)
    number = min(old[-1].number, new[-1].number)
    if number < max(old[0].number, new[0].number):
        return None
    ours, theirs = old[number - old[0].number], new[number - new[0].number]
    return ours.start_s - theirs.start_s, ours.epoch - theirs.epoch


def _shift_s(newest: _Window, listing: Listing, now_s: float) -> float:
    """The shift of a listing that does not continue its own rendition's last.

    Renditions need not number their segments alike, so dates overrule numbers. Either is believed
    only if it puts the live edge about where the clock does.
    """
    known, first, last = newest.listing, listing.segments[0], newest.listing.segments[-1]
    by_clock_s = known.edge_s + (now_s - newest.placed_s) - listing.edge_s
    usual_s = (listing.edge_s - first.start_s) / len(listing.segments)
    joint = _joint(known, listing)
    unseen = first.number - last.number - 1
    by_number_s = joint[0] if joint else known.edge_s + unseen * usual_s - first.start_s
    by_date_s = _by_date_s(last, listing.segments[-1])
    if by_date_s is not None and abs(by_date_s - by_number_s) < usual_s / 2:
        return by_number_s
    for shift_s in (by_date_s, by_number_s):
        # An origin may have stood still, so the edge may lie anywhere up to the clock's.
        least_s = known.edge_s - listing.edge_s - known.hold_back_s
        if shift_s is not None and least_s <= shift_s <= by_clock_s + known.hold_back_s:
            return shift_s
    if joint:
        return by_number_s
    # After a new start, nothing in the playlist has been seen before.
    restarted = first.rendition == last.rendition
    return max(by_clock_s, known.edge_s - first.start_s) if restarted else by_clock_s


def _by_date_s(known: Segment, segment: Segment) -> float | None:
    if known.date_s is None or segment.date_s is None:
        return None
    return known.start_s + (segment.date_s - known.date_s) - segment.start_s
