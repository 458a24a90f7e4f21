"""Tables as their publishers lay them out: every layout gives the same numbers, or says why not."""

import datetime
import random

import numpy as np
import openpyxl
import pytest
from pytest import approx

import ocp
from ocp.files import rows as row_reader
from ocp.files.matrix import read_block
from ocp.files.selection import WHOLE

START = datetime.date(2021, 1, 25)
DAYS = [START + datetime.timedelta(i) for i in range(21)]
CASES = {"Northland": [3 + i for i in range(21)], "Southland": [100 + 7 * i for i in range(21)]}


def save(file, rows):
    if file.suffix == ".csv":
        file.write_text("\n".join(",".join(map(str, row)) for row in rows) + "\n")
        return str(file)
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in rows.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name.startswith("old") else "visible"
        for row in content:
            sheet.append(row)
    book.save(file)
    return str(file)


def accumulating(entry, unit="days", end=20):
    time = {"end": end, "unit": unit, "date": START}
    tables = {"parameters": {"cases": entry}, "states": {"C": 0}, "dynamics": {"C": "cases"}}
    return ocp.Problem.from_dict({"time": time, **tables})


def long_rows(header, row):
    return [header, *(row(d, name, CASES[name][i]) for name in CASES for i, d in enumerate(DAYS))]


