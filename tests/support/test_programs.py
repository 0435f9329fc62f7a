"""What becomes of a test whose program is absent or unusable."""

import os
import sys

import pytest

from support.programs import assert_passes_again, require_compose, require_program, require_success


@pytest.fixture
def install(tmp_path, monkeypatch):
    """`install(name, script)` puts a program on a PATH that is otherwise empty."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def install(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
        return str(tmp_path / name)

    return install


def outcome_of(require, *arguments):
    try:
        return require(*arguments)
    except pytest.skip.Exception as skip:
        return f"skipped: {skip}"
    except pytest.fail.Exception as failure:
        return f"failed: {failure}"


@pytest.mark.parametrize(("ci", "outcome"), [("", "skipped"), ("true", "failed")])
def test_an_unusable_program_is_a_skip_with_its_reason_but_fails_in_ci(
    install, monkeypatch, ci, outcome
):
    monkeypatch.setenv("CI", ci)
    install("ffmpeg", "echo no libavcodec >&2; exit 127")
    install("nginx", "echo --with-http_ssl_module >&2")
    install("docker", "echo compose is not a docker command >&2; exit 1")
    install("unshare", "echo Operation not permitted >&2; exit 1")
    for *call, reason in [
        (require_program, "chromium", "chromium is not installed"),
        (require_program, "promtool", "promtool is not installed"),
        (require_program, "ffmpeg", "no libavcodec"),
        (require_program, "nginx", "lacks http_v2_module"),
        (require_compose, "compose is not a docker command"),
        (require_success, "unshare", "-n", "not permitted"),
    ]:
        found = outcome_of(*call)
        assert found.startswith(outcome) and reason in found


def test_a_usable_program_is_given(install):
    assert install("ffmpeg", "") == outcome_of(require_program, "ffmpeg")
    install("docker", "")
    install("docker-compose", "exit 1")
    assert outcome_of(require_compose) == ("docker", "compose")
    install("docker-compose", "")
    assert outcome_of(require_compose) == ("docker-compose",)


def test_a_skip_inside_a_namespace_comes_out_with_its_reason(tmp_path, monkeypatch):
    monkeypatch.setenv("CI", "")
    (tmp_path / "test_it.py").write_text("import pytest\ndef test_it(): pytest.skip('no veth')")
    command = [sys.executable, "-m", "pytest", "-q", "-ra", tmp_path]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert outcome_of(assert_passes_again, command, environment) == "skipped: no veth"
