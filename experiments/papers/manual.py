"""The computed parts of docs/validation/papers.md: its table and its gallery."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

PAGE = Path(__file__).parents[2] / "docs" / "validation" / "papers.md"
GALLERY = ("zimmermann-fig1", "zimmermann-table7", "wkl-fig4", "lin-fig2", "lin-fig9", "zhang-4.3-plane")
BEGIN = "<!-- begin values -->\n"
END = "<!-- end values -->\n"


def write_image(name: str, figure: Figure) -> None:
    """A palette keeps the file small enough for the repository."""
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=90)
    small = Image.open(full).convert("RGB").quantize(256, dither=Image.Dither.NONE)
    small.save(PAGE.parents[1] / "images" / f"paper-{name}.png", optimize=True)


def write_table(table: str) -> None:
    before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
    _, after = rest.split(END)
    PAGE.write_text(f"{before}{BEGIN}\n{table}\n{END}{after}", encoding="utf-8")
