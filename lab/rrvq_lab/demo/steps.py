"""The demo's steps, in order."""

from __future__ import annotations

import logging
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.demo import agreement, figure, homes
from rrvq_lab.encoding import SETTINGS, Setting, clip_pictures, encode_pictures
from rrvq_lab.files import refuse_overwriting
from rrvq_lab.impair.loss import Loss
from rrvq_lab.rig.children import Child, running_headend, started
from rrvq_lab.scene import scene

DURATION_S = 30
_OPTIONS = tuple((dict(SETTINGS["sd"].options) | {"preset": "veryfast"}).items())
SETTING = Setting(512, 288, 25 * DURATION_S, 1_000_000, "libx264", _OPTIONS, gop=25, fps=25)
REFERENCE, PICTURE, REPORT, POLICY = "reference.ts", "damage.png", "report.html", "policy.toml"
FRAMES, MAPS = "frames.jsonl", "maps.npz"
# The children run in the folder, so its name never has to be quoted in a database URL.
_CENTRAL = "--db=sqlite:///headend.db"
_OUTPUTS = (
    *(REFERENCE, PICTURE, REPORT, POLICY, FRAMES, MAPS, "report.log", "web.log"),
    *(f"{home}.ts" for home in homes.HOMES),
    *(
        name + end
        for name in ("headend", *homes.HOMES)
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

    log.info("2/4 sending it to four homes: %s", ", ".join(homes.HOMES))
    for home, data in homes.received(
        (folder / REFERENCE).read_bytes(), setting, loss, seed
    ).items():
        (folder / f"{home}.ts").write_bytes(data)
    shutil.copyfile(Path(__file__).with_name(POLICY), folder / POLICY)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as beside:
        screen = Path(scratch, "screen.y4m")
        _measure(folder, screen, profile)
        log.info("4/4 writing the report, and checking the estimates against the truth")
        table = beside.submit(_report, folder)
        found = agreement.check(folder / REFERENCE, folder / FRAMES, folder / MAPS, screen)
        figure.draw(found).save(folder / PICTURE)
    return (
        f"\nThe headend's report\n\n{table.result().rstrip()}\n\n"
        f"The lossy home's estimates against the truth\n\n{agreement.describe(found.frames)}\n\n"
        f"Received frame, estimated map and true map: {folder / PICTURE}\n"
        f"The SLA report, for a browser: {folder / REPORT}"
    )


def serve_page(folder: Path) -> None:
    """Serve the web page from the demo's database, until the user ends it."""
    options = (_CENTRAL, f"--policy={POLICY}", "--listen=127.0.0.1:0")
    with started(folder, "web", *options) as page:
        log.info("%s (Ctrl-C ends it)", page.awaited("web.log", r"(page at \S+)\s")[1])
        page.finish()


def _measure(folder: Path, screen: Path, profile: str | None) -> None:
    options = [f"--channel=demo={REFERENCE}", _CENTRAL, *([f"--profile={profile}"] * bool(profile))]
    outputs = (f"--frames={FRAMES}", f"--maps={MAPS}", f"--save-pictures={screen}")
    start = datetime.fromtimestamp(int(time.time()) - DURATION_S, UTC)
    with running_headend(folder, *options) as (_, address):
        log.info("3/4 measuring with a receiver in each, which asks the headend at %s", address)
        common = ("--channel=demo", f"--headend={address}", f"--start-time={start.isoformat()}")

        def receiver(home: str, *more: str) -> AbstractContextManager[Child]:
            own = (f"{home}.ts", f"--id={home}", f"--db=sqlite:///{home}.db")
            return started(folder, "receiver", *own, *common, *more, name=home)

        # One goes first, or after an install each would compile the kernels for itself.
        log.info("    %s (the first run after an install takes longer)", homes.LOSSY)
        with receiver(homes.LOSSY, *outputs) as first:
            first.finish()
        log.info("    %s", ", ".join(homes.HOMES[1:]))
        with ExitStack() as stack:
            for child in [stack.enter_context(receiver(home)) for home in homes.HOMES[1:]]:
                child.finish()


def _report(folder: Path) -> str:
    for form in (("--format=html", f"--output={REPORT}"), ()):
        with started(folder, "report", _CENTRAL, f"--policy={POLICY}", *form) as child:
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
