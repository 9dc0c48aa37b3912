"""What every result can do."""

import importlib
from typing import Any, ClassVar

from stoichjax.results.files import PathLike


class Result:
    """A subclass supplies `to_pandas`, `to_xarray` (with the attributes of `stamp`), `to_dict` (what `--json`
    prints), `__str__` and the class method `_from_xarray(tree, model)`, and names its function in `stoichjax.plot`.
    """

    _plot: ClassVar[str]

    def save(self, path: PathLike) -> None:
        """Write the result as netCDF, for `stoichjax.load`."""
        from stoichjax.results.netcdf import save

        save(self, path)

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw the result, and return the axes."""
        return getattr(importlib.import_module("stoichjax.plot"), self._plot)(self, *args, **options)

    def __repr__(self) -> str:
        return str(self)
