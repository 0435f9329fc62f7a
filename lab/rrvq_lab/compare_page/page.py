"""A comparison as one self-contained HTML file."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rrvq_common.errors import RrvqError
from rrvq_common.notation import refuse_other_format
from rrvq_common.results.metrics import METRICS
from rrvq_common.results.second import Cause
from rrvq_common.sources.source_spec import parse_source
from rrvq_headend.reports.render.document import environment
from rrvq_lab.compare_page import drawing
from rrvq_lab.compare_page.digesting import Digest, Shown
from rrvq_lab.compare_page.originals import originals, pixel_shape
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.scoring.seconds import VISIBLE_MSE
from rrvq_receiver.scoring.summary import Summary

TEMPLATES = Path(__file__).with_name("templates")
THUMBNAILS = 8
CAUSES = {
    Cause.TRANSMISSION: "Transmission",
    Cause.FREEZE: "Freeze",
    Cause.NO_SIGNAL: "No signal",
    Cause.COMPRESSION: "Compression",
    Cause.SOURCE: "Source",
    Cause.NONE: "Not visible",
}


class Page:
    """A page that is yet to be written. Its path is tried at once, before the work is done."""

    def __init__(self, path: Path, reference: str, received: str, others: OutputPaths) -> None:
        self.digest = Digest()
        self._path, self._reference, self._received = path, reference, received
        refuse_other_format("--html", path, ("html", "htm"))
        inputs = (parse_source(each).location for each in (reference, received))
        taken = {Path(each).resolve() for each in (*inputs, *filter(None, vars(others).values()))}
        if path.resolve() in taken:
            raise RrvqError(f"{path} is already an input or another output of this run")
        # An earlier page stays as it is until there is a new one.
        if not os.path.lexists(path):
            path.touch()
            path.unlink()
        elif not path.is_fifo():
            path.open("a").close()

    def write(self, summary: Summary) -> None:
        self.digest.finish()
        template = environment(TEMPLATES).get_template("comparison.html")
        # A file's name need not be valid UTF-8.
        self._path.write_text(template.render(self._contents(summary)), "utf-8", "replace")

    def _contents(self, summary: Summary) -> dict[str, Any]:
        digest, figures = self.digest, summary.to_json()
        bins, samples = digest.bins, digest.samples
        states = sum((each.states for each in bins), Counter())
        # A copy without damage still has something to show: how it looks beside the reference.
        matched = [each for each in samples if each.digest is not None and states["similar"]]
        shown = digest.worst or matched[len(matched) // 2 :][:1]
        found = originals(self._reference, {each.digest for each in shown if each.digest})
        middles = (bins[-1].end_s * (n + 0.5) / THUMBNAILS for n in range(THUMBNAILS))
        strip = [min(samples, key=lambda each: abs(each.time_s - at_s)) for at_s in middles]
        shape = digest.size[0] / digest.size[1] * pixel_shape(self._reference)
        size = summary.copy.size if summary.copy else digest.size
        return {
            "reference": parse_source(self._reference).name,
            "received": parse_source(self._received).name,
            "version": version("rrvq"),
            "figures": figures,
            "copy": summary.copy,
            "digest": digest,
            "states": states,
            "shape": round(shape, 4),
            "received_shape": round(size[0] / size[1] * pixel_shape(self._received), 4)
            if summary.copy
            else round(shape, 4),
            "strip": [drawing.thumbnail_url(each.jpeg) for each in strip],
            "state_chart": drawing.states(bins),
            "error_chart": drawing.errors(bins),
            "score_chart": drawing.scores(bins),
            "cards": [_card(each, found) for each in shown],
            "metrics": [each for each in METRICS if each.name in figures["metrics"]],
            "elapsed": drawing.elapsed,
            "colours": drawing.COLOURS,
            "causes": CAUSES,
        }


def _card(shown: Shown, found: Mapping[int, bytes]) -> dict[str, Any]:
    result, original = shown.result, found.get(shown.digest or 0)
    card = {
        "time_s": shown.time_s,
        "result": result,
        "received": drawing.jpeg_url(shown.jpeg),
        "reference": original and drawing.jpeg_url(original),
    }
    if result and result.mse is not None:
        grid = result.grid
        damage = result.mse if result.damage_mse is None else result.damage_mse
        card |= {
            "map": drawing.map_url(result),
            # Blocks at the edges may reach beyond the picture.
            "map_width": round(100 * grid.shape[1] * grid.block / grid.width, 3),
            "map_height": round(100 * grid.shape[0] * grid.block / grid.height, 3),
            "visible_share": grid.mean(damage >= VISIBLE_MSE),
        }
    return card
