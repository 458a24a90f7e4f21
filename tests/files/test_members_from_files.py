"""Groups whose members come from a file, and series by group."""

import json
import tomllib

import jsonschema
import numpy as np
import openpyxl
import pytest

import ocp
from ocp.errors import InputError
from ocp.model.writer import problem_text

PLACES = '["north", "La Spezia", "south"]'
SERIES = {"north": [1, 2], "La Spezia": [3, 4], "south": [5, 6]}
WIDE = "t,south,north,la spezia\n0,5,1,3\n10,6,2,4\n"
LONG = "t,place,x\n10,south,6\n0,north,1\n0,south,5\n10,north,2\n0,La Spezia,3\n10,La Spezia,4\n"


@pytest.fixture
def load(tmp_path):
    """A problem whose parameter `m` has these keys, beside a file a.csv with this text."""

    def build(table, keys='by = "place"', groups=f"place = {PLACES}"):
        (tmp_path / "a.csv").write_text(table)
        parameter = f'm = {{ file = "a.csv", {keys} }}' if keys else ""
        (tmp_path / "p.toml").write_text(
            f"[time]\nend = 10\n[groups]\n{groups}\n[parameters]\n{parameter}\n"
            f'[states]\nx = 0\n[dynamics]\nx = "{"sum(m)" if keys else 0}"\n'
        )
        return ocp.load(tmp_path / "p.toml")

    return build


def series_of(problem):
    return {name[2:-1]: [*series.values] for name, series in problem.model.series.items()}


def members_of(problem):
    return [*problem.model.scope.groups["place"].members]


FROM_FILE = 'place = { file = "a.csv", column = "place" }'


@pytest.mark.parametrize(
    ("table", "members"),
    [
        ("place,n\nb,1\nNA,2\nb,3\na,4\n", ["b", "NA", "a"]),
        ("place\nLa Spezia\nSan Marino\nRoma\n", ["La Spezia", "San Marino", "Roma"]),
        ("place\ninfants\n1-4\n5+\n", ["infants", "1-4", "5+"]),
        ("Census\nn;Place\n1;007\n2;010\n", ["007", "010"]),
    ],
)
def test_members_are_a_columns_distinct_values_in_order(load, table, members):
    assert members_of(load(table, "", FROM_FILE)) == members


def test_members_from_chosen_rows_of_a_workbook(load, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("codes")
    for row in (["land", "code"], ["x", 12], ["y", 5], ["x", 7.0]):
        sheet.append(row)
    book.save(tmp_path / "b.xlsx")
    group = 'place = { file = "b.xlsx", sheet = "codes", column = "code", where = { land = "x" } }'
    problem = load("", "", group)
    assert members_of(problem) == ["12", "7"]
    (tmp_path / "out").mkdir()
    (tmp_path / "out/p.toml").write_text(problem_text(problem, tmp_path / "out"))
    assert members_of(ocp.load(tmp_path / "out/p.toml")) == ["12", "7"]


def test_a_row_of_totals_is_no_member_and_the_user_is_told(load):
    problem = load("place,n\na,1\nb,2\nTotal,3\n", "", FROM_FILE)
    assert members_of(problem) == ["a", "b"]
    assert problem.warnings == ["a.csv:4: the row of totals is left out."]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("place,n\na,1\n,2\n", "a.csv:3: column 'place' is empty"),
        ("place,n\nRoma,1\nROMA,2\n", "a.csv:3: 'ROMA' and 'Roma' are two spellings"),
        ('place,n\n"a, b",1\n', "a.csv:2: 'a, b' cannot name a member"),
        ("places,n\na,1\n", "no column 'place'\n.*'places'"),
        ("place\n" + "".join(f"p{i}\n" for i in range(1001)), "1,001 members\n.*1,000"),
    ],
    ids=["empty", "spellings", "comma", "column", "too many"],
)
def test_bad_members_are_refused(load, table, message):
    with pytest.raises(InputError, match=message):
        load(table, "", FROM_FILE)


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (WIDE, ""),
        (LONG, ""),
        (LONG.replace("place", "name"), ""),
        (LONG.replace("\n", ",9\n").replace("x,9", "x,y"), ', column = "x"'),
        ("name,2021-01-01,2021-01-11\nsouth,5,6\nnorth,1,2\nLa Spezia,3,4\n", ""),
        ("Datum,north,La Spezia,south\n2021-01-11,2,4,6\n2021-01-01,1,3,5\n", ""),
        (LONG + "0,abroad,9\n", f", where = {{ place = {PLACES} }}"),
    ],
)
def test_every_layout_gives_the_same_series(load, table, keys):
    problem = load(table, 'by = "place"' + keys)
    assert series_of(problem) == SERIES
    assert problem.warnings == []
    assert ocp.simulate(problem)["x"][-1] == pytest.approx(10 * (9 + 12) / 2)


@pytest.mark.parametrize("table", [WIDE, LONG])
def test_interpolation_applies(load, table):
    problem = load(table, 'by = "place", interpolation = "previous"')
    assert ocp.simulate(problem)["x"][-1] == pytest.approx(10 * 9)


