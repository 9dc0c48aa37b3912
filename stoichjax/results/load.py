"""Open a saved result as the kind of object that was saved."""

import json
import pkgutil
from typing import Any

from stoichjax.core.errors import unknown_name
from stoichjax.core.model import Model
from stoichjax.results.files import PathLike
from stoichjax.results.model_record import rebuild
from stoichjax.results.netcdf import read

# Each class has `_from_xarray(tree, model)`. They stand in higher layers, so they are named here and not imported.
_CLASSES = {
    "run": "simulation.run:Run",
    "ensemble": "simulation.stochastic.ensemble:Ensemble",
    "equilibria": "bifurcation.results:Equilibria",
    "cycles": "bifurcation.results:Cycles",
    "diagram": "bifurcation.diagram.result:Diagram",
    "plane": "bifurcation.plane.result:Plane",
    "fit": "inference.fit_result:Fit",
    "posterior": "inference.bayes.posterior:Posterior",
    "comparison": "inference.compare:Comparison",
    "sensitivity": "analysis.sensitivity.result:Sensitivity",
    "sobol": "analysis.sensitivity.sobol_result:Sobol",
    "thresholds": "analysis.thresholds.result:Thresholds",
    "design": "analysis.design.result:Design",
    "risk": "analysis.forecast.risk_result:Risk",
    "prediction": "analysis.forecast.prediction:Prediction",
    "validation": "analysis.forecast.validation:Validation",
    "portrait": "analysis.portrait.result:Portrait",
    "report": "reports.result:Report",
}
_DATASETS = ("sweep", "scan", "lyapunov", "orbit_diagram")


def load(path: PathLike, *, model: Model | None = None, trust: bool = False) -> Any:
    """Open a saved result, as the kind of object that was saved.

    Opening, printing and reading a result run no code, and need no model. A computation with a user's own Python model
    runs its file, if that is unchanged and in the same place. Otherwise pass it as `model`, or set `trust` to run the
    source text stored in the result.
    """
    tree = read(path)
    kind = tree.attrs["stoichjax_kind"]
    if kind in _DATASETS:
        return tree.to_dataset()
    if kind not in _CLASSES:
        raise unknown_name("kind of result", kind, [*_CLASSES, *_DATASETS])
    cls = pkgutil.resolve_name(f"stoichjax.{_CLASSES[kind]}")
    record = json.loads(tree.attrs["model"])
    return cls._from_xarray(tree, record and rebuild(record, model=model, trust=trust))
