"""National plans: where each one and its plain script are, and a model of any number of regions."""

import json
import math
import statistics
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomlkit
from measure import command, process

import ocp
from ocp.solver.indirect.passes import Grid
from ocp.solver.indirect.shooting import Shooting
from ocp.solver.indirect.work import Work
from ocp.solver.options import Options
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search

HERE = Path(__file__).resolve().parent
CASES = HERE.parent / "tests" / "problems" / "national"
SHARED = HERE.parent.parent / "shared" / "national"
# The script has no test of convergence, so its rounds are fixed. They match the times that the
# targets were set against: about 5 s for an error of 1e-3, and 12 s and 48 s for one of 3e-4.
ROUNDS = {"ages5_regions6": 8, "ages16_regions8": 10, "ages16_regions30": 15}


class Plan(NamedTuple):
    file: Path
    objective: float  # the best known
    rtol: float
    script: tuple  # its file, and its arguments


def plans():
    cholera = HERE.parent / "problems" / "cholera.toml"
    found = {"cholera": Plan(cholera, 20551.46, 1e-4, (HERE / "cholera_script.py",))}
    for name, truth in json.loads((CASES / "expected.json").read_text()).items():
        file = CASES / f"{name}.toml"
        script = (SHARED / "national_script.py", file, ROUNDS[name])
        found[name] = Plan(file, truth["objective"], truth["rtol"], script)
    script = (SHARED / "italy_script.py", "pessimistic", 479700)
    return found | {"italy": Plan(SHARED / "italy.toml", 3718560.4, 1e-4, script)}


def by_script(plan):
    return process(sys.executable, *plan.script, limit=600)


def by_ocp(plan, *words):
    """The whole command's cost, its status, and its objective's distance from the best known."""
    with tempfile.TemporaryDirectory() as folder:
        options = ("--no-strategies", "--no-plots", "--out", folder)
        cost = command("solve", plan.file, *options, *words, limit=600)
        file = Path(folder) / "summary.json"
        summary = json.loads(file.read_text("utf-8")) if file.exists() else {}
    error = abs(summary.get("objective", math.inf) / plan.objective - 1)
    return cost, summary.get("status", cost.failure), error


def write_regions(count, folder):
    """Sixteen ages in a line of regions, where people travel only to the next one either way."""
    tables = tomllib.loads((CASES / "ages16_regions30.toml").read_text())
    names = [f"r{i + 1}" for i in range(count)]
    share = 1 / np.arange(2, count + 2)
    by_region = {
        "share": share / share.sum(),
        "density": np.linspace(1.1, 0.85, count),
        "seeded": 4e-4 * np.exp(-2 * np.arange(count) / count),
    }
    travel = np.diag(np.full(count - 1, 0.05), -1) + np.diag(0.05 * share[1:] / share[:-1], 1)
    travel += np.diag(1 - travel.sum(axis=1))
    rows = [[name, *map(str, row)] for name, row in zip(names, travel.tolist(), strict=True)]
    lines = [",".join(row) for row in [["", *names], *rows]]
    (folder / f"travel{count}.csv").write_text("\n".join(lines))
    tables["groups"]["region"] = names
    for name, values in by_region.items():
        tables["parameters"][name] = {"value": values.tolist(), "by": "region"}
    tables["parameters"]["travel"] = {"file": f"travel{count}.csv", "by": "region"}
    file = folder / f"regions{count}.toml"
    file.write_text(tomlkit.dumps(tables))
    return file


def gradient(count, repeats):
    """CPU seconds to load so many regions, and for a forward and a backward pass in daily steps."""
    with tempfile.TemporaryDirectory() as folder:
        file = write_regions(count, Path(folder))
        began = time.process_time()
        problem = ocp.load(file)
        loading = time.process_time() - began
    search = Search(problem, Options(1e-4), ORDER)
    days = np.arange(problem.start, problem.end.guess + 1)
    shooting = Shooting(Grid(search.ocp, days), search.scales, 1e-4, Work())
    z = (shooting.decisions.low + shooting.decisions.high) / 2
    seconds = []
    for _ in range(1 + repeats):  # the first also builds the functions
        began = time.process_time()
        slope = shooting.slope(shooting.at(z), np.ones(shooting.count))
        seconds.append(time.process_time() - began)
    if not (np.isfinite(slope.gradient).all() and slope.gradient.any()):
        raise RuntimeError(f"there is no gradient for {count} regions")
    return loading, statistics.median(seconds[1:])
