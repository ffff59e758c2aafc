"""Hosts in network namespaces of their own, on one bridge, with links of a set rate."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

_SHAPE = "root tbf rate 1gbit burst 1mb latency 50ms"


def _run(line):
    return subprocess.run(line.split(), check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self, names):
        self.prefix, self.processes = f"dnmf{os.getpid()}", []
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}

    def connect(self):
        switch = f"{self.prefix}-switch"
        _run(f"ip netns add {switch}")
        _run(f"ip -n {switch} link add br0 up type bridge")
        for name, address in self.addresses.items():
            host = f"{self.prefix}-{name}"
            _run(f"ip netns add {host}")
            _run(f"ip -n {switch} link add {name} type veth peer name eth0 netns {host}")
            _run(f"ip -n {switch} link set {name} master br0 up")
            _run(f"ip -n {host} address add {address}/24 dev eth0")
            for space, device in ((host, "lo"), (host, "eth0")):
                _run(f"ip -n {space} link set {device} up")
            for space, device in ((host, "eth0"), (switch, name)):
                _run(f"ip netns exec {space} tc qdisc add dev {device} {_SHAPE}")

    def python(self, name, *arguments, **options):
        command = ["ip", "netns", "exec", f"{self.prefix}-{name}", sys.executable, "-P", *arguments]
        self.processes.append(subprocess.Popen(list(map(str, command)), text=True, **options))
        return self.processes[-1]

    def carried(self, name, direction="rx"):
        path = f"/sys/class/net/eth0/statistics/{direction}_bytes"
        return int(_run(f"ip netns exec {self.prefix}-{name} cat {path}"))

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        for name in ("switch", *self.addresses):
            subprocess.run(["ip", "netns", "delete", f"{self.prefix}-{name}"], capture_output=True)


@contextmanager
def hosts(*names):
    if not (shutil.which("ip") and shutil.which("tc")):
        raise SystemExit("This part needs ip and tc: apt-get install iproute2")
    made = Hosts(names)
    try:
        try:
            made.connect()
        except subprocess.CalledProcessError as error:
            raise SystemExit(
                f"This part needs the right to make network namespaces, as root has: {error.stderr}"
            ) from None
        yield made
    finally:
        made.close()


@contextmanager
def cluster_on_hosts(checkout, count):
    """Gives the hosts, the scheduler's address, and the options for a process on the client's."""
    environment = {"env": {**os.environ, "PYTHONPATH": str(checkout)}, "stderr": subprocess.DEVNULL}
    workers = [f"worker{number}" for number in range(1, count + 1)]
    with hosts("scheduler", "client", *workers) as made:
        scheduler = f"tcp://{made.addresses['scheduler']}:8786"
        worker = ["worker", scheduler, "--nthreads", 1, "--no-nanny", "--memory-limit", "8GB"]
        for name, command in {"scheduler": ["scheduler"], **dict.fromkeys(workers, worker)}.items():
            own = "--host", made.addresses[name], "--dashboard-address", "127.0.0.1:0"
            made.python(name, "-m", "dask", *command, *own, **environment)
        yield made, scheduler, environment
