"""What the reader decided about a table."""

import dataclasses

from stoichjax.core.errors import warn
from stoichjax.results.notes import Note, remark


@dataclasses.dataclass
class ReadingLog:
    """A remark tells how the table was read. A doubt says that it may have been misread, and how to settle that."""

    remarks: list[Note] = dataclasses.field(default_factory=list)
    doubts: list[Note] = dataclasses.field(default_factory=list)

    def remark(self, code: str, text: str, *, first: bool = False) -> None:
        self.remarks.insert(0 if first else len(self.remarks), remark(code, text))

    def doubt(self, code: str, text: str) -> None:
        self.doubts.append(Note(code, text))

    def warn(self) -> None:
        """Give each doubt as a warning. This comes last, so that a table that is refused gives its error alone."""
        for doubt in self.doubts:
            warn(doubt)
