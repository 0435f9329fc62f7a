"""A real headend whose channel has no sender, its webhook, and the command `rrvq alarm`."""

import json
from urllib.request import urlopen

from rrvq_common.runtime.cli import rrvq
from rrvq_lab.rig.ports import free_ports
from support.alarm_sinks import webhook  # noqa: F401
from support.guarded import eventually
from support.processes import TIMEOUT_S, error_line, running_headend


def test_an_alarm_reaches_the_webhook_the_list_and_prometheus(
    webhook,  # noqa: F811
    tmp_path,
    capsys,
    monkeypatch,
):
    monkeypatch.setattr("rrvq_headend.commands.alarm.TEST_PATIENCE_S", TIMEOUT_S)
    policy = tmp_path / "policy.toml"
    policy.write_text("[alarms]\nfirst_signal_s = 1\ndown_s = 1\n")
    source, metrics = (f"127.0.0.1:{port}" for port in free_ports(2))
    options = "--webhook", f"{webhook.url}/secret", "--policy", policy, "--metrics", metrics

    def alarm(*arguments):
        rrvq.main(["alarm", *arguments, "--db", headend.db], standalone_mode=False)
        return capsys.readouterr().out

    def scraped():
        with urlopen(f"http://{metrics}/metrics", timeout=TIMEOUT_S) as answer:
            return answer.read().decode()

    with running_headend({"one": f"udp://{source}"}, *options) as headend:
        eventually(lambda: webhook.bodies)
        wanted = {"state": "raised", "channel": "one", "origin": "upstream", "receivers": []}
        assert webhook.bodies[0].items() >= wanted.items()
        assert json.loads(alarm("list", "--format", "json")) == webhook.bodies
        alarm("acknowledge", "1", "--by", "Ann")
        assert alarm("list").split()[-6:] == ["Ann", "Channel", "one", "is", "down", "upstream"]
        eventually(lambda: '{acknowledged="true",kind="channel_down"} 1.0' in scraped())
        alarm("test")
        alarm("test", "--webhook", webhook.url)
        assert webhook.told() == [(1, "raised"), (2, "raised"), (0, "raised"), (0, "cleared")]
        assert "secret" not in headend.log.read_text()
    webhook.status = 404
    line = error_line("alarm", "test", "--webhook", f"{webhook.url}/secret")
    assert line.endswith(f"the webhook at {webhook.url.removeprefix('http://')} answered 404")
