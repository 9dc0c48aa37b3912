import html
import re

import pandas as pd
import pytest

import stoichjax as sj
from support import SAMPLES

DATASETS = ("sweep", "scan", "lyapunov", "orbit_diagram")


def words(page):
    return html.unescape(re.sub(r"<[^>]*>", " ", page)).split()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [one.stem for one in sorted(SAMPLES.glob("v2/*.nc")) if one.stem not in DATASETS])
def test_a_notebook_shows_all_that_is_printed_with_tables(kind):
    result = sj.load(SAMPLES / "v2" / f"{kind}.nc")
    page = result._repr_html_()
    printed = str(result).split()
    assert words(page)[: len(printed)] == printed
    assert "<td" in page


def test_a_label_stays_text():
    label = "<script>alert(1)</script>$x$"
    data = sj.read_table(pd.DataFrame({"day": [0, 1], "jar": label, "<b>": [1.0, 2.0]}), series="jar")
    page = data._repr_html_()
    assert label in words(page)
    assert "<script" not in page
    assert "<b>" not in page
