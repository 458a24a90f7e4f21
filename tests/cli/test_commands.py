import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from models import bundled, case, paper
from pytest import approx

import ocp

SENEGAL = bundled("senegal")


def test_solve_writes_data_and_figures_and_repeats_itself(cli):
    first = cli("solve", SENEGAL, "--wtp", 1, "--rule", "pairwise")
    names = {path.name for path in Path("results/senegal").iterdir()}
    figures = {f"{name}.png" for name in ("states", "controls", "strategies", "plane")}
    assert names >= figures | {
        "solution.csv",
        "summary.json",
        "strategies.csv",
        "strategies.md",
        "strategies.tex",
    }
    assert "The methods agree" in first.out and "Pairwise" in first.out
    assert cli("solve", SENEGAL, "--wtp", 1, "--rule", "pairwise", "--no-plots").out == first.out


def test_one_strategy_alone_leaves_no_stale_table(cli):
    cli("solve", SENEGAL, "--method", "direct", "--out", "out", "--no-plots")
    assert Path("out/strategies.csv").exists()
    run = cli(
        "solve",
        SENEGAL,
        "--controls",
        "u2",
        "--method",
        "direct",
        "--json",
        "--out",
        "out",
        "--format",
        "svg",
    )
    assert run.data == json.loads(Path("out/summary.json").read_text())
    assert run.data["policy"]["u1"] == "held at 0" and run.data["strategies"] == []
    assert Path("out/controls.svg").exists() and not Path("out/strategies.csv").exists()


def test_simulate_holds_a_control_or_follows_a_policy(cli):
    held = cli("simulate", case("textbook_quadratic"), "--json", "--no-plots", "--set", "u=0.5")
    Path("policy.csv").write_text("t,u\n0,0.5\n99,0.5\n")
    followed = cli("simulate", case("textbook_quadratic"), "--json", "--policy", "policy.csv")
    assert followed.data["objective"] == approx(held.data["objective"])
    Path("policy.csv").write_text("t,u\n0,0.5\n0.1,0.5\n")
    assert "covers" in cli("simulate", case("textbook_quadratic"), "--policy", "policy.csv").err


def test_check(cli):
    run = cli("check", SENEGAL, "--json", "--set", "b=2")
    assert run.data["parameters"]["b"] == 2 and list(run.data["controls"]) == ["u1", "u2"]
    assert "dE/dt = infections - (sigma + mu)*E" in cli("check", SENEGAL).out


def test_names_stay_text_in_every_table(cli):
    Path("t.csv").write_text('strategy,cost,effect\n=cmd(),1,1\n"<b>$x^{ \\input|",5,2\n')
    assert cli("icer", "t.csv").code == 0
    assert "'=cmd()" in Path("results/t/strategies.csv").read_text()
    assert "<b>" not in Path("results/t/strategies.md").read_text()
    assert "\\input" not in Path("results/t/strategies.tex").read_text()


def test_an_input_is_never_overwritten(cli):
    Path("strategies.csv").write_text("strategy,cost,effect\na,1,1\n")
    assert cli("icer", "strategies.csv", "--out", ".", "--no-plots").code == 2
    assert Path("strategies.csv").read_text() == "strategy,cost,effect\na,1,1\n"


@pytest.mark.parametrize(
    ("words", "part"),
    [
        (["solve", "absent.toml"], "absent.toml"),
        (["slove", SENEGAL], "did you mean 'solve'"),
        (["solve", SENEGAL, "--set", "sigm=1"], "did you mean 'sigma'"),
        (["solve", SENEGAL, "--set", "sigma"], "NAME=VALUE"),
        (["solve", SENEGAL, "--tol", "0"], "tolerance"),
        (["solve", SENEGAL, "--controls", "u3"], "unknown control"),
        (["solve", SENEGAL, "--wtp", "-1"], "willingness"),
        (["solve", SENEGAL, "--out", SENEGAL], "is a file"),
    ],
)
def test_bad_input_exits_2_with_json(cli, words, part):
    run = cli(*words, "--json")
    assert (run.code, run.data["status"]) == (2, "invalid") and part in run.data["message"]


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "ocp.solve", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--method" in run.stdout and "numpy" not in run.stderr and "casadi" not in run.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_leaves_no_file(tmp_path):
    """It comes when the solver first looks at the clock, before there is a policy to keep."""
    script = (
        "import signal, sys; from ocp.runtime import deadline; from ocp.cli.main import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "deadline.remaining = lambda: signal.raise_signal(signal.SIGINT)\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    words = ["solve", case("seir_cap_tiny_seed"), "--starts", "999", "--json"]
    run = subprocess.run(
        [sys.executable, "-c", script, *words], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 128 + signal.SIGINT and "Traceback" not in run.stderr
    assert json.loads(run.stdout)["message"].startswith("interrupted")
    assert not list(tmp_path.iterdir())


def test_the_python_interface():
    import matplotlib

    matplotlib.use("agg")
    solution = ocp.optimize(paper("senegal"))
    assert solution["effort"] == approx(12 * solution["u1"] ** 2 + 19 * solution["u2"] ** 2)
    assert np.array_equal(solution.to_frame()["I"], solution["I"])
    assert len(solution.plot().axes) == 9
    assert all(callable(getattr(ocp, name)) for name in ocp.__all__)


def test_a_control_held_outside_its_bounds_gets_a_warning(cli):
    assert (
        "u1 is held at 2, outside its bounds"
        in cli("simulate", SENEGAL, "--set", "u1=2", "--no-plots").err
    )


def test_new_writes_what_a_problem_needs_and_overwrites_nothing(cli):
    assert cli("new", "a/v.toml", "--from", "vaccine_priority", "--json").data["file"] == "a/v.toml"
    assert ocp.load("a/v.toml").parameters == ocp.load(bundled("vaccine_priority")).parameters
    assert (
        "exists" in cli("new", "a/v.toml").err
        and "did you mean 'ghana'" in cli("new", "g.toml", "--from", "Gana").err
    )


@pytest.mark.parametrize("words", [("check", SENEGAL, "--out"), ("new",)])
def test_a_path_that_cannot_be_looked_up_is_bad_input(cli, words):
    run = cli(*words, "x" * 300)
    assert run.code == 2 and "cannot write there" in run.err
