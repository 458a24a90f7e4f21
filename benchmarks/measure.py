"""Runs a process, and measures its time and its peak memory."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import NamedTuple

# A small process starts the command, since a child's peak memory begins at its parent's.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss, code)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    failure: str
    cpu: float  # seconds, with those of the processes that it waited for


def process(*command, limit=60):
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # As ocp does for itself: idle threads would count as a script's CPU time.
        env = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        child = subprocess.Popen(line, cwd=folder, env=env, start_new_session=True, **pipes)
        timer = threading.Timer(limit, os.killpg, (child.pid, signal.SIGKILL))
        timer.start()
        out, err = child.communicate()
        timer.cancel()
    if not out:
        return Cost(limit, 0, f"not solved in {limit} s", limit)
    seconds, cpu, memory, code = out.split()
    failure = "" if code == "0" else (err.strip().splitlines() or ["failed"])[-1][:60]
    megabytes = int(memory) / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(float(seconds), megabytes, failure, float(cpu))


def command(*words, limit=300):
    return process(sys.executable, "-m", "ocp", *words, limit=limit)


def timed(function, *args, **options):
    began = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - began
