"""Deliveries, line lists, age bands and long policies: what goes in is what is counted."""

import math
import random
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from test_published_layouts import save

import ocp

START = date(2021, 1, 1)
DOSES = {0: 1000, 1: 500, 7: 2000, 8: 1000, 15: 1500, 22: 3000, 28: 1000}
DISTRICTS = ["North", "South", "East"]


def model(entry, end=28, **tables):
    by = {"by": entry["by"]} if "by" in entry else {}
    return ocp.Problem.from_dict({
        "time": {"end": end, "unit": "days", "date": START},
        "parameters": {"p": entry},
        "states": {"x": {"value": 0, **by}},
        "dynamics": {"x": "p"},
        **tables,
    })  # fmt: skip


def final(problem, *policy, **options):
    return [*ocp.simulate(problem, *policy, **options).to_dict()["final_state"].values()]


@pytest.fixture
def deliveries(tmp_path):
    rows = [["Acme", doses, START + timedelta(day)] for day, doses in DOSES.items()]
    return save(tmp_path / "doses.csv", [["forn", "dosi", "data_consegna"], *rows])


@pytest.mark.parametrize(("keys", "end", "truth"), [
    ({"interpolation": "cumulative"}, 28, sum(n * (28 - day) for day, n in DOSES.items())),
    ({"interpolation": "spread"}, 28, 9000),
    ({"interpolation": "spread"}, 60, 10000),
    ({"interpolation": "spread"}, 4, 1250),
    ({"interpolation": "spread", "period": 10}, 5, 500 + 200),
])  # fmt: skip
def test_amounts(deliveries, keys, end, truth):
    problem = model({"file": deliveries, "column": "dosi", **keys}, end)
    assert (final(problem), problem.warnings) == ([approx(truth)], [])


def test_nothing_has_arrived_before_the_first_row(tmp_path):
    file = save(tmp_path / "d.csv", [["day", "n"], [10, 5], [20, 7]])
    entry = {"file": file, "column": "n"}
    assert final(model(entry | {"interpolation": "cumulative"})) == [approx(5 * 18 + 7 * 8)]
    assert final(model(entry | {"interpolation": "spread"}, 15)) == [approx(2.5)]


def test_check_shows_whether_rows_are_amounts(cli, deliveries):
    text = "[time]\nend = 28\n[states]\nx = 0\n[dynamics]\nx = 'p'\n"
    text += f"[parameters.p]\nfile = '{deliveries}'\n"
    Path("m.toml").write_text(text + "column = 'dosi'\n")
    run = cli("check", "m.toml", "--no-plots")
    assert "is 46,250; its rows add up to 10,000" in run.out and '"cumulative"' in run.err
    Path("m.toml").write_text(text + "column = 'dosi'\ninterpolation = 'cumulative'\n")
    totals = cli("check", "m.toml", "--json", "--no-plots").data["totals"]
    assert totals == {"p": {"interpolation": "cumulative", "total": 10000, "rows": 10000}}


def test_deliveries_by_district_and_supplier_keep_a_stock(tmp_path):
    rows = [
        [0, "North", "A", 10],
        [0, "North", "B", 20],
        [3, "South", "A", 5],
        [6, "North", "B", 40],
    ]
    file = save(tmp_path / "d.csv", [["day", "district", "supplier", "n"], *rows])
    entry = {"file": file, "by": "district", "interpolation": "cumulative"}
    tables = {
        "groups": {"district": DISTRICTS[:2]},
        "controls": {"u": {"min": 0, "max": 100, "step": 1, "by": "district"}},
        "dynamics": {"x": "u"},
        "objective": {"running": "sum(x)", "sense": "maximize"},
        "constraints": {"path": ["x <= p"]},
    }
    with pytest.raises(ocp.InputError, match="'supplier'"):
        model(entry, 8, **tables)
    problem = model(entry | {"where": {"supplier": "*"}}, 8, **tables)
    assert not problem.warnings
    assert ocp.optimize(problem).objective == approx(30 * 7.5 + 5 * 4.5 + 40 * 1.5, rel=1e-5)


