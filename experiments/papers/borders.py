"""The check of a plane's curves against a sweep, which finds the same borders by integration alone."""

import itertools

import numpy as np
import xarray as xr

from .results import Plane
from .store import UNSETTLED, attractor_names

# A regime's number joins the populations that are present to the code of the attractor, which is below this.
_KINDS = 8
# Cells with one of these numbers count as alike, whatever lives in them.
_MULTISTABLE = -1
_ANY_CYCLE = -2
# Keeps a segment of no length from dividing by zero.
_TINY = 1e-30


def unexplained(plane: Plane, sweep: xr.Dataset) -> np.ndarray:
    """Where neighbouring cells differ, yet no curve that changes an attractor comes within the width of a cell."""
    names = sweep["attractor"].dims
    centres = [sweep[name].values for name in names]
    kinds = attractor_names(sweep)
    present = sweep["present"].transpose(*names, "population").values
    regime = _KINDS * (present @ 2 ** np.arange(present.shape[-1])) + sweep["attractor"].values
    if "attractors" in sweep:
        # Which of several attractors the first start reaches can change without a bifurcation.
        regime = np.where(sweep["attractors"].values > 1, _MULTISTABLE, regime)
    if not plane.cycles:
        regime = np.where(kinds == "cycle", _ANY_CYCLE, regime)
    regime = np.where(np.isin(kinds, UNSETTLED), np.nan, regime)
    borders = np.vstack(
        [np.argwhere(np.abs(np.diff(regime, axis=axis)) > 0) + 0.5 * np.eye(2)[axis] for axis in (0, 1)]
    )
    origin, width = np.array([[values[0], values[1] - values[0]] for values in centres]).T
    distance = np.full(len(borders), np.inf)
    for curve in plane.curves:
        line = (np.column_stack([curve.points[name] for name in names]) - origin) / width
        for start, end in itertools.pairwise(line if curve.changes_attractor else ()):
            along = np.clip((borders - start) @ (end - start) / max(np.sum((end - start) ** 2), _TINY), 0, 1)
            distance = np.minimum(distance, np.linalg.norm(borders - start - along[:, None] * (end - start), axis=1))
    return origin + width * borders[distance > 1]
