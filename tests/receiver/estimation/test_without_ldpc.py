"""A machine for which `ldpc` has no wheels."""

import subprocess
import tomllib

import pytest
from packaging.requirements import Requirement

from support.checkout import ROOT
from support.processes import TIMEOUT_S, rrvq_after


@pytest.mark.parametrize(
    ("system", "machine", "wanted"),
    [("linux", "x86_64", True), ("darwin", "arm64", True), ("linux", "aarch64", False)],
)
def test_ldpc_is_a_dependency_where_it_has_wheels(system, machine, wanted):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (ldpc,) = (each for each in map(Requirement, needs) if each.name == "ldpc")
    assert ldpc.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == wanted


def test_the_headend_serves_paper_and_the_receiver_says_what_it_lacks(stream):
    call = rrvq_after("import sys; sys.modules['ldpc'] = None")
    call += ["compare", stream("h264"), stream("h264"), "--profile=paper"]
    done = subprocess.run(call, capture_output=True, text=True, timeout=TIMEOUT_S)
    (line,) = [each for each in done.stderr.splitlines() if "error" in each or "Trace" in each]
    assert done.returncode == 1
    assert "the `paper` profile needs the package ldpc" in line
