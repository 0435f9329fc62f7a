import pytest

from release.streams import sent_and_received


@pytest.fixture(scope="session")
def streams(tmp_path_factory):
    return sent_and_received(tmp_path_factory.mktemp("streams"))
