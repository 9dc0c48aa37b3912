"""The equations on the page, read back from their MathML, are the model's own."""

from xml.etree import ElementTree

import numpy as np
import pytest

import stoichjax as sj
from stoichjax.reports.equations import equations
from support import ROOT

SCRIPTS = ROOT / "tests" / "models" / "desolve" / "scripts"
FUNCTIONS = {"min": min, "max": max, "exp": np.exp, "sin": np.sin, "cos": np.cos, "log": np.log, "expm1": np.expm1}
SIGNS = {"\N{MINUS SIGN}": "-", "\N{DOT OPERATOR}": "*", "mod": "%", "if": " if ", "otherwise": " else "}


def as_python(element):
    """As a reader takes it: a row groups nothing, so a bracket that is missing changes the value."""
    parts = [as_python(child) for child in element]
    if element.tag == "mfrac":
        return "(({})/({}))".format(*parts)
    if element.tag == "msup":
        return "{}**({})".format(*parts)
    if element.tag == "munder":
        return parts[0]
    if element.get("class") == "name":
        return f"value({element.text!r})"
    return SIGNS.get(text := (element.text or "").strip(), text) + "".join(parts).replace(", else ", " else ")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["lin", "lke", "wkl", "daphnia_competition", *(str(SCRIPTS / f"{one}.R") for one in ("droop", "lake", "daynight"))],
)
@pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
def test_the_page_shows_the_rates_that_are_solved(name):
    model = sj.model(name)
    lines = [ElementTree.fromstring(f"<line>{line}</line>".replace("&nbsp;", " ")) for line in equations(model)]
    sides = [as_python(line).split("=", 1) for line in lines]
    count = len(model.states)
    state = model.initial_state() * np.random.default_rng(0).uniform(0.5, 1, count)
    known = dict(zip(model.state_names, state, strict=True)) | model.parameters | {"t": 0.3}
    defined = dict(sides[count:])

    def value(name):
        return known[name] if name in known else computed(defined[f"value({name!r})"])

    def computed(formula):
        return eval(formula, FUNCTIONS | {"value": value})

    np.testing.assert_allclose(
        [computed(right) for _, right in sides[:count]], model.vector_field(state, 0.3), rtol=1e-8
    )
