"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def bar(title: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that counts finished cells. With `shown` None, the bar appears only on a terminal."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda _: None
        return
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as display:
        task = display.add_task(title, total=total)
        yield lambda count: display.advance(task, count)
