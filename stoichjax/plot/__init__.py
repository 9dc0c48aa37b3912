"""Figures. Each function takes a result and optional axes, and returns the axes."""

import importlib as _importlib
import typing as _typing

_HOMES = {
    "run": "runs",
    "equilibria": "portraits",
    "cycles": "portraits",
    "diagram": "diagrams",
    "plane": "planes",
    "regimes": "maps",
    "orbit_diagram": "orbits",
    "fit": "fits",
    "profiles": "fits",
    "predictive": "posteriors",
    "pairs": "posteriors",
    "traces": "posteriors",
    "priors": "posteriors",
    "sensitivity": "sensitivities",
    "sobol": "sensitivities",
    "thresholds": "tipping_points",
    "design": "designs",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name in _HOMES:
        return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
