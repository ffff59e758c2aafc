"""What can be known of deploy/ without a cluster."""

import re
import sys
from pathlib import Path

import pytest
from kubernetes_validate import validate

from dnmf._cli.configuration import complete
from tests.support.manifests import named, needs_kubectl, pods, render
from tests.support.processes import ROOT, run

VARIANTS = [
    "discover", "discover s3",
    "single-pod", "single-pod s3", "cluster", "cluster s3", "cluster tls", "cluster s3 tls",
    "dask-job", "dask-job s3",
]  # fmt: skip


@pytest.fixture(
    scope="module", params=[pytest.param(each, marks=needs_kubectl) for each in VARIANTS]
)
def documents(request):
    overlay, *components = request.param.split()
    return render(overlay, components)


def services(documents):
    found = [each["spec"] for each in named(documents, "Service").values()]
    jobs = named(documents, "DaskJob").values()
    return found + [job["spec"]["cluster"]["spec"]["scheduler"]["service"] for job in jobs]


def test_everything_is_strictly_valid(documents):
    """No schema of DaskJob is at hand, so its pods and its Service are validated as such."""
    parts = [("Pod", spec) for _, spec in pods(documents).values()]
    parts += [("Service", spec) for spec in services(documents)]
    parts = [
        {"apiVersion": "v1", "kind": k, "metadata": {"name": "a"}, "spec": s} for k, s in parts
    ]
    for document in [each for each in documents if each["kind"] != "DaskJob"] + parts:
        assert validate(document, "1.32", strict=True)


def test_selectors_and_ports_match(documents):
    def selected(selector):
        return [
            spec for labels, spec in pods(documents).values() if selector.items() <= labels.items()
        ]

    for deployment in named(documents, "Deployment").values():
        assert selected(deployment["spec"]["selector"]["matchLabels"]) == [
            deployment["spec"]["template"]["spec"]
        ]
    for service in services(documents):
        ((container,),) = (spec["containers"] for spec in selected(service["selector"]))
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        assert all(ports[port["targetPort"]] == port["port"] for port in service["ports"])
        assert all(str(port) in " ".join(container["args"]) for port in ports.values())
    policy = named(documents, "NetworkPolicy")["dnmf"]["spec"]
    ports = [{"port": 8786}, {"port": 8789}]
    assert policy["ingress"] == [{"from": [{"podSelector": policy["podSelector"]}], "ports": ports}]
    if "worker" in pods(documents):
        assert "--worker-port=8789" in pods(documents)["worker"][1]["containers"][0]["args"]
    assert len(selected(policy["podSelector"]["matchLabels"])) == len(pods(documents))


def test_volumes_match_and_every_pod_is_restricted(documents):
    for name, (_, spec) in pods(documents).items():
        (container,), volumes = spec["containers"], spec["volumes"]
        assert [mount["name"] for mount in container["volumeMounts"]] == [
            v["name"] for v in volumes
        ]
        claims = {v["persistentVolumeClaim"]["claimName"] for v in volumes if v["name"] == "data"}
        has_s3 = {"secretRef": {"name": "dnmf-s3"}} in container.get("envFrom", [])
        if name != "scheduler":
            assert claims == set(named(documents, "PersistentVolumeClaim")) and has_s3 != bool(
                claims
            )
        assert container["image"].startswith("registry.example.com/dnmf:")
        assert set(container["resources"]) == {"requests", "limits"}
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert spec["securityContext"]["runAsNonRoot"] and not spec["enableServiceLinks"]
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}


def test_the_settings_are_dnmfs(documents, tmp_path):
    text = named(documents, "ConfigMap")["dnmf-settings"]["data"]["dnmf.toml"]
    (tmp_path / "dnmf.toml").write_text(text)
    command = pods(documents)["driver"][1]["containers"][0]["command"][1]
    assert complete(command, {"config": tmp_path / "dnmf.toml"})["rank"] == 50


@needs_kubectl
def test_bad_input_is_not_retried_and_evictions_are_not_counted():
    cron = named(render("single-pod"), "CronJob")["dnmf"]["spec"]
    job = cron["jobTemplate"]["spec"]
    eviction, bad_input = job["podFailurePolicy"]["rules"]
    assert (eviction["action"], eviction["onPodConditions"][0]["type"]) == (
        "Ignore",
        "DisruptionTarget",
    )
    assert (bad_input["action"], bad_input["onExitCodes"]["values"]) == ("FailJob", [2])
    assert (
        bad_input["onExitCodes"]["containerName"]
        == job["template"]["spec"]["containers"][0]["name"]
    )
    assert cron["concurrencyPolicy"] == "Forbid" and job["activeDeadlineSeconds"] < 24 * 3600


def test_the_dockerfile_passes_hadolint_and_copies_what_exists():
    done = run(Path(sys.executable).with_name("hadolint"), ROOT / "deploy/Dockerfile")
    assert done.returncode == 0, done.stdout
    for line in re.findall(
        r"^COPY (?!--)(.*) \S+$", (ROOT / "deploy/Dockerfile").read_text(), re.M
    ):
        assert all((ROOT / name).exists() for name in line.split())
