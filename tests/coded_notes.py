"""Find the notes of a result by their codes."""

import re


def codes(notes):
    return [note.code for note in notes]


def only(code, notes):
    (note,) = (note for note in notes if note.code == code)
    return note


def numbers_in(note):
    return [float(text) for text in re.findall(r"-?\d+\.?\d*", note)]
