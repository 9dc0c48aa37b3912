"""The outline of a study in a file of format version 1, which kept none, as far as the rest of the file shows it."""

import json

from stoichjax.core.deferred import xr
from stoichjax.core.model import Model
from stoichjax.inference.study.channels import read_channels
from stoichjax.inference.study.options import StudyOptions
from stoichjax.inference.study.outline import ChannelOutline, UnknownOutline, measured_columns
from stoichjax.tables.observations import Observations

_EFFECT = "each."
_SEGMENT = "segment."


def recovered_outline(
    tree: "xr.DataTree", model: Model, data: Observations, options: StudyOptions
) -> dict[str, object]:
    # That version knew no structural zeros, so its channels need nothing of the model's equations.
    channels = read_channels(model, data, options, absences=())
    is_fit = tree.attrs["stoichjax_kind"] == "fit"
    return {
        "unknowns": list(map(_unknown, tree.coords["name"].values.tolist()))
        if is_fit
        else _of_posterior(tree, model, data),
        "channels": [ChannelOutline(one.name, one.column, one.kind) for one in channels],
        "measured": measured_columns(channels, data.series_names),
        "not_estimated": [
            "The file does not list the values that were not estimated. Open it with its model for those."
        ],
    }


def _unknown(name: str) -> UnknownOutline:
    group, bracket, level = name.partition("[")
    return UnknownOutline(group, level[:-1] if bracket else None, latent=name.startswith((_EFFECT, _SEGMENT)))


def _of_posterior(tree: "xr.DataTree", model: Model, data: Observations) -> list[UnknownOutline]:
    """In a study's order: jar effects follow their spread, and segments come last, by series, time and state."""
    draws = tree.children["posterior"].to_dataset()

    def latent(group: str) -> list[UnknownOutline]:
        levels = draws[f"{group}_level"].values.tolist() if group in draws else []
        return [UnknownOutline(group, level, latent=True) for level in levels]

    def place_of_segment(unknown: UnknownOutline) -> tuple[int, float]:
        series, _, time = str(unknown.level).rpartition(", ")
        return data.series_names.index(series), float(time)

    with_priors = [_unknown(name) for name in json.loads(tree.attrs["about"])["priors"]]
    last_of_group = {unknown.group: unknown for unknown in with_priors}
    unknowns = []
    for unknown in with_priors:
        unknowns.append(unknown)
        if unknown.group.startswith("spread.") and unknown == last_of_group[unknown.group]:
            unknowns += latent(_EFFECT + unknown.group.removeprefix("spread."))
    segments = [unknown for state in model.state_names for unknown in latent(_SEGMENT + state)]
    return unknowns + sorted(segments, key=place_of_segment)
