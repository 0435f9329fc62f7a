import os
import tempfile
from pathlib import Path

import pytest

from rrvq_common.runtime.kernel_cache import ensure_kernel_cache


@pytest.fixture
def choose(tmp_path, monkeypatch):
    """The folder chosen for an install that cannot be written to, not even by root."""
    (tmp_path / "file").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def chosen(users_cache):
        monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path / users_cache)})
        ensure_kernel_cache(tmp_path / "file")
        return os.environ.get("NUMBA_CACHE_DIR")

    return chosen


def test_the_users_cache_is_left_to_numba(choose):
    assert choose("cache") is None


def test_without_a_home_the_same_private_folder_is_used_each_time(choose):
    folder = choose("file")
    assert Path(folder).stat().st_mode & 0o777 == 0o700
    assert choose("file") == folder
    Path(folder).chmod(0o777)
    assert choose("file") != folder
