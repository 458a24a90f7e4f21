"""Every kind of model goes through every command, as the table in the manual says."""

import re
from pathlib import Path

import pytest
import tomlkit
from models import ROOT, merged

BASE = {
    "time": {"end": 30, "unit": "days"},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "states": {"S": 0.98, "I": 0.02},
    "controls": {"u": {"min": 0, "max": 0.5}},
    "definitions": {"cut": 0, "force": "(1 - u)*(1 - cut)*beta*sum(I)"},
    "flows": {"S -> I": "force*S", "I ->": "gamma*I"},
    "objective": {"running": "sum(I) + u^2 + cut/10"},
    "economics": {"cost": "u^2 + cut/10", "burden": "sum(I)"},
    "epidemic": {"infected": ["I"], "new_infections": {"I": "force*S"}},
    "fit": {"estimate": {"beta": {"min": 0.1, "max": 1}}, "observe": {"y": "sum(I)"}},
    "uncertainty": {"beta": {"uniform": [0.45, 0.55]}},
}
BOTH = ["age", "region"]
# Each kind's tables, and the name by which a command must own up to leaving it out.
KINDS = {
    "decided value": (
        {"parameters": {"share": {"min": 0, "max": 0.3}}, "definitions": {"cut": "share"}},
        "share",
    ),
    "pulse": ({"pulses": {"campaign": {"at": 5, "set": {"S": "0.8*S"}, "cost": 0.1}}}, "campaign"),
    "constraint at a time": ({"constraints": {"at": ["S(10) >= 0.7"]}}, "S(10)"),
    "trigger": (
        {"triggers": {"alarm": {"start": "I >= 0.03"}}, "definitions": {"cut": "alarm/5"}},
        "alarm",
    ),
    "delay": ({"definitions": {"force": "(1 - u)*beta*I(t - 2)"}}, "I(t - 2)"),
    "fractional order": ({"time": {"order": 0.8}}, "fractional order"),
    "discrete time": (
        {"time": {"step": 1}, "updates": {"S": "S - force*S", "I": "I + force*S - gamma*I"}},
        "discrete time",
    ),
    "crossed groups": (
        {
            "groups": {"age": ["young", "old"], "region": ["north", "south"]},
            "states": {"S": {"value": 0.245, "by": BOTH}, "I": {"value": 0.005, "by": BOTH}},
        },
        "",
    ),
}
COMMANDS = {
    "check": ["check"],
    "simulate": ["simulate"],
    "solve": ["solve", "--tol", 1e-4],
    "frontier": ["frontier", "--no-strategies", "--wtp", 1, "--tol", 1e-4],
    "scan": ["scan", "beta=0.4,0.5", "--of", "peak(sum(I))"],
    "sensitivity": ["sensitivity", "--of", "cumulative(sum(I))", "--samples", 8],
    "fit": ["fit", "y.csv", "--starts", 1],
    "uncertainty": ["uncertainty", "--samples", 4, "--tol", 1e-4],
    "report": ["report", "--samples", 4, "--tol", 1e-4],
    "--backend cyipopt": ["solve", "--backend", "cyipopt", "--no-strategies", "--tol", 1e-4],
    "r0": ["r0"],
    "equilibria": ["equilibria"],
    "--method indirect": ["solve", "--method", "indirect", "--no-strategies"],
    "--backend pyomo": ["solve", "--backend", "pyomo", "--no-strategies", "--tol", 1e-2],
    "compare": ["compare", "--tol", 1e-2],
    "explain": ["explain"],
    "replan": ["replan", "y.csv", "--policy", "u.csv"],
    "--robust": ["uncertainty", "--robust", "--samples", 4, "--scenarios", 2],
}


def cells():
    text = (
        (ROOT / "docs/limits.md").read_text("utf-8").partition("## Kinds")[2].partition("\n## ")[0]
    )
    head, _, *rows = (
        line.strip("| ").split(" | ") for line in text.splitlines() if line[:1] == "|"
    )
    for names, *answers in rows:
        for command in re.findall("`(.*?)`", names):
            yield from ((kind, command, said) for kind, said in zip(head[1:], answers, strict=True))


def test_the_table_is_whole():
    assert {cell[:2] for cell in cells()} == {(k, c) for k in KINDS for c in COMMANDS}


@pytest.mark.usefixtures("coarse_frontier")
@pytest.mark.parametrize(("kind", "command", "said"), [*cells()])
def test_a_kind_in_a_command(cli, kind, command, said):
    if "cyipopt" in command:
        pytest.importorskip("cyipopt")
    tables, name = KINDS[kind]
    tables = merged(BASE, **tables)
    if "updates" in tables:
        del tables["flows"]
    Path("p.toml").write_text(tomlkit.dumps(tables))
    Path("y.csv").write_text("t,y\n2,0.03\n4,0.05\n6,0.07\n8,0.1\n")
    Path("u.csv").write_text("t,u\n0,0.1\n30,0.1\n")
    first, *rest = COMMANDS[command]
    run = cli(first, "p.toml", *rest, *["--no-plots"] * (first not in ("check", "solve")))
    assert run.code == (2 if said == "refused" else 0), run.err
    assert said == "yes" or name in run.err
