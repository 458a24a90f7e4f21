"""Weeks, months and other periods, in fits, series and policies: each covers its own days."""

import datetime
from datetime import date, timedelta

import numpy as np
import pytest
from pytest import approx
from test_published_layouts import save

import ocp
from ocp.files.periods import Unit, period_of, weeks_in

SATURDAY = date(2014, 11, 22)  # MMWR week 47 ends
SUNDAY = date(2020, 11, 29)  # ISO week 48 ends
MMWR = [(2014, w) for w in range(48, 54)] + [(2015, w) for w in range(1, 5)]
ISO = [(2020, w) for w in range(49, 54)] + [(2021, w) for w in range(1, 6)]


@pytest.mark.parametrize("year", range(1995, 2035))
def test_weeks_follow_their_definitions(year):
    """ISO's are Python's. An MMWR year begins with its first week, from Sunday, of four days."""
    assert weeks_in(year, "iso") == date(year, 12, 28).isocalendar().week
    assert period_of(year, 9, Unit.WEEK).last == datetime.datetime.fromisocalendar(year, 9, 7)
    first = period_of(year, 1, Unit.WEEK, "mmwr")
    assert (first.first.weekday(), first.last.year) == (6, year) and 4 <= first.last.day <= 10


def growth(start, end, **fit):
    return ocp.Problem.from_dict({
        "time": {"end": end, "unit": "days", "date": start},
        "parameters": {"r": 0.02},
        "states": {"x": 50},
        "dynamics": {"x": "r*x"},
        "fit": {"estimate": {"r": {}, "x": {"min": 0}},
                "observe": {"cases": "increase(r*x)"}, **fit},
    })  # fmt: skip


def cases(first, last):
    return 100 * (np.exp(last / 100) - np.exp(first / 100))


def assert_fits(problem, file, **options):
    found = ocp.fit(problem, file, starts=1, **options)
    assert found.estimates == approx({"r": 0.01, "x": 100}, rel=1e-5)
    return found.details["warnings"]


WEEKLY = {
    "two columns": (["YEAR", "WEEK"], lambda y, w, last: [y, w]),
    "titled": (["Current MMWR Year", "MMWR WEEK"], lambda y, w, last: [y, w]),
    "run together": (["epiyear", "epiweek"], lambda y, w, last: [y, f"W{w:02}"]),
    "German": (["Meldejahr", "Meldewoche"], lambda y, w, last: [y, w]),
    "with a month": (["year", "month", "week"], lambda y, w, last: [y, last.month, w]),
    "six digits": (["epiweek"], lambda y, w, last: [f"{y}{w:02}"]),
    "six digits as the period": (["period"], lambda y, w, last: [f"{y}{w:02}"]),
    "dash": (["year_week"], lambda y, w, last: [f"{y}-{w:02}"]),
    "marked": (["when"], lambda y, w, last: [f"{y}W{w}"]),
    "week first": (["semaine"], lambda y, w, last: [f"{w}/{y}"]),
    "beside an edition": (["as of", "year", "week"], lambda y, w, last: ["2024-05-17", y, w]),
    "week ending": (["WeekEndingDate"], lambda y, w, last: [last]),
    "week starting": (["week_start"], lambda y, w, last: [last - timedelta(6)]),
    "both ends": (["from", "to"], lambda y, w, last: [last - timedelta(6), last]),
    "open ends": (["start_date", "end_date"], lambda y, w, last: [last - timedelta(7), last]),
}


def weekly(file, layout, skip=()):
    header, cells = WEEKLY[layout]
    rows = [
        [*cells(*week, SATURDAY + timedelta(7 * k + 7)), cases(7 * k, 7 * k + 7)]
        for k, week in enumerate(MMWR)
        if k not in skip
    ]
    return save(file, [[*header, "cases"], *rows])


@pytest.mark.parametrize("layout", WEEKLY)
def test_a_count_covers_its_week_even_after_a_missing_one(tmp_path, layout):
    warnings = assert_fits(growth(SATURDAY, 70), weekly(tmp_path / "d.csv", layout, skip=[3]))
    assert not any("gaps" in text or "ISO" in text or "left out" in text for text in warnings)


def series(entry, end, day, unit="days", **time):
    return ocp.Problem.from_dict({
        "time": {"end": end, "unit": unit, **({"date": day} if day else {}), **time},
        "parameters": {"cases": {"column": "cases", **entry}},
        "states": {"x": 0},
        "dynamics": {"x": "cases"},
    })  # fmt: skip


