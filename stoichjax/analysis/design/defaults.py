"""The candidates that are tried when the user gives none: the study again, with one thing changed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.analysis.design.candidates import usual_times
from stoichjax.core.evaluation import stacked
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.inference.study.study import Study

_FACTORS = (0.25, 4)
# With more treatments than this, each is likely a single jar on a gradient, and no candidate of its own.
_MOST_TREATMENTS = 8


def default_candidates(study: Study, model: Model, start: np.ndarray, along: Sequence[str]) -> list[dict[str, Any]]:
    """`model` and `start` are those of a typical jar, and `along` is the parameter of a threshold, if any."""
    labels, roles, states = list(study.treatments), state_roles(model), np.array(model.state_names)
    usual = usual_times(study, labels)
    found: list[dict[str, Any]] = [{"name": "repeat the study"}]
    found += [
        {"name": f"also measure {name}", "observe": [*usual, name]} for name in states.tolist() if name not in usual
    ]
    denser = {name: np.sort([*times, *(times[1:] + times[:-1]) / 2]) for name, times in usual.items()}
    found.append({"name": "sample twice as often", "times": denser})
    if not study.inputs and not study._options["events"]:
        found.append({"name": "run twice as long, as many samples", "times": {k: 2 * v for k, v in usual.items()}})
    if 1 < len(labels) <= _MOST_TREATMENTS:
        every = len(study.data.series_names)
        found += [{"name": f"all jars like {label}", "like": label, "replicates": every} for label in labels]
    totals, medium = _supplies(model, start)
    treated = [name for name in model.parameters if name in study._ledger.columns]
    for name in dict.fromkeys([*totals, *medium, *treated, *along, *study.inputs]):
        for factor in _FACTORS:
            found.append({"name": f"{name} x {factor:g}", "set": {name: f"*{factor}"}})
            if name in totals and factor < 1:
                # The usual inoculum could hold more than the whole of a smaller total.
                found[-1]["name"] += f", inoculum x {factor:g}"
                found[-1]["init"] = dict.fromkeys(states[roles.biomass].tolist(), f"*{factor}")
    for i in np.flatnonzero(~roles.pool & ~roles.quota & (start > 0)):
        together = states[(np.arange(len(states)) == i) | (roles.pool & (roles.owner == i))].tolist()
        found += [{"name": f"start of {states[i]} x {f:g}", "init": dict.fromkeys(together, f"*{f}")} for f in _FACTORS]
    return found


def _supplies(model: Model, start: np.ndarray) -> tuple[list[str], list[str]]:
    """The parameters that describe the jar and not its organisms, which a model does not declare.

    They are the totals, which widen the model's region or domain, and those that still act in a jar without life.
    """
    roles = state_roles(model)

    def slopes(function: Callable[[Model], Any]) -> dict[str, np.ndarray]:
        return jax.jit(jax.jacfwd(lambda values: function(model._with(**values))))(model.parameters)

    state = tuple(jnp.asarray(start))
    room = slopes(lambda one: stacked(list((one.region(state) or one.domain(state)).values())))
    lifeless = slopes(lambda one: one.vector_field(np.where(roles.biomass, 1e-60, 1.0) * start)[roles.owner < 0])
    return (
        [name for name in model.parameters if (room[name] > 0).any()],
        [name for name in model.parameters if (np.abs(lifeless[name]) > 1e-30).any()],
    )