@pytest.fixture
def line_list(tmp_path):
    """The case of each day and district, and one without a date."""
    chance = random.Random(0)
    cases = [(chance.choice([3, 4, 6, 9, 14]), chance.choice(DISTRICTS[:2])) for _ in range(60)]
    rows = [[i, f"{START + timedelta(day):%d-%b-%y}", at] for i, (day, at) in enumerate(cases)]
    header = ["ID", "Date of onset", "District"]
    return save(tmp_path / "cases.csv", [header, *rows, [61, "", "North"]]), cases


@pytest.mark.parametrize("period", [None, 7])
def test_a_line_list_is_counted_with_its_empty_days(line_list, period):
    file, cases = line_list
    fit = {"estimate": {"p": {"min": 0}}, "observe": {"any": "increase(p)"}, "loss": "poisson"}
    problem = model({}, 14, parameters={"p": 1}, fit=fit)
    found = ocp.fit(problem, file, count=True, period=period, starts=1)
    assert found.estimates["p"] == approx(60 / 14, rel=1e-5)
    assert "1 of 61 cases have no 'Date of onset'" in found.details["warnings"][0]
    counts = np.bincount([math.ceil(day / (period or 1)) for day, _ in cases])[1:]
    assert found.observations.values[:, 0] == approx(counts)


@pytest.mark.parametrize("interpolation", ["linear", "previous", "spread"])
def test_a_line_list_is_a_series_by_district(line_list, interpolation):
    file, cases = line_list
    entry = {"file": file, "count": True, "by": "district", "interpolation": interpolation}
    truth = [sum(at == district for _, at in cases) for district in DISTRICTS]
    assert final(model(entry, groups={"district": DISTRICTS})) == approx(truth)


@pytest.mark.parametrize(("header", "rows", "counts"), [
    (["year", "week"], [[2021, 2], [2021, 2], [2021, 4]], {10: 0, 17: 2, 24: 0, 31: 1}),
    (["month"], [["2021-01"], ["2021-03"], ["2021-03"]], {32: 1, 60: 0, 91: 2}),
    (["day"], [[2], [2.5], [3]], {2: 0, 3: 1, 4: 2}),
])  # fmt: skip
def test_a_line_list_by_other_times(tmp_path, header, rows, counts):
    file = save(tmp_path / "d.csv", [["id", *header], *([i, *row] for i, row in enumerate(rows))])
    fit = {"estimate": {"p": {"min": 0}}, "observe": {"n": "increase(p)"}, "count": True}
    seen = ocp.fit(model({}, 99, parameters={"p": 1}, fit=fit), file, starts=1).observations
    given = np.isfinite(seen.values[:, 0])
    assert dict(zip(seen.t[given] + 1, seen.values[given, 0], strict=True)) == counts


AGES = ["0-19", "20-64", "65+"]
FIVES = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
PARTS = [slice(0, 4), slice(4, 13), slice(13, 16)]
PEOPLE = np.random.default_rng(0).integers(100, 999, 16) * 5.0
CONTACTS = np.random.default_rng(1).uniform(0, 3, (16, 16))
BY_YEAR = [*(PEOPLE[:-1] / 5).repeat(5), *[PEOPLE[-1] / 25] * 25]


def values(entry, groups=None):
    tables = {"parameters": {"p": entry}, "states": {"x": 0}, "dynamics": {"x": 0}}
    groups = {"age": AGES, **(groups or {})}
    problem = ocp.Problem.from_dict({"time": {"end": 1}, "groups": groups, **tables})
    return [*problem.parameters.values()], problem.warnings


POPULATIONS = {
    "long": ([["age", "n"], *zip(FIVES, PEOPLE, strict=True)], {"column": "n"}),
    "no column": ([["age", "n"], *zip(FIVES, PEOPLE, strict=True)], {}),
    "first ages": ([["AgeStart", "n"], *zip(range(0, 80, 5), PEOPLE, strict=True)],
                   {"column": "n"}),
    "single years": ([*enumerate(BY_YEAR)], {}),
    "Eurostat": ([["age", "2020"], ["Y_LT1", BY_YEAR[0]],
                  *([f"Y{age}", n] for age, n in enumerate(BY_YEAR) if age)], {"column": "2020"}),
    "shared edges": ([["band", "n"],
                      *([f"{5 * i} to {5 * i + 5}", n] for i, n in enumerate(PEOPLE))],
                     {"column": "n"}),
    "by sex": ([["sex", "year", "age", "n"],
                *([sex, year, age, n / 2 * (year - 2019)] for sex in "FM" for year in (2020, 2021)
                  for age, n in zip(FIVES, PEOPLE, strict=True))],
               {"column": "n", "where": {"sex": "*", "year": 2020}}),
    "across": ([["Index", "Country", "Year", *FIVES], [1, "Northland", 2020, *PEOPLE],
                [2, "Southland", 2020, *2 * PEOPLE]], {"where": {"Country": "Northland"}}),
    "across by sex": ([["Sex", *FIVES], ["F", *PEOPLE / 2], ["M", *PEOPLE / 2]],
                      {"where": {"Sex": "*"}}),
}  # fmt: skip


