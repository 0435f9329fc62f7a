import os

import click
import pytest
from sqlalchemy import make_url

from rrvq_common.runtime.settings import Configured, key_of, variable_of
from rrvq_common.storage.store import open_store
from support.processes import error_line, run_rrvq
from support.settings import command_named, settings

CHANNELS = '[headend.channels]\none = "udp://127.0.0.1:5002"\n'


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RRVQ_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "rrvq.toml").write_text(text, encoding)
        return f"--config={tmp_path}/rrvq.toml"

    return write


def test_an_option_beats_a_variable_and_that_the_file(config, monkeypatch):
    file = config(f"[headend]\nmax_calls = 5\ninsecure = true\n{CHANNELS}")
    assert settings("headend", file)["max_calls"] == 5
    assert settings("headend", file)["insecure"] is True
    monkeypatch.setenv("RRVQ_MAX_CALLS", "6\r")
    monkeypatch.setenv("RRVQ_INSECURE", "false")
    monkeypatch.setenv("RRVQ_CHANNELS", "a=a.ts\n'b b=my film.ts#program=2'")
    found = settings("headend", file)
    assert (found["max_calls"], found["insecure"]) == (6, False)
    assert found["sources"] == {"a": "a.ts", "b b": "my film.ts#program=2"}
    found = settings("headend", file, "--max-calls=7", "--channel=c=c.ts")
    assert (found["max_calls"], found["sources"]) == (7, {"c": "c.ts"})


def test_paths_in_a_file_start_from_its_folder(config, tmp_path):
    (tmp_path / "a.crt").touch()
    file = config(
        '[headend]\ndb = "sqlite:///h.db"\ncertificate = "a.crt"\n'
        f'{CHANNELS}two = "b.ts#program=2"\nthree = "/c.ts"\n'
        '[receiver]\nsource = "-"\ndb = "sqlite:////r.db"\nsummary = "s.json"\nid = 17\n'
        "start_time = 1970-01-01T02:00:00+01:00\n"
    )
    found = settings("headend", file)
    assert make_url(found["db"]).database == f"{tmp_path}/h.db"
    assert found["certificate"] == tmp_path / "a.crt"
    sources = ["udp://127.0.0.1:5002", f"{tmp_path}/b.ts#program=2", "/c.ts"]
    assert list(found["sources"].values()) == sources
    found = settings("receiver", file)
    assert (found["source"], found["db"], found["name"]) == ("-", "sqlite:////r.db", "17")
    assert (found["summary"], found["start_time"]) == (tmp_path / "s.json", 3600)


def test_a_receivers_channels_are_one_name_or_a_table_or_picked_from_a_list(config, monkeypatch):
    def channels(text):
        return settings("receiver", config(f"[receiver]\n{text}"))["channels"]

    assert channels("source = '-'\nchannel = 'Film 4'") == ("Film 4",)
    assert channels("channels = { a = '/a.ts', b = '/b.ts' }") == ("a=/a.ts", "b=/b.ts")
    assert channels("channel_list = 'tv.m3u'\nchannels = ['a', 'Film 4']") == ("a", "Film 4")
    with pytest.raises(click.UsageError, match=r"receiver\.channel: does not go with channels"):
        channels("channel = 'a'\nchannels = ['b']")
    monkeypatch.setenv("RRVQ_CHANNEL", "Film 4")
    assert channels("channel_list = 'tv.m3u'\nchannels = ['a']") == ("Film 4",)


def test_a_receiver_of_one_channel_can_share_a_headends_variables(config, monkeypatch):
    monkeypatch.setenv("RRVQ_CHANNELS", "a=a.ts b=b.ts")
    assert settings("receiver")["channels"] == ("a=a.ts", "b=b.ts")
    assert settings("receiver", "-", config("[receiver]\nchannel = 'a'"))["channels"] == ("a",)
    monkeypatch.setenv("RRVQ_CHANNEL", "b")
    assert settings("receiver", "-")["channels"] == ("b",)


