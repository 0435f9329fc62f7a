import subprocess
import sys
import zipfile

from support.checkout import ROOT


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = set(wheel.namelist())
    wanted = {
        path.relative_to(marker.parents[1]).as_posix()
        for marker in ROOT.glob("*/rrvq*/__init__.py")
        for path in marker.parent.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and path.name[0] != "."
    }
    assert any(not name.endswith(".py") for name in wanted)
    assert wanted - shipped == set()
