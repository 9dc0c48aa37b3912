"""Write a result's table as CSV that a spreadsheet opens safely."""

from stoichjax.core.deferred import pd
from stoichjax.results.files import PathLike, replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(frame: "pd.DataFrame", path: PathLike) -> None:
    """Write `frame` whole or not at all, with its index unless that only counts the rows."""
    if any(name is not None for name in frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        repeated = [
            name
            for name in frame.index.names
            if name in frame.columns and list(frame[name]) == list(frame.index.get_level_values(name))
        ]
        frame = frame.drop(columns=repeated).reset_index(allow_duplicates=True)
    safe = frame.copy()
    for i, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(i, frame.iloc[:, i].astype(object).map(_as_text))
    names = [" ".join(filter(None, map(str, name))) if isinstance(name, tuple) else name for name in frame.columns]
    safe.columns = [_as_text(name) for name in names]
    # With CRLF ends, the writer quotes a cell that holds either character.
    text = safe.to_csv(index=False, lineterminator="\r\n")
    with replacing(path) as scratch:
        # Excel reads a file without a byte-order mark in the local code page.
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str) or not value.lstrip().startswith(_FORMULA_STARTS):
        return value
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value
