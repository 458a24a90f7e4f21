"""Files as people save them give the clean file's result, and any input a result or an error."""

import contextlib
import datetime
import json
import os
import subprocess
import sys
import tomllib

import jsonschema
import openpyxl
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st
from models import CASES, REGULATOR, ROOT
from pytest import approx

import ocp
from ocp.files.sheet import read_sheet
from ocp.files.time_axis import Calendar, find_time
from ocp.files.writing import write_files
from ocp.model.reading.reader import KEYS

CLEAN = """\
name = "Bénin"
[time]
end = 2
[parameters]
beta_1 = -1.5e-1
[states]
x = 1
[dynamics]
x = "beta_1*x^2 - 2*sqrt(x)/x^-1"
"""
PASTED = """\
name = “Bénin”
[time]
end\u00a0= 2
[parameters]
β₁ = −1.5×10⁻¹
[states]
x = 1
[dynamics]
x = “beta_1·x² − 2×√x÷x⁻¹”
"""


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace('"beta_1', '"β₁').encode(),
        PASTED.encode(),
    ],
)
def test_problem_files(tmp_path, content):
    (tmp_path / "p.toml").write_bytes(content)
    problem, clean = ocp.load(tmp_path / "p.toml"), ocp.Problem.from_dict(tomllib.loads(CLEAN))
    assert problem.name == "Bénin" and ocp.simulate(problem)["x"][-1] == approx(
        ocp.simulate(clean)["x"][-1]
    )


def series(file):
    sheet = read_sheet(file, ["date", "cases"])
    return find_time(sheet, Calendar(), set()).t, sheet.numbers(sheet.column("cases"))


@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2021-01-31,2.5\n2021-02-01,1200\n",
        "Weekly return\n"
        "\n;;\nDate;CASES\n31.01.2021;2,5\n;\n01.02.2021;1.200\nSource: a ministry\n",
        'DATE\tCases (new)\n1/31/21\t2.5\n2/1/21\t"1,200"\nTotal\t1202.5\n',
        "sep=|\ndate|cases\n31 Jan 2021|2,5\n1 February 2021|1\u202f200\n",
        'date,cases\n"Jan 31st, 2021",2.5\n20210201,1\'200\n',
        "date,cases\nday,people\n31/01/2021 00:00,2.5\n01/02/2021 00:00,1.2e3\n",
    ],
)
def test_tables(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-16")
    assert series(tmp_path / "t.csv") == ([0, 1], [2.5, 1200])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in (
        ["Cases"],
        [],
        [None, "Date", "Cases"],
        [None, datetime.date(2021, 1, 31), 2.5],
        [None, 44228, "1200"],
    ):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert series(tmp_path / "t.xlsx") == ([0, 1], [2.5, 1200])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"date,cases\n01/02/2021,1\n02/02/2021,2\n", "day or the month"),
        (b"date;cases\n2021-02-01;1,200\n", "thousands mark"),
        (b"date,cases\n2021-02-01,1,200\n2021-02-02,5\n", "3 cells"),
        (b"date;cases\n2021-02-01;1,5\n2021-02-02;1.5\n", "mixes"),
        ("date,cases,место\n2021-02-01,1,a\n".encode("cp1251"), "encoding"),
        (b"PK\x03\x04 broken", "workbook"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, cause):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ocp.InputError, match=cause):
        series(tmp_path / "t.csv")


def spliced(text):
    """`text` with a few stretches replaced."""
    pieces = st.text(max_size=3) | st.sampled_from(
        [*"[]{}(),;=\"'\n-@²", "1e999", "inf", "nan", "true", "if(", "[[", "S[", "->"]
    )
    edits = st.lists(
        st.tuples(st.integers(0, len(text)), st.integers(0, 6), pieces), min_size=1, max_size=3
    )

    def apply(changes):
        result = text
        for at, length, piece in changes:
            result = result[:at] + piece + result[at + length :]
        return result.encode()

    return edits.map(apply)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "input"


