"""Overlays as kubectl renders them, and their containers as local processes."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from uuid import uuid4

import pytest
import yaml
from dask.utils import parse_bytes
from distributed.comm.addressing import unparse_host_port

from tests.support.processes import ROOT, free_port

needs_kubectl = pytest.mark.skipif(not shutil.which("kubectl"), reason="kubectl is not installed")


def render(overlay, components=(), edits=None):
    """Edit the overlay's one file, in a copy, as an operator would."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(shutil.copytree(ROOT / "deploy", f"{folder}/deploy")) / "overlays" / overlay
        file, chosen = file / "kustomization.yaml", [f"../../components/{c}" for c in components]
        text = file.read_text()
        for old, new in {"components: []": f"components: {chosen}", **(edits or {})}.items():
            assert old in text
            text = text.replace(old, new)
        file.write_text(text)
        rendered = subprocess.check_output(["kubectl", "kustomize", file.parent])
    return list(yaml.safe_load_all(rendered))


def named(documents, kind):
    return {each["metadata"]["name"]: each for each in documents if each["kind"] == kind}


def pods(documents):
    """Each pod's labels and spec, by the name of its container."""
    found = [each["spec"]["template"] for each in named(documents, "Deployment").values()]
    for cron in named(documents, "CronJob").values():
        found.append(cron["spec"]["jobTemplate"]["spec"]["template"])
    for name, job in named(documents, "DaskJob").items():
        for role, part in {"job": job["spec"]["job"], **job["spec"]["cluster"]["spec"]}.items():
            labels = {"dask.org/cluster-name": name, "dask.org/component": role}
            labels |= job["metadata"]["labels"]
            found.append({"metadata": {"labels": labels}, "spec": part["spec"]})
    return {p["spec"]["containers"][0]["name"]: (p["metadata"]["labels"], p["spec"]) for p in found}


class Node:
    """Stands in for the kubelet. Mounts become folders, and addresses become loopback."""

    def __init__(self, documents, secrets, folder, processes, pod_ip="127.0.0.1"):
        self.pod_ip = pod_ip
        self.pods, self.folder, self.processes = pods(documents), folder, processes
        self.sources = secrets | {
            n: each["data"] for n, each in named(documents, "ConfigMap").items()
        }
        self.moved = {"8786": str(free_port()), "8787": str(free_port())}
        self.moved |= dict.fromkeys(named(documents, "Service"), unparse_host_port(pod_ip))

    def start(self, name, job_name=""):
        """The process has `ports`, by their declared numbers, and the path of its `message`."""
        spec, home = self.pods[name][1], self.folder / uuid4().hex
        (container,) = spec["containers"]
        home.mkdir()
        moved = {
            **self.moved,
            **{port: str(free_port()) for port in ("8788", "8789")},
            "/dev/termination-log": f"{home}/message",
        }
        moved |= self._mount(spec, home)
        variables = {
            key: re.sub("|".join(map(re.escape, moved)), lambda found: moved[found[0]], value)
            for key, value in self._variables(container, job_name).items()
        }

        def resolved(word):
            word = re.sub(r"878\d", lambda found: moved[found[0]], word)
            return re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], word)

        program, *words = map(resolved, container["command"] + container.get("args", []))
        output = subprocess.PIPE if name == "driver" else None
        process = self.processes.start(
            Path(sys.executable).with_name(program), *words, cwd=home, output=output, **variables
        )
        process.ports, process.message = moved, home / "message"
        return process

    def _mount(self, spec, home):
        volumes, moved = {each["name"]: each for each in spec["volumes"]}, {}
        for mount in spec["containers"][0]["volumeMounts"]:
            volume = volumes[mount["name"]]
            source = volume.get("configMap", {}).get("name") or volume.get("secret", {}).get(
                "secretName"
            )
            if source:
                (home / source).mkdir()
                for key, content in self.sources[source].items():
                    (home / source / key).write_text(content)
                moved[mount["mountPath"] + "/"] = f"{home}/{source}/"
        return moved

    def _variables(self, container, job_name):
        limits, variables = container["resources"]["limits"], {}
        fields = {
            "status.podIP": self.pod_ip,
            "metadata.name": "localhost",  # the kubelet enters a pod's name in its /etc/hosts
            "metadata.labels['batch.kubernetes.io/job-name']": job_name,
            "limits.cpu": limits["cpu"],
            "limits.memory": str(parse_bytes(limits["memory"])),
        }
        for (reference,) in map(dict.values, container.get("envFrom", [])):
            if reference["name"] in self.sources or not reference.get("optional"):
                variables |= self.sources[reference["name"]]
        for each in container["env"]:
            (source,) = each.get("valueFrom", {"": {}}).values()
            variables[each["name"]] = (
                each.get("value") or fields[source.get("fieldPath") or source["resource"]]
            )
        return variables