@pytest.mark.parametrize("layout", POPULATIONS)
def test_finer_bands_are_added_and_weigh_a_matrix(tmp_path, layout):
    rows, keys = POPULATIONS[layout]
    people = {"file": save(tmp_path / "n.csv", rows), **keys}
    assert values(people | {"combine": "sum"}) == (approx([PEOPLE[p].sum() for p in PARTS]), [])
    truth = [
        PEOPLE[row] @ CONTACTS[row, column].sum(axis=1) / PEOPLE[row].sum()
        for row in PARTS
        for column in PARTS
    ]
    pairs = [[a, b, CONTACTS[i, j]] for i, a in enumerate(FIVES) for j, b in enumerate(FIVES)]
    matrices = [
        (CONTACTS, {}),
        ([["", *FIVES], *([age, *row] for age, row in zip(FIVES, CONTACTS, strict=True))], {}),
        ([["from", "to", "mean"], *pairs], {"column": "mean"}),
    ]
    for matrix, own in matrices:
        entry = {"file": save(tmp_path / "c.csv", matrix), "combine": "mean", "weights": people}
        assert values(entry | own)[0] == approx(truth)


def test_bands_are_combined_by_district_and_over_time(tmp_path):
    rows = [
        [at, age, k * n]
        for k, at in enumerate(DISTRICTS[:2], 1)
        for age, n in zip(FIVES, PEOPLE, strict=True)
    ]
    groups = {"district": DISTRICTS[:2]}
    truth = [k * PEOPLE[part].sum() for part in PARTS for k in (1, 2)]
    long = {"file": save(tmp_path / "l.csv", [["district", "age", "n"], *rows]), "column": "n"}
    across = [["code", "district", *FIVES], [9, "South", *2 * PEOPLE], [4, "North", *PEOPLE]]
    for entry in (long, {"file": save(tmp_path / "w.csv", across)}):
        assert values(entry | {"by": ["age", "district"], "combine": "sum"}, groups)[0] == truth
    timed = [[t, age, n] for t in (0, 28) for age, n in zip(FIVES, PEOPLE, strict=True)]
    entry = {"file": save(tmp_path / "t.csv", [["day", "age", "n"], *timed]), "by": "age"}
    found = final(model(entry | {"combine": "sum"}, groups={"age": AGES}))
    assert found == approx([28 * PEOPLE[part].sum() for part in PARTS])


@pytest.mark.parametrize(("bands", "message"), [
    (["0-9", "10-24", "25-64", "65+"], "'10-24' lies partly in '0-19'"),
    (["0-9", "20-64", "65+"], "no band holds the age 10"),
    (["0-19", "20-64", "65-79", "85+"], "no band holds the age 80"),
    (["0-19", "20-64", "50-64", "65+"], "overlap"),
    (["a", "b", "c", "d"], "names the bands"),
])  # fmt: skip
def test_bands_that_do_not_fit_are_refused(tmp_path, bands, message):
    file = save(tmp_path / "n.csv", [["age", "n"], *([band, 1] for band in bands)])
    with pytest.raises(ocp.InputError, match=message):
        values({"file": file, "column": "n", "combine": "sum"})


@pytest.mark.parametrize("total", ["All ages", "00+"])
def test_a_total_is_left_out_of_the_bands_with_a_warning(tmp_path, total):
    rows = [["age", "n"], ["0-19", 1], [total, 15], ["20-39", 2], ["40-64", 4], ["65+", 8]]
    file = save(tmp_path / "n.csv", rows)
    found, (warning,) = values({"file": file, "column": "n", "combine": "sum"})
    assert found == [1, 6, 8] and f"'{total}'" in warning


