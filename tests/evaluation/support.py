"""A problem that misbehaves on demand. It imports little, so that workers start quickly."""

import ctypes
import os
import signal
import subprocess
import time

from pymoo.core.problem import ElementwiseProblem

ECHO, WAIT, RAISE, SPIN, STUCK, ORPHAN = range(6)


def eventually(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.02)
    return condition()


class Scripted(ElementwiseProblem):
    """Does what x[0] says, and returns x[1] and the number of its process."""

    def __init__(self, folder):
        super().__init__(n_var=2, n_obj=2, xl=0, xu=10)
        self.folder = folder

    def pids(self):
        """Those of the misbehaving workers and their children."""
        return [int(path.suffix[1:]) for path in self.folder.glob("pid.*")]

    def _evaluate(self, x, out, *args, **kwargs):
        if x[0] == WAIT:
            assert eventually((self.folder / "go").exists)
        elif x[0] == RAISE:
            raise RuntimeError("diverged")
        elif x[0] == SPIN:
            try:
                eventually(lambda: False, 600)
            finally:
                (self.folder / "unwound").touch()
        elif x[0] in (STUCK, ORPHAN):
            child = subprocess.Popen(["sleep", "600"], start_new_session=bool(x[0] == STUCK))
            orphan = subprocess.check_output("sleep 600 > /dev/null & echo $!", shell=True)
            for pid in os.getpid(), child.pid, int(orphan):
                (self.folder / f"pid.{pid}").touch()
            if x[0] == ORPHAN:
                os.kill(os.getpid(), signal.SIGKILL)
            ctypes.PyDLL(None).sleep(600)  # holds the GIL
        out["F"] = [x[1], os.getpid()]
