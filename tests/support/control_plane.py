"""A real Kubernetes control plane on loopback, and a stand-in for its one node."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import trustme
import yaml

from tests.support.processes import free_port, wait_until

PATH = os.pathsep.join([str(Path(sys.prefix, "kubernetes/bin")), os.environ["PATH"]])
_PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl")
needs_control_plane = pytest.mark.skipif(
    not all(shutil.which(name, path=PATH) for name in _PROGRAMS),
    reason="`make test-all` installs the Kubernetes servers if micromamba is there",
)
_CONTROLLERS = "job,cronjob,serviceaccount,deployment,replicaset,garbagecollector"


class ControlPlane:
    """etcd, the API server and the controllers. `namespace` is where commands go."""

    def __init__(self, folder, processes):
        self._folder, self._processes = folder, processes
        self._port, self._token = free_port(), secrets.token_hex()
        self.use_namespace("default")
        store, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._start(
            "etcd",
            data_dir=folder / "etcd",
            listen_client_urls=store,
            advertise_client_urls=store,
            listen_peer_urls=peers,
            initial_advertise_peer_urls=peers,
            initial_cluster=f"default={peers}",
        )
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.crt")
        own = authority.issue_cert("127.0.0.1")
        own.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
        own.private_key_pem.write_to_path(folder / "accounts.key")
        (folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        self._start(
            "kube-apiserver",
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            endpoint_reconciler_type="none",
            etcd_servers=store,
            secure_port=self._port,
            tls_cert_file=folder / "server.pem",
            tls_private_key_file=folder / "server.pem",
            token_auth_file=folder / "tokens.csv",
            authorization_mode="RBAC",
            service_cluster_ip_range="10.96.0.0/24",
            service_account_issuer="https://127.0.0.1",
            service_account_key_file=folder / "accounts.key",
            service_account_signing_key_file=folder / "accounts.key",
        )
        wait_until(lambda: self.shell("kubectl get --raw /readyz", check=False) == "ok")
        self._start(
            "kube-controller-manager",
            kubeconfig=folder / "config",
            secure_port=0,
            leader_elect="false",
            controllers=_CONTROLLERS,
        )

    def _start(self, program, **flags):
        words = (f"--{name.replace('_', '-')}={value}" for name, value in flags.items())
        with open(self._folder / f"{program}.log", "w") as log:
            self._processes.start(shutil.which(program, path=PATH), *words, output=log)

    def use_namespace(self, namespace):
        self.namespace = namespace
        server = {"server": f"https://127.0.0.1:{self._port}", "certificate-authority": "ca.crt"}
        context = {"cluster": "own", "user": "own", "namespace": namespace}
        parts = {"cluster": server, "user": {"token": self._token}, "context": context}
        config = {f"{kind}s": [{"name": "own", kind: part}] for kind, part in parts.items()}
        config |= {"apiVersion": "v1", "kind": "Config", "current-context": "own"}
        (self._folder / "config").write_text(yaml.safe_dump(config))

    def new_namespace(self, name):
        """Make one that enforces the restricted level, and use it."""
        labels = {
            f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")
        }
        metadata = {"name": name, "labels": labels}
        self.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        self.use_namespace(name)
        wait_until(lambda: self.get("serviceaccounts"))

    def shell(self, line, given=None, check=True, cwd=None):
        """Run a line as an operator would. It must succeed, without a warning from the server."""
        variables = {"PATH": PATH, "KUBECONFIG": self._folder / "config", "HOME": self._folder}
        done = subprocess.run(
            line, shell=True, input=given, env=variables, cwd=cwd, capture_output=True, text=True
        )
        assert not check or (done.returncode == 0 and "Warning" not in done.stderr), done.stderr
        return done.stdout

    def apply(self, *documents):
        self.shell("kubectl apply -f -", yaml.safe_dump_all(documents))

    def get(self, what):
        return json.loads(self.shell(f"kubectl get {what} -o json"))["items"]

    def post_to_pod(self, name, kind, version, **fields):
        """Create a pod's Binding or Eviction."""
        path = f"/api/v1/namespaces/{self.namespace}/pods/{name}/{kind.lower()}"
        body = {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **fields}
        self.shell(f"kubectl create --raw {path} -f -", json.dumps(body))


class Kubelet:
    """Runs the pods of Jobs as local processes, on a `Node`, and reports their status."""

    def __init__(self, plane, node):
        self._plane, self._node = plane, node
        self.running = {}

    def next_pod(self):
        """Wait until a controller has made a Job's pod, start it, and give its name."""

        def pending():
            time.sleep(0.3)
            pods = self._plane.get("pods -l batch.kubernetes.io/job-name")
            return [pod for pod in pods if "nodeName" not in pod["spec"]]

        pod = wait_until(pending)[0]
        name, labels = pod["metadata"]["name"], pod["metadata"]["labels"]
        self._plane.post_to_pod(name, "Binding", "v1", target={"kind": "Node", "name": "local"})
        self._node.pods["driver"] = labels, pod["spec"]
        self.running[name] = self._node.start("driver", labels["batch.kubernetes.io/job-name"])
        self._report(name, "Running", {"running": {}})
        return name

    def finish(self, name):
        """Wait for a pod's process, stopping it if the pod is being deleted. Gives its log."""
        process = self.running.pop(name)
        (pod,) = self._plane.get(f"pods --field-selector metadata.name={name}")
        is_deleted = "deletionTimestamp" in pod["metadata"]
        if is_deleted:
            process.terminate()
        _, log = process.communicate()
        ended = {"exitCode": process.returncode, "message": process.message.read_text()}
        self._report(name, "Failed" if process.returncode else "Succeeded", {"terminated": ended})
        if is_deleted:
            self._plane.shell(f"kubectl delete pod {name} --now --ignore-not-found --wait=false")
        return log

    def _report(self, name, phase, state):
        container = {"name": "driver", "image": "dnmf", "imageID": "", "state": state}
        container |= {"ready": False, "restartCount": 0}
        status = {"status": {"phase": phase, "containerStatuses": [container]}}
        patch = f"kubectl patch pod {name} --subresource=status --patch-file=/dev/stdin"
        self._plane.shell(patch, json.dumps(status))
