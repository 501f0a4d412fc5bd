import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.integration.processes import LOOPBACK, free_ports, running, wait_until


@contextmanager
def mongodb(folder):
    """Yield the URI of a new MongoDB on loopback, or None if mongod is not installed."""
    if not shutil.which("mongod"):
        yield None
        return
    (port,) = free_ports(1)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, port)) == 0

    command = ["mongod", "--bind_ip", LOOPBACK, "--port", port, "--dbpath", folder, "--nounixsocket"]
    with running(*command, stdout=subprocess.DEVNULL) as process:
        wait_until(listening, process)
        yield f"mongodb://{LOOPBACK}:{port}/runs"
