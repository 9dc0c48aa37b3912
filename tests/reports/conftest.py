import contextlib
import io
import types

import numpy as np
import pandas as pd
import pytest

from stoichjax.cli.main import main

MARKUP = "<img src=x onerror=\"document.title='hacked'\"></style></title><script>document.title='hacked'</script>"
HOSTILE = {
    "column": "<b>algae</b> $\\oops$ {{ 7+7 }}",
    "jars": ["_first $x^$", "<i>second</i> & 'co'", "藻\x07 third", "long " * 30 + "end"],
    "unit": "$\\frac{$</td><u>",
    "table": "it's $(touch ran) `x` <b>=1.csv",
    "title": MARKUP,
}
MODEL = f"""
import stoichjax as sj

class Harvested(sj.Model):
    {MARKUP!r}
    source = {MARKUP!r}
    time_unit = "<day>"
    states = (sj.State("x", 0.1, {HOSTILE["unit"]!r}, {MARKUP!r}, population=True),)
    r: float = sj.parameter(1.0, {HOSTILE["unit"]!r}, {MARKUP!r})
    K: float = sj.parameter(2.0)
    m: float = sj.parameter(0.2, {HOSTILE["unit"]!r}, "loss")

    def rates(self, state):
        (x,) = state
        return (self.r * x * (1 - x / self.K) - self.m * x,)
"""


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    """A whole report by the command, on simulated jars with r = 0.7 and K = 5, and markup in every text of a user."""
    folder = tmp_path_factory.mktemp("hostile")
    days = np.arange(0.0, 14)
    rate, capacity = 0.7 - 0.2, 5 * (1 - 0.2 / 0.7)
    exact = capacity / (1 + (capacity / 0.1 - 1) * np.exp(-rate * days))
    random = np.random.default_rng(0)
    jars = (
        pd.DataFrame({"day": days, "jar": jar, HOSTILE["column"]: exact * random.lognormal(0, 0.05, len(days))})
        for jar in HOSTILE["jars"]
    )
    pd.concat(jars).to_csv(folder / HOSTILE["table"], index=False)
    (folder / "own.py").write_text(MODEL)
    arguments = ["report", "own.py:Harvested", HOSTILE["table"], "m=0:1", "--series", "jar", "--free", "r,K,init.x"]
    arguments += ["--observe", f"x={HOSTILE['column']}", "--title", MARKUP, "--quick", "--starts", "4"]
    arguments += ["--below", "x=0.1", "--target", "r", "--out", "report.html", "--out", "report.nc"]
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()), pytest.raises(SystemExit) as exit:
        main(arguments)
    assert not exit.value.code
    return types.SimpleNamespace(folder=folder, page=folder / "report.html", arguments=arguments, **HOSTILE)
