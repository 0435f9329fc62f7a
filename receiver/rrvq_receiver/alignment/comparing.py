"""How a picture compares with its frame, and whether it is that frame at all. No I/O, no clock."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.results.origin import Comparison, Condition, Origin, Reception, attribute
from rrvq_receiver.alignment.matches import Basis, Match
from rrvq_receiver.alignment.partial_match import goes_on
from rrvq_receiver.alignment.questions import Asking, Likeness, Lineage, Sample, Sighting

# A picture may predict from this many before it, so a difference is over after so many equal ones.
AGREED_FRAMES = 16
# Damage may outlast a start that was only presumed, or a refresh that leaks, for this many frames.
LINGER_FRAMES = 100
# A sample costs half a kilobyte, and vouches for this many frames.
SAMPLE_EVERY_FRAMES = 12
# Without a bitstream no loss explains a difference. But another channel would begin with a cut, so
# between cuts a proven stream is sampled only this often.
UNCUT_SAMPLE_EVERY_FRAMES = 90


class Identity(Enum):
    """What a picture says about the stream's being the reference's."""

    CONFIRMED = auto()
    # It says nothing new, and shares the fate of the pictures before it.
    NEUTRAL = auto()
    DOUBTED = auto()
    DISPROVED = auto()


class Finding(NamedTuple):
    """The result of comparing one picture."""

    home: Reception
    picture: Comparison
    identity: Identity


class Comparer:
    """Compares the pictures of one lock, in order.

    `proven` says that the stream has been shown to be the reference's. Equal black pictures do not
    show that.
    """

    def __init__(self) -> None:
        self.proven = False
        self._explanation: Reception | None = None
        self._agreed = self._lingered = 0
        self._unsampled = SAMPLE_EVERY_FRAMES
        self._likeness = Likeness.UNRELATED
        self._before: Sighting | None = None
        self._uncut = False

    def compare(self, sighting: Sighting, match: Match) -> Asking[Finding]:
        before, self._before = self._before, sighting
        self._unsampled += 1
        if sighting.digest == match.announced.digest:
            self.proven |= sighting.textured
            self._agreed += 1
            self._unsampled, self._likeness = SAMPLE_EVERY_FRAMES, Likeness.PARTLY_EQUAL
            self._uncut = sighting.textured
            if self._agreed >= AGREED_FRAMES:
                self._explanation = None
            return Finding(sighting.home, Comparison.IDENTICAL, Identity.CONFIRMED)
        self._agreed = 0
        self._uncut &= bool(
            before and not has_slices(sighting.picture) and goes_on(before, sighting)
        )
        home, picture = yield from self._explain(sighting, match)
        telling = sighting.picture.ancestry.coded_digest is not None
        if match.basis is Basis.RECOGNISED or (picture is Comparison.SAME_BITS and telling):
            self.proven = True
            return Finding(home, picture, Identity.CONFIRMED)
        return Finding(home, picture, (yield from self._identify(sighting, match, before)))

    def _explain(self, sighting: Sighting, match: Match) -> Asking[tuple[Reception, Comparison]]:
        """What the home's input has to do with a difference."""
        home, channel, picture = sighting.home, match.announced.condition, Comparison.DIFFERENT
        unexplained = home is Reception.WHOLE and channel.sound
        self._lingered = self._lingered + 1 if unexplained else 0
        lingers = self._explanation is Reception.DAMAGED and self._lingered <= LINGER_FRAMES
        if unexplained and lingers:
            return Reception.DAMAGED, picture
        ours = sighting.picture.ancestry.lineage
        both_damaged = home is Reception.DAMAGED and channel is Condition.DAMAGED
        if (
            ours
            and (unexplained or both_damaged)
            and ours == (yield Lineage(match.announced.frame))
        ):
            picture = Comparison.SAME_BITS
        elif unexplained and self._explanation is Reception.BUSY:
            home = Reception.BUSY
        if not unexplained:
            ours_to_explain = attribute(home, picture, channel) in (Origin.DELIVERY, Origin.PROBE)
            self._explanation = home if ours_to_explain else None
        return home, picture

    def _identify(
        self, sighting: Sighting, match: Match, before: Sighting | None
    ) -> Asking[Identity]:
        """Whether a picture that differs is a damaged one of ours, or one of another stream."""
        picture = sighting.picture
        if not match.announced.condition.sound or sighting.home is Reception.BUSY:
            return Identity.NEUTRAL
        if self.proven and match.basis is not Basis.NOTHING:
            frozen = before is not None and before.digest == sighting.digest
            if sighting.home is Reception.DAMAGED or frozen or not sighting.textured:
                return Identity.NEUTRAL
        # Nothing that was lost earlier can have reached a whole picture that opens a GOP.
        opens = sighting.home is Reception.WHOLE and picture.kind == "I"
        opens &= before is not None and before.picture.kind != "I"
        every = UNCUT_SAMPLE_EVERY_FRAMES if self._uncut else SAMPLE_EVERY_FRAMES
        if opens or self._unsampled >= every:
            self._unsampled, self._likeness = 0, (yield Sample(sighting, match.announced))
            self._uncut = self._likeness is Likeness.PARTLY_EQUAL
            if self._uncut:
                self.proven = True
                return Identity.CONFIRMED
        if self._likeness is Likeness.UNRELATED:
            return Identity.DISPROVED if opens and sighting.textured else Identity.DOUBTED
        # A transcoded copy is similar too, but differs from its first picture on.
        return Identity.NEUTRAL if self.proven and not opens else Identity.DOUBTED
