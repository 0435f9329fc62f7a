"""Nothing here starts a container: each file is checked by the tools that can read it."""

import json
import os
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from rrvq_common.runtime.settings import key_of, variable_of
from support.checkout import ROOT
from support.processes import RRVQ
from support.programs import require_compose, require_program
from support.settings import command_named, settings

DEPLOY = ROOT / "deploy"
PASSWORDS = {"POSTGRES_PASSWORD": "a", "GRAFANA_PASSWORD": "b"}


def run(program, *arguments, check=True, **options):
    command = [require_program(program), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def accepted(name, text, folder):
    """The settings of a file, with the files that it needs put into `folder`."""
    for file in ("headend.crt", "headend.key", "certificate", "key"):
        (folder / file).touch()
    (folder / "rrvq.toml").write_text(text.replace("/run/secrets/", ""))
    return settings(name, f"--config={folder}/rrvq.toml")


def manifests():
    files = sorted(DEPLOY.glob("kubernetes/*.yaml"))
    documents = [each for file in files for each in yaml.safe_load_all(file.read_text())]
    return {(each["kind"], each["metadata"]["name"]): each for each in documents}


def dashboard_queries():
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    targets = [target for panel in dashboard["panels"] for target in panel.get("targets", ())]
    return [(t["expr"].replace("$__rate_interval", "1m"), t["legendFormat"]) for t in targets]


def alerts():
    return yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


def test_prometheus_takes_its_files_and_each_alert_fires_when_it_should():
    cases = Path(__file__).with_name("alert_cases.yml")
    run("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run("promtool", "test", "rules", cases)
    tested = re.findall(r"alertname: (\w+)", cases.read_text())
    assert tested == [alert["alert"] for alert in alerts()]


def test_the_dashboards_queries_are_valid(tmp_path):
    rules = [{"record": f"q{at}", "expr": q} for at, (q, _) in enumerate(dashboard_queries())]
    (tmp_path / "rules.yml").write_text(yaml.dump({"groups": [{"name": "x", "rules": rules}]}))
    assert f"{len(rules)} rules" in run("promtool", "check", "rules", tmp_path / "rules.yml").stdout


def test_every_metric_and_label_that_is_named_exists(operated):
    labels = operated.headend.labels | operated.receiver.labels | {"up": set()}
    scraped = operated.headend.text + operated.receiver.text
    for query, legend in dashboard_queries() + [(alert["expr"], "") for alert in alerts()]:
        names = re.findall(r"\b(?:rrvq_\w+|process_\w+|up\b)", query)
        assert names and set(names) <= set(labels), query
        used = {*re.findall(r"{{(\w+)}}", legend), *re.findall(r'(\w+)=~?"', query)}
        used.update(*(found.split(", ") for found in re.findall(r"by \((.*?)\)", query)))
        assert used <= {"job", "instance"}.union(*(labels[name] for name in names)), query
        for label, values in re.findall(r'\b(?!job|instance)(\w+)=~?"(.*?)"', query):
            assert all(f'{label}="{value}"' in scraped for value in values.split("|")), query
    variables = (DEPLOY / "grafana/dashboard.json").read_text()
    assert set(re.findall(r"label_values\((\w+)", variables)) <= set(labels)


def test_the_manual_lists_exactly_the_metrics_that_exist(operated):
    scraped = re.findall(r"# TYPE (rrvq_\w+)", operated.headend.text + operated.receiver.text)
    manual = (ROOT / "docs/reference/operation.md").read_text()
    assert set(re.findall(r"`(rrvq_\w+)`", manual)) == set(scraped)


@pytest.mark.parametrize("name", ["headend", "receiver"])
def test_a_unit_and_its_example_file(name, tmp_path):
    text = (DEPLOY / f"systemd/rrvq-{name}.service").read_text()
    unit = tmp_path / f"rrvq-{name}.service"
    unit.write_text(text.replace("/opt/rrvq/bin/rrvq", shlex.quote(RRVQ)))
    # An unknown directive is only a warning.
    assert unit.name not in run("systemd-analyze", "verify", unit).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert "ExecReload=kill -HUP $MAINPID" in text.splitlines()
    arguments = re.search("ExecStart=(.*)", text)[1].split()[1:]
    assert arguments == [name, "--config", f"/etc/rrvq/{name}.toml"]
    found = accepted(name, (DEPLOY / f"examples/{name}.toml").read_text(), tmp_path)
    writable = re.search("StateDirectory=(.*)", text)[1]
    assert found["db"].startswith(f"sqlite:////var/lib/{writable}/")


def test_the_manuals_example_file(tmp_path):
    text = re.search(r"(?s)```toml\n(.*?)```", (ROOT / "docs/reference/operation.md").read_text())[
        1
    ]
    (channel,) = accepted("receiver", text, tmp_path)["channels"]
    assert channel in accepted("headend", text, tmp_path)["sources"]


def test_the_compose_file(tmp_path):
    command = (*require_compose(), "-f", DEPLOY / "compose.yaml", "config")
    services = yaml.safe_load(run(*command, env=os.environ | PASSWORDS).stdout)["services"]
    assert set(services) == {"headend", "postgres", "prometheus", "grafana"}
    text = (DEPLOY / "compose.yaml").read_text()
    assert all(value.startswith("${") for value in re.findall(r"PASSWORD: (.*)", text))
    assert all((DEPLOY / path).exists() for path in re.findall(r"- (\./[^:]+):", text))
    assert set(re.findall(r"RRVQ_\w+", text)) == {"RRVQ_CONFIG"}
    found = accepted("headend", (DEPLOY / "examples/compose.toml").read_text(), tmp_path)
    target = found["metrics"].replace("0.0.0.0", "headend")
    assert found["expose_metrics"] and target in (DEPLOY / "prometheus/prometheus.yml").read_text()


def test_the_image_is_built_from_the_whole_package_and_runs_as_a_user():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    allowed = re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text())
    assert {*needed, project["project"]["readme"], "constraints.txt"} <= set(allowed)
    text = (DEPLOY / "Dockerfile").read_text()
    extras = re.search(r"/src\[(.*?)\]", text)[1].split(",")
    assert set(extras) <= set(project["project"]["optional-dependencies"])
    assert int(re.findall(r"USER (\d+)", text)[-1]) > 0
    assert settings(*re.search("RUN rrvq (.*?) &&", text)[1].split())


def test_the_manifests_fit_the_schema():
    files = sorted(DEPLOY.glob("kubernetes/*.yaml"))
    validate = Path(RRVQ).with_name("kubernetes-validate")
    assert run(validate, "--strict", *files).stdout.count(" passed ") == len(manifests())


def test_each_pod_of_the_cluster_gets_settings_that_work(tmp_path, monkeypatch):
    pods = manifests()["StatefulSet", "headend"]["spec"]
    container = pods["template"]["spec"]["containers"][0]
    known = {variable_of(key_of(param)) for param in command_named("headend").params}
    for variable in container["env"]:
        assert variable["name"] in {*known, "POD"}
        monkeypatch.setenv(variable["name"], variable.get("value", ""))
    files = manifests()["ConfigMap", "rrvq-headends"]["data"]
    for number in range(pods["replicas"]):
        found = accepted(*container["args"], files[f"headend-{number}.toml"], tmp_path)
        assert found["require_tokens"] and found["sources"]
        assert found["listen"].endswith(f":{container['livenessProbe']['grpc']['port']}")
