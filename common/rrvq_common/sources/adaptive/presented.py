"""A source that is HLS or DASH, for a caller that reads its renditions itself."""

from __future__ import annotations

import logging
import threading
from contextlib import ExitStack
from typing import NoReturn
from urllib.parse import urlsplit

from rrvq_common.errors import RrvqError
from rrvq_common.sources.adaptive.model import Unplayable
from rrvq_common.sources.adaptive.presentation import Presentation, open_presentation
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.trust import Untrusted
from rrvq_common.sources.web_client import WebError

RETRY_S = 1.0
_ENDINGS = (".m3u8", ".mpd")
log = logging.getLogger(__name__)


def is_named_as_adaptive(source: Source) -> bool:
    """All that can be known of a `#live` URL, whose server need not be up yet."""
    return urlsplit(source.location).path.lower().endswith(_ENDINGS)


class Presented:
    """A source and its `presentation`, which for a `#live` one is None until it has answered."""

    def __init__(self, source: Source, presentation: Presentation | None, *, live: bool) -> None:
        self.source = source
        self.presentation = presentation
        self.live = live
        self.closed = threading.Event()
        self._problem = ""
        if presentation:
            try:
                presentation.listing(presentation.default)
            except (Unplayable, Untrusted, WebError) as error:
                self._refuse(error)

    def try_to_open(self) -> Presentation | None:
        """The presentation, or None for now. It raises what calling again cannot mend."""
        if self.presentation is None:
            try:
                self.presentation = _opened(self.source)
            except (Unplayable, Untrusted) as error:
                self._refuse(error)
            except WebError as error:
                if self._problem != str(error):
                    log.warning("%s: %s; calling again", self.source.name, error)
                self._problem = str(error)
        if self.closed.is_set():
            self.close()
        return self.presentation

    def close(self) -> None:
        """End the running requests. Safe in any thread."""
        self.closed.set()
        if self.presentation:
            self.presentation.close()

    def _refuse(self, error: RrvqError) -> NoReturn:
        self.close()
        raise RrvqError(f"cannot open {self.source.name}: {error}") from None


def _opened(source: Source) -> Presentation:
    if (presentation := open_presentation(source)) is None:
        raise WebError("it is neither a playlist nor a manifest")
    with ExitStack() as stack:
        stack.callback(presentation.close)
        # DRM may show only in a rendition's own list.
        presentation.listing(presentation.default)
        stack.pop_all()
    return presentation
