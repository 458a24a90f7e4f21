"""The first release, unpacked from git, and timings that run under it and under this tree.

python benchmarks/release.py first|many FILE REPEATS
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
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


def seconds(tree, work, file, repeats=1):
    """The median CPU time after imports, with the package in `tree`."""
    line = [sys.executable, __file__, work, file, str(repeats)]
    return float(subprocess.check_output(line, env=os.environ | {"PYTHONPATH": str(tree)}))


if __name__ == "__main__":
    import ocp

    work, file, repeats = sys.argv[1:]
    function, options = {
        "first": (ocp.optimize, {}),
        "many": (ocp.uncertainty, {"samples": 100, "reoptimize": True}),
    }[work]
    times = []
    for _ in range(int(repeats)):
        began = time.process_time()
        function(ocp.load(file), **options)
        times.append(time.process_time() - began)
    print(statistics.median(times))
