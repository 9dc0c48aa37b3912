"""What a section of the page is made of. `page.html` has a macro for each kind, and escapes all of their text."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from stoichjax.core.errors import warn
from stoichjax.reports.findings import failure
from stoichjax.results.notes import Note
from stoichjax.results.text import cell

# The browser sets the text of a figure, so that it has letters for any language. The salt makes its ids repeatable.
_SVG: dict[Any, object] = {"svg.fonttype": "none", "svg.hashsalt": "stoichjax", "text.usetex": False}
# The resolution of the parts of a figure that are images, such as a map.
_DOTS_PER_INCH = 150
_DIGITS = 4
_CHARACTERS_ON_PHONE = 40


class Text(NamedTuple):
    text: str
    kind: str = "text"


class Heading(NamedTuple):
    text: str
    kind: str = "heading"


class Code(NamedTuple):
    text: str
    kind: str = "code"


class Notes(NamedTuple):
    notes: Sequence[Note]
    kind: str = "notes"


class Items(NamedTuple):
    texts: Sequence[str]
    kind: str = "items"


class Row(NamedTuple):
    cells: Sequence[str]
    doubt: str
    """A warning that concerns this row alone, and stands right under it."""


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Row]
    stacked: bool
    """Whether it is too wide for a phone, which then shows each row as a list."""
    kind: str = "table"


class Figure(NamedTuple):
    address: str
    """The image itself, as a data URL."""
    inches: float
    caption: str
    kind: str = "figure"


class Equations(NamedTuple):
    lines: Sequence[Markup]
    kind: str = "equations"


Block: TypeAlias = Text | Heading | Code | Notes | Items | Table | Figure | Equations


def table(header: Sequence[str], rows: Iterable[Sequence[object]], doubts: Sequence[str] = ()) -> Table:
    """Columns that are empty throughout are left out. `doubts` has a text for each row, which may be empty."""
    cells = [[cell(value, _DIGITS) for value in row] for row in rows]
    used = [i for i in range(len(header)) if any(row[i] for row in cells)]
    paired = zip(cells, doubts or [""] * len(cells), strict=True)
    # A heading can break between its words.
    width = sum(max(map(len, [*header[i].split(), *(row[i] for row in cells)])) + 2 for i in used)
    kept = [Row([row[i] for i in used], doubt) for row, doubt in paired]
    return Table([header[i] for i in used], kept, stacked=width > _CHARACTERS_ON_PHONE)


def figure(draw: Callable[[], Axes | np.ndarray], caption: str) -> Figure | Notes:
    """The figure, or a warning in its place. As an image it can run no script, whatever its labels say."""
    others = set(plt.get_fignums())
    try:
        with plt.ioff(), mpl.rc_context(_SVG), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            drawn = np.asarray(draw(), dtype=object).flat[0].figure
            drawn.savefig(image := io.BytesIO(), format="svg", dpi=_DOTS_PER_INCH, metadata={"Date": None})
    except Exception as error:
        return failed("A figure could not be drawn.", error)
    finally:
        for number in set(plt.get_fignums()) - others:
            plt.close(number)
    address = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Figure(address, float(drawn.get_figwidth()), caption)


def failed(what: str, error: Exception) -> Notes:
    warn(note := failure(what, error))
    return Notes([note])
