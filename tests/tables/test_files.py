"""The same jars, saved in the ways that people and programs save them."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax.tables import cells
from support import measured, warns_of

pytestmark = pytest.mark.filterwarnings("error::stoichjax.StoichjaxWarning")

HEADER = "jar,day,algae,daphnia\n"
BODY = "2,0,0.5,3\n2,3.5,1.25,\n10,0,0.75,4\n10,7,2.125,0\n"
CLEAN = HEADER + BODY
ALGAE = [("2", 0, 0.5), ("2", 3.5, 1.25), ("10", 0, 0.75), ("10", 7, 2.125)]
DAPHNIA = [("2", 0, 3), ("10", 0, 4), ("10", 7, 0)]

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal comma": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal comma": '"' + CLEAN.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": "# " + CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "markdown": "| jar | day | algae | daphnia |\n|---|--:|---|---|\n|"
    + BODY.replace(",", "|").replace("\n", "|\n|")[:-1],
    "titles": 'Jars, spring 2024\n# 5" wide\nDate,2024-03-01\nTime,12:30\n\n' + CLEAN,
    "groups above": ",,Measured,\n" + CLEAN,
    "groups beside": "jar,day,Measured,\n,,algae,daphnia\n" + BODY,
    "units row": HEADER + "-,days,mg/l,ind\n" + BODY,
    "units in names": "Jar ID, Time (d), ALGAE [mg C/l], Daphnia_ind_l\n" + BODY,
    "wide brackets": "jar,day,algae \uff08mg/l\uff09,\u200bdaphnia\u00a0\n" + BODY,
    "empty rows and columns": ",,,,,\n," + CLEAN.replace("\n", ",\n,,,,,\n,")[:-1],
    "trailing commas": HEADER + BODY.replace("\n", ",\n"),
    "row index": "," + HEADER + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "unsorted": HEADER + "\n".join(reversed(BODY.split())),
    "notes": HEADER + BODY.replace("10,0,", "# refilled\n10,0,") + "\nCounted by eye, twice\nRows:,4\n",
    "joined files": HEADER + BODY.replace("10,0,", HEADER + "10,0,"),
    "whole labels": HEADER + BODY.replace("2,0,", "2.0,0,"),
    "times with units": HEADER + "2,Day 0,0.5,3\n2,Day 3.5,1.25,\n10,0 d,0.75,4\n10,7 days,2.125,0\n",
    **{f"missing {mark}": CLEAN.replace(",\n", f",{mark}\n") for mark in ("NA", "NaN", "-", " ", "n/a", "\u2013", ".")},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_an_ordinary_file_reads_as_the_clean_one(read, triples, content):
    data = read(content)
    assert triples(data, "algae") == ALGAE
    assert triples(data, "daphnia") == DAPHNIA


@pytest.mark.parametrize(
    ("content", "code", "naming"),
    [
        (CLEAN + "Total,10.5,4.625,7\n", "totals_left_out", "line 6"),
        (CLEAN + "mean,,1.2,2\nSD,,0.7,2\n", "totals_left_out", "lines 6, 7"),
        ("pot,age,a,d\n1,0,2,3\n1,1,2,4\n" + CLEAN, "numbers_above_header", "lines 2, 3"),
        (CLEAN.replace(",\n", "\n"), "short_rows", "line 3"),
        (CLEAN.replace("algae", "algae (µg/l)").encode("cp1252"), "encoding_guessed", "cp1252"),
    ],
)
def test_a_likely_reading_comes_with_a_warning(read, triples, content, code, naming):
    with warns_of(code, naming):
        assert triples(read(content), "algae") == ALGAE


@pytest.mark.parametrize(("name", "page"), [("Водоросли", "cp1251"), ("řasy", "cp1250"), ("Grünalgen", "mac_roman")])
def test_a_requested_name_tells_the_code_page(read, triples, name, page):
    content = CLEAN.replace("algae", name).encode(page)
    with warns_of("encoding_guessed", page):
        assert read(content, observe={"P": name}).observe["P"].column == name
    assert triples(read(content, encoding=page), name) == ALGAE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (BODY, "Line 1 holds numbers, not names"),
        ("day\n1\n2\n", "only one column"),
        (CLEAN.replace("0.75", "0,75"), "Line 4 has 5 cells"),
        # The cell that is pushed out is empty, so only the count shows the slip.
        (CLEAN.replace("1.25", "1,25"), "Line 3 has 5 cells"),
        ("day algae daphnia\n0 1 2\n1 3\n", "Line 3 has 2 cells"),
        ('day,algae,note\n0,1,"\n1,2,\n2,3,"\n3,4,\n', "Line 2, column 3: a quote"),
        ("day,algae\n0,1\n1,2\nJar 2\n0,3\n", "Line 4 holds text among the data"),
        (CLEAN.replace("10,0,", "#10,0,"), "Line 4 starts with #"),
        (CLEAN.replace("10,7", "10,7?"), "Line 5, column 'day': '7\\?' is not a time"),
        (CLEAN.replace("2,0,", "2,O,"), "Line 2, column 'day': 'O' is not a time"),
        (CLEAN.replace("10,7", "10,"), "Line 5, column 'day': the time is missing"),
        (CLEAN.replace("10,7", ",7"), "Line 5, column 'jar': the series is missing"),
        ("jar,day,x\nSüd,0,1\n".encode() + "Süd,1,2\n".encode("cp1252"), "Line 3 is not UTF-8"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (CLEAN.replace("1.25", "1\0.25"), "Line 3 holds a NUL"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"}, {"decimal": ";"}, {"dates": "dym"}, {"header": 99}, {"header": "top"}, {"sheet": "a"},
        {"delimiter": "ab"}, {"long": "algae"}, {"wide": "{name}"}, {"observe": ["algae"]}, {"observe": {"P": 3}},
        {"series": "day"}, {"time": "dya"}, {"ratios": "volume"}, {"fill": "nothing"},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_refused(read, options):
    with pytest.raises(sj.StoichjaxError):
        read(CLEAN, **options)


def test_a_missing_file_or_other_object_is_refused(tmp_path):
    for source in (tmp_path / "none.csv", tmp_path, np.zeros((3, 2)), {"day": [1], "x": [1, 2]}):
        with pytest.raises(sj.StoichjaxError):
            sj.read_table(source)


def test_line_numbers_are_those_of_the_file(read):
    data = read('Title\n\nday,x,note\n5,1,"two\nlines"\n\n2,3,\n')
    assert data.measurements("x").line.tolist() == [7, 4]


def test_a_last_series_named_like_a_statistic_is_kept(read):
    assert read("site,day,x\nNW,0,1\nNW,1,2\nSE,0,3\nSE,1,4\n").series_names == ("NW", "SE")


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: "day,x\n" + "1,2\n" * (cells.MAX_ROWS + 1), "500,000 rows"),
        (lambda: "day" + ",x" * cells.MAX_COLUMNS + "\n1,2\n", "2,000 columns"),
        (lambda: ("," * 1000 + "\n") * (cells.MAX_CELLS // 1000 + 1), "5,000,000 cells"),
        (lambda: bytes(cells.MAX_BYTES + 1), "50 MB"),
    ],
)
def test_limits(read, make, limit):
    with pytest.raises(sj.StoichjaxError, match=limit):
        read(make(), delimiter=",")


def test_a_workbook_is_measured_unpacked(read):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(cells.MAX_BYTES + 1))
    with pytest.raises(sj.StoichjaxError, match="unpacks to more than 50 MB"):
        read(packed.getvalue())


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


ROWS = [["jar", "day", "algae"], [2, 0, 0.5], [None, 3.5, "1,25"], [10, 0, 0.75, None, "side note"], [None, 7, 2.125]]


def test_a_workbook_with_notes_merged_labels_and_numbers_as_text(read, triples):
    data = read(workbook(notes=[["Read me"], ["day", "the day of sampling"]], data=[["Title"], [], *ROWS]), fill="jar")
    assert triples(data, "algae") == ALGAE
    assert data.line.tolist() == [4, 5, 6, 7]


def test_two_sheets_of_data_need_a_choice(read):
    content = workbook(warm=[["day", "x"], [0, 1]], cold=[["day", "x"], [0, 2]])
    with pytest.raises(sj.StoichjaxError, match="'warm' or 'cold'"):
        read(content)
    assert read(content, sheet="Cold").numbers("x").tolist() == [2]


@pytest.mark.parametrize("cell", ["=B2*2", datetime.datetime(2024, 5, 1), True, "#DIV/0!"], ids=str)
def test_a_workbook_cell_that_is_no_number_is_not_taken_as_missing(read, cell):
    with pytest.raises(sj.StoichjaxError, match="Line 3, column 'x'"):
        read(workbook(data=[["day", "x"], [0, 1], [1, cell]])).measurements("x")


def test_a_formula_gives_its_stored_result(read):
    stale = zipfile.ZipFile(io.BytesIO(workbook(data=[["day", "x"], [0, 1], [1, "=B2*2"]])))
    with zipfile.ZipFile(calculated := io.BytesIO(), "w") as archive:
        for name in stale.namelist():
            archive.writestr(name, stale.read(name).replace(b"<v />", b"<v>2</v>").replace(b"<v></v>", b"<v>2</v>"))
    assert read(calculated.getvalue()).numbers("x").tolist() == [1, 2]


def test_pandas_and_xarray_objects(triples):
    frame = pd.read_csv(io.StringIO(CLEAN))
    indexed = frame.set_index(["jar", "day"])
    dataset = indexed.to_xarray()
    dataset["algae"].attrs["units"] = "mg/l"
    sources = [
        frame, frame[::-1], frame.convert_dtypes(), frame.to_dict("list"), indexed, indexed["algae"], dataset,
        frame.set_index("day", drop=False), frame.assign(day=pd.to_timedelta(frame["day"], "D")), dataset["algae"],
        frame.assign(day=pd.Timestamp("2024-02-27", tz="UTC") + pd.to_timedelta(frame["day"], "D")),
        frame.melt(["jar", "day"]), dataset.to_dataarray("state"),
    ]  # fmt: skip
    for source in sources:
        assert triples(sj.read_table(source), "algae") == ALGAE


def test_a_dimension_without_times_is_not_counted_as_time():
    with pytest.raises(sj.StoichjaxError, match="usual name for time"):
        sj.read_table(xr.Dataset({"x": ("time", [1.0, 2.0])}))


@pytest.mark.parametrize(
    "name", ["daphnia/daphnia_20C.csv", "rotifers/C1.csv", "rotifers/C8.csv", "lynx_hare/pelts.csv"]
)
def test_measured_files_agree_with_pandas(name):
    data = sj.read_table(measured(name))
    frame = pd.read_csv(measured(name), skipinitialspace=True).iloc[data.line - 2]
    assert len(data.columns) == frame.shape[1] - 1
    for column in data.columns:
        np.testing.assert_allclose(data.numbers(column), frame[column], rtol=1e-15)
