"""The vectors of docs/reference/protocol.md. A change here breaks every receiver in the field."""

import numpy as np

from rrvq_common.reference.digest import digest
from rrvq_common.reference.generator import Purpose, draw
from rrvq_common.reference.projections import project
from rrvq_common.reference.scheme import Profile, Scheme
from rrvq_common.reference.signature import sign
from rrvq_common.reference.syndrome_stream import build_syndrome_stream, codeword

LUMA = (np.arange(72)[:, None] * 7 + np.arange(80) ** 2).astype(np.uint8)
PLANES = (LUMA, LUMA[:36, :40], LUMA[36:, 40:])


def stream(scheme, part):
    projections = project(LUMA, 8, scheme.seed, 5, scheme.block, scheme.projections)
    return build_syndrome_stream(codeword(scheme, 9, part), projections, digest(PLANES))


def test_golden_vectors():
    assert hex(draw(1, Purpose.DITHER, 1, 5)[0]) == "0xce968ad230cee93b"
    assert hex(digest(PLANES)) == "0xb1ce6178"
    assert project(LUMA, 8, 1, 5, 32, 16)[:4, 8].tolist() == [3179, 1715, 30996, 3868]
    assert sign(LUMA, 1, 5).signature.hex() == "0c184576f88a083b686dde8489ab3754"
    assert sign(LUMA, 1, 5).sketch.tolist() == [[2064, 1984, 2032], [2016, 2032, 2016]]
    assert stream(Scheme(Profile.DEFAULT, 1, 32, 16), 27)[:12].hex() == "03984ef160c02bfc461ea801"
    assert stream(Scheme(Profile.PAPER, 1), 8).hex() == "7121be5690d916917305599632ad0800"
