"""Ecological stoichiometry on JAX. The names in `__all__` are the whole public interface."""

import importlib as _importlib
import typing as _typing

from stoichjax.core.setup import configure as _configure

__version__ = "0.1.0"

_configure()

__all__ = [
    "Event",
    "Input",
    "Model",
    "State",
    "StoichjaxError",
    "StoichjaxWarning",
    "Study",
    "bifurcations",
    "compare",
    "cycles",
    "design",
    "equilibria",
    "family",
    "fit",
    "load",
    "lyapunov",
    "model",
    "models",
    "orbit_diagram",
    "parameter",
    "plot",
    "portrait",
    "predict",
    "ratio",
    "read_table",
    "report",
    "risk",
    "sample",
    "save",
    "scan",
    "sensitivity",
    "simulate",
    "sobol",
    "stage_chain",
    "sweep",
    "thresholds",
    "track",
    "validate",
]

# Each name loads on first use, so that `stoichjax --help` need not import JAX.
_HOMES = {
    "StoichjaxError": "core.errors",
    "StoichjaxWarning": "core.errors",
    "Model": "core.model",
    "State": "core.declarations",
    "parameter": "core.declarations",
    "family": "core.families",
    "stage_chain": "core.families",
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
    "scan": "analysis.scan.scan",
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
    "validate": "analysis.forecast.validate",
    "predict": "analysis.forecast.predict",
    "risk": "analysis.forecast.risk",
    "portrait": "analysis.portrait.portrait",
    "report": "reports.report",
}
_PACKAGES = ("models", "plot")

# Editors and type checkers run nothing, so they are shown the same names as imports. They must not see `__getattr__`,
# which would make any misspelt name look valid.
if _typing.TYPE_CHECKING:
    from stoichjax import models, plot
    from stoichjax.analysis.design.design import design
    from stoichjax.analysis.forecast.predict import predict
    from stoichjax.analysis.forecast.risk import risk
    from stoichjax.analysis.forecast.validate import validate
    from stoichjax.analysis.portrait.portrait import portrait
    from stoichjax.analysis.scan.scan import scan
    from stoichjax.analysis.sensitivity.sensitivity import sensitivity
    from stoichjax.analysis.sensitivity.sobol import sobol
    from stoichjax.analysis.thresholds.thresholds import thresholds
    from stoichjax.bifurcation.bifurcations import bifurcations
    from stoichjax.bifurcation.cycles.cycles import cycles
    from stoichjax.bifurcation.equilibria.equilibria import equilibria
    from stoichjax.bifurcation.tracking.track import track
    from stoichjax.core.declarations import State, parameter
    from stoichjax.core.errors import StoichjaxError, StoichjaxWarning
    from stoichjax.core.families import family, stage_chain
    from stoichjax.core.model import Model
    from stoichjax.core.switches import ratio
    from stoichjax.inference.compare import compare
    from stoichjax.inference.fit import fit
    from stoichjax.inference.sample import sample
    from stoichjax.inference.study.study import Study
    from stoichjax.models.catalogue import model
    from stoichjax.reports.report import report
    from stoichjax.results.load import load
    from stoichjax.results.netcdf import save
    from stoichjax.simulation.schedule import Event, Input
    from stoichjax.simulation.simulate import simulate
    from stoichjax.sweeps.lyapunov import lyapunov
    from stoichjax.sweeps.orbit_diagram import orbit_diagram
    from stoichjax.sweeps.sweep import sweep
    from stoichjax.tables.read import read_table
else:

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return _importlib.import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
