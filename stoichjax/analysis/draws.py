"""Draws of a model's parameters and start, for each treatment of a study."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TypeAlias, Union

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stoichjax.analysis.weighing import weighed_draws
from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.deferred import pd
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model, require_model
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import compiled_study
from stoichjax.results.notes import Note

DrawTable: TypeAlias = Union[Mapping[str, ArrayLike], "pd.DataFrame"]
"""A user's own draws: a column for each parameter that varies."""

# What a result says its draws are based on.
POSTERIOR = "posterior"
NORMAL = "normal approximation of a fit"
GIVEN = "given draws"


@dataclasses.dataclass(frozen=True)
class Draws:
    model: Model
    parameters: dict[str, Float[np.ndarray, " draw"]]
    """All of the model's, also those that do not vary."""
    starts: Float[np.ndarray, "draw state"]

    def __len__(self) -> int:
        return len(self.starts)

    def model_of(self, draw: int) -> Model:
        return self.model._with(**{name: values[draw] for name, values in self.parameters.items()})

    @property
    def leaves(self) -> Float[np.ndarray, "draw leaf"]:
        """The model's leaves, one row for each draw."""
        return np.column_stack(np.broadcast_arrays(*jax.tree.leaves(self.model._with(**self.parameters))))

    @property
    def varying(self) -> list[str]:
        return [name for name, values in self.parameters.items() if np.ptp(values) > 0]


@dataclasses.dataclass(frozen=True)
class Source:
    """The draws of each treatment, with what the data left open."""

    basis: str
    treatments: dict[str, Draws]
    undetermined: frozenset[str]
    """The parameters of which some level is not determined."""
    notes: tuple[Note, ...]
    """About the draws themselves."""
    unknowns: Float[np.ndarray, "draw unknown"]
    """Those of the study, in their own units. A user's own draws have none."""

    def groups(self, ignored: Sequence[str], same_start: bool) -> dict[str, Draws]:
        """The treatments, with those merged that differ only in the `ignored` parameters.

        Their starts may differ too, unless `same_start` says that a start sets a conserved total.
        """
        members: dict[bytes, list[str]] = {}
        for label, draws in self.treatments.items():
            compared = [values for name, values in draws.parameters.items() if name not in ignored]
            if same_start:
                compared.append(draws.starts)
            members.setdefault(b"".join(values.tobytes() for values in compared), []).append(label)
        merged = {}
        for labels in members.values():
            starts = np.mean([self.treatments[label].starts for label in labels], axis=0)
            title = "all" if len(members) == 1 else "; ".join(labels)
            merged[title] = dataclasses.replace(self.treatments[labels[0]], starts=starts)
        return merged


def read_source(source: Fit | Posterior | Model, draws: int | DrawTable, seed: int) -> Source:
    """`draws` is a number for a fit or a posterior, and a table for a model."""
    if isinstance(source, Model):
        given = _given(require_model(source), draws)
        return Source(GIVEN, {"all": given}, frozenset(), (), np.zeros((len(given), 0)))
    if not isinstance(source, Fit | Posterior):
        raise StoichjaxError("Thresholds need the result of sample or fit, or a model with a table of draws.")
    study = source.study
    count = require_count("draws", draws, 2)
    if isinstance(source, Fit):
        unknowns, notes = weighed_draws(source, count, seed)
    else:
        unknowns = np.column_stack(list(source.draws(count, seed=seed).values()))
        notes = ()
    treatments = {}
    for label in study.treatments:
        models, starts = jax.jit(jax.vmap(functools.partial(study.at, treatment=label)))(unknowns)
        parameters = {name: np.asarray(values) for name, values in models.parameters.items()}
        treatments[label] = Draws(study.model, parameters, np.asarray(starts))
    undetermined = frozenset(unknown.group for unknown in study.unknowns if unknown.name in source.undetermined)
    return Source(NORMAL if isinstance(source, Fit) else POSTERIOR, treatments, undetermined, notes, unknowns)


def passed_checks(source: Fit | Posterior) -> bool:
    """The draws of a fit leave out a rival optimum."""
    if isinstance(source, Fit):
        return source.converged and all(note.code != "rival_optimum" for note in source.warnings)
    return source.trusted


def cautions(source: Fit | Posterior) -> tuple[Note, ...]:
    """What is lost on the way from a study to the dynamics of its typical jars."""
    study = compiled_study(source.study)
    options = study.options
    notes = []
    if not passed_checks(source):
        text = "The fit or posterior that this rests on failed its own checks: read its warnings first."
        notes.append(Note("untrusted_source", text))
    if any(len(study.cultures(label)) > 1 for label in study.treatments):
        text = "Some series lack a population. The regimes are those of a jar with all populations of its treatment."
        notes.append(Note("absences_left_out", text))
    if options.inputs:
        text = f"The input {', '.join(options.inputs)} is held at its mean over the experiment."
        notes.append(Note("input_at_mean", text))
    if options.events:
        text = "The study's timed events are left out: these are the dynamics of an undisturbed jar."
        notes.append(Note("events_left_out", text))
    return tuple(notes)


def _given(model: Model, table: int | DrawTable) -> Draws:
    if isinstance(table, int) or not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise StoichjaxError('With a model, draws must map parameters to their values, as in {"beta": [0.2, 0.3]}.')
    columns = {str(name): np.asarray(as_float(f"Each draw of {name}", values)) for name, values in table.items()}
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape[0] < 2:
        raise StoichjaxError("Each parameter needs the same number of draws, and at least two.")
    parameters = {name: np.broadcast_to(v, shape).copy() for name, v in model.replace(**columns).parameters.items()}
    return Draws(model, parameters, np.tile(model.initial_state(), (*shape, 1)))
