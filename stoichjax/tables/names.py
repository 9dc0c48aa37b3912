"""Column names as people write them: with units, stray spaces and any letter case."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from stoichjax.core.errors import StoichjaxError, unknown_name

_UNIT = re.compile(r"[(\[{,]|\s/\s?|\sin\s")


def tidy(text: str) -> str:
    """`text` with single spaces, composed accents and no invisible characters."""
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFC", text) if unicodedata.category(c) != "Cf")
    return " ".join(text.split())


def split_unit(name: str) -> tuple[str, str]:
    """("algae", "mg C/l") from "algae (mg C/l)", "algae [mg C/l]" or "algae, mg C/l"."""
    mark = _UNIT.search(name, 1)
    return (name[: mark.start()].strip(), name[mark.end() :].strip(" )]}")) if mark else (name, "")


def key(name: str) -> str:
    """What is left of a name without its spacing and footnote marks. Letter case is kept."""
    return re.sub(r"[\s_.*\-]+", "", unicodedata.normalize("NFKC", tidy(name)))


def stem(name: str) -> str:
    return key(split_unit(name)[0])


def words(name: str) -> list[str]:
    """The lower-case words of a name, camelCase included."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])", " ", name).casefold())


def matches(name: str, columns: Iterable[str]) -> list[str]:
    """The columns that `name` means, by the strictest rule that finds any. So `P` is not `p` if both are there."""
    columns = list(columns)
    rules: list[tuple[str, Callable[[str], str]]] = [
        (tidy(name), str),
        (key(name), key),
        (key(name), stem),
        (key(name).casefold(), lambda column: key(column).casefold()),
        (key(name).casefold(), lambda column: stem(column).casefold()),
    ]
    for wanted, form in rules:
        if found := [column for column in columns if form(column) == wanted]:
            return found
    return []


def find_column(name: str, columns: Iterable[str]) -> str:
    """The one column that `name` means."""
    if not isinstance(name, str):
        raise StoichjaxError(f"A column is named by text, not by {name!r}.")
    columns = list(columns)
    found = matches(name, columns)
    if not found:
        raise unknown_name("column", name, columns)
    if len(found) > 1:
        raise StoichjaxError(f"{name!r} could be the column {listed(found, 'or')}. Give the name in full.")
    return found[0]


def listed(names: Iterable[object], conjunction: str = "and", most: int = 8) -> str:
    """Quoted names, for a message."""
    quoted = [quote(str(name)) for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