def integral(*args, **keys):
    return ocp.simulate(series(*args, **keys))["x"][-1]


@pytest.mark.parametrize("layout", WEEKLY)
def test_a_series_and_a_policy_hold_through_each_week(tmp_path, layout):
    file = weekly(tmp_path / "d.csv", layout)
    assert integral({"file": file, "interpolation": "spread"}, 21, SATURDAY) == approx(cases(0, 21))
    held = integral({"file": file, "interpolation": "previous"}, 21, SATURDAY)
    assert held == approx(7 * cases(0, 21))
    problem = ocp.Problem.from_dict({
        "time": {"end": 70, "unit": "days", "date": SATURDAY},
        "states": {"x": 0}, "controls": {"cases": {}}, "dynamics": {"x": "cases"},
    })  # fmt: skip
    assert ocp.simulate(problem, file)["x"][-1] == approx(7 * cases(0, 70))


def test_the_calendar_of_weeks_is_given_or_said(tmp_path):
    rows = [[*week, cases(7 * k, 7 * k + 7)] for k, week in enumerate(ISO)]
    file = save(tmp_path / "d.csv", [["year", "week", "cases"], *rows])
    (warning,) = (w for w in assert_fits(growth(SUNDAY, 70), file) if "weeks" in w)
    assert "week 49 of 2020 ends on Sunday 2020-12-06" in warning
    assert not any("weeks" in w for w in assert_fits(growth(SUNDAY, 70), file, weeks="iso"))
    assert_fits(growth(SUNDAY - timedelta(1), 70, weeks="mmwr"), file)
    with pytest.raises(ocp.InputError, match=r"d.csv:7: the year 2014 has no ISO week 53"):
        ocp.fit(growth(SATURDAY, 70), weekly(tmp_path / "d.csv", "two columns"), weeks="iso")


