"""A result of a user's Python model opens, prints and gives its numbers without running that model."""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.results.model_record import describe
from stoichjax.results.stand_in import outline_of
from stoichjax.results.text import plain
from support import SAMPLES

SAVED = sorted(
    path for path in SAMPLES.glob("v*/*.nc") if path.stem not in ("sweep", "scan", "lyapunov", "orbit_diagram")
)
pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")


def as_a_colleagues(result, path, monkeypatch, *, sample=None):
    """Save `result` as if its catalogue model were a colleague's own, whose file leaves a marker when it runs."""
    model = result.study.model if hasattr(result, "study") else result.model
    marker, file = path.with_suffix(".ran"), path.with_suffix(".py")
    states = ", ".join(f"sj.State({one.name!r}, {one.initial}, population={one.population})" for one in model.states)
    file.write_text(
        f"import stoichjax as sj\nopen({str(marker)!r}, 'w').close()\nDECLARED = ({states},)\n"
        f"class Own(sj.models.{type(model).__name__}):\n    name = {model.name!r}\n"
    )
    own = {"class": "Own", "file": str(file), "source": file.read_text()}
    if sample:
        shutil.copy(sample, path)
    else:
        own["outline"] = outline_of(model)
        with monkeypatch.context() as patch:
            patch.setattr("stoichjax.inference.study.storage.in_catalogue", lambda model: False)
            result.save(path)
    with h5py.File(path, "r+") as stored:
        stored.attrs["model"] = json.dumps(describe(model) | own)
    return marker, file


@pytest.mark.parametrize("sample", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_result_is_read_without_its_model(sample, tmp_path, monkeypatch):
    original = sj.load(sample)
    if not hasattr(original, "study") and not hasattr(original, "model"):
        pytest.skip("This kind of result holds no model.")
    first_version = sample.parent.name == "v1"
    path = tmp_path / "result.nc"
    marker, _ = as_a_colleagues(original, path, monkeypatch, sample=sample if first_version else None)
    sj.load(path).save(path)
    loaded = sj.load(path)
    assert not hasattr(loaded, "_repr_png_")
    assert plain(loaded.to_dict()) == plain(original.to_dict())
    pd.testing.assert_frame_equal(loaded.to_pandas(), original.to_pandas())
    lines = zip(str(loaded).splitlines(), str(original).splitlines(), strict=True)
    assert all(ours == theirs or (first_version and theirs.startswith("Not estimated")) for ours, theirs in lines)
    assert not marker.exists()


@pytest.mark.parametrize("kind", ["fit", "posterior"])
def test_estimates_need_no_model_and_residuals_do(kind, tmp_path, monkeypatch):
    original = sj.load(SAMPLES / "v2" / f"{kind}.nc")
    marker, file = as_a_colleagues(original, tmp_path / "result.nc", monkeypatch)
    file.unlink()
    loaded = sj.load(tmp_path / "result.nc")
    np.testing.assert_equal(loaded.draws(5), original.draws(5))
    for treatment, model in loaded.models.items():
        assert model.parameters == original.study.at(original.estimates, treatment=treatment)[0].parameters
    assert sj.compare([loaded, original]).to_pandas()["difference"].tolist() == [0, 0]
    with pytest.raises(sj.StoichjaxError, match="--trust"):
        loaded.residuals()
    assert not marker.exists()


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["v1/fit.nc", "v1/posterior.nc", "v2/fit.nc"])
def test_a_computation_runs_the_unchanged_file_and_names_it(sample, tmp_path, monkeypatch):
    original = sj.load(SAMPLES / sample)
    old = SAMPLES / sample if sample.startswith("v1") else None
    marker, file = as_a_colleagues(original, tmp_path / "result.nc", monkeypatch, sample=old)
    loaded = sj.load(tmp_path / "result.nc")
    with pytest.warns(sj.StoichjaxWarning, match=file.name):
        residuals = loaded.residuals()
    pd.testing.assert_frame_equal(residuals, original.residuals())
    assert marker.exists()
