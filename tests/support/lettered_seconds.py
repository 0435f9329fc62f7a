"""A second of each kind under one letter, so that a test can write a feed as text."""

from dataclasses import replace

from rrvq_common.results.second import Cause, Estimate, Second

KINDS = {
    ".": Second(0, 20, 0, 0, 0, Estimate(0), 0, 0, Cause.NONE, score=4.5),
    "c": Second(0, 20, 0, 0, 0, Estimate(0), 0, 0, Cause.COMPRESSION, score=2.51),
    "e": Second(0, 20, 7, 0, 0, Estimate(6.5), 0.299999, 0.25, Cause.TRANSMISSION, score=3.07),
    "D": Second(0, 20, 20, 0, 0, Estimate(650.25), 0.3, 0, Cause.TRANSMISSION, score=1.2),
    "F": Second(0, 20, 0, 6, 0, Estimate(40), 0.01, 0.3, Cause.FREEZE),
    "N": Second(0, 20, 0, 1, 19, Estimate(900), 0, 1, Cause.NO_SIGNAL, score=1),
    # Silent, but the headend cannot vouch for it: with and without one damaged frame.
    "v": Second(0, 20, 1, 0, 19, Estimate(2), 0, 0.95, Cause.NO_SIGNAL, score=1),
    "?": Second(0, 20, 0, 0, 20, None, 0, 1, Cause.NO_SIGNAL, score=1),
    # Packets come, but no picture.
    "x": Second(
        0, 20, 0, 20, 0, Estimate(900), 0, 1, Cause.NO_SIGNAL, None, 1, {"bit_rate_kbps": 9}
    ),
    # Upstream: dead air, and damage with and without a long freeze.
    "A": Second(0, 20, 0, 0, 20, None, 0, 1, Cause.NO_SIGNAL, score=1, upstream_frames=20),
    "U": Second(0, 20, 0, 0, 9, None, 0, 0.3, Cause.SOURCE, score=2.2, upstream_frames=9),
    "u": Second(0, 20, 0, 0, 0, Estimate(0), 0.5, 0.25, Cause.SOURCE, score=3, upstream_frames=9),
    # As settled from the channel's record: a dead line, and a clean second that lost a packet.
    "L": Second(0, 20, 0, 20, 0, None, 0, 1, Cause.NO_SIGNAL, score=1),
    "s": Second(0, 20, 0, 0, 0, None, 0, 0, Cause.NONE, None, 4.4, {"rtp_lost": 1}),
    " ": None,
}


def spelt(text, start):
    return [replace(KINDS[k], start=at) for at, k in enumerate(text, start) if KINDS[k]]
