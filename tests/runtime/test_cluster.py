"""A scheduler that is lost, or has another version, gives one line and valid JSON."""

import json
import subprocess
import sys

import pytest
from models import bundled

# The scheduler is in the command's own process, on loopback, and has no worker.
SCRIPT = """
import logging, sys
import distributed
from ocp.cli.main import main
from ocp.runtime.cluster import Connection

logging.getLogger("distributed").setLevel(logging.ERROR)  # the scheduler's greetings
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": False}
cluster = distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **local)
fault = sys.argv.pop(1)
handlers = cluster.scheduler.handlers
if fault == "lost":
    wait = Connection.result
    Connection.result = lambda *given: cluster.close() or wait(*given)
elif fault == "another version":
    versions = distributed.versions.get_versions()
    versions["packages"]["distributed"] = "2020.1.0"
    handlers["versions"] = lambda packages=None: versions
else:
    handlers["identity"] = handlers["ncores"] = lambda needed: None
sys.exit(main([*sys.argv[1:], "--scheduler", cluster.scheduler_address]))
"""


@pytest.mark.parametrize(
    ("fault", "code", "said"),
    [
        ("lost", 1, "the scheduler was lost"),
        ("another version", 2, "the scheduler has version 2020.1.0 of Dask"),
        ("other messages", 2, "cannot join the scheduler"),
    ],
)
def test_a_fault_of_the_scheduler(tmp_path, fault, code, said):
    words = ["scan", bundled("flu"), "beta=0.3,0.4", "--json", "--no-plots"]
    line = [sys.executable, "-c", SCRIPT, fault, *words]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert run.returncode == code and said in json.loads(run.stdout)["message"]
    lines = [line for line in run.stderr.splitlines() if "waiting for a worker" not in line]
    assert len(lines) == 1 and said in lines[0]
