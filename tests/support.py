"""Independent reference values, and the folders that tests read."""

import json
import os
from pathlib import Path

import pytest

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
