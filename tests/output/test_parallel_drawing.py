import os
import subprocess
import sys

import pytest

# It runs in a process of its own, since the test runner's has threads and is never forked.
SCRIPT = """
import os, sys
from matplotlib.figure import Figure
from ocp.output.figures.style import render
from ocp.output.figures.parallel import render_in_parallel

parent, fault, drawn_here = os.getpid(), sys.argv[1], []

def draw(power):
    if os.getpid() != parent and fault == "dies":
        os._exit(1)
    if os.getpid() != parent and fault == "raises":
        raise MemoryError
    drawn_here.append(power)
    figure = Figure(figsize=(2, 2))
    figure.subplots().plot([x**power for x in range(5)])
    return figure

def no_fork():
    raise BlockingIOError

if fault == "no fork":
    os.fork = no_fork
drawings = {f"power{power}": lambda power=power: draw(power) for power in range(4)}
shared = render_in_parallel(drawings, "png")
print(len(drawn_here), shared == render(drawings, "png", numbers=True))
"""


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
@pytest.mark.parametrize(
    ("fault", "by_parent"), [("none", 2), ("dies", 4), ("raises", 4), ("no fork", 4)]
)
def test_two_processes_draw_the_same_files_as_one(fault, by_parent):
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", SCRIPT, fault]
    run = subprocess.run(command, capture_output=True, text=True, env=one_thread)
    assert (run.stdout, run.stderr) == (f"{by_parent} True\n", "")
