"""Reads the reference once more, for the pictures that the page shows of it."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection
from contextlib import suppress

import av
from av.video.reformatter import VideoReformatter

from rrvq_common.errors import RrvqError
from rrvq_common.reference.digest import digest
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import parse_source
from rrvq_lab.compare_page.digesting import SIDE_PIXELS
from rrvq_receiver.evidence.screens import as_jpeg

# None of these leads FFmpeg to another file or to the network.
_PLAIN_FORMATS = "mpegts,mov,matroska,mpeg,avi,mxf,yuv4mpegpipe,h264,hevc,mpegvideo"
log = logging.getLogger(__name__)


def originals(reference: str, digests: Collection[int]) -> dict[int, bytes]:
    """JPEGs by digest, so that none can be of another frame. A pipe cannot be read again."""
    source, scaler = parse_source(reference), VideoReformatter()
    found: dict[int, bytes] = {}
    if not digests or not (source.scheme or os.path.isfile(source.location)):
        return found
    try:
        with open_video(reference) as video:
            for picture in () if video.live else progress(video, "finding the worst frames", None):
                if (key := digest(picture.planes)) in digests:
                    found[key] = as_jpeg(picture.frame, SIDE_PIXELS, scaler)
                    if len(found) == len(digests):
                        break
    except RrvqError as error:
        log.warning("the page lacks pictures of the reference: %s", error)
    return found


def pixel_shape(text: str) -> float:
    """A pixel's width over its height on a screen, if the file says so, and otherwise 1."""
    source = parse_source(text)
    if os.path.isfile(source.location):
        options = {"format_whitelist": _PLAIN_FORMATS}
        with (
            suppress(av.FFmpegError, OSError),
            open(source.location, "rb") as file,
            av.open(file, "r", options=options, metadata_errors="ignore") as container,
        ):
            shapes = {stream.sample_aspect_ratio for stream in container.streams.video}
            if len(shapes) == 1 and (shape := shapes.pop()) and 0.25 <= shape <= 4:
                return float(shape)
    return 1.0