MONTHS = [date(2019 + (m + 9) // 12, (m + 9) % 12 + 1, 1) for m in range(10)]
MONTHLY = {
    "two columns": (1, ["year", "month"], lambda d: [d.year, d.month]),
    "names": (1, ["Year", "Month"], lambda d: [d.year, f"{d:%B}"]),
    "dash": (1, ["when"], lambda d: [f"{d:%Y-%m}"]),
    "six digits": (1, ["yyyymm"], lambda d: [f"{d:%Y%m}"]),
    "spreadsheet": (1, ["month"], lambda d: [f"{d:%b-%y}"]),
    "name and year": (1, ["period"], lambda d: [f"{d:%B %Y}"]),
    "first days": (1, ["month"], lambda d: [d]),
    "quarters": (3, ["year", "quarter"], lambda d: [d.year, f"Q{d.month // 3 + 1}"]),
    "marked quarters": (3, ["when"], lambda d: [f"{d.year}-Q{d.month // 3 + 1}"]),
}


def monthly(file, layout):
    length, header, cells = MONTHLY[layout]
    days = [(month - MONTHS[0]).days for month in MONTHS]
    rows = [[*cells(MONTHS[k]), cases(days[k], days[k + length])] for k in range(0, 9, length)]
    return save(file, [[*header, "cases"], *rows]), days[-1]


@pytest.mark.parametrize("eve", [0, 1])
@pytest.mark.parametrize("layout", MONTHLY)
def test_months_are_whole_if_the_model_starts_with_one(tmp_path, layout, eve):
    file, days = monthly(tmp_path / "d.csv", layout)
    start = MONTHS[0] - timedelta(eve)
    assert not any("left out" in w for w in assert_fits(growth(start, days), file))
    assert integral({"file": file, "interpolation": "spread"}, days, start) == approx(
        cases(0, days)
    )


@pytest.mark.parametrize(
    ("end", "start", "unit", "time"),
    [
        (2020.5, None, "years", {"start": 2019.75}),
        (0.75, MONTHS[0], "years", {}),
        (9, MONTHS[0], "months", {}),
        (9, None, "months", {}),
    ],
)
def test_a_model_in_months_or_years_has_equal_months(tmp_path, end, start, unit, time):
    file, days = monthly(tmp_path / "d.csv", "two columns")
    held = integral({"file": file, "interpolation": "previous"}, end, start, unit, **time)
    assert held * (12 if unit == "years" else 1) == approx(cases(0, days))


@pytest.mark.parametrize("rows", [
    [["year", "cases"], [2019, 365], [2020, 732], [2021, 1095]],
    [["country", "code", 2019, 2020, 2021], ["Northland", "NOR", 365, 732, 1095]],
])  # fmt: skip
def test_years_alone_are_placed_by_the_models_date(tmp_path, rows):
    entry = {"file": save(tmp_path / "d.csv", rows), "interpolation": "spread"}
    assert integral(entry, 376, date(2020, 1, 1)) == approx(732 + 30)
    assert integral(entry, 2021.5, None, "years", start=2020) == approx(732 + 1095 / 2)


def test_days_of_the_year(tmp_path):
    rows = [["year", "day", "cases"], [2020, 365, 1], [2020, 366, 2], [2021, 1, 4], [2021, 2, 8]]
    entry = {"file": save(tmp_path / "d.csv", rows), "interpolation": "previous"}
    assert integral(entry, 3, date(2020, 12, 30)) == approx(7)


def test_a_count_of_weeks_that_runs_on_needs_no_year(tmp_path):
    rows = [["year", "week", "cases"], [2020, 52, 1], [2021, 53, 2], [2021, 54, 3]]
    problem = series({"file": save(tmp_path / "d.csv", rows)}, 60, None, "weeks")
    assert problem.model.series["cases"].times == (52, 53, 54)


@pytest.mark.parametrize(("rows", "message"), [
    ([["year", "week", "cases"], [2019, 51, 1], [2019, 52, 1], [2019, "Total", 2]], ":4:.*'Total'"),
    ([["year", "week", "cases"], [2019, 52, 1], [2019, 53, 1]], "2019 has no ISO week 53"),
    ([["year", "month", "day", "cases"], [2019, 2, 28, 1], [2019, 2, 30, 1]], "no day 30"),
    ([["week", "cases"], [51, 1], [52, 1], [1, 1], [2, 1]], ":4:.*begin again"),
    ([["season", "week", "cases"], ["2010-11", 52, 1], ["2010-11", 1, 1]], "begin again"),
    ([["when", "cases"], ["2019-Q1", 1], ["2019-W20", 1]], "for a week"),
    ([["start", "end", "kind", "cases"], ["2019-01-01", "2019-12-31", "Year", 9],
      ["2019-11-24", "2019-11-30", "Week", 1]], "overlap differ in 'kind'"),
    ([["start", "end", "cases"], [0, 10, 1], [5, 15, 1]], "overlaps that on line 2"),
    ([["start", "end", "cases"], ["2019-02-01", "2019-01-01", 1], ["2019-03-01", "2019-04-01", 1]],
     "ends before it starts"),
    ([["date", "res", "cases"], ["2019-12-28", "Week", 1], ["2019-12-31", "Year", 9]], "'res'"),
    ([["day", "district", "cases"], [1, 7, 1], [1, 9, 2], [2, 7, 3], [2, 9, 4]], "'district'"),
    ([["month", "day", "cases"], *([m, d, 1] for m in (1, 2) for d in (1, 2, 3))], "'month'"),
])  # fmt: skip
def test_what_cannot_be_placed_is_refused_by_name(tmp_path, rows, message):
    with pytest.raises(ocp.InputError, match=message):
        series({"file": save(tmp_path / "d.csv", rows)}, 10, date(2019, 1, 1))


def test_jumps_and_replicates_are_not_mixed_rows(tmp_path):
    jumps = [
        ["t", "open", "cases"],
        [0, 0, 1],
        [1, 0, 1],
        [1, 1, 2],
        [2, 1, 2],
        [2, 0, 3],
        [3, 0, 3],
    ]
    assert integral({"file": save(tmp_path / "j.csv", jumps)}, 3, None) == approx(6)
    twice = [[t, k, cases(t - 1, t)] for t in range(1, 9) for k in (1, 2)]
    file = save(tmp_path / "r.csv", [["t", "replicate", "cases"], *twice])
    assert_fits(growth(SUNDAY, 9), file, period=1)


def test_data_outside_the_horizon_are_told_by_their_dates(tmp_path):
    with pytest.raises(ocp.InputError, match="from 2014-11-29 to 2015-01-31"):
        ocp.fit(growth(SUNDAY, 70), weekly(tmp_path / "d.csv", "two columns"))
