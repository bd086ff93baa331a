"""A table as people save it gives the points of the clean one, or a message with the place and the cause."""

import csv
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import firedrake_regularize as fr
from firedrake_regularize.files import access
from firedrake_regularize.files.simplices import read_simplices

CLEAN = "name,x,y,rate\nMühle,0.25,1200.5,-1250.75\nW2,0.5,-0.75,0.003\n"
POINTS, WEIGHTS = [[0.25, 1200.5], [0.5, -0.75]], [-1250.75, 0.003]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150, report_multiple_bugs=False)


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "wells.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        points, weights, _ = read_simplices(path, 0, *arguments, **options)[:3]
        return points.tolist(), weights.tolist()

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": "name\t\tx\ty\trate\nMühlenweg\t0.25\t1200.5\t-1250.75\nW2\t\t0.5\t-0.75\t0.003\n",
    "spaces": CLEAN.replace(",", "   "),
    "spaces and units": 'name x [m] y [m] rate (l/s)\n"Old mill" 0.25 1200.5 -1250.75\nW2 0.5 -0.75 0.003',
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "comma and space": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "capitals": CLEAN.upper(),
    "units": CLEAN.replace("x,y,rate", "Easting (m),Northing_m,Q [m³/d]"),
    "row of units": CLEAN.replace("rate\n", "rate\n,m,m,m3/d\n"),
    "title": "Wells of 2024, x and y in metres\nExported,3\n,,,\n" + CLEAN,
    "comments": "# x y are local\n" + CLEAN.replace("W2", "# W9,1,1,1\nW2").replace("75\n", "75 # new\n"),
    "header as a comment": "# " + CLEAN,
    "hash in names": CLEAN.replace("Mühle", "Well # 1").replace("W2", "Well #2"),
    "numbers for names": CLEAN.replace("Mühle", "#1").replace("W2", "#2"),
    "a well set aside": CLEAN + "#W3,1,1,1",
    "initials": CLEAN.replace("x,y,rate", "E,N,Q"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "missing last remark": CLEAN.replace("rate", "rate,remark").replace("0.003", "0.003,dry"),
    "two files joined": CLEAN.replace("W2", "name,x,y,rate\nW2"),
    "line break in a name": CLEAN.replace("Mühle", '"Old,\nmill"'),
    "inch mark in a name": CLEAN.replace("Mühle", '6" well'),
    "fortran": CLEAN.replace("0.003", "3.0D-03").replace("1200.5", "1.2005d3").replace("0.25", "2.5-001"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "accountant's brackets": CLEAN.replace("-1250.75", '"(1,250.75)"').replace("-0.75", "(.75)"),
    "accountant's trailing minus": GERMAN.replace("-1250,75", "1.250,75-").replace("-0,75", "0,75-"),
    "brackets among spaces": CLEAN.replace(",", " ").replace("-1250.75", "(1250.75)").replace("-0.75", "(.75)"),
    "numbered columns": CLEAN.replace("rate\n", "rate\n(1),(2),(3),(4)\n"),
    "footnotes": CLEAN + "\nRates are those of May, 12 days after the test.\nSource: survey,,,\n",
    "footnote among spaces": CLEAN.replace(",", " ") + "\nRates are as measured on 12 May.\n",
    "other order": "rate,y,name,x\n-1250.75,1200.5,A,0.25\n0.003,-0.75,B,0.5",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_gives_the_clean_result(read, form):
    assert read(SAVED[form]) == (POINTS, WEIGHTS)


BROKEN = {
    CLEAN.replace("0.5,-", "n/a,-"): r"line 3: column 'x' has 'n/a'",
    CLEAN.replace("0.003", ""): r"line 3: column 'rate' is empty",
    CLEAN.replace("0.003", "nan"): r"line 3: .* not a finite number",
    CLEAN.replace("0.003", "1e999"): r"line 3: .* not a finite number",
    CLEAN.replace("0.003", "1_0"): r"line 3: .* '1_0'",
    CLEAN.replace("0.003", "10³"): r"line 3: .* '10³'",
    CLEAN.replace("0.003", "2*3"): r"line 3: .* '2\*3'",
    CLEAN.replace("0.003", "0,003"): r"line 3: the row has 5 cells",
    CLEAN.replace("0.25,", ""): r"line 2: the row has 3 cells",
    CLEAN.replace("Mühle", '"Mühle'): r"line 2: a quotation mark",
    CLEAN.replace("0.25,1200.5,-1250.75", "n/a,n/a,n/a"): r"line 2: column 'x'",
    "x,y,rate\n1,2,high\n": r"line 2: column 'rate'",
    "n/a,0.5\n0.25,0.5\n": r"line 1: column 1 has 'n/a'",
    "1,2\nx,y\n3,4\n": r"line 1: there is data above the header",
    "x,y\n####,1\n2,3\n": r"line 2: column 'x' has '####'",
    CLEAN + "\nOld mill,n/a,n/a,n/a\n": r"line 5: column 'x' has 'n/a'",
    CLEAN + "\nOld mill well,0.5\n": r"line 5: the row has 2 cells",
    CLEAN.replace("0.003", "(-3)"): r"line 3: .* '\(-3\)'",
    "x,y,pumping\n1,2,12 l/s\n": r"'pumping' looks like the weight",
    "x,y\n": r"no rows of numbers",
    "": r"the file is empty",
    "lon,lat\n8.5,47.3\n": r"line 1: there is no column for x among 'lon', 'lat'. Longitude and latitude are degrees",
    "x,z\n1,2\n": r"no column for y",
    "x,easting,y\n1,2,3\n": r"any of 'x', 'easting' could be x",
    "x,y,rate,flux\n1,2,3,4\n": r"any of 'rate', 'flux' could be weight",
    "x [m],y [ft]\n1,2\n": r"is in m and .* is in ft",
    "x,y\nm,km\n1,2\n": r"is in m and .* is in km",
    "1,2,3,4\n": r"line 1: with no header",
    "x\ty\n1,250\t3\n": r"line 2: .* 1.25 or 1250|line 2: .* 1250 or 1.25",
    "x;y\n1.250;3\n": r"line 2: .* 1.25 or 1250",
    "PK\x03\x04\x14": r"not a text file",
}


@pytest.mark.parametrize("content", BROKEN)
def test_a_broken_or_ambiguous_table_is_refused(read, content):
    with pytest.raises(ValueError, match=rf"wells\.csv.*({BROKEN[content]})"):
        read(content)


def test_the_decimal_mark_comes_from_the_other_numbers_or_from_the_user(read):
    assert read("x;y\n1.250;0,5\n")[0] == [[1250, 0.5]]
    assert read("x;y\n1.250;0.5\n")[0] == [[1.25, 0.5]]
    assert read("x\ty\n1,250\t3\n", decimal=",")[0] == [[1.25, 3]]
    assert read("x\ty\n1,250\t3\n", decimal=".")[0] == [[1250, 3]]


def test_a_row_of_totals_is_not_a_well(read):
    with pytest.warns(fr.RegularizationWarning, match="line 4: this row of totals"):
        assert read(CLEAN + "Total,0.75,1199.75,-1250.747\n") == (POINTS, WEIGHTS)


def test_a_row_of_negatives_is_not_taken_for_units(read):
    assert read("x,y\n(2),(3)\n4,5\n")[0] == [[-2, -3], [4, 5]]


def test_a_name_without_numbers_at_the_end_is_pointed_out(read):
    with pytest.warns(fr.RegularizationWarning, match="line 4: the text from here on is taken for a note"):
        assert read(CLEAN + "Old mill,,,\n") == (POINTS, WEIGHTS)


def test_a_hash_before_one_number_is_pointed_out(read):
    with pytest.warns(fr.RegularizationWarning, match="line 4: this row.* is left out"):
        assert read(CLEAN + "#3,1,1,1") == (POINTS, WEIGHTS)


SPARE = "x,y,z,id,rate,depth\n0.25,0.5,0,7,-2,30\n"


@pytest.mark.parametrize(
    ("columns", "point", "weight"),
    [
        (None, [0.25, 0.5, 0], -2),
        ({"weight": "Depth"}, [0.25, 0.5, 0], 30),
        ({"weight": None, "z": None}, [0.25, 0.5], 1),
        ({"x": 2, "y": 1, "weight": -5}, [0.5, 0.25, 0], 2),
        ("z=-depth, weight=-rate", [0.25, 0.5, -30], 2),
        (["x", "y", "rate"], [0.25, 0.5], -2),
        ("y,x,_,weight,_,_", [0.5, 0.25], 7),
    ],
)
def test_columns_are_chosen_by_name_or_number(read, columns, point, weight):
    assert read(SPARE, columns) == ([point], [weight])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("weight=flow", "no column 'flow'. The columns are 'x', 'y'"),
        ("weight=7", "no column '7'"),
        ({"weight": 0}, "no column 0"),
        ("colour=id", "cannot have the role 'colour'"),
        ("x,y,depth", "role of 'depth' is not clear"),
        ("x,y,weight", "lists 3 names, and the table has 6"),
        ("x=1,x=2", "one role twice"),
        (3, "Give the columns as names"),
    ],
)
def test_a_wrong_choice_of_columns_is_refused(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read(SPARE, columns)


def test_a_spare_column_is_never_taken_for_the_weight(read):
    assert read("x,y,id,Total depth\n1,2,7,30\n")[1] == [1]
    with pytest.warns(fr.RegularizationWarning, match="every weight is 1, and 'Menge' is not used"):
        assert read("x,y,Menge\n1,2,7\n")[1] == [1]


@pytest.mark.parametrize("name", ["pumping", "Abstraction [l/s]", "rate_2020", "Qmax"])
def test_a_likely_weight_is_never_ignored(read, name):
    with pytest.raises(ValueError, match="looks like the weight"):
        read(f"x,y,{name}\n1,2,7\n")
    assert read(f"x,y,{name}\n1,2,7\n", {"weight": f"-{name}"})[1] == [-7]


def test_tables_without_usual_names(read):
    assert read("0.25\n0.5\n") == ([[0.25], [0.5]], [1, 1])
    assert read("All wells of 2024\nA 1 2\nB 3 4\n")[0] == [[1, 2], [3, 4]]
    assert read("1 2 5\n", "weight=3") == ([[1, 2]], [5])
    assert read("Ost;Nord;Menge\n1;2;5\n", "x,y,weight") == ([[1, 2]], [5])
    assert read("Ost;Nord;Menge\n1;2;5\n", "x=nord,y=ost,weight=menge") == ([[2, 1]], [5])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_title_a_margin_and_numbers_as_text(tmp_path):
    rows = [["Wells"], [], [None, "X", "Y", "Rate"], [None, *POINTS[0], WEIGHTS[0]], [None, "0.5", -0.75, 0.003]]
    source = fr.read_points(workbook(tmp_path / "wells.XLSX", notes=[["made up"]], wells=rows))
    assert (source.points.tolist(), source.weights.tolist()) == (POINTS, WEIGHTS)


def test_a_sheet_is_chosen_only_by_the_user(tmp_path):
    path = workbook(tmp_path / "wells.xlsx", old=[["x"], [1]], new=[["x"], [2]])
    with pytest.raises(ValueError, match="'old', 'new' all hold numbers"):
        fr.read_points(path)
    assert fr.read_points(path, part="New").points.tolist() == [[2]]


def test_a_formula_is_not_evaluated(tmp_path):
    with pytest.raises(ValueError, match=r"wells\.xlsx, row 2: column 'y' is empty"):
        fr.read_points(workbook(tmp_path / "wells.xlsx", wells=[["x", "y"], [1, "=1+1"]]))


@pytest.mark.parametrize("above", [[], [["x", "y"]], [["x", "y"], [1, 2]]])
def test_a_row_of_formulas_without_values_does_not_vanish(tmp_path, above):
    path = workbook(tmp_path / "wells.xlsx", wells=[*above, ["=1+1", "=2+2"], [5, 6]])
    with pytest.raises(ValueError, match=f"row {len(above) + 1}: .*no saved value"):
        fr.read_points(path)


def test_formulas_give_their_saved_values_unless_those_were_never_calculated(tmp_path):
    blank = workbook(tmp_path / "blank.xlsx", wells=[["x", "y"], [1, "=1-1"], ['=""', '=""']])

    def saved(flag):
        with zipfile.ZipFile(blank) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
            for name in old.namelist():
                text = re.sub(r"(1-1</f>)<v ?/>|(1-1</f>)<v></v>", r"\1\2<v>0</v>", old.read(name).decode())
                text = re.sub(r'(<c r="[AB]3")', r'\1 t="str"', text)
                new.writestr(name, text.replace('fullCalcOnLoad="1"', flag))
        return fr.read_points(tmp_path / "saved.xlsx").points.tolist()

    assert saved("") == [[1, 0]]
    with pytest.raises(ValueError, match="row 2: column 'y' .*no saved value"):
        saved('fullCalcOnLoad="1"')


def test_missing_and_damaged_files(tmp_path):
    (tmp_path / "wells.xlsx").write_text(CLEAN)
    for name, message in [("wells.xlsx", "not a readable Excel"), ("none.csv", "no such file"), ("", "not a file")]:
        with pytest.raises(ValueError, match=message):
            fr.read_points(tmp_path / name)


def test_input_past_the_limits_is_refused(tmp_path, read, monkeypatch):
    with pytest.raises(ValueError, match="limit of 1,000,000 lines"):
        read("1\n" * (access.MAX_TABLE_ROWS + 1))
    with pytest.raises(ValueError, match="limit of 1000 columns"):
        read("1," * 5000)
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(access.MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 100 MB"):
        fr.read_points(tmp_path / "huge.csv")
    monkeypatch.setattr("firedrake_regularize.files.access.MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(10**6 + 1))
    with pytest.raises(ValueError, match="unpacked"):
        fr.read_points(tmp_path / "packed.xlsx")


finite = st.floats(-1e9, 1e9, allow_subnormal=False)  # Firedrake's kernels switch those off
names = st.text("Wäб1 ,;\t\"'.-", max_size=8).map("W{}".format)


@SEEDED
@given(
    rows=st.lists(st.tuples(names, finite, finite, finite), min_size=1, max_size=6),
    order=st.permutations(range(4)),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    spelling=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1251"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_table_that_the_csv_module_writes_is_read_exactly(
    tmp_path_factory, rows, order, style, spelling, encoding, line_end
):
    path, (separator, mark) = tmp_path_factory.getbasetemp() / "random.csv", style
    texts = [[name, *(spelling.format(value).replace(".", mark) for value in values)] for name, *values in rows]
    with open(path, "w", encoding=encoding, errors="replace", newline="") as stream:
        writer = csv.writer(stream, delimiter=separator, lineterminator=line_end)
        writer.writerows([row[i] for i in order] for row in [["name", "x", "y", "rate"], *texts])
    points, weights, _ = read_simplices(path, 0, decimal=mark)[:3]
    assert np.column_stack([points, weights]).tolist() == [list(row[1:]) for row in rows]


@SEEDED
@pytest.mark.filterwarnings("ignore::firedrake_regularize.RegularizationWarning")
@given(
    edits=st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text('xy01,;.\t\n "#-e\0', max_size=4))),
    dimension=st.sampled_from([0, 1]),
)
@example(edits=[(0, len(CLEAN), "# x")], dimension=0)
def test_a_damaged_table_gives_finite_numbers_or_names_the_file(tmp_path_factory, edits, dimension):
    path, text = tmp_path_factory.getbasetemp() / "damaged.csv", CLEAN
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    path.write_text(text, encoding="utf-8")
    try:
        corners, weights, _ = read_simplices(path, dimension)[:3]
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert len(corners) == len(weights) > 0
        assert np.isfinite(corners).all() and np.isfinite(weights).all()
