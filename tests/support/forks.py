"""Commands in processes of their own, forked with the libraries imported, which saves seconds."""

import ctypes
import multiprocessing
import os
import sys
import tempfile
from importlib.metadata import entry_points

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["dnmf._cli.commands", "distributed.cli.dask_worker", "scipy.linalg"]
)


def _run(arguments, log, privileged):
    if not privileged:  # root ignores permissions until it gives up its capabilities
        ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)())
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    sys.argv = arguments
    sys.exit(entry_points(group="console_scripts")[arguments[0]].load()())


class Fork:
    """As much of `Popen` as the tests use."""

    def __init__(self, *arguments, privileged=True):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        orders = [*map(str, arguments)], self._log.name, privileged
        self._process = _CONTEXT.Process(target=_run, args=orders)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def send_signal(self, number):
        os.kill(self.pid, number)

    def poll(self):
        return self._process.exitcode

    def wait(self):
        self._process.join()
        return self.poll()

    def errors(self):
        self.wait()
        return self._log.read()
