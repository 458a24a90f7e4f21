"""The first release, unpacked from git, and timings that run under it and under this tree.

python benchmarks/release.py first|many|PARAMETER FILE REPEATS
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "695124d"


@contextlib.contextmanager
def unpacked():
    """A folder with its package and its problem files."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "ocp", "problems"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield Path(folder)


def seconds(tree, work, file, repeats=1, cache=None):
    """The median time after imports on one core, with the package in `tree`.

    Unless a `cache` folder is given, no compiled function is at hand.
    """
    line = [sys.executable, __file__, work, file, str(repeats)]
    with tempfile.TemporaryDirectory() as empty:
        settings = {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(cache or empty)}
        return float(subprocess.check_output(line, env=os.environ | settings))


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # a compiler then shares that core
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    from ocp import load, optimize, scan, uncertainty

    def scanned(problem):
        values = [problem.parameters[work] * (0.8 + 0.4 * i / 199) for i in range(200)]
        scan(problem, {work: values}, of="objective")

    work, file, repeats = sys.argv[1:]
    works = {"first": optimize, "many": partial(uncertainty, samples=200, reoptimize=True)}
    times = []
    for _ in range(int(repeats)):
        began = time.perf_counter()
        works.get(work, scanned)(load(file))
        times.append(time.perf_counter() - began)
    print(statistics.median(times))
