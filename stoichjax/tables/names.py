"""Column names as people write them: with units, stray spaces and any letter case."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable

from stoichjax.core.errors import StoichjaxError, unknown_name

_AMOUNT = r"(?:[mµμunk]?g|[mµμun]?mol|cells?|ind|animals|no|#)"
_CONCENTRATION = rf"{_AMOUNT}[\s_.]*[CNP]?[\s_./]*(?:per[\s_.]*)?(?:[mµμu]?l|lit(?:er|re)|m\^?[23]|{_AMOUNT})"
_WORDS = (
    r"[mµμunk]?g|[mµμun]?mol|[mµμun]M|[mµμu]l|[cm]m|%|°C|-|d|h|hrs?|s|sec|min|(?:minute|hour|day|week|year|count|cell)s?"
    r"|ind\.?|individuals|animals|number|thousands|units?|molar|(?:by )?mass|atomic"
)
_UNIT = re.compile(rf"{_WORDS}|{_CONCENTRATION}.{{0,6}}|per .{{1,12}}|.{{0,20}}(?:/|-1|⁻¹).{{0,12}}", re.IGNORECASE)
_TAIL = re.compile(
    rf"\s?[(\[{{\uff08\uff3b]|(?P<loose>,\s*|\s/\s|\sin\s|[\s_.]+(?={_CONCENTRATION}|[µμu]M$))", re.IGNORECASE
)
_INVISIBLE = re.compile(r"[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
# "algae (sd)" and "algae (log10)" are not algae.
_OTHER_QUANTITY = re.compile(r"\b(?:sd|se|sem|std|stdev|err|error|ci|cv|var|ln|log\d*)\b", re.IGNORECASE)
# A unit is sought this far into a name. The patterns are slow on a cell that holds a page of text.
_LONGEST_NAME = 200
# Labels up to this length keep their letter case, since it often is their whole difference, as in P1 and p1.
_LONGEST_SYMBOL = 2
_LONGEST_QUOTE = 60
# Each name is taken apart many times. This holds those of the widest table, in several forms.
CACHED_NAMES = 8192


def tidy(text: str) -> str:
    """`text` with single spaces, composed accents and no invisible characters."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip("()[] ")))


@functools.lru_cache(maxsize=CACHED_NAMES)
def split_unit(name: str) -> tuple[str, str]:
    """("algae", "mg C/l") from "algae (mg C/l)", "algae [mg C/l]", "algae, mg C/l" or "algae mg C/l"."""
    for mark in _TAIL.finditer(name[:_LONGEST_NAME], 1):
        unit = name[mark.end() :].strip(" )]}\uff09\uff3d")
        if (not mark["loose"] or is_unit(unit)) and not _OTHER_QUANTITY.search(unit):
            return name[: mark.start()], unit
    return name, ""


@functools.lru_cache(maxsize=CACHED_NAMES)
def key(name: str) -> str:
    """What is left of a name without its spacing and footnote marks. Letter case, signs and decimals are kept."""
    return re.sub(r"[\s_*#]|(?<!\d)\.|\.(?!\d)|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", tidy(name)))


def stem(name: str) -> str:
    return key(split_unit(name)[0])


def words(name: str) -> list[str]:
    """The lower-case words of a name, camelCase included."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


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


def loose_key(label: str) -> str:
    """The same for labels that differ only in spacing, leading zeros or the case of a word. P1 and p1 differ."""
    form = re.sub(r"(?<![\d.])0+(?=\d)", "", key(label))
    return form.casefold() if len(form) > _LONGEST_SYMBOL else form


def listed(names: Iterable[object], conjunction: str = "and", most: int = 8) -> str:
    """Quoted names, for a message."""
    quoted = [quote(str(name)) for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def quote(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[: _LONGEST_QUOTE - 3]}...")
