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
    "simulate": "simulation.simulate",
    "Event": "simulation.schedule",
    "Input": "simulation.schedule",
    "equilibria": "bifurcation.equilibria.equilibria",
    "cycles": "bifurcation.cycles.cycles",
    "bifurcations": "bifurcation.bifurcations",
    "track": "bifurcation.tracking.track",
    "sweep": "sweeps.sweep",
    "lyapunov": "sweeps.lyapunov",
    "orbit_diagram": "sweeps.orbit_diagram",
    "read_table": "tables.read",
    "Study": "inference.study.study",
    "fit": "inference.fit",
    "sample": "inference.sample",
    "compare": "inference.compare",
    "sensitivity": "analysis.sensitivity.sensitivity",
    "sobol": "analysis.sensitivity.sobol",
    "thresholds": "analysis.thresholds.thresholds",
    "design": "analysis.design.design",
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