@settings(max_examples=300)
@given(
    st.binary(max_size=40)
    | spliced(CLEAN)
    | spliced((CASES / "released/format_1.toml").read_text("utf-8"))
)
def test_any_problem_file_loads_or_is_refused(scratch, content):
    scratch.write_bytes(content)
    try:
        assert ocp.load(scratch).states
    except ocp.InputError as error:
        assert str(error).startswith(str(scratch))


VALUES = st.recursive(
    st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["x", "u", "t", "age", "S", "", "x >= 1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(
                ["min", "by", "value", "file", "column", "x", "step", "levels", "uniform"]
            ),
            inner,
            max_size=2,
        )
    ),
    max_leaves=5,
)


@settings(max_examples=400)
@given(st.data(), VALUES)
def test_any_value_anywhere_loads_or_is_refused(data, value):
    tables = node = tomllib.loads((CASES / "released/format_1.toml").read_text("utf-8"))
    while (
        isinstance(node[key := data.draw(st.sampled_from(sorted(node)))], dict)
        and node[key]
        and data.draw(st.integers(0, 3))
    ):
        node = node[key]
    node[key] = value
    try:
        assert ocp.Problem.from_dict(tables).states
    except ocp.InputError as error:
        assert "\n    " in str(error)


@settings(max_examples=300)
@given(
    st.binary(max_size=40)
    | spliced("strategy,cost,effect,date\na,1.5,2,2021-01-31\nb,3,4,1/2/21\n")
)
def test_any_table_is_read_or_refused(scratch, content):
    scratch.write_bytes(content)
    with contextlib.suppress(ocp.InputError):
        sheet = read_sheet(scratch, ["date"])
        axis = find_time(sheet, Calendar(), set())
        assert axis is None or len(axis.t) == len(sheet.rows)
    with contextlib.suppress(ocp.InputError):
        assert ocp.icer(scratch).to_dict()["strategies"]


HUGE = {
    "size": ("check", "#" * 3_000_000),
    "nesting": ("check", "a = " + "[" * 100_000),
    "steps": ("check", CLEAN + "[controls]\nu = { step = 1e-9 }"),
    "samples": ("sensitivity --of x --samples 999999999", CLEAN),
    "grid": ("scan x=0:1:99999 beta_1=0:1:99999", CLEAN),
    "mesh": (
        "solve",
        tomlkit.dumps(
            {
                **REGULATOR,
                "groups": {"g": list(range(99))},
                "states": {"x": [1] * 99},
                "controls": {"u": {"step": 3e-4}},
                "objective": {"running": "u^2"},
            }
        ),
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory")
@pytest.mark.parametrize("name", HUGE)
def test_limits_are_refused_under_caps_on_memory_and_time(tmp_path, name):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    (command, *words), text = HUGE[name][0].split(), HUGE[name][1]
    (tmp_path / "p.toml").write_text(text, "utf-8")
    line = [sys.executable, "-m", "ocp", command, "p.toml", *words]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, preexec_fn=cap)
    assert run.returncode == 2 and ("limit" in run.stderr or "more than" in run.stderr)


def test_a_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "b": "old"})
    real = type(tmp_path).write_bytes

    def filling(path, content):
        real(path, content[:1])
        if ".b." in path.name:
            raise OSError(28, os.strerror(28))

    monkeypatch.setattr(type(tmp_path), "write_bytes", filling)
    with pytest.raises(ocp.InputError, match="No space"):
        write_files(tmp_path, {"a": "new", "b": "new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


def test_the_schema_takes_every_problem_and_no_misspelling(cli):
    schema = json.loads(cli("schema").out)
    assert set(schema["properties"]) == set(KEYS)
    for file in [*(ROOT / "problems").glob("*.toml"), *CASES.glob("*/*.toml")]:
        jsonschema.validate(tomllib.loads(file.read_text("utf-8")), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**REGULATOR, "controls": {"u": {"mx": 1}}}, schema)