def test_a_receiver_without_a_channel_can_share_them_too(stream, tmp_path, monkeypatch):
    monkeypatch.setenv("RRVQ_CHANNELS", "a=a.ts b=b.ts")
    assert "Score" in run_rrvq("receiver", stream("h264"), cwd=tmp_path).stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows(config, encoding):
    file = config('[receiver]\r\nsource = "-"\r\nid = "Müller"\r\n', encoding)
    assert settings("receiver", file)["name"] == "Müller"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[headend]\nlisen = 1", "unknown key headend.lisen: did you mean listen?"),
        ("[headend]\nmax-calls = 9", "did you mean max_calls?"),
        ("[headend]\nmax_disk_mb = 9", "headend.max_disk_mb: it is for [receiver]"),
        ("[headend]\n[receiver]\ntoken = 'hunter2'", "did you mean token_file?"),
        ("[Headend]", "unknown key Headend: did you mean headend?"),
        ("db = 'hunter2'", "unknown key db: settings go under [headend] or [receiver]"),
        ("[[headend]]", "headend must be a table"),
        ("[receiver]", "has no [headend] section"),
        ("[headend]\nmax_calls = 1", "headend.max_calls: 1 is not in the range"),
        ("[headend]\nmax_calls = 2.5", "headend.max_calls: '2.5' is not a valid integer"),
        ("[headend]\nmax_calls = true", "headend.max_calls: must be a number"),
        ("[headend]\nreport_days = nan", "headend.report_days: must be a number"),
        ("[headend]\ninsecure = 'maybe'", "headend.insecure: 'maybe' is not a valid boolean"),
        ("[headend]\nlisten = 7450", "headend.listen: '7450' is not HOST:PORT"),
        ("[headend]\ndb = ['hunter2']", "headend.db: must be text"),
        ("[headend]\ndb = ''", "headend.db: is empty"),
        ("[headend]\nkey = 'none.key'", "headend.key: File"),
        ('[headend]\nkey = "keys\\new.key"', "headend.key: has a control character"),
        ("[headend]\nlog_format = 'xml'", "headend.log_format: 'xml' is not one of"),
        ("[headend]\nchannels = ['a=b']", "headend.channels: must be a table"),
        ("[headend.channels]\n'a=b' = 'c'", "has an = in it"),
        ("[headend.channels]\nbbc.one = 'c'", "put a name with a dot in quotes"),
        ("[headend.channels]\none = true", "headend.channels: one must be text"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(config, text, message):
    with pytest.raises(click.UsageError) as caught:
        settings("headend", config(text), "--channel=one=a.ts")
    said = caught.value.format_message()
    assert "rrvq.toml" in said and message in said and "hunter2" not in said


def test_a_mistake_elsewhere_names_its_own_place(config, monkeypatch):
    file = config(f"[headend]\nmax_calls = 5\n{CHANNELS}")
    with pytest.raises(click.BadParameter) as caught:
        settings("headend", file, "--max-calls=x")
    assert "--max-calls" in caught.value.format_message()
    monkeypatch.setenv("RRVQ_MAX_CALLS", "many")
    assert error_line("headend", file).startswith("rrvq: error: RRVQ_MAX_CALLS: 'many' is not")
    with pytest.raises(click.UsageError, match=r"RRVQ_SOURCE, or receiver\.source"):
        settings("receiver")


def test_a_misspelt_variable_is_pointed_out(monkeypatch, caplog):
    for name in ("RRVQ_LISTN", "RRVQ_CHANNEL", "RRVQ_HEADEND_SERVICE_HOST"):
        monkeypatch.setenv(name, "x")
    settings("headend", "--channel=one=a.ts")
    assert caplog.messages == ["RRVQ_LISTN is ignored: did you mean RRVQ_LISTEN?"]


@pytest.mark.parametrize("name", ["headend", "receiver"])
def test_no_two_options_share_a_key(name):
    keys = [key_of(param) for param in command_named(name).params]
    assert len(set(keys)) == len(keys) and "RRVQ_TOKEN" not in map(variable_of, keys)


def test_a_new_option_needs_no_more_code(config):
    options = [click.Option(["--hue-angle"], type=int), click.Option(["--tag"], multiple=True)]
    command = Configured(
        click.Command("x", params=options), "headend", lambda _: ["hue_angle", "tags"]
    )
    found = command.make_context("x", [config("[headend]\nhue_angle = 3\ntags = ['a', 'b']")])
    assert found.params == {"hue_angle": 3, "tag": ("a", "b")}


def test_other_commands_find_the_headends_database(config, tmp_path, monkeypatch):
    (tmp_path / "terms.toml").touch()
    config('[headend]\ndb = "sqlite:///h.db"\npolicy = "terms.toml"\nlisten = "[::]:1"\nkey = "no"')
    monkeypatch.setenv("RRVQ_CONFIG", str(tmp_path / "rrvq.toml"))
    monkeypatch.setenv("RRVQ_CHANNEL", "one")
    assert run_rrvq("token", "issue", "home", cwd="/").stdout.startswith("rrvq.home.")
    open_store(f"sqlite:///{tmp_path}/h.db", create=False).close()
    report, web = settings("report"), settings("web")
    for found in (report, web):
        assert make_url(found["db"]).database == f"{tmp_path}/h.db"
        assert found["policy_file"] == tmp_path / "terms.toml"
    assert (report["channel"], web["listen"], web["key"]) == (None, "127.0.0.1:7451", None)
