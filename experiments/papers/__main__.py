"""Redraw the papers' figures, and compare their printed numbers with computed ones."""

import argparse
import fnmatch
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt

import stoichjax as sj

from . import kuang, lin, manual, wkl, zhang, zimmermann
from .sheets import STYLE, footnote
from .store import Store
from .values import Row, markdown

RECIPES = zimmermann.RECIPES | wkl.RECIPES | lin.RECIPES | zhang.RECIPES | kuang.RECIPES


def redraw(name: str, store: Store, out: Path, gallery: bool = False) -> Sequence[Row]:
    """Write one figure, and return the rows of the table that belong to it."""
    store.notes.clear()
    with plt.rc_context(STYLE):
        figure, rows = RECIPES[name](store)
        if figure is not None:
            if store.notes:
                footnote(
                    figure, f"{figure.get_supxlabel()}\nPart of this is unresolved: the command's notes say where."
                )
            figure.savefig(out / f"{name}.png", dpi=110)
            if gallery and name in manual.GALLERY:
                manual.write_image(name, figure)
            plt.close(figure)
    return rows


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.papers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a figure, or a pattern such as 'lin-*'; default: all")
    parser.add_argument("--list", action="store_true", help="print the names and stop")
    parser.add_argument("--out", type=Path, default=Path("output/papers"), help="default: %(default)s")
    parser.add_argument("--recompute", action="store_true", help="do not reload the results saved in OUT/results")
    parser.add_argument("--docs", action="store_true", help="also renew the table and the gallery in the manual")
    options = parser.parse_args(arguments)
    for pattern in options.names:
        if not fnmatch.filter(RECIPES, pattern):
            parser.error(f"no figure matches {pattern!r}; --list shows the names")
    options.names = [name for name in RECIPES if any(fnmatch.fnmatch(name, one) for one in options.names or ["*"])]
    if options.docs and len(options.names) < len(RECIPES):
        parser.error("--docs needs every figure, so give no NAME")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    if options.list:
        print("\n".join(options.names))
        return 0
    plt.switch_backend("agg")
    options.out.mkdir(parents=True, exist_ok=True)
    store = Store(options.out / "results", options.recompute)
    rows = {}
    for name in options.names:
        began = time.process_time()
        try:
            rows[name] = redraw(name, store, options.out, options.docs)
        except sj.StoichjaxError as error:
            print(f"{name} FAILED: {error}", file=sys.stderr)
            continue
        notes = (f"  note: {note}" for note in dict.fromkeys(store.notes))
        print(f"{name}: {time.process_time() - began:.0f} s of CPU", *notes, sep="\n", file=sys.stderr)
    table = markdown(rows)
    print(table, end="")
    # Part of the table never takes the place of the whole.
    whole = len(rows) == len(RECIPES)
    (options.out / ("values.md" if whole else "values-selected.md")).write_text(table, encoding="utf-8")
    if whole and options.docs:
        manual.write_table(table)
    return int(len(rows) < len(options.names))


if __name__ == "__main__":
    sys.exit(main())
