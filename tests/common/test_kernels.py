"""The kernels' cache, in a copy of the real package that the tests change."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import grimp
import pytest
from numba.core import config

from rrvq_common import kernels
from support.checkout import ROOT
from support.processes import TIMEOUT_S

PARTS = {
    "constants": "STEP = 1\n",
    "helpers": """
from numba import njit
from rrvq_common.constants import STEP

@njit
def stepped(value):
    return value + STEP + 10
""",
    "intrinsics": """
from numba.extending import intrinsic

@intrinsic
def hundreds(typing, value):
    return value(value), lambda context, builder, _, values: values[0].type(100)
""",
    "sample": """
from rrvq_common import (
    intrinsics,
)
from rrvq_common.helpers import stepped
from rrvq_common.kernels import compiled

@compiled()
def total(value):
    return stepped(value) + intrinsics.hundreds(value)
""",
}
PROGRAM = """
from rrvq_common.sample import total
print([total(0), len(total.stats.cache_misses)])
"""


class Install:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "rrvq_common"
        self.package.mkdir()
        for name in ("__init__.py", "kernels.py", "errors.py"):
            shutil.copy(Path(kernels.__file__).with_name(name), self.package)
        for name, text in PARTS.items():
            (self.package / f"{name}.py").write_text(text)
        self.environment = {"XDG_CACHE_HOME": str(folder / "cache"), "TMPDIR": str(folder)}

    def run(self, before=""):
        """The kernel's result, and whether it had to be compiled."""
        call = [sys.executable, "-B", "-c", before + PROGRAM]
        output = subprocess.check_output(
            call, cwd=self.folder, env=self.environment, timeout=TIMEOUT_S
        )
        result, misses = json.loads(output)
        return result, "compiled" if misses else "cached"

    def change(self, module, old, new):
        """As an upgrade that keeps the file's size and date."""
        path = self.package / f"{module}.py"
        was = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))

    def files(self):
        return list(self.folder.rglob("*.kernel*"))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_a_change_to_anything_it_is_built_from_replaces_a_kernel(install):
    assert install.run() == (111, "compiled")
    install.change("errors", "one line", "two line")
    assert install.run() == (111, "cached")
    install.change("constants", "1", "2")
    assert install.run() == (112, "compiled")
    install.change("helpers", "10", "20")
    assert install.run() == (122, "compiled")
    install.change("intrinsics", "100", "200")
    assert install.run() == (222, "compiled")
    assert install.run("import numba; numba.__version__ += '.1'") == (222, "compiled")
    assert [file.parent for file in install.files()] == [install.package / "__pycache__"]


def test_a_read_only_install_uses_the_users_cache_and_survives_a_cut_file(install):
    # Not even root can write into a file as a folder.
    (install.package / "__pycache__").touch()
    assert install.run() == (111, "compiled")
    (file,) = install.files()
    assert file.is_relative_to(install.folder / "cache")
    file.write_bytes(file.read_bytes()[:1000])
    assert install.run() == (111, "compiled")
    assert install.run() == (111, "cached")


def test_with_no_room_for_it_a_kernel_still_runs(install):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert install.run(no_room) == (111, "compiled")
    assert install.files() == []


def test_the_last_resort_is_a_folder_that_nobody_else_can_write_to(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(config, "CACHE_DIR", "/chosen")
    chosen, last = kernels._folders(tmp_path)
    assert (chosen, last.stat().st_mode & 0o777) == (Path("/chosen"), 0o700)
    assert list(kernels._folders(tmp_path)) == [chosen, last]
    last.chmod(0o777)
    assert list(kernels._folders(tmp_path)) == [chosen]


def test_every_kernel_has_this_cache_and_all_its_imports_are_found():
    graph = grimp.build_graph("rrvq_common", "rrvq_receiver", cache_dir=None)
    users = graph.find_downstream_modules("rrvq_common.kernels")
    assert "rrvq_receiver.estimation.wyner_ziv.propagation" in users
    for module in users:
        assert graph.find_upstream_modules(module) <= kernels.built_from(module), module
    for path in ROOT.glob("*/rrvq_*/**/*.py"):
        assert "cache=True" not in path.read_text(), path
