"""All that the release offered is still offered, with the same type. Additions pass."""

import pytest

from release import command_line
from release.installation import observe, run_module
from release.released_database import HOME, PINNED, pinned_contents, pinned_text
from rrvq_common.storage.store import open_store
from support.release import TODAY

OBSERVED = ("policy", "report", "http", "prometheus", "health", "log", "output")
LINES = [line for line in pinned_text("interface.txt").splitlines() if not line.startswith("#")]


def kind_of(line):
    return line.partition(" | ")[0]


def assert_kept(kinds, today):
    # A key that was always null has no type in the list, and may have any today.
    offered = {*today, *(line.rpartition(" | ")[0] for line in today)}
    gone = [line for line in LINES if kind_of(line) in kinds and line not in offered]
    assert not gone, "\n".join(["gone or changed since the release:", *gone])


def test_every_line_of_the_list_has_its_test():
    tested = {*command_line.KINDS, *OBSERVED, "python", "proto", "stored"}
    assert set(map(kind_of, LINES)) == tested


def test_released_calls_variables_and_settings_mean_the_same():
    refused = run_module(TODAY, "command_line", "try", PINNED / "interface.txt")
    assert not refused, "\n".join(refused)


def test_python_names_and_the_grpc_contract(streams):
    assert_kept(("python", "proto"), run_module(TODAY, "python_names", *streams))


def test_stored_metrics_keep_their_names_and_places():
    assert_kept(("stored",), run_module(TODAY, "stored_metrics"))


@pytest.fixture(scope="module")
def installation(streams, tmp_path_factory):
    folder = tmp_path_factory.mktemp("installation")
    return folder, observe(TODAY, folder, *streams)


def test_outputs_reports_routes_and_prometheus(installation):
    assert_kept(OBSERVED, installation[1])


def test_an_upgraded_receiver_uploads_by_its_old_settings_and_token(installation):
    folder, _ = installation
    assert pinned_contents()[f"outbox of {HOME}"]
    with open_store(f"sqlite:///{folder}/home/results.db") as home:
        assert home.pending(HOME, 10) == []
    with open_store(f"sqlite:///{folder}/results.db") as headend:
        seconds = headend.load(HOME, "Film 4")
    # The settings begin the file at 2026-01-21T12:00:00Z.
    assert [second.start - 1_768_996_800 for second in seconds] == [0, 1]
    assert not any(second.unmeasured_frames for second in seconds)
