"""Attributes are read as they are stored, and cost no more than the file holds."""

import json
import sqlite3
import tracemalloc
from contextlib import closing

import openpyxl
import pytest
from layers import write

from firedrake_regularize import RegularizationWarning
from firedrake_regularize.files.places import read_named_points
from firedrake_regularize.files.simplices import read_simplices

WELLS = ["POINT (300 400)", "POINT (700 100)"]


def change_package(path, *statements):
    with closing(sqlite3.connect(path)) as database, database:
        # The triggers of the spatial index call functions that only GDAL has.
        for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall():
            database.execute(f'DROP TRIGGER "{name}"')
        for statement in statements:
            database.execute(statement)


def with_stored_text(path, column, text):
    """A layer whose second feature holds some text in a field of reals, `rate`, or of integers, `count`."""
    write(path, WELLS, name=["A", "B"], rate=[1.5, 7777.0], count=[4, 8888])
    if path.suffix == ".gpkg":
        change_package(path, f"UPDATE {path.stem} SET {column} = '{text}' WHERE fid = 2")
    else:
        table, old = path.with_suffix(".dbf"), {"rate": b"7777.000000000000000", "count": b"8888"}[column]
        assert old in table.read_bytes()
        table.write_bytes(table.read_bytes().replace(old, text.encode().rjust(len(old))))
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
@pytest.mark.parametrize("column", ["rate", "count"])
@pytest.mark.parametrize("text", ["n/a", "2,75", "3 m", ""])
def test_text_in_a_field_of_numbers_is_an_error_where_it_is_used(tmp_path, suffix, column, text):
    path = with_stored_text(tmp_path / f"a.{suffix}", column, text)
    feature = 2 if suffix == "gpkg" else 1  # A shapefile counts from 0.
    with pytest.raises(ValueError, match=f"feature {feature}: column '{column}' .*{text or 'is empty'}"):
        read_simplices(path, 0, f"weight={column}")
    other, weights = ("count", [4, 8888]) if column == "rate" else ("rate", [1.5, 7777])
    assert read_simplices(path, 0, f"weight={other}").weights.tolist() == weights


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_a_number_is_read_whole_whatever_its_field(tmp_path, suffix):
    path = with_stored_text(tmp_path / f"a.{suffix}", "count", "2.75")
    assert read_simplices(path, 0, "weight=count").weights.tolist() == [4, 2.75]
    path = with_stored_text(tmp_path / f"b.{suffix}", "rate", "2,75")
    assert read_simplices(path, 0, "weight=rate", decimal=",").weights.tolist() == [1.5, 2.75]


@pytest.mark.parametrize("key", ["fid INTEGER PRIMARY KEY", "fid INT PRIMARY KEY", "number TEXT"])
def test_attributes_stay_with_their_features_however_those_are_numbered(tmp_path, key):
    path = write(tmp_path / "a.gpkg", WELLS, rate=[1.5, 2.5])
    change_package(
        path,
        f"CREATE TABLE b ({key}, geom POINT, rate REAL)",
        "INSERT INTO b SELECT 3 - fid, geom, rate FROM a",
        "DROP TABLE a",
        "ALTER TABLE b RENAME TO a",
    )
    points, weights, _ = read_simplices(path, 0)[:3]
    assert dict(zip(points[:, 0], weights, strict=True)) == {300: 1.5, 700: 2.5}


def test_a_package_gives_its_text_and_takes_no_flag_for_a_number(tmp_path):
    attributes = {'the "name"': ["Mühle", "B"], "active": [True, False]}
    path = write(tmp_path / "a.gpkg", WELLS, layer='old "wells"', **attributes)
    assert read_simplices(path, 0).weights.tolist() == [1, 1]
    assert read_named_points(path).names == ["Mühle", "B"]


@pytest.mark.parametrize("suffix", ["geojson", "gpkg"])
def test_one_feature_with_many_attributes_does_not_widen_the_others(tmp_path, suffix):
    count, extra = 5000, {f"p{number}": number for number in range(999)}
    path = write(tmp_path / f"a.{suffix}", [f"POINT ({500 + x} 400)" for x in range(count)], rate=[2.0] * count)
    if suffix == "gpkg":
        # This is ALTER TABLE ADD COLUMN for all the fields at once.
        fields = "".join(f", {name} REAL" for name in extra)
        widen = f"UPDATE sqlite_master SET sql = substr(sql, 1, length(sql) - 1) || '{fields})' WHERE name = 'a'"
        change_package(path, "PRAGMA writable_schema = ON", widen)
        change_package(path, f"UPDATE a SET {', '.join(f'{k} = {v}' for k, v in extra.items())} WHERE fid = 8")
    else:
        document = json.loads(path.read_text())
        document["features"][7]["properties"] |= extra
        path.write_text(json.dumps(document))
    tracemalloc.start()
    try:
        weights, peak = read_simplices(path, 0).weights, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # A table with all its cells would take 8 bytes for each.
    assert weights.sum() == 2 * count and peak < 3 * count * len(extra)
    with pytest.raises(ValueError, match="feature 1: column 'p998' is empty"):
        read_simplices(path, 0, "weight=p998")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_short_rows_under_a_wide_header_are_limited(tmp_path, monkeypatch, suffix):
    rows = [["x", "y", *"abcdefgh"], [1, 2, *"abcdefgh"], *[[3, 4]] * 20]
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert len(read_simplices(tmp_path / f"a.{suffix}", 0).weights) == 21
    monkeypatch.setattr("firedrake_regularize.files.tables.rows.MAX_TABLE_BYTES", 200)
    with pytest.raises(ValueError, match="over 200 cells"):
        read_simplices(tmp_path / f"a.{suffix}", 0)


def test_a_layer_that_lists_a_well_for_each_year_is_pointed_out(tmp_path):
    path = write(tmp_path / "a.gpkg", WELLS[:1] * 2, year=[2020, 2021], rate=[1, 2])
    with pytest.warns(RegularizationWarning, match="feature 2: .* added up"):
        read_simplices(path, 0)


@pytest.mark.parametrize(("name", "code_page"), [("Скважина", "cp1251"), ("观测井", "gbk"), ("우물", "cp949")])
def test_names_in_an_unknown_code_page_are_pointed_out(tmp_path, name, code_page):
    def names(name, encoding):
        (tmp_path / "a.csv").write_bytes(f"name,x,y\n{name},1,2\n".encode(encoding))
        assert read_simplices(tmp_path / "a.csv", 0).corners.tolist() == [[1, 2]]
        return read_named_points(tmp_path / "a.csv").names

    assert names(name, "utf-8") == names(name, "utf-16") == [name] and names("Größe", "cp1252") == ["Größe"]
    with pytest.warns(RegularizationWarning, match="line 2: .* may be garbled"):
        names(name, code_page)
