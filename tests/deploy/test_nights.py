"""The rendered manifests' own commands and settings, run as local processes against moto."""

import json
import socket
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pytest
import s3fs
import trustme

import dnmf
from tests.support.manifests import Node, needs_kubectl, render
from tests.support.matrices import planted
from tests.support.processes import wait_until
from tests.support.prose import prose
from tests.support.text import json_lines

pytestmark = needs_kubectl
ONLY_THE_FIT = {'text = "/data/text"': ""}
CORPUS = pd.DataFrame(planted(900, 80, 5, noise=1)).add_prefix("term")


def secrets(options):
    authority = trustme.CA()
    own = authority.issue_cert("dnmf")
    pems = {
        "ca.crt": authority.cert_pem,
        "tls.crt": own.cert_chain_pems[0],
        "tls.key": own.private_key_pem,
    }
    return {
        "dnmf-tls": {name: pem.bytes().decode() for name, pem in pems.items()},
        "dnmf-s3": {
            "AWS_ACCESS_KEY_ID": options["key"],
            "AWS_SECRET_ACCESS_KEY": options["secret"],
            "AWS_ENDPOINT_URL": options["endpoint_url"],
        },
    }


def is_healthy(node, name, process):
    (container,) = node.pods[name][1]["containers"]
    probe = container["readinessProbe"]["httpGet"]
    (port,) = (
        each["containerPort"] for each in container["ports"] if each["name"] == probe["port"]
    )
    with suppress(OSError):
        url = f"http://127.0.0.1:{process.ports[str(port)]}{probe['path']}"
        return build_opener(ProxyHandler({})).open(url).status == 200


def ending(driver):
    """The summary, and the log, every line of which must be JSON."""
    out, errors = driver.communicate()
    summary = json.loads(driver.message.read_text())
    assert summary == json.loads(out) and summary["exit_code"] == driver.returncode
    assert "testing-secret" not in out + errors
    return summary, " ".join(json.loads(line)["message"] for line in errors.splitlines())


@pytest.mark.slow
def test_two_nights_an_eviction_and_a_bad_input_on_the_cluster_overlay(s3, processes, tmp_path):
    bucket, options = s3
    edits = ONLY_THE_FIT | {
        '"/data/': f'"{bucket}/',
        "rank = 50": "rank = 5",
        "keep = 7": "keep = 2",
    }
    edits["cluster_timeout = 600"] = "cluster_timeout = 90\n        tol = 0\n        max_iter = 20"
    node = Node(render("cluster", ["s3", "tls"], edits), secrets(options), tmp_path, processes)
    system = s3fs.S3FileSystem(**options, use_listings_cache=False)
    servers = [(name, node.start(name)) for name in ("scheduler", "worker", "worker")]

    def publish(matrix):
        with suppress(FileNotFoundError):
            system.rm(f"{bucket}/corpus.zarr", recursive=True)
        dnmf.convert(matrix, f"{bucket}/corpus.zarr", storage_options=options)

    def latest():
        return dnmf.load(f"{bucket}/topics", storage_options=options)

    publish(CORPUS.iloc[:600, :60])
    for name, process in servers:
        wait_until(lambda name=name, process=process: is_healthy(node, name, process))
    summary, log = ending(node.start("driver", "dnmf-1"))
    assert summary["status"] == "finished" and "2 worker(s)" in log, summary
    first = latest()

    publish(CORPUS.iloc[:, ::-1])
    evicted = node.start("driver", "dnmf-2")
    next(line for line in evicted.stderr if "iteration" in json.loads(line))
    evicted.terminate()
    assert ending(evicted)[0]["exit_code"] == 143
    assert latest().W.shape == (600, 5)

    summary, log = ending(node.start("driver", "dnmf-2"))
    assert summary["started_from"] == "dnmf-1" and "Resuming from iteration" in log
    second = latest().to_pandas()[1][first.column_names]
    assert latest().W.shape == (900, 5)
    assert (np.corrcoef(first.H, second)[:5, 5:].diagonal() > 0.99).all()

    system.rm(f"{bucket}/corpus.zarr/X/c/0/0")
    summary, _ = ending(node.start("driver", "dnmf-3"))
    assert (summary["exit_code"], summary["status"]) == (2, "bad_input")
    assert "damaged" in summary["error"] and latest().W.shape == (900, 5)


def has_ipv6():
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True


@pytest.mark.slow
@pytest.mark.skipif(not has_ipv6(), reason="loopback has no IPv6 address")
def test_the_cluster_overlay_on_ipv6(processes, tmp_path):
    edits = ONLY_THE_FIT | {'"/data/': f'"{tmp_path}/', "rank = 50": "rank = 5"}
    node = Node(render("cluster", edits=edits), {}, tmp_path, processes, pod_ip="::1")
    for name in ("scheduler", "worker", "worker"):
        process = node.start(name)
        wait_until(lambda name=name, process=process: is_healthy(node, name, process))
    dnmf.convert(CORPUS, tmp_path / "corpus.zarr")
    summary, log = ending(node.start("driver", "dnmf-1"))
    assert summary["status"] == "finished" and "2 worker(s)" in log, summary


def test_the_single_pod_overlay_on_a_volume(processes, tmp_path):
    edits = ONLY_THE_FIT | {'"/data/': f'"{tmp_path}/', "rank = 50": "rank = 5"}
    node = Node(render("single-pod", edits=edits), {}, tmp_path, processes)
    dnmf.convert(CORPUS, tmp_path / "corpus.zarr")
    summary, log = ending(node.start("driver", "dnmf-1"))
    assert "thread(s)" in log
    assert dnmf.load(tmp_path / "topics").relative_error == summary["relative_error"] < 0.2


def test_the_discover_overlay_on_two_nights(processes, tmp_path):
    edits = {'"/data/': f'"{tmp_path}/', "rank = 50": "rank = 6"}
    node = Node(render("discover", edits=edits), {}, tmp_path, processes)
    (tmp_path / "text").mkdir()
    for night in range(2):
        (tmp_path / f"text/{night}.jsonl").write_text(json_lines(prose(300, seed=night)[0]))
        summary, _ = ending(node.start("driver", f"dnmf-{night}"))
    assert summary["shape"][0] == 600 and summary["changes"]["kept"] == list(range(6))
    assert summary["run"] == "dnmf-1" and (tmp_path / "topics/report.html").exists()
