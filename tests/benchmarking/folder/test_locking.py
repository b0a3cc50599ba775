"""On a cluster whose file system has no locks, or one for each node, a lease keeps jobs apart."""

import errno
import subprocess
import sys

import pytest

from popbias_gym.benchmarking.folder import locking

fcntl = pytest.importorskip("fcntl")

# It loads the one module, without the package's slow imports.
ON_ANOTHER_NODE = """
import errno, fcntl, socket, sys, types
from pathlib import Path

def no_flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")

fcntl.flock, socket.gethostname = no_flock, lambda: "another-node"
sys.modules["popbias_gym"] = package = types.ModuleType("popbias_gym")
package.__path__ = [sys.argv[2]]

from popbias_gym.benchmarking.folder import locking

locking._LEASE_SECONDS = 1.0
with locking.locked(Path(sys.argv[1])):
    print("holding", flush=True)
    sys.stdin.read()
"""


def no_flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.parametrize("flock", [no_flock, fcntl.flock], ids=["no locks", "local locks"])
def test_a_job_on_another_node_holds_the_folder_until_it_is_killed(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locking, "_LEASE_SECONDS", 1.0)
    command = [
        sys.executable,
        "-c",
        ON_ANOTHER_NODE,
        tmp_path,
        *sys.modules["popbias_gym"].__path__,
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"holding\n"
        with pytest.raises(ValueError, match="another benchmark is run"), locking.locked(tmp_path):
            pass
        job.kill()
    assert (tmp_path / ".lease").exists()
    with locking.locked(tmp_path):
        pass
    assert not (tmp_path / ".lease").exists()
