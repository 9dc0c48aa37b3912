"""Where to write the name of each side of a switch: near its line, and clear of all other lines and names."""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float

from stoichjax.analysis.portrait.result import Side
from stoichjax.analysis.portrait.section import Sample
from stoichjax.core.evaluation import active_sides
from stoichjax.core.model import Model

Mask = Bool[np.ndarray, "y x"]

# Distances are in cells of the grid. A name is wider than it is high, so a cell upwards counts for this many.
_UPWARDS = 2.5
# A name wants the first of these distances from anything else, and is left out with less than the second.
_ROOM = 17
_LEAST_ROOM = 8
# Among places with room, the nearest to its own line wins. A cell of distance costs this much room.
_COST_OF_DISTANCE = 0.1


def side_labels(model: Model, grid: Float[np.ndarray, "y x 2"], sample: Sample) -> Iterator[Side]:
    named = [*model.switches, *((jump.name, jump.sides) for jump in model.jumps)]
    active = np.concatenate([active_sides(model, sample.margins), sample.gaps >= 0], axis=-1)
    taken = _borders(np.concatenate([active, sample.rates > 0], axis=-1)) | ~np.asarray(sample.real)
    taken[[0, -1]] = taken[:, [0, -1]] = True
    for (name, sides), own in zip(named, np.moveaxis(active, -1, 0), strict=True):
        if name in model.branch or len(seen := np.unique(own[sample.real])) < 2:
            continue
        for side in seen:
            room = np.where(own == side, np.minimum(_distance(taken), _ROOM), 0)
            score = room - _COST_OF_DISTANCE * _distance(sample.real & (own != side))
            row, column = np.unravel_index(np.where(room >= _LEAST_ROOM, score, -np.inf).argmax(), own.shape)
            if room[row, column] >= _LEAST_ROOM:
                taken[row, max(column - _ROOM, 0) : column + _ROOM] = True
                yield Side(name, sides[side], *grid[row, column].tolist())


def _borders(classes: np.ndarray) -> Mask:
    """The nodes at which any of the `classes` along the last axis differs from the node before."""
    upwards, across = (np.diff(classes, axis=axis, prepend=classes.take([0], axis)).any(axis=-1) for axis in (0, 1))
    return np.asarray(upwards | across)


def _distance(marked: Mask) -> Float[np.ndarray, "y x"]:
    return scipy.ndimage.distance_transform_edt(~marked, sampling=(_UPWARDS, 1))
