"""ocp beside its peers, interleaved: time, memory, and the true error of each tool's policy."""

import json
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import process

import ocp
from ocp.numerics.simulation.integrator import integrate
from ocp.numerics.system import System
from ocp.numerics.trajectory import objective_of
from ocp.output.figures.style import COLOURS, add_legend, panels
from ocp.solver.options import Options
from ocp.solver.search.order import ORDER
from ocp.solver.search.search import Search

HERE = Path(__file__).parent.resolve()
FILES = {
    name: HERE.parent / "problems" / f"{name}.toml"
    for name in ("ghana", "benin", "senegal", "kenya", "morocco")
}
FILES["tb_two_strain"] = HERE.parent / "tests/problems/known_optima/tb_two_strain.toml"
SETTINGS = {
    "ocp": (1e-2, 1e-4, 1e-6, 1e-8),
    **dict.fromkeys(("gekko", "yapss", "opti"), (12, 25, 50, 100, 200)),
}
DEFAULTS = {"ocp": 1e-6, "gekko": 100, "yapss": 100, "opti": 100}
FLOOR = 1e-8  # smaller errors cannot be told from that of the reference


class Entry(NamedTuple):
    seconds: float = np.nan
    process: float = np.nan
    megabytes: float = np.nan
    error: float = np.nan
    failure: str = ""


class Race:
    def __init__(self, name, yapss_python=None):
        self.file = FILES[name]
        self._yapss = yapss_python
        problem = ocp.load(self.file)
        self.system = system = System(problem)
        self.truth = ocp.optimize(problem, tol=1e-9).objective
        path = Search(problem, Options(), ORDER).paths[0]
        self._guess = {
            "t": path.t.tolist(),
            "x": path.x.tolist(),
            "u": path.u.tolist(),
            "objective": objective_of(system, path),
        }

    def once(self, tool, setting):
        with tempfile.TemporaryDirectory() as folder:
            guess = Path(folder) / "guess.json"
            out = Path(folder) / "out.json"
            guess.write_text(json.dumps(self._guess))
            words = (
                [HERE / "ours.py", self.file, setting]
                if tool == "ocp"
                else [HERE / "peers.py", tool, self.file, setting, guess]
            )
            cost = process(
                self._yapss if tool == "yapss" else sys.executable, *words, out, limit=20
            )
            if cost.failure:
                return Entry(failure=cost.failure)
            found = json.loads(out.read_text())
        u = np.clip(found["u"], self.system.low, self.system.high)
        value = objective_of(self.system, integrate(self.system, np.array(found["t"]), u))
        return Entry(
            found["seconds"], cost.seconds, cost.megabytes, max(abs(value / self.truth - 1), FLOOR)
        )

    def run(self, repeats, settings):
        """Medians by (tool, setting). What has failed is not run again."""
        runs = {
            (tool, s): []
            for tool, some in settings.items()
            for s in some
            if tool != "yapss" or self._yapss
        }
        for _ in range(repeats):
            for key, entries in runs.items():
                if not (entries and entries[-1].failure):
                    entries.append(self.once(*key))
        return {
            key: entries[-1]
            if entries[-1].failure
            else Entry(*map(statistics.median, list(zip(*entries, strict=True))[:4]))
            for key, entries in runs.items()
        }


def lead(results, tool):
    """The least ratio of a peer's time to ocp's fastest run that is at least as accurate."""
    ours = [entry for (name, _), entry in results.items() if name == "ocp" and not entry.failure]
    theirs = [entry for (name, _), entry in results.items() if name == tool and not entry.failure]
    ratios = [
        e.seconds / min((o.seconds for o in ours if o.error <= e.error), default=np.inf)
        for e in theirs
    ]
    return min(ratios, default=None)


def figure(races):
    drawing, axes = panels(races, "error of the policy's objective", 4)
    for panel, results in zip(axes, races.values(), strict=True):
        for tool, colour in zip(SETTINGS, COLOURS, strict=False):
            points = [
                (e.error, e.seconds)
                for (name, _), e in results.items()
                if name == tool and not e.failure
            ]
            if points:
                panel.loglog(*zip(*points, strict=True), "o-", ms=3, color=colour, label=tool)
        failed = {}
        for (tool, setting), entry in results.items():
            if entry.failure:
                failed.setdefault(tool, []).append(f"{setting:g}")
        note = "\n".join(f"{tool} failed: {', '.join(some)}" for tool, some in failed.items())
        panel.text(0.98, 0.03, note, size=8, ha="right", transform=panel.transAxes)
        panel.set(ylabel="seconds after imports", xticks=[1e-8, 1e-6, 1e-4, 1e-2], xlim=(4e-9, 1))
        panel.xaxis.set_major_formatter("{x:.0e}")
        panel.yaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
        panel.set(yticks=[0.03, 0.1, 0.3, 1, 3, 10], ylim=(0.015, 20))
    return add_legend(drawing)
