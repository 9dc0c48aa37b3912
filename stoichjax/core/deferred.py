"""pandas, xarray and h5py, imported on first use. They take a quarter of a second, and most commands only print.

Annotations that name them are written as text, so that defining a function is no use of them. SciPy loads its own
packages in this way, so files write `scipy.optimize.brentq` for those that a common command does not need.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = ["h5py", "pd", "xr"]


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import h5py
    import pandas as pd
    import xarray as xr
else:
    h5py = _Deferred("h5py")
    pd = _Deferred("pandas")
    xr = _Deferred("xarray")
