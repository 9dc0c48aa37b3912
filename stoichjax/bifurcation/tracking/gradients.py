"""The derivatives of tracked quantities in every parameter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.family import with_values
from stoichjax.bifurcation.kinds import BRANCH_POINTS
from stoichjax.bifurcation.records import Point
from stoichjax.bifurcation.tracking.track import Trackable, track
from stoichjax.core.model import Model
from stoichjax.results.notes import Note


def derivatives(item: Trackable, model: Model) -> tuple[dict[str, float], dict[str, Float[np.ndarray, " parameter"]]]:
    """Each quantity of `track`, and its derivatives in the order of `model.parameters`."""

    def quantities(values: Float[Array, " parameter"]) -> tuple[dict[str, Array], dict[str, Array]]:
        found = track(item, with_values(model, dict(zip(model.parameters, values, strict=True)))).values
        return found, found

    slopes, values = jax.jacfwd(quantities, has_aux=True)(jnp.array(list(model.parameters.values())))
    # JAX has sorted the names. The period and the states go first, and names of two parts last.
    order = sorted(values, key=lambda name: (name not in ("period", *model.state_names), "." in name))
    return {name: float(values[name]) for name in order}, {name: np.asarray(slopes[name]) for name in order}


def _why_no_gradient(point: Point) -> str:
    if point.kind in BRANCH_POINTS:
        return "a branch point splits under almost any change of the parameters."
    return "Newton's method did not converge on it. Compare the diagrams at two nearby values of a parameter instead."


def with_gradients(diagram: Diagram) -> Diagram:
    """The diagram with the gradient of each point's location in the other parameters."""
    points = []
    notes = list(diagram.notes)
    for point in diagram.points:
        if point.kind in BRANCH_POINTS:
            slopes = np.full(len(diagram.model.parameters), np.nan)
        else:
            slopes = derivatives(point, diagram.model)[1]["value"]
        if not np.isfinite(slopes).all():
            text = f"The {point.kind} at {point.value:.7g} has no gradient: {_why_no_gradient(point)}"
            notes.append(Note("no_gradient", text))
        # Adding 0.0 turns -0.0 into it.
        gradient = dict(zip(diagram.model.parameters, (slopes + 0.0).tolist(), strict=True))
        del gradient[diagram.parameter]
        points.append(dataclasses.replace(point, gradient=gradient))
    return dataclasses.replace(diagram, points=tuple(points), notes=tuple(notes))
