import subprocess
import sys

JOB = """
import errno, fcntl, os, socket, sys
def fail_flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = fail_flock, lambda: sys.argv[1]
from sroase.core.locks import lock_files
with lock_files("run.json"):
    os._exit(7)
"""


def test_killed_job_does_not_block_its_restart_without_flock(tmp_path):
    for hostname in ("node01", "node02"):
        assert subprocess.run([sys.executable, "-c", JOB, hostname], cwd=tmp_path).returncode == 7