def test_numbered_members_are_not_taken_for_times_or_values(load):
    table = "day,value,place\n1,2,1\n1,1,2\n2,2,1\n2,2,2\n"
    assert series_of(load(table, groups="place = [1, 2]", keys='by = "place", time = "day"')) == {
        "1": [2, 2],
        "2": [1, 2],
    }


def test_a_long_table_by_crossed_groups_with_rows_added_up(load):
    rows = [
        f"{t},{place},{age},{sex},{t + 100 * i + 1000 * j}"
        for t in (0, 10)
        for i, place in enumerate("ns")
        for j, age in enumerate(("young", "old"))
        for sex in "fm"
    ]
    table = "t,where,band,sex,x\n" + "\n".join(rows)
    groups = 'age = ["young", "old"]\nplace = ["n", "s"]'
    problem = load(table, 'by = ["place", "age"], where = { sex = "*" }', groups)
    assert series_of(problem) == {
        "young,n": [0, 20],
        "young,s": [200, 220],
        "old,n": [2000, 2020],
        "old,s": [2200, 2220],
    }
    with pytest.raises(InputError, match="same time and member differ in 'sex'"):
        load(table, 'by = ["place", "age"]', groups)


def test_a_gap_in_a_long_table_is_told(load):
    problem = load(LONG + "5,north,7\n")
    assert series_of(problem) == SERIES | {"north": [1, 7, 2]}
    assert "no value for La Spezia and 1 more" in problem.warnings[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.replace("south", "suoth"), "no column for south, of place\n.*suoth"),
        ("t,north,south\n0,1,2\n5,1,2\n", "no column for La Spezia"),
        (WIDE.replace("\n", ",9\n").replace("a,9", "a,all"), "'all' is no member of place"),
        (WIDE.replace("\n", ",9\n").replace("a,9", "a,North"), "two columns are for north"),
        (LONG.replace("0,south,5", "0,suoth,5"), "a.csv:4: 'suoth'.*no member.*\n.*'south'"),
        (LONG.replace("La Spezia", "north").replace("0,north,3", "5,north,3"), "'La Spezia'"),
        (LONG + "0,north,1\n", "a.csv:8: north has a row for this time already, on line 3"),
        (LONG.replace("\n", ",9\n").replace("x,9", "x,y"), "several columns.*'x', 'y'"),
        ("t,a,b,c\n0,1,2,3\n5,1,2,3\n", "no column holds the members of place"),
    ],
)
def test_bad_series_are_refused(load, table, message):
    with pytest.raises(InputError, match=message):
        load(table)


def test_groups_with_the_same_members_need_named_columns(load):
    table = "t,a,b,x\n" + "".join(f"{t},{a},{b},1\n" for t in (0, 10) for a in "ns" for b in "ns")
    with pytest.raises(InputError, match="could hold home or work"):
        load(table, 'by = ["home", "work"]', 'home = ["n", "s"]\nwork = ["n", "s"]')


@pytest.mark.parametrize(
    ("table", "members", "values"),
    [
        ("1,2\n3,4\n", '["a", "b"]', [1, 2, 3, 4]),
        ("b,a\nb,4,3\na,2,1\n", '["a", "b"]', [1, 2, 3, 4]),
        (",day,night\nday,1,2\nnight,3,4\n", '["day", "night"]', [1, 2, 3, 4]),
        (",2020,2021\n2020,1,2\n2021,3,4\n", "[2020, 2021]", [1, 2, 3, 4]),
        ("day,n\nTue,2\nMon,1\n", '["Mon", "Tue"]', [1, 2]),
        ("place,date,n\nb,01/02/2021,2\na,03/04/2021,1\n", '["a", "b"]', [1, 2]),
        ("date,a,b\n2021-01-01,1,2\n", '["a", "b"]', [1, 2]),
        ("place,date,n\nb,2021-01-01,2\na,2020-05-17,1\n", '["a", "b"]', [1, 2]),
    ],
)
def test_a_vector_or_a_matrix_with_by_stays_one(load, table, members, values):
    problem = load(table, groups=f"place = {members}")
    assert not problem.model.series
    assert [*problem.parameters.values()] == values


def test_a_thousand_members_in_another_order(load, tmp_path):
    names = [f"zone {i}" for i in range(1000)]
    (tmp_path / "zones.csv").write_text("place\n" + "\n".join(names))
    shuffled = np.random.default_rng(0).permutation(1000)
    lines = [["t", *(names[i].upper() for i in shuffled)], [0, *shuffled], [10, *(2 * shuffled)]]
    table = "\n".join(",".join(map(str, line)) for line in lines)
    problem = load(table, groups='place = { file = "zones.csv", column = "place" }')
    assert series_of(problem) == {name: [i, 2 * i] for i, name in enumerate(names)}


def test_the_schema_takes_both(cli):
    schema = json.loads(cli("schema").out)
    problem = tomllib.loads(
        f"[time]\nend = 1\n[states]\nx = 0\n[groups]\n{FROM_FILE}\n[parameters]\n"
        'm = { file = "a.csv", by = "place", interpolation = "previous" }'
    )
    jsonschema.validate(problem, schema)
    del problem["groups"]["place"]["column"]
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(problem, schema)
