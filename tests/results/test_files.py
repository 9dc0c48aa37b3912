"""Saved results, and the files that they must leave alone."""

import json

import numpy as np
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax.results.files import replacing
from stoichjax.results.netcdf import FORMAT_VERSION, stamp
from stoichjax.results.text import plain, table


def result(**attributes):
    return xr.Dataset({"period": ("b", [1.5, np.nan])}, attrs=stamp("sweep", sj.model("lin"), {"seed": 7}) | attributes)


def test_a_result_comes_back_with_its_model_and_settings(tmp_path):
    for _ in ("new", "replaced"):
        sj.save(result(), tmp_path / "map.nc")
    back = sj.load(tmp_path / "map.nc")
    xr.testing.assert_identical(back, result())
    assert (json.loads(back.settings), json.loads(back.model)["name"]) == ({"seed": 7}, "lin")


@pytest.mark.parametrize(("failure", "raised"), [(OSError, sj.StoichjaxError), (KeyboardInterrupt, KeyboardInterrupt)])
def test_a_failed_write_leaves_the_earlier_file_and_no_other(tmp_path, failure, raised):
    (path := tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(raised), replacing(path) as scratch:
        scratch.write_text("half")
        raise failure
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def test_an_input_is_never_replaced(tmp_path):
    (data := tmp_path / "jars.csv").write_text("day,x")
    (link := tmp_path / "link.csv").symlink_to(data)
    with pytest.raises(sj.StoichjaxError, match="is an input"), replacing(link, [data]):
        pass
    with pytest.raises(sj.StoichjaxError, match="not a netCDF result"):
        sj.save(result(), data)
    assert data.read_text() == "day,x"


@pytest.mark.parametrize(("name", "message"), [(".", "it is a folder"), ("none/map.nc", "does not exist")])
def test_an_impossible_path(tmp_path, name, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.save(result(), tmp_path / name)


def test_what_is_no_result_is_refused(tmp_path):
    sj.save(result(format_version=FORMAT_VERSION + 1), tmp_path / "newer.nc")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:500])
    for name, message in {"newer": "Upgrade", "other": "not a stoichjax", "cut": "damaged", "none": "no file"}.items():
        with pytest.raises(sj.StoichjaxError, match=message):
            sj.load(tmp_path / f"{name}.nc")


def test_json_is_strict_and_text_cannot_steer_the_terminal():
    values = {"a": np.array([1.0, np.nan, np.inf]), "b": (np.complex128(1 - 2j), np.bool_(True))}
    assert plain(values) == {"a": [1, None, None], "b": [[1, -2], True]}
    assert table(["jar", "x"], [["a\x1b\nb", np.nan], ["c", 1 / 3]]) == "jar   x\na  b  -\nc     0.333333"
