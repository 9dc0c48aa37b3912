"""One Tsit5 step, for loops that need control of every step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Tableau(NamedTuple):
    a_lower: tuple[np.ndarray, ...]
    b_error: np.ndarray
    c: np.ndarray


# Tsitouras's coefficients. Taking them from diffrax would add its import, half a second, to every sweep.
TABLEAU = Tableau(
    (
        np.array([0.161]),
        np.array([-0.008480655492356989, 0.335480655492357]),
        np.array([2.8971530571054935, -6.359448489975075, 4.3622954328695815]),
        np.array([5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525]),
        np.array([5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383]),
        np.array(
            [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774]
        ),
    ),
    np.array(
        [
            0.0017800110522257773,
            0.0008164344596567463,
            -0.007880878010261994,
            0.1447110071732629,
            -0.5823571654525552,
            0.45808210592918686,
            -0.015151515151515152,
        ]
    ),
    np.array([0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0]),
)


def weighted(weights: Sequence[Any], stages: Sequence[Any]) -> Any:
    """The weighted sum of stages, which are pytrees of one structure."""
    return jax.tree.map(lambda *leaves: sum(w * leaf for w, leaf in zip(weights, leaves, strict=True)), *stages)


def step(field: Callable[[Any], Any], y: Any, slope: Any, dt: Any) -> tuple[Any, Any, list[Any]]:
    """The new state, its error estimate and the seven stages. `slope` is `field(y)`; the last stage is the next."""
    stages = [slope]
    for row in TABLEAU.a_lower:
        new = jax.tree.map(lambda start, change: start + dt * change, y, weighted(row.tolist(), stages))
        stages.append(field(new))
    return new, jax.tree.map(lambda error: dt * error, weighted(TABLEAU.b_error.tolist(), stages)), stages


def _power_weights() -> list[list[float]]:
    """Weights of the stages in the terms of degree 1 to 4 of the dense output, from the order conditions."""
    a = np.zeros((7, 7))
    for i, row in enumerate(TABLEAU.a_lower):
        a[i + 1, : i + 1] = row
    c = a.sum(axis=1)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    orders, densities = np.array([1, 2, 3, 3, 4, 4, 4, 4]), np.array([1, 2, 3, 6, 4, 8, 12, 24])
    # The conditions leave one degree of freedom, which the value and slopes at the ends use up.
    middle = np.linalg.lstsq(trees, 0.5**orders / densities, rcond=1e-10)[0]
    first, last = np.eye(7)[[0, 6]]
    conditions = np.array([[1, 0, 0, 0], [1, 2, 3, 4], [1, 1, 1, 1], 0.5 ** np.arange(1, 5)])
    return np.linalg.solve(conditions, np.array([first, last, a[6], middle])).tolist()


POWERS = _power_weights()


def dense(stages: Sequence[Any], dt: Any) -> list[Any]:
    """c1 to c4 such that the state at the fraction s of a step is `y + c1 s + c2 s^2 + c3 s^3 + c4 s^4`."""
    terms = [stages[0], *(weighted(row, stages) for row in POWERS[1:])]
    return jax.tree.map(lambda term: dt * term, terms)
