"""A study inside a saved result: the group `study` holds its table, and its options and outline as JSON."""

import functools
import json

import numpy as np

from stoichjax.core.deferred import xr
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.inference.study.file import with_schedule_objects
from stoichjax.inference.study.outline import StudyOutline
from stoichjax.inference.study.prior_text import stored
from stoichjax.inference.study.study import Study, compiled_study, outline_of
from stoichjax.inference.study.version_one import recovered_outline
from stoichjax.models.catalogue import in_catalogue
from stoichjax.numerics.steppers.choice import AUTOMATIC, chosen_stepper
from stoichjax.results.stand_in import StandIn
from stoichjax.simulation.schedule import Event, Input
from stoichjax.tables.observations import Observations


def study_groups(study: Study) -> dict[str, "xr.Dataset"]:
    """The netCDF group from which `study_from_tree` rebuilds a study."""
    options = study._options
    stepper = chosen_stepper(options.solver)
    record = vars(options) | {
        "priors": {name: stored(prior) for name, prior in options.priors.items()},
        "solver": AUTOMATIC if stepper is None else stepper.name,
    }
    attributes = {"options": json.dumps(record, default=_as_json)}
    if not in_catalogue(study.model):
        outline = outline_of(study).as_json(known_only=isinstance(study.model, StandIn))
        attributes["outline"] = json.dumps(outline, default=_as_json)
    return {"study": study.data.to_xarray().assign_attrs(attributes)}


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
    data = Observations.from_xarray(group)
    if not isinstance(model, StandIn):
        return Study(model, data, **options)
    study = _UncompiledStudy(model, data, **options)
    if "outline" in group.attrs:
        outline = json.loads(group.attrs["outline"])
    else:
        outline = recovered_outline(tree, model, data, study._options)
    study._outline = StudyOutline(functools.partial(compiled_study, study), **outline)
    study.names = study._outline.names
    return study


class _UncompiledStudy(Study):
    """A loaded study whose model has not been run. It is compiled when a computation first asks for that."""

    def _compile(self, model: Model) -> None:
        self.model = model
        self.data = self._table

    def __getattr__(self, name: str) -> object:
        if name not in ("_compiled", "channels", "unknowns"):
            raise AttributeError(f"A Study has no attribute {name!r}.")
        study = Study(self.model, self._table, **vars(self._options))
        if study.names != self.names:
            raise StoichjaxError(
                "This release orders the result's unknowns in another way than its file. Open it again with its "
                "model (model=..., --model file.py:Class)."
            )
        vars(self).update(vars(study))
        return getattr(self, name)
