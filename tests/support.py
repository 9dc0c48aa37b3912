"""Independent reference values, the folders that tests read, and checks that they share."""

import contextlib
import json
import os
from pathlib import Path

import numpy as np
import pytest

from stoichjax import StoichjaxWarning

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())["models"]


def entries(kind, *models):
    """The reference entries of one kind as pytest parameters (model name, entry)."""
    return [
        pytest.param(name, entry, id="-".join([name, *(f"{k}={v}" for k, v in entry["params"].items())]))
        for name in models or REFERENCE
        for entry in REFERENCE[name]["entries"]
        if entry["kind"] == kind
    ]


def measured(relative):
    """The path of a measured series. They are other groups' data, so the test skips where they are absent."""
    path = Path(os.environ.get("STOICHJAX_MEASURED", ROOT.parent / "shared" / "data")) / relative
    if not path.exists():
        pytest.skip(f"the measured data {relative} are not part of the project: set STOICHJAX_MEASURED")
    return path


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def agrees(summary, mean, sd):
    assert abs(summary.mean - mean) < 4 * sd / np.sqrt(summary.ess) < 0.2 * sd
    assert summary.sd == pytest.approx(sd, rel=0.1)


@contextlib.contextmanager
def warns_of(code, naming=""):
    """Expect a warning that is the note `code`. `naming` is a place or a value that its text must give."""
    with pytest.warns(StoichjaxWarning) as caught:
        yield
    notes = [one.message.args[0] for one in caught if one.category is StoichjaxWarning]
    assert any(getattr(note, "code", None) == code and naming in note for note in notes), notes
    assert {getattr(note, "code", None) for note in notes} == {code}, notes
