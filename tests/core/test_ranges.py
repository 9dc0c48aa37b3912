"""The parser of LO:HI and its longer forms."""

import math
import subprocess
import sys

import numpy as np
import pytest

from stoichjax import StoichjaxError
from stoichjax.core.ranges import Range, parse_range

LOG = {"allow_log": True}
COUNTED = {"counted": True}
AXIS = LOG | COUNTED


def parse(text, **form):
    return parse_range(text, f"b={text}", "the right form", **form)


@pytest.mark.parametrize(
    ("text", "form", "expected"),
    [
        ("0:16", {}, Range(0, 16)),
        (" -1e-3 : .5 ", {}, Range(-0.001, 0.5)),
        ("-inf:inf", {}, Range(-math.inf, math.inf)),
        ("5:1", {}, Range(5, 1)),
        ("1:5", LOG, Range(1, 5)),
        ("1:5:log", LOG, Range(1, 5, log=True)),
        ("5:1:1e3", COUNTED, Range(5, 1, 1000)),
        ("2:2:1", AXIS, Range(2, 2, 1)),
        ("1:100:3:log", AXIS, Range(1, 100, 3, log=True)),
    ],
)
def test_accepts(text, form, expected):
    assert parse(text, **form) == expected


@pytest.mark.parametrize(
    ("text", "form", "message"),
    [
        ("1", {}, "Expected the right form, but got b=1"),
        ("1:2:3", {}, "Expected"),
        ("1:2:log", {}, "Expected"),
        ("1:log", LOG, "Expected"),
        ("1:2", COUNTED, "Expected"),
        ("1:2:3:log", COUNTED, "Expected"),
        ("1:2:3:lin", AXIS, "Expected"),
        ("1:", {}, "'' in b=1: is not a number"),
        ("nan:2", {}, "not a number"),
        ("1:2:many", COUNTED, "not a number"),
        ("1:2:1", COUNTED, "at least 2"),
        ("1:1:0", COUNTED, "at least 2"),
        ("1:2:2.5", COUNTED, "whole number"),
        ("1:2:inf", COUNTED, "whole number"),
        ("1:inf:3", COUNTED, "finite"),
        ("0:2:3:log", AXIS, "above zero"),
    ],
)
def test_refuses(text, form, message):
    with pytest.raises(StoichjaxError, match=message):
        parse(text, **form)


def test_points():
    np.testing.assert_allclose(parse("6:0:4", **AXIS).points(), [6, 4, 2, 0])
    np.testing.assert_allclose(parse("1:100:3:log", **AXIS).points(), [1, 10, 100])


def test_needs_neither_jax_nor_numpy():
    code = "import sys, stoichjax.core.ranges; sys.exit(bool({'jax', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