LAYOUTS = {
    "iso": long_rows(["code", "place", "date", "cases"], lambda d, n, c: [n[:3], n, d, c]),
    "any header": long_rows(["Meldedatum", "place", "cases"], lambda d, n, c: [d, n, c]),
    "day of the month": long_rows(
        ["dateRep", "day", "month", "year", "cases", "place"],
        lambda d, n, c: [f"{d:%d/%m/%Y}", d.day, d.month, d.year, c, n],
    ),
    "parts": long_rows(
        ["year", "month", "day", "cases", "place"], lambda d, n, c: [d.year, d.month, d.day, c, n]
    ),
    "compact": long_rows(["report_date", "place", "cases"], lambda d, n, c: [f"{d:%Y%m%d}", n, c]),
    "wide": [
        ["place", "Lat", *(f"{d.month}/{d.day}/21" for d in DAYS)],
        *([name, 4.5, *values] for name, values in CASES.items()),
    ],
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_and_order_of_rows_gives_the_same_series(tmp_path, layout, seed):
    header, *rows = LAYOUTS[layout]
    random.Random(seed).shuffle(rows)
    entry = {"file": save(tmp_path / "data.csv", [header, *rows]), "column": "cases"}
    north, south = (np.trapezoid(values) for values in CASES.values())
    for place, truth in (("southland", south), ("*", north + south), ([*CASES], north + south)):
        problem = accumulating(entry | {"where": {"place": place}})
        assert (ocp.simulate(problem)["C"][-1], problem.warnings) == (approx(truth), [])
    with pytest.raises(ocp.InputError, match=r"(?s)'place'.*where"):
        accumulating(entry)
    with pytest.raises(ocp.InputError, match="did you mean 'Southland'"):
        accumulating(entry | {"where": {"place": "Soutland"}})


def test_a_long_file_is_filtered_before_it_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(row_reader, "MAX_CELLS", 1000)
    others = [[f"c{i}", f"Country {i}", d, 1] for i in range(2000) for d in DAYS]
    header, *rows = LAYOUTS["iso"]
    entry = {"file": save(tmp_path / "big.csv", [header, *others, *rows]), "column": "cases"}
    problem = accumulating(entry | {"where": {"place": "Northland"}})
    assert ocp.simulate(problem)["C"][-1] == approx(np.trapezoid(CASES["Northland"]))
    assert problem.model.scope.tables["[parameters] cases"]["of"] == len(others) + len(rows)
    with pytest.raises(ocp.InputError, match=r"`where`.*'place'"):
        accumulating(entry)


@pytest.mark.parametrize(
    ("title", "weeks"),
    [
        ("Datum", ["2021-W03", "2021-W04", "2021-W05"]),
        ("year_week", ["2021-03", "2021-04", "2021-05"]),
    ],
)
def test_an_iso_week_is_its_sunday(tmp_path, title, weeks):
    file = save(tmp_path / "weeks.csv", [[title, "cases"], *zip(weeks, [1, 2, 3], strict=True)])
    assert accumulating({"file": file, "column": "cases"}).model.series["cases"].times == (
        -1,
        6,
        13,
    )


def test_a_total_among_the_parts_gets_a_warning(tmp_path):
    parts = {"young": 2, "old": 3, "everyone": 5}
    rows = [["date", "age", "cases"], *([d, age, n] for d in DAYS for age, n in parts.items())]
    entry = {"file": save(tmp_path / "ages.csv", rows), "column": "cases", "where": {"age": "*"}}
    assert "'everyone' looks like the total" in accumulating(entry).warnings[0]


def growth(unit="days", per=1, **fit):
    """Cases grow as exp(0.1 t), with t in days."""
    return ocp.Problem.from_dict({
        "time": {"end": 40 / per, "unit": unit, "date": START},
        "parameters": {"r": 0.15 * per},
        "states": {"x": 30},
        "dynamics": {"x": "r*x"},
        "fit": {"estimate": {"r": {}, "x": {"min": 0}},
                "observe": {"cases": "increase(r*x)"}, **fit},
    })  # fmt: skip


def counts(file, days, period, blanks=False):
    def count(day):
        return 100 * (np.exp(day / 10) - np.exp((day - period) / 10)) if day in days else ""

    listed = range(1, max(days) + 1) if blanks else days
    return save(
        file, [["date", "cases"], *([START + datetime.timedelta(d), count(d)] for d in listed)]
    )


@pytest.mark.parametrize(
    ("unit", "per"), [("days", 1), ("weeks", 7), ("hours", 1 / 24), ("years", 365.25)]
)
def test_a_fit_is_the_same_in_every_unit_and_when_the_data_starts_late(tmp_path, unit, per):
    found = ocp.fit(growth(unit, per), counts(tmp_path / "d.csv", range(20, 40), 1), starts=1)
    assert found.estimates == approx({"r": 0.1 * per, "x": 100}, rel=1e-5)


@pytest.mark.parametrize(
    ("days", "covers", "blanks", "period"),
    [
        ([d for d in range(1, 36) if d % 7 < 5], 1, False, 1),
        (range(7, 36, 7), 7, True, 7),
        (range(7, 36, 7), 7, True, "since_previous"),
    ],
)
def test_gaps_get_a_warning_and_period_settles_them(tmp_path, days, covers, blanks, period):
    file = counts(tmp_path / "d.csv", days, covers, blanks)
    assert any(
        "gaps" in w and "period" in w for w in ocp.fit(growth(), file, starts=1).details["warnings"]
    )
    for found in (
        ocp.fit(growth(), file, starts=1, period=period),
        ocp.fit(growth(period=period), file, starts=1),
    ):
        assert found.estimates == approx({"r": 0.1, "x": 100}, rel=1e-5)


def test_fit_says_what_it_read(cli, tmp_path):
    (tmp_path / "m.toml").write_text(
        "[time]\nend = 20\n[parameters]\nk = 1\n[states]\nx = 1\n[controls]\nu = { min = 0 }\n"
        '[dynamics]\nx = "k - u"\n[fit]\nestimate = { k = {}, x = {} }\nobserve = { cases = "x" }\n'
    )
    save(tmp_path / "d.csv", LAYOUTS["any header"])
    run = cli("fit", "m.toml", "d.csv", "--where", "place=Southland", "--no-plots")
    assert "21 of 42 rows" in run.out and "'Meldedatum': 2021-01-25 to 2021-02-14" in run.out
    assert "1 apart" in run.out and "the controls are off here: u" in run.err


AGES, MATRIX = ["0-19", "20-64", "65+"], np.arange(1.0, 10).reshape(3, 3) ** 2


def contacts(entry):
    tables = {"parameters": {"C": entry}, "states": {"x": [1, 1, 1]}, "dynamics": {"x": "C @ x"}}
    problem = ocp.Problem.from_dict({"time": {"end": 1}, "groups": {"age": AGES}, **tables})
    return np.reshape([*problem.parameters.values()], (3, -1)), problem.warnings


@pytest.mark.parametrize("seed", range(6))
def test_every_layout_and_order_of_labels_gives_the_same_matrix(tmp_path, seed):
    chance = random.Random(seed)
    names = chance.choice(
        [AGES, ["0 to 19", "20 to 64", "65 and over"], ["00–19", "20_64", "65 PLUS"]]
    )
    down, across = chance.sample(range(3), 3), chance.sample(range(3), 3)
    top = [names[j] for j in across]
    body = [(names[i], [MATRIX[i, j] for j in across]) for i in down]
    layouts = [
        [["", *top], *([name, *row] for name, row in body)],
        [[*top, ""], *([*row, name] for name, row in body)],
        [["age", *top, ""], *([name, *row, ""] for name, row in body)],
        [["age", *top, "remarks"], *([name, *row, "from a survey"] for name, row in body)],
        [top, *([MATRIX[i, j] for j in across] for i in across)],
    ]
    for i, rows in enumerate(layouts):
        assert contacts({"file": save(tmp_path / f"{i}.csv", rows)}) == (approx(MATRIX), [])
    long = [
        [c, s, names[i], names[j], MATRIX[i, j] / 2]
        for c in "AB"
        for s in ("home", "work")
        for i in down
        for j in across
    ]
    entry = {
        "file": save(tmp_path / "long.csv", [["iso", "setting", "a", "b", "mean"], *long]),
        "column": "mean",
    }
    assert contacts(entry | {"where": {"iso": "B", "setting": "*"}}) == (approx(MATRIX), [])
    with pytest.raises(ocp.InputError, match="'setting'"):
        contacts(entry | {"where": {"iso": "B"}})


def test_a_strange_label_goes_by_position_only_where_that_is_safe(tmp_path):
    def labelled(*names):
        return {
            "file": save(
                tmp_path / "c.csv",
                [["", *names], *([n, *row] for n, row in zip(names, MATRIX, strict=True))],
            )
        }

    assert "'elderly' as 65+" in contacts(labelled("0-19", "20-64", "elderly"))[1][0]
    with pytest.raises(ocp.InputError, match="'elderly'"):
        contacts(labelled("elderly", "20-64", "0-19"))


def test_an_index_beside_a_vector_is_no_data(tmp_path):
    file = save(tmp_path / "n.csv", [[0.0, 50], [1.0, 70], [2.0, 20]])
    tables = {"groups": {"age": AGES}, "states": {"x": {"file": file}}, "dynamics": {"x": "0*x"}}
    assert ocp.Problem.from_dict({"time": {"end": 1}, **tables}).value("x[20-64]") == 70


def test_sheets_are_chosen_or_named(tmp_path):
    sheets = {
        "old": (3 * MATRIX).tolist(),
        "Albania": (2 * MATRIX).tolist(),
        "Kenya": MATRIX.tolist(),
    }
    entry = {"file": save(tmp_path / "c.xlsx", sheets)}
    values, (warning,) = contacts(entry)
    assert values == approx(2 * MATRIX) and "Albania" in warning and "Kenya" in warning
    assert contacts(entry | {"sheet": "kenya"}) == (approx(MATRIX), [])
    with pytest.raises(ocp.InputError, match="did you mean 'Kenya'"):
        contacts(entry | {"sheet": "Kenia"})


def test_formulas_with_no_saved_value_are_not_blanks(tmp_path):
    file = save(tmp_path / "d.xlsx", {"data": [["t", "cases"], [0, 1], [1, "=B2+1"], [2, "=B3+1"]]})
    with pytest.raises(ocp.InputError, match="2 formulas have no saved value"):
        accumulating({"file": file, "column": "cases"})


@pytest.mark.parametrize(
    ("header", "health", "options"),
    [
        (["Strategy", "Total cost (USD)", "QALYs"], [10, 410], {}),
        (["Intervention", "Costs", "DALYs averted"], [0, 400], {}),
        (["Scenario", "cost", "DALYs"], [900, 500], {}),
        (["name", "cost", "deaths"], [900, 500], {}),
        (
            ["strategy", "price", "effect (DALYs)"],
            [900, 500],
            {"cost": "price", "burden": "effect"},
        ),
    ],
)
def test_icer_knows_a_gain_from_a_burden(tmp_path, header, health, options):
    rows = [header, ["usual care", 1e5, health[0]], ["children", 2.5e5, health[1]]]
    summary = ocp.icer(save(tmp_path / "t.csv", rows), wtp=1000, **options).to_dict()
    assert (summary["best"], summary["strategies"][1]["icer"]) == ("children", 375)


def test_icer_does_not_guess_and_misses_doing_nothing(tmp_path):
    with pytest.raises(ocp.InputError, match="--burden"):
        ocp.icer(save(tmp_path / "t.csv", [["strategy", "cost", "effect (DALYs)"], ["A", 1, 2]]))
    assert (
        "doing nothing"
        in ocp.icer({"A": (100, 10), "B": (300, 15)}, wtp=5).to_dict()["warnings"][0]
    )


def test_a_block_whose_first_column_is_in_per_cent(tmp_path):
    (tmp_path / "m.csv").write_text("5%,1\n10%,2\n20%,3\n")
    block = read_block(tmp_path / "m.csv", (tmp_path / "m.csv").read_bytes(), WHOLE)
    assert np.array(block.rows) == approx(np.array([[0.05, 1], [0.1, 2], [0.2, 3]]))
