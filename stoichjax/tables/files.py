"""Open a file of any supported kind as a sheet of cells."""

from pathlib import Path

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.cells import MAX_BYTES, Sheet
from stoichjax.tables.header import IsTime, find_header
from stoichjax.tables.log import ReadingLog
from stoichjax.tables.names import listed, quote
from stoichjax.tables.text import DELIMITERS, read_text

# The first bytes of a file tell its kind.
_XLSX = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"\x89HDF": "netCDF, which xarray can open for read_table",
}


def read_file(
    path: Path,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
    names: list[str],
    is_time: IsTime,
    log: ReadingLog,
) -> Sheet:
    """The content tells the kind, whatever the suffix. Of several sheets, the one with a time column is taken."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise StoichjaxError(f"Cannot read the table {path}: {getattr(error, 'strerror', error)}.") from None
    if len(raw) > MAX_BYTES:
        raise StoichjaxError(f"{path} is larger than {MAX_BYTES // 10**6} MB, which is the limit. Thin it or split it.")
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise StoichjaxError(f"{path} is {kind}. Save the table as CSV or xlsx.")
    if not raw.startswith(_XLSX):
        if sheet is not None:
            raise StoichjaxError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
        delimiter = (DELIMITERS | {r"\t": "\t"}).get(delimiter or "", delimiter)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise StoichjaxError(f"The delimiter is one character, or {listed(DELIMITERS, 'or')}, not {delimiter!r}.")
        return read_text(raw, encoding, delimiter, names, log)
    from stoichjax.tables.workbook import read_workbook

    workbook = read_workbook(raw, None if sheet is None else str(sheet))
    filled = [name for name, cells in workbook.items() if cells.rows]
    found = [name for name in filled if find_header(workbook[name], is_time) is not None] or filled
    if len(found) > 1:
        raise StoichjaxError(f"The table could be on the sheet {listed(found, 'or')}. Name it with sheet=NAME.")
    if not found:
        return Sheet([], [])
    log.remark("sheet", f"The sheet is {quote(found[0])}.")
    return workbook[found[0]]