def test_years_down_a_table_of_ages_are_no_matrix(tmp_path):
    rows = [["Country", "Year", *AGES], *(["Northland", 2020 + i, i, 2, 3] for i in range(3))]
    entry = {"file": save(tmp_path / "n.csv", rows), "where": {"Country": "Northland"}}
    with pytest.raises(ocp.InputError, match="'Year'"):
        values(entry)
    assert values(entry | {"where": {"Year": 2021}}) == ([1, 2, 3], [])


PLAN = {
    "time": {"end": 14, "date": START},
    "groups": {"age": ["young", "old"], "district": DISTRICTS[:2]},
    "states": {"x": {"value": 0, "by": ["age", "district"]}},
    "controls": {"doses": {"by": ["age", "district"]}, "wash": {"by": "district"}, "ads": {}},
    "dynamics": {"x": "doses + wash + ads"},
}


def plan_rows(times):
    """A dose is told by its age, district and week; the other controls are in every row."""
    return [
        [*times(week), age, at, 1000 * i + 100 * j + 10 * week, j + week, 0.5]
        for j, at in enumerate(DISTRICTS[:2], 1)
        for i, age in enumerate(["young", "old"], 1)
        for week in range(2)
    ]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("header", "times"), [
    (["from", "until"], lambda week: [START + timedelta(7 * k) for k in (week, week + 1)]),
    (["start", "end"], lambda week: [START + timedelta(7 * week + k) for k in (0, 6)]),
    (["t", "until"], lambda week: [7 * week, 7 * week + 7]),
])  # fmt: skip
def test_a_long_policy(tmp_path, header, times, seed):
    rows = plan_rows(times)
    random.Random(seed).shuffle(rows)
    file = save(tmp_path / "p.csv", [[*header, "age", "place", "doses", "wash", "ads"], *rows])
    truth = [14 * (1000 * i + 101 * j + 0.5) + 7 * 11 for i in (1, 2) for j in (1, 2)]
    assert final(ocp.Problem.from_dict(PLAN), file) == approx(truth)


def test_a_long_policy_by_lines_or_held_and_for_every_age(tmp_path):
    rows = [
        [0, "North", 10],
        [0, "South", 0],
        [7, "North", 30],
        [14, "North", 30],
        [14, "South", 2],
    ]
    file = save(tmp_path / "p.csv", [["day", "district", "doses"], *rows])
    problem = ocp.Problem.from_dict(PLAN)
    assert final(problem, file) == approx([350, 14] * 2)
    assert final(problem, file, hold=True) == approx([280, 0] * 2)
    assert any("no row for doses[young,South]" in w for w in ocp.simulate(problem, file).warnings)


def test_between_the_periods_of_a_policy_it_is_off(tmp_path):
    rows = [["start", "end", "ads"], [0, 4, 1], [10, 14, 2]]
    assert final(ocp.Problem.from_dict(PLAN), save(tmp_path / "p.csv", rows)) == approx([12] * 4)


@pytest.mark.parametrize(("rows", "message"), [
    ([["t", "district", "ads"], [0, "North", 1], [0, "South", 2], [14, "North", 1]],
     "'district' tells"),
    ([["t", "wash"], [0, 1], [0, 2], [14, 1], [14, 2]], "no column tells them apart"),
    ([["t", "scenario", "ads"], *([t, s, 1] for t in (0, 14) for s in "AB")], "'scenario'"),
    ([["t", "scenario", "ads"], *([t, s, s] for s in (1, 2) for t in (0, 14))], "'scenario'"),
    ([["t", "district", "wash"], [0, "North", 1], [14, "Nort", 1]], "did you mean 'North'"),
    ([["t", "district", "wash"], [0, "North", 1], [0, "North", 2], [14, "North", 1]], "line 2"),
])  # fmt: skip
def test_a_policys_mixed_rows_are_refused(tmp_path, rows, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.simulate(ocp.Problem.from_dict(PLAN), save(tmp_path / "p.csv", rows))


def test_a_policys_rows_can_be_chosen(tmp_path):
    rows = [["t", "scenario", "ads"], *([t, s, s] for s in (1, 2) for t in (0, 14))]
    file = save(tmp_path / "p.csv", rows)
    assert final(ocp.Problem.from_dict(PLAN), file, where={"scenario": 2}) == approx([28] * 4)
