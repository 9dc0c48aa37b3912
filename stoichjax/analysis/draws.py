"""Draws of a model's parameters and start, for each treatment of a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model, require_model
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit

POSTERIOR, NORMAL, GIVEN = "posterior", "normal approximation of a fit", "given draws"


@dataclasses.dataclass(frozen=True)
class Draws:
    """`parameters` maps each parameter to one value for each draw; `starts` has one row for each."""

    model: Model
    parameters: dict[str, np.ndarray]
    starts: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def model_of(self, draw: int) -> Model:
        return self.model._with(**{name: values[draw] for name, values in self.parameters.items()})

    @property
    def leaves(self) -> np.ndarray:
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
    notes: tuple[str, ...]

    def groups(self, ignored: Sequence[str], same_start: bool) -> dict[str, Draws]:
        """The treatments, with those merged that differ only in the `ignored` parameters.

        Their starts may differ too, unless `same_start` says that a start sets a conserved total.
        """
        members: dict[bytes, list[str]] = {}
        for label, draws in self.treatments.items():
            key = b"".join(values.tobytes() for name, values in draws.parameters.items() if name not in ignored)
            members.setdefault(key + draws.starts.tobytes() * same_start, []).append(label)
        return {
            "all" if len(members) == 1 else "; ".join(labels): dataclasses.replace(
                self.treatments[labels[0]], starts=np.mean([self.treatments[one].starts for one in labels], axis=0)
            )
            for labels in members.values()
        }


def read_source(source: Any, draws: Any, seed: int) -> Source:
    if isinstance(source, Model):
        return Source(GIVEN, {"all": _given(require_model(source), draws)}, frozenset(), ())
    if not isinstance(source, Fit | Posterior):
        raise StoichjaxError("Thresholds need the result of sample or fit, or a model with a table of draws.")
    study = source.study
    unknowns = np.column_stack(list(source.draws(require_count("draws", draws, 2), seed=seed).values()))
    treatments = {}
    for label in study.treatments:
        models, starts = jax.jit(jax.vmap(lambda row, label=label: study.at(row, treatment=label)))(unknowns)
        parameters = {name: np.asarray(values) for name, values in models.parameters.items()}
        treatments[label] = Draws(study.model, parameters, np.asarray(starts))
    notes = []
    if isinstance(source, Fit):
        notes.append("These draws come from a fit's normal approximation. Run sample before you publish them.")
    if not (source.converged if isinstance(source, Fit) else source.trusted):
        notes.append("The fit or posterior that this rests on failed its own checks: read its warnings first.")
    if study.inputs:
        notes.append(f"The input {', '.join(study.inputs)} is held at its mean over the experiment.")
    if study._options["events"]:
        notes.append("The study's timed events are left out: these are the dynamics of an undisturbed jar.")
    open_groups = frozenset(unknown.group for unknown in study.unknowns if unknown.name in source.undetermined)
    return Source(NORMAL if isinstance(source, Fit) else POSTERIOR, treatments, open_groups, tuple(notes))


def _given(model: Model, table: Any) -> Draws:
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise StoichjaxError('With a model, draws must map parameters to their values, as in {"beta": [0.2, 0.3]}.')
    columns = {str(name): np.asarray(as_float(f"Each draw of {name}", values)) for name, values in table.items()}
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape[0] < 2:
        raise StoichjaxError("Each parameter needs the same number of draws, and at least two.")
    parameters = {name: np.broadcast_to(v, shape).copy() for name, v in model.replace(**columns).parameters.items()}
    return Draws(model, parameters, np.tile(model.initial_state(), (shape[0], 1)))
