"""Small streams in each of the ways in which encoders let a decoder start, and faults in them."""

import re
import subprocess

import numpy as np

from rrvq_common.transport.mpegts.packets import read_pids
from support.programs import require_program

VIDEO_PID = 0x100
_X264 = "-c:v libx264 -preset veryfast -b:v 400k -x264-params scenecut=0:keyint=20"
_X265 = "-c:v libx265 -preset ultrafast -b:v 400k -x265-params log-level=none:scenecut=0:keyint=20"
STRUCTURES = {
    "closed": f"{_X264}:bframes=2",
    "open": f"{_X264}:bframes=2:b-adapt=0:open-gop=1",
    "refresh": f"{_X264}:bframes=0:intra-refresh=1",
    "refresh with B": f"{_X264}:bframes=1:b-adapt=0:intra-refresh=1",
    # Its recovery points are taken out afterwards, which leaves I pictures that nothing marks.
    "no IDR": f"{_X264}:bframes=0:open-gop=1",
    "hevc": f"{_X265}:repeat-headers=1",
    "mpeg2": "-c:v mpeg2video -b:v 800k -g 12 -bf 2",
}


def encode(name, folder, seconds=5, extra=""):
    path, ffmpeg = folder / "sent.ts", [require_program("ffmpeg"), "-v", "error", "-y"]
    source = f"-f lavfi -i testsrc2=s=192x128:r=25:d={seconds} -pix_fmt yuv420p -threads 1"
    options = STRUCTURES[name] + " -bsf:v filter_units=remove_types=6" * (name == "no IDR")
    subprocess.run([*ffmpeg, *source.split(), *options.split(), *extra.split(), path], check=True)
    return path


def packets_of(path):
    return np.fromfile(path, np.uint8).reshape(-1, 188)


def units_of(packets):
    """Whether each packet is video, whether it begins a picture, and that picture's number."""
    video = read_pids(packets) == VIDEO_PID
    starts = video & (packets[:, 1] & 0x40 > 0)
    return video, starts, np.cumsum(starts) - 1


def renumbered(packets, restart_every=None):
    """With continuity counters that run on, or that begin at 0 every so many pictures."""
    packets = packets.copy()
    video, _, unit = units_of(packets)
    segment = unit[video] // (restart_every or len(packets))
    counters = np.arange(len(segment)) - np.searchsorted(segment, segment)
    packets[video, 3] = packets[video, 3] & 0xF0 | counters % 16
    return packets


def written(beside, name, packets):
    path = beside.with_name(f"{name}-{re.sub('[^a-z0-9]', '', beside.stem)}.ts")
    packets.tofile(path)
    return path


def lose_inside(path, units, hide=False):
    """Without the second packet of each of these pictures."""
    packets = packets_of(path)
    video, starts, unit = units_of(packets)
    gone = [np.flatnonzero(video & ~starts & (unit == each))[0] for each in units]
    packets = np.delete(packets, gone, axis=0)
    return written(path, "lossy", renumbered(packets) if hide else packets)


def without_units(path, units):
    """The counters show the gap. By chance they could run on, or begin at 0 as after a splice."""
    packets = packets_of(path)
    video, _, unit = units_of(packets)
    lost = video & np.isin(unit, units)
    after = video & (unit > max(units))
    if after.any():
        first = int(packets[after, 3][0])
        shift = next(n for n in range(3) if (first + n) % 16 and (lost.sum() + n) % 16)
        packets[after, 3] = packets[after, 3] & 0xF0 | (packets[after, 3] + shift) & 0x0F
    return written(path, "gap", packets[~lost])


def tuned_in(path, first):
    packets = packets_of(path)
    video, _, unit = units_of(packets)
    return written(path, "late", packets[~video | (unit >= first)])
