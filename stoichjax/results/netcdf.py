"""The netCDF file that every result is saved as."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stoichjax import __version__
from stoichjax.core.deferred import h5py, xr
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.results.files import PathLike, replacing
from stoichjax.results.model_record import describe

FORMAT_VERSION = 2
"""Version 2 only adds to version 1, so each result's own reader gives a default for what an older file lacks."""


def stamp(kind: str, model: Model | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The root attributes of a result. `settings` holds the options, the seed among them. A comparison has no model."""
    return {
        "stoichjax_kind": kind,
        "format_version": FORMAT_VERSION,
        "stoichjax_version": __version__,
        "model": json.dumps(None if model is None else describe(model)),
        "settings": json.dumps(settings, default=lambda value: np.asarray(value).tolist()),
    }


def save(result: Any, path: PathLike) -> None:
    """Write any result, a sweep's dataset included, as netCDF. Only an earlier result is ever replaced."""
    if not isinstance(result, xr.Dataset | xr.DataTree) and not hasattr(result, "_from_xarray"):
        raise StoichjaxError(f"save takes a result and then a path, but was given {type(result).__name__} first.")
    data = result if isinstance(result, xr.Dataset | xr.DataTree) else result.to_xarray()
    check_replaceable(path)
    with replacing(path) as scratch:
        data.to_netcdf(scratch, engine="h5netcdf")


def check_replaceable(path: PathLike) -> None:
    """Refuse to put a result in the place of a table, a model or any other file that is not itself a result."""
    if not Path(path).is_file() or not Path(path).stat().st_size:
        return
    with contextlib.suppress(OSError), h5py.File(path) as existing:
        if "stoichjax_kind" in existing.attrs:
            return
    raise StoichjaxError(f"Will not write over {path}, which is not a netCDF result of stoichjax. Choose another name.")


def read(path: PathLike) -> "xr.DataTree":
    """A saved result in memory, with its format version checked."""
    if not Path(path).is_file():
        raise StoichjaxError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as stored:
            tree = stored.load()
    except (OSError, ValueError, KeyError):
        raise StoichjaxError(f"{path} is not a netCDF file, or is damaged.") from None
    if "stoichjax_kind" not in tree.attrs or "format_version" not in tree.attrs:
        raise StoichjaxError(f"{path} is not a stoichjax result.")
    if tree.attrs["format_version"] > FORMAT_VERSION:
        raise StoichjaxError(
            f"{path} has format version {tree.attrs['format_version']}, and this stoichjax reads up to "
            f"{FORMAT_VERSION}. Upgrade stoichjax."
        )
    return tree
