"""A study inside a saved result: the group `study` holds its table, and its options as JSON."""

import json
from typing import TYPE_CHECKING

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.inference.study.file import with_schedule_objects
from stoichjax.inference.study.prior_text import stored
from stoichjax.inference.study.study import Study, compiled_study
from stoichjax.numerics.steppers.choice import AUTOMATIC, chosen_stepper
from stoichjax.simulation.schedule import Event, Input
from stoichjax.tables.observations import Observations

if TYPE_CHECKING:
    import xarray as xr


def study_groups(study: Study) -> dict[str, "xr.Dataset"]:
    """The netCDF group from which `study_from_tree` rebuilds a study."""
    options = compiled_study(study).options
    stepper = chosen_stepper(options.solver)
    record = vars(options) | {
        "priors": {name: stored(prior) for name, prior in options.priors.items()},
        "solver": AUTOMATIC if stepper is None else stepper.name,
    }
    return {"study": study.data.to_xarray().assign_attrs(options=json.dumps(record, default=_as_json))}


def _as_json(value: object) -> object:
    return vars(value) if isinstance(value, Event | Input) else np.asarray(value).tolist()


def study_from_tree(tree: "xr.DataTree", model: Model) -> Study:
    group = tree.children["study"].to_dataset(inherit=False)
    options = with_schedule_objects(json.loads(group.attrs["options"]))
    # In a file without this key the zeros of an absent population were measurements, and its numbers rest on that.
    options.setdefault("structural_zeros", False)
    try:
        # A file of format version 1 names no solver.
        chosen_stepper(options.get("solver"))
    except StoichjaxError:
        # The solver was a user's own class, of which the file holds only the name.
        options["solver"] = None
    return Study(model, Observations.from_xarray(group), **options)
