"""What is shaped like data is read, or its loss is reported."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_array_equal

from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.storage import parts
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.readers import text

A = np.linspace(0.5, 1.5, 12).round(3)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def graded(levels):
    return pd.DataFrame({"grade": np.resize(levels, 12), "a": A, "y": A**2})


def first_column(dataset):
    return dataset.categories[0].shown(dataset.load().x[:, 0]).tolist()


def read(content, **options):
    Path("runs.csv").write_text(content)
    return open_runs("runs.csv", **options)


SAVERS = {
    "commas": lambda frame: frame.to_csv("data", index=False),
    "spaces": lambda frame: frame.to_csv("data", index=False, sep=" "),
    "decimal commas": lambda frame: frame.to_csv("data", index=False, sep=";", decimal=","),
    "no names": lambda frame: frame.to_csv("data", index=False, header=False),
    "comments too": lambda frame: Path("data").write_text(
        f"#size,12,3\n# by hand\n{frame.to_csv(index=False)}#end of it, at last, today\n# bye\n"
    ),
    "workbook": lambda frame: (
        frame.to_excel("d.xlsx", index=False),
        Path("d.xlsx").rename("data"),
    ),
}


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize(
    "levels", [["#1", "#2", "plain", "wide"], ["#1", "#2"], ["red", "#ff0000"], ["%A", "low"]]
)
def test_levels_may_begin_with_a_comment_s_mark(form, levels):
    SAVERS[form](frame := graded(levels))
    dataset = open_runs("data")
    assert first_column(dataset) == frame.grade.tolist()
    assert_array_equal(dataset.load().x[:, 1], A)


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#WERT!", "#¡DIV/0!", "#N/A", "Err:502"])
@pytest.mark.parametrize("form", ["commas", "spaces", "workbook"])
def test_a_spreadsheet_s_error_is_a_missing_value_in_any_column(form, error):
    SAVERS[form](pd.DataFrame({"a": [error, 1.5, error], "y": [1.5, error, 2.5]}))
    assert_array_equal(
        np.c_[open_runs("data").load()[:2]], [[np.nan, 1.5], [1.5, np.nan], [np.nan, 2.5]]
    )


@pytest.mark.parametrize(
    ("first", "hidden"),
    [
        ("1.5", "#2.5"),
        ("1.5", "# 2.5"),
        ("tin", "#tin"),
        ("run1", "#run7"),
        ("tin", "# 1"),
        ("tin", "#Total"),
    ],
)
def test_a_run_that_was_commented_out_is_noted(first, hidden):
    rows = f"{first},0.5,1\n" * 2
    dataset = read(f"# 1,2,3\nk,a,y\n{rows}{hidden},0.7,2\n# a remark\n{rows}")
    (note,) = [note for note in dataset.notes if "comment" in note]
    assert dataset.size == 4 and "runs.csv: line 5." in note
    with pytest.warns(EmulatorWarning, match="line 5"):
        as_queries("runs.csv", ["a"], by_name=True)


def test_marked_lines_far_down_a_large_file_count_too(monkeypatch):
    monkeypatch.setattr(parts, "LARGE_BYTES", 1)
    monkeypatch.setattr(text, "PART_BYTES", 4000)
    rows = "tin,0.5,1\n" * 1200
    dataset = read(f"k,a,y\n{rows}#1,0.5,1\n# 2,0.5,1\n{rows}")
    assert dataset.size == 2401 and dataset.categories[0].levels == ("#1", "tin")
    assert "line 1203" in dataset.notes[0] and "line 1202" in dataset.notes[1]


def test_a_faulty_row_behind_a_mark_is_an_error():
    with pytest.raises(InputError, match=r"Line 3 .* 2 cells where 3"):
        read("k,a,y\ntin,0.5,1\n#1,0.5\ntin,0.6,1\n")


def test_a_mark_within_a_cell_is_no_closing_comment():
    dataset = read("a,y,lot\n" + "0.5,1,Lot 3 # 4\n0.6,2,Lot 3 # 5\n" * 2)
    assert dataset.categories[0].levels == ("Lot 3 # 4", "Lot 3 # 5")
    assert read("a,y\n0.5,1 # fine\n0.6,2 # also\n").load().y.tolist() == [[1], [2]]


def test_a_workbook_has_no_comments():
    SAVERS["workbook"](graded(["# 1", "tin", "#tin"]).rename(columns={"grade": "# of mesh"}))
    dataset = open_runs("data")
    assert dataset.inputs == ("# of mesh", "a") and dataset.size == 12


def write_formulas(value=lambda a: None, mode="auto", **style):
    with xlsxwriter.Workbook("runs.xlsx") as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "b", "y"])
        for i, a in enumerate(A, 1):
            sheet.write(i, 0, a)
            sheet.write_formula(i, 1, f"=A{i + 1}+1", None, a + 1)
            given = () if value(a) is None else (value(a),)
            sheet.write_formula(i, 2, f"=2*A{i + 1}", book.add_format(style), *given)


@pytest.mark.parametrize(
    "how", [{}, {"mode": "manual"}, {"num_format": "hh:mm"}, {"value": lambda a: ""}]
)
def test_formulas_that_xlsxwriter_left_to_be_calculated_are_refused(how):
    write_formulas(**how)
    with pytest.raises(InputError, match=r"Row 2 .* never calculated"):
        open_runs("runs.xlsx")


def test_values_that_were_saved_with_formulas_are_read():
    write_formulas(lambda a: a - 0.5)
    dataset = open_runs("runs.xlsx")
    assert_array_equal(dataset.load().y[:, 0].round(3), (A - 0.5).round(3))
    assert "hold 0" in dataset.notes[0] and "line 2." in dataset.notes[0]


def test_zeros_that_a_spreadsheet_program_calculated_are_zeros():
    write_formulas()
    with zipfile.ZipFile("runs.xlsx") as old, zipfile.ZipFile("saved.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    dataset = open_runs("saved.xlsx")
    assert not dataset.load().y.any() and "hold 0" not in str(dataset.notes)


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_the_merged_cells_of_a_multiindex_are_filled_down(engine):
    frame = graded(["tin"] * 6 + ["gold"] * 6).assign(mach=np.repeat([0.5, 2.5] * 2, 3))
    frame.set_index(["grade", "mach", "a"]).to_excel("runs.xlsx", engine=engine)
    dataset = open_runs("runs.xlsx")
    assert first_column(dataset) == frame.grade.tolist() and "merged" in dataset.notes[0]
    assert_array_equal(dataset.load().x[:, 1:], frame[["mach", "a"]])


def test_merged_titles_and_names_are_not_repeated():
    sheet = (book := xlwt.Workbook()).add_sheet("runs")
    sheet.write_merge(0, 1, 0, 2, "Drag study")
    sheet.write_merge(2, 3, 0, 0, "mach")
    sheet.write_merge(4, 5, 0, 0, 0.5)
    for i, row in enumerate([["a", "y"], ["m", "kg"], [1.5, 2.5], [3.5, 4.5]], 2):
        sheet.write(i, 1, row[0]), sheet.write(i, 2, row[1])
    book.save("runs.xls")
    dataset = open_runs("runs.xls")
    assert dataset.inputs == ("mach", "a")
    assert_array_equal(dataset.load().x, [[0.5, 1.5], [0.5, 3.5]])


def test_a_decimal_comma_leaves_a_workbook_s_numbers_alone_and_other_sheets_are_noted():
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1.234, "2,5"], [0.5, "1.234,5"]):
        book.active.append(row)
    book.create_sheet("old").append([1, 2])
    book["old"].sheet_state = "hidden"
    book.save("runs.xlsx")
    dataset = open_runs("runs.xlsx", decimal=",")
    assert_array_equal(np.c_[dataset.load()[:2]], [[1.234, 2.5], [0.5, 1234.5]])
    assert "not ['old']" in dataset.notes[0]


def test_a_named_index_that_parquet_keeps_as_a_range_is_a_column():
    frame = pd.DataFrame({"y": A}, pd.RangeIndex(10, 70, 5, name="minutes"))
    frame.to_parquet("runs.parquet", row_group_size=5)
    assert_array_equal(open_runs("runs.parquet", inputs="minutes").load().x[:, 0], frame.index)
