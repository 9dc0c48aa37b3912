"""Progress on standard error. With `shown` None, it appears only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from stoichjax.results.text import cell


def _wanted(shown: bool | None) -> bool:
    return sys.stderr.isatty() if shown is None else shown


@contextlib.contextmanager
def bar(title: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that counts finished items."""
    if not _wanted(shown):
        yield lambda _: None
        return
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as display:
        task = display.add_task(title, total=total)
        yield lambda count: display.advance(task, count)


@contextlib.contextmanager
def ticker(shown: bool | None) -> Iterator[Callable[[str], None]]:
    """A function that sets one line, which says what a long computation is doing."""
    if not _wanted(shown):
        yield lambda _: None
        return
    from rich import console, text

    with console.Console(stderr=True).status("starting", refresh_per_second=4) as status:
        yield lambda line: status.update(text.Text(cell(line)))
