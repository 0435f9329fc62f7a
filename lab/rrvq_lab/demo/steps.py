"""The demo's steps, in order."""

from __future__ import annotations

import json
import logging
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.demo import agreement, figure, homes, outcome
from rrvq_lab.demo.broadcast import CENTRAL, broadcast
from rrvq_lab.demo.homes import DURATION_S
from rrvq_lab.demo.transcoder import transcode
from rrvq_lab.encoding import SETTINGS, Setting, clip_pictures, encode_pictures
from rrvq_lab.files import refuse_overwriting
from rrvq_lab.impair.loss import Loss
from rrvq_lab.rig.children import started
from rrvq_lab.scene import scene

_OPTIONS = tuple((dict(SETTINGS["sd"].options) | {"preset": "veryfast"}).items())
SETTING = Setting(512, 288, 25 * DURATION_S, 1_000_000, "libx264", _OPTIONS, gop=25, fps=25)
REFERENCE, PICTURE, REPORT, POLICY = "reference.ts", "damage.png", "report.html", "policy.toml"
FRAMES, MAPS, FIGURES = "frames.jsonl", "maps.npz", "report.json"
_OUTPUTS = (
    *(REFERENCE, PICTURE, REPORT, POLICY, FRAMES, MAPS, FIGURES),
    *(f"{name}.log" for name in ("compare", "report", "report-html", "report-json", "web")),
    *(f"{home}.ts" for home in homes.HOMES),
    *(
        name + end
        for name in (homes.HEADEND, *homes.HOMES)
        for end in (".log", ".db", ".db-wal", ".db-shm")
    ),
)
_MARKER = ".rrvq-demo"

log = logging.getLogger(__name__)


def run_demo(video: Path | None, folder: Path, loss: Loss, seed: int, profile: str | None) -> str:
    """Fill the folder, and return the text for the user."""
    setting = _fitted(video) if video else SETTING
    _clear(folder, video)

    log.info("1/4 encoding %d s of %s", DURATION_S, video or "a generated scene")
    size = (setting.width, setting.height, setting.frames)
    pictures = clip_pictures(video, setting) if video else scene(*size)
    encode_pictures(progress(pictures, "encoding", setting.frames), folder / REFERENCE, setting)
    encoded = (folder / REFERENCE).read_bytes()
    arriving = homes.arriving(encoded, setting, loss, seed)
    for name, arrives in arriving.items():
        file = REFERENCE if name == homes.HEADEND else f"{name}.ts"
        (folder / file).write_bytes(homes.kept(encoded, arrives))
    transcode(folder / REFERENCE, encoded, folder / f"{homes.TRANSCODED}.ts", setting)
    shutil.copyfile(Path(__file__).with_name(POLICY), folder / POLICY)

    log.info("2/4 checking estimates against the truth (slower on the first run after an install)")
    options = [f"--profile={profile}"] if profile else []
    found = _check_estimates(folder, options)
    figure.draw(found).save(folder / PICTURE)

    table = _report(folder, broadcast(folder, encoded, arriving, options))
    story = outcome.describe(json.loads((folder / FIGURES).read_bytes()))
    return (
        f"\nThe headend's report\n\n{table.rstrip()}\n\n"
        f"What happened, and what the report made of it\n\n{story}\n\n"
        f"The lossy home's estimates against the truth\n\n{agreement.describe(found.frames)}\n\n"
        f"Received frame, estimated map and true map: {folder / PICTURE}\n"
        f"The SLA report, for a browser: {folder / REPORT}"
    )


def serve_page(folder: Path) -> None:
    """Serve the web page from the demo's database, until the user ends it."""
    options = (CENTRAL, f"--policy={POLICY}", "--listen=127.0.0.1:0")
    with started(folder, "web", *options) as page:
        log.info("%s (Ctrl-C ends it)", page.awaited("web.log", r"(page at \S+)\s")[1])
        page.finish()


def _check_estimates(folder: Path, options: list[str]) -> agreement.Agreement:
    """Measure the lossy home's stream as a file, where the machine's speed cannot change a map.

    This also compiles both ends' kernels, which would hold them up if they did it live.
    """
    with tempfile.TemporaryDirectory() as scratch:
        screen = Path(scratch, "screen.y4m")
        outputs = (f"--frames={FRAMES}", f"--maps={MAPS}", f"--save-pictures={screen}")
        with started(folder, "compare", REFERENCE, f"{homes.LOSSY}.ts", *outputs, *options) as ends:
            ends.finish()
        return agreement.check(folder / REFERENCE, folder / FRAMES, folder / MAPS, screen)


def _report(folder: Path, period: range) -> str:
    """Write the report of these seconds in each form, and return the table."""
    start, end = (datetime.fromtimestamp(at, UTC).isoformat() for at in (period.start, period.stop))
    common = ("report", CENTRAL, f"--policy={POLICY}", f"--from={start}", f"--to={end}")
    forms = {
        "report": "--format=table",
        "report-html": f"--output={REPORT}",
        "report-json": f"--output={FIGURES}",
    }
    with ExitStack() as stack:
        children = [
            stack.enter_context(started(folder, *common, form, name=name))
            for name, form in forms.items()
        ]
        for child in children:
            child.finish()
    return (folder / "report.log").read_text()


def _fitted(video: Path) -> Setting:
    """The video's shape within a small picture, in whole macroblocks."""
    with open_video(str(video)) as opened:
        height, width = next(opened).luma.shape
    scale = SETTING.width / max(width, height)
    width, height = (max(64, 16 * round(side * scale / 16)) for side in (width, height))
    return replace(SETTING, width=width, height=height)


def _clear(folder: Path, video: Path | None) -> None:
    """Remove what an earlier demo wrote, and nothing that someone else did."""
    earlier = [folder / name for name in _OUTPUTS if (folder / name).exists()]
    if earlier and not (folder / _MARKER).exists():
        raise RrvqError(f"the demo would overwrite {earlier[0]}: choose another --output")
    if video:
        for path in earlier:
            refuse_overwriting(video, path)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
    for path in earlier:
        path.unlink()
