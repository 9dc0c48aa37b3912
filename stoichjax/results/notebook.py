"""A result in a notebook: what it prints, with each table as a table.

Taking it from the printed form means that a notebook shows every heading and warning that a terminal does.
"""

import html
from collections.abc import Sequence

from stoichjax.results.text import recording_tables

# The classes keep MathJax from taking a label with dollar signs for a formula.
_WHOLE = '<div class="stoichjax tex2jax_ignore mathjax_ignore">{}</div>'
_PARAGRAPH = '<p style="white-space: pre-wrap">{}</p>'


def as_html(result: object) -> str:
    with recording_tables() as tables:
        rest = str(result)
    parts = []
    for text, (header, *rows) in tables:
        if rows and text in rest:
            before, _, rest = rest.partition(text)
            body = "".join(_row("td", row) for row in rows)
            parts += [_paragraph(before), f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>"]
    return _WHOLE.format("".join([*parts, _paragraph(rest)]))


def _paragraph(text: str) -> str:
    return _PARAGRAPH.format(html.escape(text.strip())) if text.strip() else ""


def _row(tag: str, cells: Sequence[str]) -> str:
    written = (f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{''.join(written)}</tr>"
