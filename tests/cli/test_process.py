"""What surrounds the process does not spoil a run: code pages, stray files and Ctrl-C."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import tomlkit
from models import REGULATOR
from pytest import approx

from ocp.cli.main import main
from ocp.solver.direct.attempts import Attempt, Solver


def run_python(folder, *words, **environment):
    line = [sys.executable, *words]
    return subprocess.run(line, cwd=folder, capture_output=True, env=os.environ | environment)


def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path):
    (tmp_path / "t.csv").write_text("strategy,cost,effect\nŁódź,1,1\ncœur ₦,5,2\n", "utf-8")
    words = ("-m", "ocp", "icer", "t.csv", "--no-plots", "--out", "Muş")
    run = run_python(tmp_path, *words, PYTHONIOENCODING="cp1252")
    assert "Łódź" in run.stdout.decode() and "cœur ₦" in run.stdout.decode()
    assert "Muş" in run.stderr.decode()


def test_a_matplotlibrc_that_cannot_be_read_costs_a_solve_only_its_figures(tmp_path):
    (tmp_path / "p.toml").write_text(tomlkit.dumps(REGULATOR))
    (tmp_path / "matplotlibrc").write_bytes("# café".encode("cp1252"))
    solved = run_python(tmp_path, "-m", "ocp", "solve", "p.toml", "--out", "o")
    summary = json.loads((tmp_path / "o/summary.json").read_text())
    assert solved.returncode == 0 and summary["objective"] == approx(0.7615942)
    assert summary["warnings"][0].startswith("no figure could be drawn")
    report = run_python(tmp_path, "-m", "ocp", "report", "p.toml", "--json")
    assert report.returncode == 2 and "matplotlibrc" in json.loads(report.stdout)["message"]


# Ctrl-C comes as this module starts to load. NumPy, for one, then raises an error of its own.
INTERRUPTED = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise {error}
sys.meta_path.insert(0, Finder)
runpy.run_module("ocp.solve", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("module", "error"),
    [("argparse", "KeyboardInterrupt"), ("tomllib", "RuntimeError"), ("numpy", "ImportError")],
)
def test_ctrl_c_during_start_up_gives_one_line(tmp_path, module, error):
    (tmp_path / "p.toml").write_text(tomlkit.dumps(REGULATOR))
    script = INTERRUPTED.format(module=module, error=error)
    run = run_python(tmp_path, "-c", script, "p.toml", "--json")
    assert (run.returncode, run.stderr.splitlines()) == (130, [b"failed: interrupted"])
    assert json.loads(run.stdout) == {"status": "failed", "message": "interrupted"}


@pytest.mark.parametrize("backend", ["casadi", "cyipopt", "pyomo"])
def test_no_back_end_reads_ipopt_opt(tmp_path, monkeypatch, capfd, backend):
    if not (importlib.util.find_spec(backend) or os.environ.get("OCP_SKIP_NOTHING")):
        pytest.skip(f"no {backend}")
    monkeypatch.chdir(tmp_path)
    applies = Attempt.applies
    monkeypatch.setattr(
        Attempt, "applies", lambda one, setup: one.solver is Solver.IPOPT and applies(one, setup)
    )
    Path("ipopt.opt").write_text("print_level 5\nmax_iter 0\noutput_file read.txt\n")
    Path("p.toml").write_text(tomlkit.dumps(REGULATOR))
    words = ["solve", "p.toml", "--json", "--no-plots", "--method", "direct", "--backend", backend]
    assert main(words) == 0
    assert json.loads(capfd.readouterr().out)["objective"] == approx(0.7615942)
    assert not Path("read.txt").exists()
