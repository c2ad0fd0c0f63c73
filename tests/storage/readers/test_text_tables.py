"""However a text table was saved, it gives the clean file's numbers or says what is ambiguous."""

import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.storage import runs
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.readers import text
from dask_svecchia.storage.scratch import DiskScratch

HEADER = "Größe,speed,Cd\n"
BODY = "1500.0,0.25,-3.5\n2.5,0.001,4.0\n7.75,12.5,0.125\n"
CLEAN = HEADER + BODY
VALUES = [[1500, 0.25, -3.5], [2.5, 0.001, 4], [7.75, 12.5, 0.125]]
FRAME = pd.DataFrame(VALUES, columns=["Größe", "speed", "Cd"])
SPACED = CLEAN.replace(",", "   ")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_runs(path, **options)

    return read


def values_of(dataset):
    loaded = dataset.load()
    return np.c_[loaded.x, loaded.y]


def labelled(labels, separator=","):
    rows = BODY.replace(",", separator).splitlines(keepends=True)
    return "".join(label + separator + row for label, row in zip(labels, rows, strict=True))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "runs of spaces": "  " + SPACED.replace("\n", " \n    "),
    "spaces and tabs": CLEAN.replace(",", " \t "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": SPACED.replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "quotes after spaces": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "quoted separators": "name," + HEADER + labelled(['"a,1"', '"b\n2"', '"c ""3"""']),
    "quoted spaces": "name " + SPACED.split("\n")[0] + "\n" + labelled(['"a 1"', "b", '"c"'], " "),
    "Fortran": SPACED.replace("1500.0", "1.5D+03").replace("0.001", "0.1-002"),
    "comments": f"# made, by hand\n{HEADER}# 1,2,3\n{BODY}# end\n",
    "names in a comment": "# a study\n# " + SPACED,
    "per cent comments": f"% made, by hand\n%\n%{SPACED}% end\n",
    "COMSOL's CSV": f"% Model,drag.mph\n% Table,Table 1,\n% {CLEAN}",
    "names in a comment over units": f"% {HEADER}[m],[m/s],[1]\n{BODY}",
    "title as wide as the names": "Run 7, again\n" + SPACED,
    "title as wide as commented names": "Run 7, again\n% " + SPACED,
    "title under commented names": f"# {HEADER}Drag study\n{BODY}",
    "title of as many words": "The drag study\nOf May 2024\n" + SPACED,
    "title with as many commas": "Run 7, third try, in May\n" + CLEAN,
    "title as wide as R's rows": "Run 7, third try\nGröße speed Cd\n" + labelled("123", " "),
    "title": "Drag study\n\n" + CLEAN,
    "title from a spreadsheet": "Drag study,,\n,,\n" + CLEAN,
    "padded details over labels": "Study,,,\nRuns,3,,\nname," + HEADER + labelled("abc"),
    "a stray byte in UTF-8": ("name," + HEADER).encode() + labelled("aéc").encode("cp1252"),
    "a category that sounds like a summary": "rule," + HEADER + labelled(["sum", "max", "sum"]),
    "title over spaces": "Drag study of the third of May\n" + SPACED,
    "units": HEADER + "m,m/s,-\n" + BODY,
    "units in brackets": HEADER + "[m],[m s-1],[1]\n" + BODY,
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators under the names": HEADER + BODY.replace("\n", ",\n"),
    "R's write.table": '"Größe" "speed" "Cd"\n' + labelled(['"1"', '"2"', '"3"'], " "),
    "R's row names": HEADER + labelled(["1974", "1975", "12"]),
    "R's write.csv": '"",' + HEADER + labelled(['"a"', '"b"', '"c"']),
    "pandas' index": FRAME.to_csv(),
    "pandas' index read back": "Unnamed: 0," + HEADER + labelled("012"),
    "stray spaces": CLEAN.replace(",", " , "),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_result(read, form):
    dataset = read(SAME[form])
    assert (dataset.inputs, dataset.outputs) == (("Größe", "speed"), ("Cd",))
    assert_array_equal(values_of(dataset), VALUES)


@pytest.mark.parametrize("content", [BODY, "Drag study\n" + BODY, pd.DataFrame(VALUES).to_csv()])
def test_a_table_without_names_loses_no_run(read, content):
    assert_array_equal(values_of(read(content)), VALUES)


def test_a_comma_and_a_space_between_whole_numbers_is_no_decimal_mark(read):
    dataset = read("a, b, y\n10, 2, 3\n40, 5, 6\n")
    assert dataset.inputs == ("a", "b")
    assert_array_equal(values_of(dataset), [[10, 2, 3], [40, 5, 6]])


@pytest.mark.parametrize("top", ["", HEADER])
def test_a_first_run_that_failed_is_kept(read, top):
    assert_array_equal(values_of(read(top + "1.5,,\n" + BODY)), [[1.5, np.nan, np.nan], *VALUES])


def test_made_up_names_are_marked(read):
    dataset = read(BODY)
    assert (dataset.inputs, dataset.outputs, dataset.named) == (("x0", "x1"), ("y",), False)
    assert "--header" in dataset.notes[0]


def test_marks_of_failed_runs_become_nan(read):
    dataset = read("a,y\n1.5,\n2.5,NA\n3.5,#DIV/0!\n4.5,-nan\n5.5,-Inf\n6.5,2\n")
    assert_array_equal(dataset.load().y[:, 0], [*[np.nan] * 4, -np.inf, 2])


@pytest.mark.parametrize("delimiter", [",", " "])
def test_what_compilers_print_for_a_failure_is_a_failed_run(read, delimiter):
    marks = ["-1.#IND", "1.#QNAN", "1.#QNAN0e+000", "-1.#IND00", "-nan(ind)", "NaNQ", "*****"]
    rows = "".join(f"1.5{delimiter}{cell}\n" for cell in [*marks, "-1.#INF", "2"])
    assert_array_equal(read(f"a{delimiter}y\n{rows}").load().y[:, 0], [*[np.nan] * 7, -np.inf, 2])


def test_an_overflow_that_touches_its_neighbours_is_one_cell(read):
    dataset = read("# a b y\n  1.5  2.5  3.5\n  1.5*****  3.5\n  1.5  2.5*****\n")
    assert_array_equal(
        values_of(dataset), [[1.5, 2.5, 3.5], [1.5, np.nan, 3.5], [1.5, 2.5, np.nan]]
    )


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("% Model:   a.mph\n% Nodes:   3\n% x   y   T (K) @ t=0", ("x", "y", "T (K) @ t=0")),
        ("% L (m) k (W/(m*K)) T [deg C]", ("L (m)", "k (W/(m*K))", "T [deg C]")),
        (
            "% L (m)   wall gap (mm)   T (K), Point: 1",
            ("L (m)", "wall gap (mm)", "T (K), Point: 1"),
        ),
        ("L (m) u (m/s) Cd", ("L (m)", "u (m/s)", "Cd")),
        ("% L u Cd\n% (m) (m/s) (1)", ("L", "u", "Cd")),
        ("% Length unit: m\n% u (m/s)  v (m/s)  p (Pa)", ("u (m/s)", "v (m/s)", "p (Pa)")),
        ("% Length unit: m\n% L V T", ("L", "V", "T")),
        ("% L V T\n% --- --- ---", ("L", "V", "T")),
        ("Run 7, again\nL V T", ("L", "V", "T")),
        ("%Cr %Ni y", ("%Cr", "%Ni", "y")),
    ],
)
def test_names_keep_their_units(read, top, names):
    dataset = read(f"{top}\n{BODY.replace(',', '  ')}")
    assert dataset.inputs + dataset.outputs == names
    assert_array_equal(values_of(dataset), VALUES)


def test_a_name_may_be_chosen_without_its_units(read):
    assert read("% L (m),T (K),Cd\n" + BODY, outputs="T").outputs == ("T (K)",)


def test_dakota_s_table_is_read(read):
    dataset = read(
        "%eval_id interface x1 x2 f\n" + labelled([f"{i} NO_ID" for i in (1, 2, 3)], " ")
    )
    assert (dataset.inputs, dataset.outputs) == (("x1", "x2"), ("f",))
    assert_array_equal(values_of(dataset), VALUES)


@pytest.mark.parametrize("names", ["%Cr,%Ni,y", "% Cr,% Ni,y", "%C,Mn,y"])
def test_a_per_cent_sign_may_begin_a_name_or_be_a_unit(read, names):
    dataset = read(f"{names}\n%,%,m\n{BODY}")
    assert ",".join(dataset.inputs + dataset.outputs) == names


def test_a_column_of_failed_runs_is_still_the_output(read):
    dataset = read("a,b,y\n1.5,2.5,\n2.5,3.5,\n")
    assert dataset.outputs == ("y",)
    assert np.isnan(dataset.load().y).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        (CLEAN + "1.5,2.5\n", "Line 5 .* 2 cells where 3"),
        (CLEAN + "1.5,2.5,3.5,4.5\n", "Line 5 .* 4 cells where 3"),
        (CLEAN.replace("0.001", "crashed"), "Line 3, column 'speed' .* 'crashed'"),
        (CLEAN.replace("0.25", "crashed"), "Line 2, column 'speed' .* 'crashed'"),
        ("name," + HEADER + labelled(["a", "b", "Total"]), "Line 4 .* summarise the runs"),
        ("," + HEADER + labelled(["0", "1", "mean"]), "Line 4 .* summarise the runs"),
        (HEADER + "7,1.5,2.5,\n8,3.5,4.5,\n", "first cell may be a row label"),
        (HEADER + labelled("789").replace("0.25", "crashed"), "Line 2, column 'speed'"),
        (CLEAN + CLEAN, "Line 5, column 'Größe'"),
        ("a,y\n12%,1.5\n13%,2.5\n", "'12%'"),
        ('a,y\n"1,500",2\n"2,250",3\n', "decimals or thousands"),
        ("a;y\n1,5;2.5\n2,5;3.5\n", "decimals or thousands"),
        ("a,400,500\n1.5,2.5,3.5\n", "may be names or a run"),
        ("one,two,three\n" + CLEAN, "could each be the names"),
        ("speed mass drag\nknots slug lbf\n" + BODY.replace(",", " "), "could each be the names"),
        ("a,a,y\n" + BODY, "More than one column"),
        ("a b c d\n" + BODY.replace(",", " "), "4 cells"),
        (CLEAN + '"1.5,2,3\n', "opens a quote"),
        (b"PK\x03\x04\x00\x00", "binary file"),
    ],
)
def test_what_is_faulty_or_ambiguous_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    ambiguous = 'a,y\n"1,500",2\n'
    assert read(ambiguous, decimal=".").load().x[0, 0] == 1500
    assert read(ambiguous, decimal=",").load().x[0, 0] == 1.5
    assert read("a,400,500\n" + BODY, header=True).outputs == ("500",)
    cyrillic = ("масса,b,y\n" + BODY).encode("cp1251")
    assert "--encoding" in read(cyrillic).notes[0]
    assert read(cyrillic, encoding="cp1251").inputs == ("масса", "b")


def test_a_truncated_gzip_file_is_an_error(read):
    with pytest.raises(StoreError, match="copied whole"):
        read(gzip.compress((HEADER + BODY * 2000).encode())[:-12])


def test_a_fault_far_down_is_placed(read, monkeypatch):
    monkeypatch.setattr(text, "BATCH_CHARACTERS", 5000)
    with pytest.raises(InputError, match="Line 3002, column 'Cd'"):
        read(HEADER + BODY * 1000 + "1,2,oops\n")


def test_a_value_after_a_trailing_separator_far_down_is_an_error(read):
    with pytest.raises(InputError, match=r"Line 3002 .* 4 cells where 3"):
        read(HEADER + BODY.replace("\n", ",\n") * 1000 + "1,2,3,4\n")


def test_a_large_file_streams(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BATCH_CHARACTERS", 2**15)
    monkeypatch.setattr(runs, "PIECE_BYTES", 2**15)
    values = np.random.default_rng(0).normal(size=(40_000, 8))
    np.savetxt(tmp_path / "runs.dat", values)
    np.savetxt(tmp_path / "warm.dat", values[:5])
    open_runs(tmp_path / "warm.dat")
    tracemalloc.start()
    try:
        dataset = open_runs(tmp_path / "runs.dat", shelf=DiskScratch(tmp_path))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert not dataset.in_memory
    assert_array_equal(values_of(dataset), values)
    assert_array_equal(dataset.load().row, np.arange(40_000))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    values=arrays(float, st.tuples(st.integers(1, 6), st.integers(2, 4)), elements=st.floats()),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", " .", "|."]),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}", '"{!r}"']),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    header=st.booleans(),
    preamble=st.sampled_from([[], ["# exported today by the solver"]]),
)
def test_any_table_is_read_exactly(
    tmp_path_factory, values, marks, style, line_end, encoding, header, preamble
):
    delimiter, decimal = marks
    names = ["débit", "T", "p_0", "drag"][: values.shape[1]]
    rows = [[style.format(v).replace(".", decimal) for v in row] for row in values.tolist()]
    lines = [*preamble, *map(delimiter.join, [names] * header + rows)]
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes(line_end.join(lines).encode(encoding))
    dataset = open_runs(path)
    assert_array_equal(values_of(dataset), values, strict=True)
    assert dataset.named == header
    assert not header or [*dataset.inputs, *dataset.outputs] == names
