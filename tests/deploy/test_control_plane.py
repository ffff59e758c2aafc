"""The overlays and the runbook's commands, before a real API server and its controllers."""

import json
import re
from contextlib import closing

import pytest

import dnmf
from tests.support.control_plane import ControlPlane, Kubelet, needs_control_plane
from tests.support.manifests import Node, named, pods, render
from tests.support.processes import ROOT, Processes, wait_until
from tests.support.text import documents, json_lines

pytestmark = [pytest.mark.slow, needs_control_plane]
RUNBOOK = re.findall(r"^kubectl .*", (ROOT / "docs/kubernetes.md").read_text(), re.M)
# The operator's own definition is not at hand. This one lets the server store a DaskJob.
ANY_FIELDS = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
DASK_JOBS = {
    "apiVersion": "apiextensions.k8s.io/v1",
    "kind": "CustomResourceDefinition",
    "metadata": {"name": "daskjobs.kubernetes.dask.org"},
    "spec": {
        "group": "kubernetes.dask.org",
        "scope": "Namespaced",
        "names": {"kind": "DaskJob", "plural": "daskjobs"},
        "versions": [{"name": "v1", "served": True, "storage": True, "schema": ANY_FIELDS}],
    },
}


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with closing(Processes()) as processes:
        started = ControlPlane(tmp_path_factory.mktemp("kubernetes"), processes)
        started.apply(DASK_JOBS)
        yield started


def from_the_runbook(words):
    (line,) = (line for line in RUNBOOK if words in line)
    return line


def job_ends(plane, name):
    """The Job's status, once it is complete or has failed."""

    def ended():
        (job,) = plane.get(f"jobs --field-selector metadata.name={name}")
        conditions = {each["type"]: each for each in job["status"].get("conditions", [])}
        kind = next((kind for kind in ("Complete", "Failed") if kind in conditions), None)
        return kind and job["status"] | conditions[kind]

    return wait_until(ended)


def as_the_operator_would(plane, documents):
    """Create a DaskJob's pods, which it owns."""
    (job,) = plane.get("daskjobs")
    owner = {key: job[key] for key in ("apiVersion", "kind")} | {"blockOwnerDeletion": True}
    owner |= {key: job["metadata"][key] for key in ("name", "uid")}
    for name, (labels, spec) in pods(documents).items():
        metadata = {"name": name, "labels": labels, "ownerReferences": [owner]}
        plane.apply({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})


@pytest.mark.parametrize(
    ("overlay", "components", "count"),
    [
        ("single-pod", [], 1),
        ("single-pod", ["s3"], 1),
        ("cluster", [], 4),
        ("cluster", ["s3", "tls"], 4),
        ("dask-job", [], 3),
        ("dask-job", ["s3"], 3),
    ],
)
def test_every_pod_is_admitted_as_restricted(plane, overlay, components, count):
    plane.new_namespace("-".join([overlay, *components]))
    documents = render(overlay, components)
    plane.apply(*documents)
    if named(documents, "DaskJob"):
        as_the_operator_would(plane, documents)
    else:
        plane.shell(from_the_runbook("dnmf dnmf-trial"))
    selector = re.search(r"-l (\S+)", from_the_runbook("terminated.message"))[1]
    wait_until(lambda: len(plane.get(f"pods -l {selector}")) == count)


def test_the_commands_that_set_up_and_start_a_dask_job_again(plane, tmp_path):
    plane.new_namespace("set-up")
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    for name in ("aws.env", "ca.crt", "tls.crt", "tls.key"):
        (tmp_path / name).write_text("KEY=value\n")
    for words in ("kustomize", "apply -k deploy/overlays/discover", "dnmf-s3", "dnmf-tls"):
        plane.shell(from_the_runbook(words), cwd=tmp_path)

    plane.new_namespace("again")
    plane.shell("kubectl apply -k deploy/overlays/dask-job", cwd=tmp_path)
    as_the_operator_would(plane, render("dask-job"))
    plane.shell(from_the_runbook("delete daskjob"), cwd=tmp_path)
    assert len(plane.get("daskjobs")) == 1 and not plane.get("pods")
    assert len(plane.get("persistentvolumeclaims")) == 1


def test_a_scheduled_night_an_eviction_a_bad_input_and_its_retry(plane, processes, tmp_path):
    plane.new_namespace("nights")
    edits = {'"/data/': f'"{tmp_path}/', "rank = 50": "rank = 3", "0 2 * * *": "* * * * *"}
    rendered = render("single-pod", edits=edits)
    node = Node(rendered, {}, tmp_path, processes)
    kubelet = Kubelet(plane, node)
    text = tmp_path / "text"
    text.mkdir()

    (text / "1.jsonl").write_text(json_lines(documents(300, 0)))
    plane.apply(*rendered)
    pod = kubelet.next_pod()  # which the CronJob's controller has caused
    plane.shell("""kubectl patch cronjob dnmf -p '{"spec": {"suspend": true}}'""")
    kubelet.finish(pod)
    assert job_ends(plane, pod.rpartition("-")[0])["type"] == "Complete"
    assert len(dnmf.load(tmp_path / "topics").W) == 300 and (tmp_path / "topics.html").exists()

    (text / "2.jsonl").write_text(json_lines(documents(100, 1)))
    settings = node.sources["dnmf-settings"]
    usual = settings["dnmf.toml"]
    settings["dnmf.toml"] = f"tol = 0\nmax_iter = 1000000\n{usual}"
    plane.shell(from_the_runbook("dnmf dnmf-trial"))
    pod = kubelet.next_pod()
    next(line for line in kubelet.running[pod].stderr if "iteration" in json.loads(line))
    plane.post_to_pod(pod, "Eviction", "policy/v1")
    kubelet.finish(pod)
    (text / "3.jsonl").write_text(json_lines(documents(50, 2)))
    settings["dnmf.toml"] = f"max_time = 0.001\n{settings['dnmf.toml']}"
    assert "Resuming from iteration" in kubelet.finish(kubelet.next_pod())
    status = job_ends(plane, "dnmf-trial")
    assert status["type"] == "Complete" and not status.get("failed")
    resumed = dnmf.load(tmp_path / "topics")
    assert len(resumed.W) == 400 and resumed.changes["kept"] == [0, 1, 2]

    settings["dnmf.toml"] = usual
    (text / "4.jsonl").write_text('{"text": "fruit1 fruit2"}\n{"text": \n{"text": "fruit3"}\n')
    plane.shell("kubectl create job --from=cronjob/dnmf bad")
    kubelet.finish(kubelet.next_pod())
    status = job_ends(plane, "bad")
    assert (status["type"], status["reason"], status["failed"]) == ("Failed", "PodFailurePolicy", 1)
    assert "4.jsonl" in plane.shell(from_the_runbook("terminated.message"))
    assert len(dnmf.load(tmp_path / "topics").W) == 400

    (text / "4.jsonl").write_text(json_lines(documents(10, 3)))
    plane.shell(from_the_runbook("delete job NAME").replace("NAME", "bad"))
    kubelet.finish(kubelet.next_pod())
    assert job_ends(plane, "bad")["type"] == "Complete"
    assert len(dnmf.load(tmp_path / "topics").W) == 460
