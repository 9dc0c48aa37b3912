"""The derivatives of tracked quantities in every parameter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.tracking.track import track
from stoichjax.core.model import Model


def derivatives(item: Any, model: Model) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Each quantity of `track`, and its derivatives in the order of `model.parameters`."""

    def quantities(values: jax.Array) -> tuple[dict, dict]:
        found = track(item, model._with(**dict(zip(model.parameters, values, strict=True)))).values
        return found, found

    slopes, values = jax.jacfwd(quantities, has_aux=True)(jnp.array(list(model.parameters.values())))
    order = sorted(values, key=lambda name: (name not in ("period", *model.state_names), "." in name))
    return {name: float(values[name]) for name in order}, {name: np.asarray(slopes[name]) for name in order}


def with_gradients(diagram: Diagram) -> Diagram:
    """The diagram with the gradient of each point's location in the other parameters."""
    points, notes = [], list(diagram.notes)
    for point in diagram.points:
        slopes = np.full(len(diagram.model.parameters), np.nan)
        if not point.kind.startswith("branch_point"):
            slopes = derivatives(point, diagram.model)[1]["value"]
        if not np.isfinite(slopes).all():
            notes.append(f"The {point.kind} at {point.value:.7g} is degenerate, and has no gradient.")
        gradient = dict(zip(diagram.model.parameters, (slopes + 0.0).tolist(), strict=True))
        del gradient[diagram.parameter]
        points.append(dataclasses.replace(point, gradient=gradient))
    return dataclasses.replace(diagram, points=tuple(points), notes=tuple(notes))
