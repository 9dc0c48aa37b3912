"""Ecological stoichiometry on JAX. The names in `__all__` are the whole public interface."""

import importlib as _importlib
import typing as _typing

from stoichjax.core.setup import configure as _configure

__version__ = "0.1.0"

_configure()

# Each name loads on first use, so that `stoichjax --help` need not import JAX.
_HOMES = {
    "StoichjaxError": "core.errors",
    "StoichjaxWarning": "core.errors",
    "Model": "core.model",
    "State": "core.declarations",
    "parameter": "core.declarations",
    "ratio": "core.switches",
    "model": "models.catalogue",
    "load": "results.load",
    "save": "results.netcdf",
    "simulate": "solve.simulate",
    "Event": "solve.schedule",
    "Input": "solve.schedule",
    "equilibria": "dynamics.equilibria",
    "cycles": "dynamics.cycles",
    "bifurcations": "dynamics.bifurcations",
    "track": "dynamics.track",
    "sweep": "sweeps.sweep",
    "lyapunov": "sweeps.lyapunov",
    "orbit_diagram": "sweeps.orbit_diagram",
    "read_table": "tables.read",
    "Study": "inference.study",
    "fit": "inference.fit",
    "sample": "inference.sample",
    "compare": "inference.compare",
    "sensitivity": "forecast.sensitivity",
    "sobol": "forecast.sobol",
    "thresholds": "forecast.thresholds",
    "design": "forecast.design",
}
_PACKAGES = ("models", "plot")

__all__ = sorted([*_HOMES, *_PACKAGES])


def __getattr__(name: str) -> _typing.Any:
    if name in _PACKAGES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
