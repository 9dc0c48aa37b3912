"""What a result has to say about itself, beside its numbers."""

import enum
import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Self

UNCLASSIFIED = "unclassified"
"""The code of a note in a file of format version 1, which kept only the text."""


class Severity(enum.StrEnum):
    REMARK = "remark"
    """Worth knowing, and no reason for doubt."""
    WARNING = "warning"
    """The result may be incomplete or misleading."""


class Note(str):
    """A sentence for the user, which programs tell apart by its `code` and weigh by its `severity`.

    It is its own text, so it prints, compares and goes into JSON as any string does. The wording may change from one
    release to the next, and the code does not.
    """

    code: str
    severity: Severity

    def __new__(cls, code: str, text: str, severity: Severity = Severity.WARNING) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        note.severity = Severity(severity)
        return note

    def __getnewargs__(self) -> tuple[str, str, Severity]:  # type: ignore[override]
        return self.code, self.text, self.severity

    @property
    def text(self) -> str:
        return str.__str__(self)

    def reworded(self, text: str) -> "Note":
        return Note(self.code, text, self.severity)


def remark(code: str, text: str) -> Note:
    return Note(code, text, Severity.REMARK)


def with_notes(parts: Sequence[str], notes: Sequence[str]) -> str:
    """The paragraphs of a printed result, and its notes below them."""
    return "\n\n".join(filter(None, [*parts, "\n".join(f"Note: {note}" for note in notes)]))


def note_attributes(**lists: Sequence[Note]) -> dict[str, str]:
    """The netCDF attributes that keep each named list of notes: its texts, and beside them their codes."""
    attributes = {}
    for name, notes in lists.items():
        attributes[name] = json.dumps(list(notes))
        attributes[f"{name}_codes"] = json.dumps([[note.code, note.severity] for note in notes])
    return attributes


def read_notes(attributes: Mapping[Hashable, str] | Mapping[str, str], name: str = "notes") -> tuple[Note, ...]:
    """The inverse of `note_attributes`, for one list."""
    texts = json.loads(attributes[name])
    if f"{name}_codes" not in attributes:
        return unclassified(texts)
    codes = json.loads(attributes[f"{name}_codes"])
    return tuple(Note(code, text, severity) for text, (code, severity) in zip(texts, codes, strict=True))


def unclassified(texts: Iterable[str], severity: Severity = Severity.WARNING) -> tuple[Note, ...]:
    """The notes of a file that kept no codes."""
    return tuple(Note(UNCLASSIFIED, text, severity) for text in texts)
