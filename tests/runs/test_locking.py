"""The claim on a folder, on a file system with no `flock`."""

import errno
import fcntl
import subprocess
import sys

import pytest

import mfg_tf
from mfg_tf.runs import locking

_WITHOUT_FLOCK = """
import errno, fcntl, pathlib, socket, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = flock, lambda: sys.argv[2]
from mfg_tf.runs import locking
locking.LEASE_SECONDS = 2.0
with locking.locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_any_refusal_of_flock_leads_to_the_lease(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "refused")

    monkeypatch.setattr(fcntl, "flock", flock)
    with locking.locked(tmp_path):
        assert (tmp_path / ".lease").exists()


@pytest.mark.slow
def test_a_live_node_keeps_the_folder_and_a_killed_one_does_not(tmp_path):
    def on(node):
        return [sys.executable, "-c", _WITHOUT_FLOCK, tmp_path, node]

    with subprocess.Popen(on("first"), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        refused = subprocess.run(on("second"), input=b"", capture_output=True, check=False)
        holder.kill()
    assert b"another live process" in refused.stderr
    assert b"first" in (tmp_path / ".lease").read_bytes()
    assert subprocess.check_output(on("second"), input=b"") == b"held\n"


def test_a_file_is_no_workdir(tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.raises(mfg_tf.InputError, match="cannot be used"),
        locking.locked(tmp_path / "file"),
    ):
        pass
