import zipfile

import openpyxl
import pytest

import ocp
from ocp.files.sheet import read_sheet


@pytest.mark.parametrize(
    ("text", "header", "rows"),
    [
        (
            '# a, "b\na,b\n# Step = 1\n# 0.5, 0.3\n1,2\n#\n# chain, two\n3,4\n# end\n',
            "a,b",
            "1,2 3,4",
        ),
        ("# a note, with, commas\n" * 200 + "a;b\n# more\n1;2\n3;4\n", "a,b", "1,2 3,4"),
        ("# of the model\na\n# 0.5\n1\n2\n", "a", "1 2"),
        ("A title\n# of cases,b\n1,2\n3,4\n", "# of cases,b", "1,2 3,4"),
        ("a,b\n#1,2\n#N/A,4\n", "a,b", "#1,2 #N/A,4"),
        ("a,b\nx,2\n# y,4\n", "a,b", "x,2 #y,4"),
        ('a,b\n"x\n# y",2\nz,4\n', "a,b", "x\n#y,2 z,4"),
    ],
)
def test_comments_are_skipped_and_rows_are_not(tmp_path, text, header, rows):
    (tmp_path / "t.csv").write_text(text)
    sheet = read_sheet(tmp_path / "t.csv", ["a", "b"])
    assert ",".join(sheet.header) == header
    assert " ".join(",".join(cells).replace(" ", "") for _, cells in sheet.rows) == rows


def test_an_error_below_comments_has_its_line(tmp_path):
    (tmp_path / "t.csv").write_text("# one\na,b\n# three\n1,2\n3,x\n")
    with pytest.raises(ocp.InputError, match=r"t\.csv:5"):
        read_sheet(tmp_path / "t.csv", ["a"]).numbers(1)


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_a_merged_value_stands_for_all_its_cells(tmp_path):
    rows = [["Doses"], ["region", "a", "b"], ["north", 1, 2], [None, 3], ["south", 5, 6]]
    path = workbook(tmp_path / "t.xlsx", rows, ["A1:C1", "A3:A4", "B4:C4"])
    sheet = read_sheet(path, [])
    assert sheet.header == ["region", "a", "b"]
    assert [cells for _, cells in sheet.rows] == [["north", 1, 2], ["north", 3, 3], ["south", 5, 6]]


def test_cells_that_are_merged_only_to_be_larger_are_not_repeated(tmp_path):
    rows = [["a", None, "b"], [], [1, None, 2], [], [3, None, 4]]
    path = workbook(tmp_path / "t.xlsx", rows, ["A1:B2", "C1:C2", "A3:B4", "C3:C4", "A5:B5"])
    sheet = read_sheet(path, ["a"])
    assert sheet.numbers(sheet.column("a")) == [1, 3]


def saved(tmp_path, values, recalculate):
    """A table whose two costs are formulas, with these saved values."""
    rows = [["strategy", "cost", "effect"], ["none", "=0*1", 0], ["vaccine", "=5*100", 2]]
    source = zipfile.ZipFile(workbook(tmp_path / "source.xlsx", rows))
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
            for value in values:
                text = text.replace("<v/>", f"<v>{value}</v>", 1)
            target.writestr(name, text if recalculate else text.replace('fullCalcOnLoad="1"', ""))
    return tmp_path / "t.xlsx"


def test_zeros_that_only_await_calculation_are_no_values(tmp_path):
    with pytest.raises(ocp.InputError, match="2 formulas have no saved value"):
        ocp.icer(saved(tmp_path, [0, 0], recalculate=True))


@pytest.mark.parametrize(("values", "recalculate"), [([0, 500], True), ([0, 0], False)])
def test_values_that_were_calculated_are_read(tmp_path, values, recalculate):
    assert read_sheet(saved(tmp_path, values, recalculate), ["cost"]).numbers(1) == values
