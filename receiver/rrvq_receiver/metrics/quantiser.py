"""How coarsely a picture was quantised, on H.264's 8-bit QP scale.

- H.264: the macroblocks' mean QP, in every seventh picture or the next without a loss.
- MPEG-2: likewise, each as 4 + 6 log₂ of its quantiser scale.
- HEVC: the first slice header of each I picture. That leaves out the blocks' offsets and the
  usually coarser P and B pictures. A second without an I picture has no value.
"""

from __future__ import annotations

from rrvq_common.bitstream.hevc_quantiser import HevcQuantiser
from rrvq_common.media.looks import exported_quantiser
from rrvq_common.media.picture import Picture
from rrvq_common.media.synopsis import Synopsis

MAX_QP = 51
# Prime, so that the samples fall on I, P and B pictures alike in the usual GOPs.
SAMPLE_EVERY = 7


class Quantiser:
    """A sampler of one stream's quantiser, which gives None for most pictures.

    It must see every picture.
    """

    def __init__(self) -> None:
        self._hevc = HevcQuantiser()
        self._wait = 0

    def read(self, picture: Picture, told: Synopsis | None = None) -> float | None:
        """A picture that the headend has `told` of need not have been decoded."""
        coded = picture.coded
        qp: float | None = None
        self._wait -= 1
        if coded is None:
            return None
        if coded.codec == "hevc":
            qp = self._hevc.read(coded) if picture.kind == "I" else None
        elif self._wait <= 0 and not picture.shows_loss:
            # Concealed blocks have no quantiser of their own, so wait for a whole picture.
            self._wait = SAMPLE_EVERY
            qp = told.quantiser if told else exported_quantiser(picture.frame, picture.bit_depth)
        if qp is None or not -6 * (picture.bit_depth - 8) <= qp <= MAX_QP:
            return None
        return float(qp)
