"""One line on standard error that says what a long computation is doing."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.text import Text

from stoichjax.results.text import cell


@contextlib.contextmanager
def ticker(shown: bool) -> Iterator[Callable[[str], None]]:
    console = Console(stderr=True)
    if not (shown and (console.is_terminal or console.is_jupyter)):
        yield lambda _: None
        return
    with console.status("starting", refresh_per_second=4) as status:
        yield lambda text: status.update(Text(cell(text)))
