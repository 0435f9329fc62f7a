"""System programs that some tests need. An unusable one skips the test, or fails it in CI."""

import os
import shutil
import subprocess

import pytest

from support.processes import TIMEOUT_S

# How to ask each program whether it runs, and what it must then list among its features.
_TRIALS = {
    "docker-compose": ("version", ()),
    "ffmpeg": ("-version", ()),
    "git": ("--version", ()),
    "ip": ("-V", ()),
    "nginx": ("-V", ("http_ssl_module", "http_v2_module")),
    "pgbouncer": ("--version", ()),
    "promtool": ("--version", ()),
    "systemd-analyze": ("--help", ("--offline", "--threshold")),
}


def unusable(reason):
    """End the test. CI installs every program, so a skip there would hide a test for good."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}: see .ci/run")
    pytest.skip(reason)


def require_program(name):
    """The path of a program that is installed and runs."""
    if problem := _problem_with(name):
        unusable(problem)
    return shutil.which(name)


def require_success(*command):
    """Run a command that only a lack of the machine's can fail, such as a missing right."""
    if problem := _failure_of(command):
        unusable(problem)


def require_compose():
    """The command of Docker Compose, which is a program of its own or a plugin of docker."""
    if not (alone := _problem_with("docker-compose")):
        return ("docker-compose",)
    if plugin := _failure_of(("docker", "compose", "version")):
        unusable(f"{alone}, and {plugin}")
    return ("docker", "compose")


def assert_passes_again(command, environment):
    """Run a pytest command for one test. If that test is skipped, so is this one."""
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=3 * TIMEOUT_S
    )
    for line in done.stdout.splitlines():
        if line.startswith("SKIPPED"):
            unusable(line.partition(": ")[2])
    assert "1 passed" in done.stdout, done.stdout + done.stderr


def _problem_with(name):
    if name in _TRIALS:
        option, features = _TRIALS[name]
        return _failure_of((name, option), features)
    return None if shutil.which(name) else f"{name} is not installed"


def _failure_of(command, features=()):
    if not shutil.which(command[0]):
        return f"{command[0]} is not installed"
    words = " ".join(map(str, command))
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_S
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"`{words}` fails: {error}"
    said = (done.stderr + done.stdout).strip()
    if done.returncode:
        return f"`{words}` fails: {(said.splitlines() or [done.returncode])[0]}"
    lacking = [feature for feature in features if feature not in said]
    return f"{command[0]} lacks {' and '.join(lacking)}" if lacking else None
