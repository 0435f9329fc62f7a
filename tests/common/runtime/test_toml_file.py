import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.toml_file import read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_from_any_editor_read_alike(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_text('# ü\nname = "Küche"\n', encoding, newline=newline)
    assert read_toml(tmp_path / "a.toml") == {"name": "Küche"}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ('a = 1\nb = "Küche"'.encode("cp1252"), "line 2 is not UTF-8"),
        ("a = \u201csecret\u201d\n".encode(), "line 1.*straight quotes"),
        (b'a = "C:\\Users\\secret"\n', "single quotes"),
        (b"a = 99,9\n", "decimal point"),
        (None, "cannot read"),
    ],
)
def test_errors_name_the_cause_and_not_the_text(tmp_path, data, cause):
    if data:
        (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(RrvqError, match=cause) as raised:
        read_toml(tmp_path / "a.toml")
    assert "secret" not in str(raised.value)
