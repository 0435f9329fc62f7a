"""How coarsely a picture was quantised, on H.264's 8-bit QP scale.

- H.264: the macroblocks' mean QP, in every seventh picture or the next without a loss.
- MPEG-2: likewise, each as 4 + 6 log₂ of its quantiser scale.
- HEVC: the first slice header of each I picture. That leaves out the blocks' offsets and the
  usually coarser P and B pictures. A second without an I picture has no value.
"""

from __future__ import annotations

import numpy as np
from av.sidedata.encparams import VideoEncParams, VideoEncParamsType

from rrvq_common.bitstream.hevc_quantiser import HevcQuantiser
from rrvq_common.media.picture import Picture

MAX_QP = 51
# Prime, so that the samples fall on I, P and B pictures alike in the usual GOPs.
SAMPLE_EVERY = 7
# Where AVVideoBlockParams keeps delta_qp. PyAV's own qp_map() takes milliseconds.
_DELTA_AT = 16


class Quantiser:
    """A sampler of one stream's quantiser, which gives None for most pictures.

    It must see every picture, from a source that was opened with `motion`.
    """

    def __init__(self) -> None:
        self._hevc = HevcQuantiser()
        self._wait = 0

    def read(self, picture: Picture) -> float | None:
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
            qp = _exported_qp(picture)
        if qp is None or not -6 * (picture.bit_depth - 8) <= qp <= MAX_QP:
            return None
        return float(qp)


def _exported_qp(picture: Picture) -> float | None:
    exported = picture.frame.side_data.get("VIDEO_ENC_PARAMS")
    if not isinstance(exported, VideoEncParams) or not exported.nb_blocks:
        return None
    offset, strides = exported.blocks_offset + _DELTA_AT, (exported.block_size,)
    data = memoryview(exported)  # type: ignore[arg-type]
    deltas = np.ndarray((exported.nb_blocks,), np.int32, data, offset, strides)
    if exported.codec_type == VideoEncParamsType.H264:
        # Each bit of depth beyond 8 adds 6 to H.264's scale.
        return exported.qp + float(deltas.mean()) - 6 * (picture.bit_depth - 8)
    if exported.codec_type == VideoEncParamsType.MPEG2:
        # With a matrix entry of 16 the scale is the step, and H.264's step is 2^((QP - 4) / 6).
        steps = np.maximum(exported.qp + deltas, 1)
        return 4 + 6 * float(np.log2(steps, dtype=np.float32).mean())
    return None
