"""The lines on which quantities of a plane are zero."""

from collections.abc import Callable

import contourpy
import numpy as np
from jaxtyping import Float

# Each crossing of the grid is halved this often, which places it to a billionth of a cell.
_HALVINGS = 30
# At a zero the quantity has then shrunk to far less than this share. At a pole or a jump it has not.
_SHRUNK = 1e-3


def zero_lines(
    quantities: Callable[[Float[np.ndarray, "point 2"]], Float[np.ndarray, "point quantity"]],
    grid: Float[np.ndarray, "y x 2"],
    values: Float[np.ndarray, "y x quantity"],
) -> list[Float[np.ndarray, "vertex 2"]]:
    """For each quantity the vertices of its lines, with a row of NaN after each line. It is NaN where it is undefined.

    The `values` on the `grid` show which edges a line crosses, and bisection finds where. A change of sign that is no
    zero is left out.
    """
    pieces = [
        (number, np.round(np.asarray(line, dtype=float), 9))
        for number, field in enumerate(np.moveaxis(values, -1, 0))
        for line in contourpy.contour_generator(z=np.ma.masked_invalid(field), corner_mask=False).lines(0.0)
    ]
    lines = [np.zeros((0, 2))] * values.shape[-1]
    if not pieces:
        return lines
    which = np.concatenate([np.full(len(line), number) for number, line in pieces])
    places = np.concatenate([line for _, line in pieces])
    ends = [(row, column) for column, row in (rounded(places).astype(int).T for rounded in (np.floor, np.ceil))]
    low, high = (grid[end] for end in ends)
    at_low, at_high = (values[(*end, which)] for end in ends)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        at_middle = quantities(middle)[np.arange(len(which)), which]
        beyond = (np.sign(at_middle) == np.sign(at_low))[:, None]
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    is_zero = np.abs(at_middle) <= _SHRUNK * np.maximum(np.abs(at_low), np.abs(at_high))
    # A line through a node of the grid has both ends there.
    is_zero |= (places % 1 == 0).all(axis=1)
    vertices = np.split(np.where(is_zero[:, None], middle, np.nan), np.cumsum([len(line) for _, line in pieces])[:-1])
    for (number, _), line in zip(pieces, vertices, strict=True):
        if np.isfinite(line).any():
            lines[number] = np.vstack([lines[number], line, [np.nan, np.nan]])
    return lines
