"""Run the examples of a page of the manual. As a script, this renews the tutorials' printed output and figures:

    python tests/examples.py [PAGE ...]

A comment on the line above a block says what the block is:

    <!-- not run -->              It is left alone.
    <!-- file: NAME -->           It is written to that file.
    <!-- printed within 0.01 -->  It is what the block before it prints, with numbers right to that relative error.

Any other block of Python, of R or of `stoichjax` commands is run. A figure `images/PAGE-NAME.png` on the page
`PAGE.md` is the file `NAME.png` that its examples write.
"""

import contextlib
import decimal
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from stoichjax.cli.main import main
from support import ROOT

BLOCK = re.compile(r"^(?:<!-- (?P<marker>[^\n]*?) -->\n)?```(?P<language>\w*)\n(?P<text>.*?)^```", re.DOTALL | re.M)
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# These sentences count random events, which differ from one machine to the next.
BY_CHANCE = re.compile(r"\d+ of \d+(?= independent searches)|(?<=\+- )[\d.]+(?=, and the Gaussian)")
PRINTED = "printed within "
# Longer sentences are wrapped, as a terminal would do, so that the page need not scroll sideways.
WIDTH = 100


def run_examples(page):
    """Run the page in the current folder. Give each block of printed output with what was really printed."""
    shutil.copytree(ROOT / "data", "data")
    namespace = {"__name__": "__main__"}
    outputs = []
    printed = None
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        marker = block["marker"] or ""
        if marker.startswith("file: "):
            Path(marker.removeprefix("file: ")).write_text(block["text"], encoding="utf-8")
        elif marker.startswith(PRINTED):
            if printed is not None:
                outputs.append((block, printed))
        elif marker != "not run":
            printed = run_block(block["language"], block["text"], namespace)
    return outputs


def run_block(language, text, namespace):
    """What the block prints, or None if it needs R and cannot be run here."""
    if language == "r":
        return run_in_r(text)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(text, namespace)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("stoichjax "):
                    run_command(line)
    return printed.getvalue()


def run_command(line):
    try:
        main(shlex.split(line, comments=True)[1:])
    except SystemExit as stop:
        assert not stop.code, line


def run_in_r(text):
    def rscript(code):
        return subprocess.run(["Rscript", "-"], input=code, capture_output=True, text=True, timeout=120)

    if not shutil.which("Rscript") or rscript("\n".join(re.findall(r"library\(\w+\)", text))).returncode:
        return None
    outcome = rscript(text)
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout


def tolerance_of(block):
    return float(block["marker"].removeprefix(PRINTED))


def differences(shown, printed, tolerance):
    """The pairs of words or numbers in which two outputs differ, however they are spaced or wrapped."""

    def pieces(text):
        return NUMBER.split(BY_CHANCE.sub("?", " ".join(text.split())) + " (end)")

    def agree(ours, theirs):
        if not (NUMBER.fullmatch(ours) and NUMBER.fullmatch(theirs)):
            return ours == theirs
        # A number on the edge may be rounded either way. A whole number is a count, or is exact.
        last_digit = 10.0 ** decimal.Decimal(ours).as_tuple().exponent if "." in ours and "." in theirs else 0.0
        return abs(float(ours) - float(theirs)) <= tolerance * abs(float(ours)) + 1.01 * last_digit

    return [pair for pair in zip(pieces(shown), pieces(printed), strict=False) if not agree(*pair)]


def figures_of(page):
    """Each figure of the page that its examples draw, with the name of the file that they write."""
    links = re.findall(rf"\]\(([./]*images/{page.stem}-([\w-]+\.png))\)", page.read_text(encoding="utf-8"))
    return {page.parent / link: Path(name) for link, name in links}


def wrapped(printed):
    """Rows of a table, which have two spaces between their columns, stay whole."""
    lines = [line.rstrip() if "  " in line else textwrap.fill(line, WIDTH) for line in printed.strip("\n").split("\n")]
    return "\n".join(lines) + "\n"


def renew(page):
    from PIL import Image

    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(run_examples(page)):
            text = text[: block.start("text")] + wrapped(printed) + text[block.end("text") :]
        for target, drawn in figures_of(page).items():
            # A palette keeps the file small.
            Image.open(drawn).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(target, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in sys.argv[1:] or sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        renew(Path(page).resolve())
