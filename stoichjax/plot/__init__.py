"""Figures. Each function takes a result and optional axes, and returns the axes."""

import importlib as _importlib
import typing as _typing

_HOMES = {
    "run": "runs",
    "equilibria": "portraits",
    "cycles": "portraits",
    "portrait": "portraits",
    "diagram": "diagrams",
    "plane": "planes",
    "regimes": "maps",
    "scan": "scans",
    "orbit_diagram": "orbits",
    "fit": "fits",
    "profiles": "fits",
    "predictive": "posteriors",
    "pairs": "posteriors",
    "traces": "posteriors",
    "priors": "posteriors",
    "comparison": "comparisons",
    "sensitivity": "sensitivities",
    "sobol": "sensitivities",
    "thresholds": "tipping_points",
    "design": "designs",
    "ensemble": "forecasts",
    "prediction": "forecasts",
    "risk": "forecasts",
    "validation": "forecasts",
}

__all__ = [
    "comparison",
    "cycles",
    "design",
    "diagram",
    "ensemble",
    "equilibria",
    "fit",
    "orbit_diagram",
    "pairs",
    "plane",
    "portrait",
    "prediction",
    "predictive",
    "priors",
    "profiles",
    "regimes",
    "risk",
    "run",
    "scan",
    "sensitivity",
    "sobol",
    "thresholds",
    "traces",
    "validation",
]

# A type checker reads these imports. At run time each name loads on first use, since Matplotlib is slow to import.
if _typing.TYPE_CHECKING:
    from stoichjax.plot.comparisons import comparison
    from stoichjax.plot.designs import design
    from stoichjax.plot.diagrams import diagram
    from stoichjax.plot.fits import fit, profiles
    from stoichjax.plot.forecasts import ensemble, prediction, risk, validation
    from stoichjax.plot.maps import regimes
    from stoichjax.plot.orbits import orbit_diagram
    from stoichjax.plot.planes import plane
    from stoichjax.plot.portraits import cycles, equilibria, portrait
    from stoichjax.plot.posteriors import pairs, predictive, priors, traces
    from stoichjax.plot.runs import run
    from stoichjax.plot.scans import scan
    from stoichjax.plot.sensitivities import sensitivity, sobol
    from stoichjax.plot.tipping_points import thresholds
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
