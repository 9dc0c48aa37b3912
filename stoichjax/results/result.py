"""What every result can do."""

import dataclasses
import importlib
from typing import Any, ClassVar, TypeVar, dataclass_transform

from stoichjax.results.files import PathLike

T = TypeVar("T")


def hidden() -> Any:
    """A field of a `record` that is too long to print."""
    return dataclasses.field(repr=False)


@dataclass_transform(kw_only_default=True, field_specifiers=(dataclasses.field, hidden))
def record(cls: type[T]) -> type[T]:
    """Make a class one of the items that a result lists."""
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)


@dataclass_transform()
def result(cls: type[T]) -> type[T]:
    """Make a subclass of `Result` a frozen dataclass that keeps its own printed form."""
    return dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)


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

    def _repr_html_(self) -> str:
        from stoichjax.results.notebook import as_html

        return as_html(self)
