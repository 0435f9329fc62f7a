"""Small disks that a test can fill, in a mount namespace of the test's own."""

import errno
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from support.programs import assert_passes_again, require_program, require_success

_OUTSIDE = "RRVQ_TEST_OUTER_MOUNTS"
_MOUNT = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs"]


def on_own_disks(test):
    """Run `test(tmp_path, disk, other_disk)` in another process, which alone sees the disks."""

    def run(request, tmp_path):
        require_program("unshare")
        require_program("mount")
        mounts = os.readlink("/proc/self/ns/mnt")
        if os.environ.get(_OUTSIDE, mounts) != mounts:
            disks = tmp_path / "disk", tmp_path / "other"
            for disk in disks:
                disk.mkdir()
                subprocess.run([*_MOUNT, disk], check=True)
            test(tmp_path, *disks)
            return
        inside = ["unshare", "-m" if os.geteuid() == 0 else "-rm"]
        require_success(*inside, *_MOUNT, tmp_path)
        inside += [sys.executable, "-m", "pytest", "-q", "-pno:cacheprovider"]
        inside += [f"--basetemp={tmp_path}/inside", f"{request.path}::{request.node.name}"]
        assert_passes_again(inside, os.environ | {_OUTSIDE: mounts})

    return run


@contextmanager
def filled(disk):
    filler = disk / "filler"
    with pytest.raises(OSError) as raised, filler.open("wb", buffering=0) as file:
        for _ in range(32):
            file.write(bytes(1 << 20))
    assert raised.value.errno == errno.ENOSPC
    yield
    filler.unlink()
