"""Runs a 64-bit ARM receiver under qemu against this machine's headend, beside a native one.

    .venv/bin/python deploy/check_arm.py FOLDER

It needs Debian's mmdebstrap and qemu-user-static, and puts about 1 GB into FOLDER. A second run
uses the ARM system that it finds there, with the checkout's present code.
"""

from __future__ import annotations

import json
import math
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rrvq_lab.encoding import SLICED_H264, Setting, encode_pictures
from rrvq_lab.rig.children import running_headend
from rrvq_lab.scene import scene

CHECKOUT = Path(__file__).resolve().parents[1]
QEMU = "qemu-aarch64-static"
# FFmpeg may decode damaged H.264 a little differently on ARM, so the errors need not be equal.
TOLERANCE_DB = 0.5

Frames = list[dict[str, Any]]


@dataclass(frozen=True)
class Machine:
    """A Python with rrvq, and the folder that it works in."""

    name: str
    python: tuple[str | Path, ...]
    folder: Path

    def run(self, *arguments: str | Path) -> None:
        subprocess.run([*self.python, *arguments], cwd=self.folder, check=True)

    def receive(self, stream: str, headend: str) -> subprocess.CompletedProcess[str]:
        call = [*self.python, "-m", "rrvq_common", "receiver", stream, f"--headend={headend}"]
        call += ["--channel=one", f"--id={self.name}-{stream}", f"--db={self.name}.db"]
        call += [f"--frames={self.name}.jsonl"]
        return subprocess.run(call, cwd=self.folder, capture_output=True, text=True)

    def frames(self, stream: str, headend: str) -> Frames:
        if (done := self.receive(stream, headend)).returncode:
            sys.exit(f"the {self.name} receiver failed: {done.stderr}")
        lines = (self.folder / f"{self.name}.jsonl").read_text().splitlines()
        return list(map(json.loads, lines))


def install_arm(folder: Path, native: Machine) -> Machine:
    """Debian's Python for arm64, with rrvq from wheels alone."""
    root, packages = folder / "root", folder / "packages"
    if not (root / "usr/bin/python3").exists():
        parts = "--include=python3,python3-pip,libstdc++6"
        debian = ["mmdebstrap", "--variant=extract", "--arch=arm64", parts, "bookworm", root]
        subprocess.run(debian, check=True)
    # The processor is that of a Raspberry Pi 4.
    qemu = (QEMU, "-cpu", "cortex-a72", "-L", root, "-E", f"PYTHONPATH={packages}")
    arm = Machine("arm", (*qemu, root / "usr/bin/python3", "-s"), native.folder)
    native.run("-m", "pip", "wheel", "-q", "--no-deps", CHECKOUT)
    (wheel,) = native.folder.glob("rrvq-*.whl")
    # ARM's own pip has to resolve: `pip --platform` would read the markers for this machine.
    install = ["-m", "pip", "install", "--only-binary=:all:", "--no-compile", "--upgrade"]
    install += [f"--target={packages}", f"--constraint={CHECKOUT / 'constraints.txt'}"]
    install += ["--no-deps"] if (packages / "rrvq").exists() else []
    arm.run(*install, f"{wheel}[postgres,web]")
    return arm


def make_streams(native: Machine) -> None:
    setting = Setting(352, 288, 60, 600_000, "libx264", SLICED_H264)
    pictures = scene(setting.width, setting.height, setting.frames)
    encode_pictures(pictures, native.folder / "clean.ts", setting)
    native.run("-m", "rrvq_common", "impair", "clean.ts", "lossy.ts", "--loss=3")


def psnr_db(frames: Frames) -> float:
    mse = sum(frame["mse"] or 0 for frame in frames) / len(frames)
    return 10 * math.log10(255**2 / mse) if mse else math.inf


def agree(stream: str, ours: Frames, arms: Frames) -> bool:
    for name, frames in (("native", ours), ("ARM", arms)):
        statuses = [frame["status"] for frame in frames]
        counts = ", ".join(f"{statuses.count(each)} {each}" for each in sorted(set(statuses)))
        print(f"{stream:9} {name:7} {counts}; {psnr_db(frames):.2f} dB", flush=True)
    verdicts = [[(each["frame"], each["status"]) for each in frames] for frames in (ours, arms)]
    seen = {status for _, status in verdicts[0]}
    expected = seen == {"intact"} if stream == "clean.ts" else "damaged" in seen
    close = math.isclose(psnr_db(ours), psnr_db(arms), abs_tol=TOLERANCE_DB)
    return expected and "unmeasured" not in seen and verdicts[0] == verdicts[1] and close


def main(folder: Path) -> None:
    if missing := [each for each in ("mmdebstrap", QEMU) if not shutil.which(each)]:
        sys.exit(f"{missing[0]} is missing: apt-get install mmdebstrap qemu-user-static")
    for name in [name for name in os.environ if name.startswith("RRVQ_")]:
        del os.environ[name]
    work = folder / "rrvq-check"
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    native = Machine("native", (sys.executable,), work)
    arm = install_arm(folder, native)
    make_streams(native)
    passed = []
    with running_headend(work, "--channel=one=clean.ts") as (_, headend):
        print("compiling the kernels under qemu, which takes minutes", flush=True)
        arm.frames("lossy.ts", headend)
        for stream in ("clean.ts", "lossy.ts"):
            both = (machine.frames(stream, headend) for machine in (native, arm))
            passed.append(agree(stream, *both))
    with running_headend(work, "--channel=one=clean.ts", "--profile=paper") as (_, headend):
        done = arm.receive("clean.ts", headend)
        print(f"paper     ARM     {done.stderr.strip()}")
        passed.append(done.returncode == 1 and "needs the package ldpc" in done.stderr)
    if not all(passed):
        sys.exit("ARM differs from what is expected")
    print("ARM agrees")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
