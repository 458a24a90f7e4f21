"""No file of the user's is harmed, and no failure costs the numbers.

The rules of Windows and macOS are imitated round the real commands.
"""

import codecs
import csv
import errno
import json
import os
import sys
import unicodedata
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
import tomlkit
from matplotlib.figure import Figure
from models import DRAIN, REGULATOR, merged
from pytest import approx

import ocp
from ocp.files.results_folder import RECORD, ResultsFolder
from ocp.files.text import read_bytes, recording_inputs
from ocp.files.writing import folder_name, write_files
from ocp.output.figures.by_group import group_figures

TABLE = "strategy,cost,effect\na,1,1\nb,5,2\n"
PRICED = merged(DRAIN, objective={"running": "u^2 + x"})
TANH = 0.7615942  # the regulator's optimum


def problem(tables=REGULATOR, **changes):
    Path("p.toml").write_text(tomlkit.dumps(merged(tables, **changes)), "utf-8")
    return "p.toml"


def names(folder):
    return {path.name for path in Path(folder).iterdir()} - {RECORD}


def last_time(file):
    return pd.read_csv(file)["t"].iloc[-1]


@pytest.fixture
def folding(monkeypatch):
    """As on macOS: names that differ in case, or in Unicode's normal form, are one file."""

    def fold(name):
        return unicodedata.normalize("NFD", name).casefold()

    def on_disk(path):
        if not isinstance(path, str | Path):
            return path
        folder, name = os.path.split(path)
        try:
            known = {fold(other): other for other in os.listdir(folder or ".")}
        except OSError:
            return path
        return os.path.join(folder, known.get(fold(name), name))

    def folded(real):
        return lambda *paths, **options: real(*map(on_disk, paths), **options)

    for name in ("stat", "lstat", "replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, folded(getattr(os, name)))
    real = Path.open
    monkeypatch.setattr(Path, "open", lambda path, *a, **k: real(Path(on_disk(path)), *a, **k))


@pytest.fixture
def locked(monkeypatch):
    """As on Windows: a file in this set is open in Excel, and cannot be renamed or removed."""
    held = set()

    def denying(real):
        def call(*paths, **options):
            if held & {Path(path).name for path in paths}:
                raise PermissionError(errno.EACCES, "Access is denied")
            return real(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, denying(getattr(os, name)))
    return held


@pytest.mark.usefixtures("coarse_frontier")
def test_only_what_a_command_wrote_and_nobody_changed_is_removed(cli):
    own = ("budget_2026.csv", "spending.png", "states_by_me.txt", "summary.json")
    for name in own:
        Path(name).write_text("mine")
    words = ("frontier", problem(DRAIN), "--out", ".", "--no-plots", "--no-strategies")
    assert cli(*words, "--budget", "0.1,0.2").code == 0
    assert {"budget_1.csv", "budget_2.csv"} < names(".")
    Path("budget_2.csv").write_text("mine")
    run = cli(*words, "--wtp", 1, "--json")
    assert run.code == 0 and "budget_2.csv is from an earlier run" in run.data["warnings"][-1]
    results = {"frontier.csv", "frontier.json", "solution.csv", "plan.csv"}
    results |= {"allocation.csv", "allocation.xlsx"}
    assert names(".") == {"p.toml", "budget_2.csv", *own, *results}
    assert {Path(name).read_text() for name in (*own, "budget_2.csv")} == {"mine"}


@pytest.mark.usefixtures("coarse_frontier")
def test_a_new_policy_takes_away_only_what_told_of_the_old_one(cli):
    cli("solve", problem(PRICED), "--out", "o", "--format", "svg")
    cli("simulate", "p.toml", "--policy", "o/plan.csv", "--out", "o", "--no-plots")
    before = names("o")
    assert cli("frontier", "p.toml", "--wtp", 1, "--out", "o", "--no-plots").code == 0
    assert {name.partition(".")[0] for name in before - names("o")} == {
        "summary",
        "states",
        "controls",
    }
    cli("solve", "p.toml", "--out", "o", "--no-plots")
    assert {"frontier.csv", "frontier.json", "simulation.csv"} < names("o")
    assert not [*Path("o").glob("*.svg")]


def test_the_page_and_the_paper_stand_side_by_side(cli):
    cli("report", problem(), "--out", "o")
    cli("report", "p.toml", "--latex", "--out", "o")
    assert {"report.html", "report.tex"} < names("o")


def test_a_file_of_the_users_with_a_results_name_is_moved_aside(cli):
    for kept in ("plan.csv", "plan.2.csv"):
        Path("plan.csv").write_text(f"mine, for {kept}")
        run = cli("solve", problem(), "--out", ".", "--no-plots")
        assert run.code == 0 and str(Path("replaced", kept)) in run.err
        assert Path("replaced", kept).read_text() == f"mine, for {kept}"
    assert "warning" not in cli("solve", problem(time={"end": 2}), "--out", ".", "--no-plots").err
    assert last_time("solution.csv") == 2


@pytest.mark.parametrize("record", ["", "[]", '{"a.csv": 3}', '{"a.csv": {"command": "c"}}'])
def test_a_damaged_record_removes_nothing(tmp_path, record):
    ResultsFolder(tmp_path, "c").save({"a.csv": "1"})
    (tmp_path / RECORD).write_text(record)
    ResultsFolder(tmp_path, "c").save({"b.csv": "2"})
    assert names(tmp_path) == {"a.csv", "b.csv"}


def test_a_record_reaches_nothing_outside_its_folder(tmp_path):
    ResultsFolder(tmp_path, "c").save({"a.csv": "1"})
    (tmp_path / "o").mkdir()
    moved = (tmp_path / RECORD).read_text().replace("a.csv", "../a.csv")
    (tmp_path / "o" / RECORD).write_text(moved)
    ResultsFolder(tmp_path / "o", "c").save({"b.csv": "2"})
    assert (tmp_path / "a.csv").exists()


@pytest.mark.usefixtures("folding")
@pytest.mark.parametrize("name", ["Strategies.csv", "STRATEGIES.CSV"])
def test_an_input_is_known_where_case_does_not_count(cli, name):
    Path(name).write_text(TABLE)
    run = cli("icer", name, "--out", ".", "--no-plots", "--json")
    assert run.code == 2 and "overwrite this input" in run.data["message"]
    assert Path(name).read_text() == TABLE
    assert pd.read_csv("strategies.new.csv")["icer"].iloc[-1] == 4


@pytest.mark.usefixtures("folding")
def test_an_input_is_known_in_another_normal_form(cli):
    Path("caf\u00e9.xml").write_text("mine")
    with recording_inputs(), pytest.raises(ocp.InputError, match="overwrite this input"):
        read_bytes(Path("caf\u00e9.xml"))
        write_files(Path(), {"cafe\u0301.xml": "new"})


@pytest.mark.usefixtures("folding")
def test_a_result_is_not_removed_under_its_earlier_spelling(tmp_path):
    ResultsFolder(tmp_path, "c").save({"by_Age.csv": "1"})
    ResultsFolder(tmp_path, "c").save({"by_age.csv": "1"})
    assert names(tmp_path) == {"by_age.csv"}


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_through_a_link(cli, link):
    Path("strategies.csv").write_text(TABLE)
    link("strategies.csv", "t.csv")
    assert cli("icer", "t.csv", "--out", ".", "--no-plots").code == 2
    assert Path("strategies.csv").read_text() == TABLE


@pytest.mark.parametrize(
    ("text", "changes", "options"),
    [
        ("t,k\n0,1\n1,1\n", {"parameters": {"k": {"file": "plan.csv", "column": "k"}}}, ()),
        ("g\na\nb\n", {"groups": {"g": {"file": "plan.csv", "column": "g"}}}, ()),
        ("k\n1\n2\n", {"parameters": {"k": 1}, "uncertainty": {"file": "plan.csv"}}, ()),
        ("t,u\n0,0\n1,0\n", {}, ("--guess", "plan.csv")),
    ],
    ids=["series", "members", "samples", "guess"],
)
def test_whatever_is_read_is_an_input(cli, text, changes, options):
    Path("plan.csv").write_text(text)
    run = cli("solve", problem(**changes), "--out", ".", "--no-plots", "--json", *options)
    assert (run.code, run.data["status"]) == (2, "invalid")
    assert "plan.new.csv" in run.data["message"] and Path("plan.csv").read_text() == text
    assert run.data["objective"] == approx(TANH)


def test_an_earlier_result_that_is_now_an_input_stays(cli):
    cli("solve", problem(PRICED), "--wtp", 1, "--no-plots")
    assert cli("solve", "p.toml", "--guess", "results/p/tuned.csv", "--no-plots").code == 0
    assert "tuned.csv" in names("results/p") and "tuned_plan.csv" not in names("results/p")


def test_a_result_that_is_open_in_excel(cli, locked):
    cli("solve", problem(), "--out", "o", "--no-plots")
    before = names("o")
    locked.add("solution.csv")
    run = cli("solve", problem(time={"end": 2}), "--out", "o", "--no-plots")
    assert run.code == 2 and "solution.csv: cannot replace it (Access is denied)" in run.err
    assert "0.964027" in run.out  # tanh(2)
    assert json.loads(Path("o/summary.json").read_text())["final_time"] == 2
    assert (last_time("o/solution.csv"), last_time("o/solution.new.csv")) == (1, 2)
    assert names("o") == {*before, "solution.new.csv"}
    locked.clear()
    assert cli("solve", "p.toml", "--out", "o", "--no-plots").code == 0
    assert names("o") == before and last_time("o/solution.csv") == 2


def test_a_stale_file_that_is_open_is_named_and_goes_later(tmp_path, locked):
    ResultsFolder(tmp_path, "c").save({"a.csv": "1"})
    locked.add("a.csv")
    (warning,) = ResultsFolder(tmp_path, "c").save({"b.csv": "2"}).warnings
    assert "a.csv is from an earlier run" in warning
    locked.clear()
    ResultsFolder(tmp_path, "c").save({"b.csv": "2"})
    assert names(tmp_path) == {"b.csv"}


def test_a_full_disk_keeps_the_old_files_and_prints_the_new_numbers(cli, monkeypatch):
    cli("solve", problem(), "--out", "o", "--no-plots")
    before = {path: path.read_bytes() for path in Path("o").iterdir()}
    real = Path.write_bytes

    def full(path, content):
        real(path, content[:1])
        if content:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    run = cli("solve", problem(time={"end": 2}), "--out", "o", "--no-plots", "--json")
    assert run.code == 2 and run.data["objective"] == approx(0.9640276)
    assert {path: path.read_bytes() for path in Path("o").iterdir()} == before


def test_a_folder_that_denies_writing_is_refused_at_the_first_try(cli, monkeypatch):
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    file = problem()
    monkeypatch.setattr(os, "mkdir", denied)
    monkeypatch.setattr(os, "open", denied)
    run = cli("solve", file, "--out", "o")
    assert (run.code, run.out, len(tries)) == (2, "", 1) and "o: cannot write there" in run.err


def test_a_folder_whose_name_windows_forbids_is_refused_before_the_work(cli, monkeypatch):
    real = os.mkdir

    def strict(path, *mode):
        if "?" in str(path):
            raise OSError(errno.EINVAL, "The directory name syntax is incorrect")
        real(path, *mode)

    monkeypatch.setattr(os, "mkdir", strict)
    run = cli("solve", problem(), "--out", "a/what if?")
    assert (run.code, run.out, names(".")) == (2, "", {"p.toml"})


def test_a_default_folder_is_not_one_of_windows_devices(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    found = [*map(folder_name, ("aux", "COM1.v2", "congo", "flu."))]
    assert found == ["_aux", "_COM1.v2", "congo", "flu"]


def test_users_names_make_file_names_that_every_system_takes():
    groups = {"age": ["a", "b"], "Age": [f"m{i}" for i in range(30)]}
    states = {"x": {"value": 1, "by": ["age", "Age"]}}
    tables = {"time": {"end": 1}, "groups": groups, "states": states, "dynamics": {"x": "-x"}}
    drawn = group_figures(ocp.simulate(ocp.Problem.from_dict(tables)))
    assert len({name.casefold() for name in drawn}) == 2


def test_a_strategys_name_does_not_reach_a_files_name(cli):
    cli("solve", problem(PRICED, strategies={'a/b: "c"?*': ["u"]}), "--each", "--format", "svg")
    assert "strategy_1_a-b-c-.svg" in names("results/p")


def test_a_csv_file_with_accents_is_marked_for_excel_and_still_read(cli):
    Path("t.csv").write_text("strategy,cost,effect\nŁódź,1,1\ncœur,5,2\n", "utf-8")
    cli("icer", "t.csv", "--out", "o", "--no-plots")
    assert Path("o/strategies.csv").read_bytes().startswith(codecs.BOM_UTF8 + b"strategy,")
    assert {"Łódź", "cœur"} <= {*pd.read_csv("o/strategies.csv")["strategy"]}
    assert ocp.icer("o/strategies.csv", wtp=10).to_dict()["best"] == "cœur"


def test_a_policy_with_accents_reads_back_and_a_plain_one_has_no_mark(cli):
    tables = {"controls": {"é": {}}, "dynamics": {"x": "é"}, "objective": {"running": "x^2 + é^2"}}
    cli("solve", problem(REGULATOR | tables), "--out", "o", "--no-plots")
    run = cli("simulate", "p.toml", "--policy", "o/solution.csv", "--no-plots", "--json")
    assert run.data["objective"] == approx(TANH)
    cli("solve", problem(), "--out", "o", "--no-plots")
    assert next(csv.reader(Path("o/solution.csv").read_text("ascii").splitlines()))[0] == "t"


def test_a_matplotlibrc_that_asks_for_latex_does_not_get_it(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        run = cli("simulate", problem(), "--out", "o")
    assert "warning" not in run.err and "simulation.png" in names("o")


@pytest.fixture
def failing_figure(monkeypatch):
    """The errors in this list are raised, each by the next figure that is saved."""
    errors = []
    real = Figure.savefig

    def save(*args, **options):
        if errors:
            raise errors.pop()
        real(*args, **options)

    monkeypatch.setattr(Figure, "savefig", save)
    monkeypatch.setattr("ocp.output.figures.parallel._can_fork", lambda: False)
    return errors


def test_a_figure_that_fails_costs_nothing_else(cli, failing_figure):
    words = ("solve", problem(), "--out", "o", "--no-strategies", "--format", "svg", "--json")
    cli(*words)
    before = names("o")
    failing_figure.append(RuntimeError("no fonts\nat all"))
    run = cli(*words)
    assert run.code == 0 and run.data["warnings"] == ["states.svg could not be drawn: no fonts"]
    assert json.loads(Path("o/summary.json").read_text()) == run.data
    assert names("o") == before - {"states.svg"}


@pytest.mark.parametrize("options", [(), ("--latex",)])
def test_a_report_goes_on_without_a_figure_that_fails(cli, failing_figure, options):
    failing_figure.append(RuntimeError("no fonts"))
    run = cli("report", problem(), "--json", *options)
    text = Path(run.data["report"]).read_text("utf-8")
    assert "could not be drawn: no fonts" in text and "could not be drawn" in run.err
    assert "0.76159" in text and "{diagram.pdf}" not in text and '<img src=""' not in text


def test_ctrl_c_while_drawing_keeps_the_numbers(cli, failing_figure):
    failing_figure.append(KeyboardInterrupt())
    assert cli("solve", problem(), "--out", "o").code == 130
    assert json.loads(Path("o/summary.json").read_text())["objective"] == approx(TANH)
