"""The sheets of an xlsx workbook as cells."""

import contextlib
import io
import warnings
import zipfile

import openpyxl

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.cells import MAX_BYTES, Cell, Sheet, as_cell, check_size
from stoichjax.tables.names import listed, matches


def read_workbook(raw: bytes, sheet: str | None) -> dict[str, Sheet]:
    """The named sheet, or all that are visible."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist() if "/media/" not in part.filename)
        if unpacked > MAX_BYTES:
            raise StoichjaxError(
                f"The workbook unpacks to more than {MAX_BYTES // 10**6} MB, which is the limit. Save the sheet as CSV."
            )
        # openpyxl warns of styles and extensions that it drops, which do not touch the values.
        with (
            warnings.catch_warnings(action="ignore"),
            _open(raw, values=False) as formulas,
            _open(raw, values=True) as values,
        ):
            return {name: _read_sheet(name, formulas, values) for name in _chosen(values, sheet)}
    except StoichjaxError:
        raise
    except Exception as error:  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl, in many ways.
        raise StoichjaxError("The file is damaged, or is no xlsx workbook. Save the table as xlsx or CSV.") from error


def _open(raw: bytes, *, values: bool) -> contextlib.closing[openpyxl.Workbook]:
    """The workbook with the stored `values` of its formulas, or with the formulas themselves."""
    return contextlib.closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values))


def _chosen(book: openpyxl.Workbook, sheet: str | None) -> list[str]:
    if sheet is None:
        return [each.title for each in book.worksheets if each.sheet_state == "visible"]
    titles = [each.title for each in book.worksheets]
    if len(found := matches(sheet, titles)) != 1:
        raise StoichjaxError(f"The workbook has no sheet {sheet!r}. Its sheets are {listed(titles)}.")
    return found


def _read_sheet(name: str, with_formulas: openpyxl.Workbook, with_values: openpyxl.Workbook) -> Sheet:
    formulas = with_formulas[name]
    values = with_values[name]
    # Some programs record a wrong extent, which would cut the table short.
    formulas.reset_dimensions()
    values.reset_dimensions()
    rows: dict[int, list[Cell]] = {}
    computed = set()
    cells = 0
    for line, row in enumerate(formulas.iter_rows(), 1):
        cells += len(row)
        check_size(rows=len(rows) - 1, cells=cells)
        filled = [as_cell(cell.value) for cell in row]
        while filled and filled[-1] == "":
            filled.pop()
        if filled:
            check_size(columns=len(filled))
            rows[line] = filled
            computed |= {(line, i) for i, cell in enumerate(row) if cell.data_type == "f"}
    for line, row in enumerate(values.iter_rows() if computed else (), 1):
        for i, cell in enumerate(row):
            if (line, i) in computed:
                # A formula that gives empty text has the type "str". One that was never calculated has no type.
                stale = cell.value is None and cell.data_type == "n"
                rows[line][i] = "=formula without a stored result" if stale else as_cell(cell.value)
    rows = {line: row for line, row in rows.items() if any(cell != "" for cell in row)}
    return Sheet(list(rows.values()), list(rows))
