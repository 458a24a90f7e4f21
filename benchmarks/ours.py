"""One checked solve by ocp, in a process of its own: ours.py PROBLEM TOL OUT"""

import json
import sys
import time
from pathlib import Path

import ocp

if __name__ == "__main__":
    file, tol, out = sys.argv[1:]
    optimize = ocp.optimize
    load = ocp.load
    began = time.perf_counter()
    solution = optimize(load(file), tol=float(tol))
    seconds = time.perf_counter() - began
    Path(out).write_text(
        json.dumps({"seconds": seconds, "t": solution.t.tolist(), "u": solution.path.u.tolist()})
    )
