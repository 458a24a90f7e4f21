"""What a release offered still works: its names, flags and JSON keys, and the files it wrote."""

import contextlib
import importlib.util
import json

import pytest
import surface
from models import CASES
from pytest import approx

import ocp

RELEASES = sorted(file.parent for file in CASES.glob("released/*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def released(folder):
    return json.loads((folder / "surface.json").read_text())


def test_every_call_still_binds(released):
    now = surface.signatures()
    for name, before in released["signatures"].items():
        positional = [argument for argument in before if argument[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(argument in now[name] for argument in before), name
        assert all(new[2] != "required" for new in now[name] if new not in before), name


def test_every_flag_is_still_there(released):
    for command, before in released["flags"].items():
        assert set(before) <= set(surface.flags(command)), command


def test_every_json_key_is_still_there(released, tmp_path):
    with contextlib.chdir(tmp_path):
        now = surface.json_keys()
    absent = () if importlib.util.find_spec("cyipopt") else ("methods.cyipopt.",)
    for line, before in released["keys"].items():
        assert {key for key in before if not key.startswith(absent)} <= set(now[line]), line


def test_its_files_still_open(folder, released):
    problem, values = ocp.load(folder / "flu.toml"), released["values"]
    for name, key in (("solution.csv", "summary"), ("robust.csv", "robust")):
        assert ocp.simulate(problem, folder / name).objective == approx(values[key], rel=1e-6)
    assert ocp.icer(folder / "strategies.csv", wtp=50).to_dict()["best"] == values["icer"]
    fitted = ocp.load(folder / "fitted.toml")
    assert {name: fitted.value(name) for name in values["fit"]} == values["fit"]
    assert set(values["fit"]) < set(ocp.uncertainty(fitted, samples=5).to_dict()["inputs"])


def test_released_files_still_open():
    problem = ocp.load(CASES / "released/format_1.toml")
    stored = json.loads((CASES / "released/format_1_summary.json").read_text())
    replayed = ocp.simulate(problem, CASES / "released/format_1_solution.csv")
    assert replayed.objective == approx(stored["objective"], rel=1e-4)
    now = ocp.optimize(problem, starts=1).to_dict()
    assert set(stored) - {"strategies"} <= set(now) and now["objective"] == approx(
        stored["objective"], rel=1e-5
    )
