import re
import subprocess
import sys

from support.checkout import ROOT


def stubs(folder):
    """A newer generator stamps its own version, which is no difference in the contract."""
    return {
        path.name: re.sub(r"\d+\.\d+\.\d+|(?m:^    \d+,$)", "", path.read_text("utf-8"))
        for path in folder.glob("*.py*")
    }


def test_committed_stubs_match_proto(tmp_path):
    subprocess.run([sys.executable, ROOT / "proto" / "generate.py", tmp_path], check=True)
    fresh = stubs(tmp_path)
    assert "results_pb2.pyi" in fresh
    assert stubs(ROOT / "common" / "rrvq_common" / "v1") == fresh, "run python proto/generate.py"
