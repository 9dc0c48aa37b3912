"""One line on standard error that says what a long computation is doing."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.text import Text

from stoichjax.results.text import cell


@contextlib.contextmanager
def ticker(shown: bool | None) -> Iterator[Callable[[str], None]]:
    """A function that sets the line. With `shown` None, it appears only on a terminal."""
    console = Console(stderr=True)
    if not (console.is_terminal if shown is None else shown):
        yield lambda _: None
        return
    with console.status("starting", refresh_per_second=4) as status:
        yield lambda text: status.update(Text(cell(text)))
