"""The explicit Runge-Kutta pair of order 5(4) of Tsitouras (2011), which is the default wherever speed counts.

It is diffrax's Tsit5, written so that XLA turns a whole loop of steps into one piece of machine code.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.numerics.steppers.base import Rate, Step, Stepper, Y, weighted
from stoichjax.numerics.thresholds import TINY


class Tableau(NamedTuple):
    a_lower: tuple[np.ndarray, ...]
    b_error: np.ndarray
    c: np.ndarray


# Taking the coefficients from diffrax would add its import, half a second, to every sweep.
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
_STAGES = 7
_NODES = np.append(0.0, TABLEAU.c)
# Row i gives the state at which stage i is evaluated. The last stage lies at the end of the step.
_WEIGHTS = np.array([np.pad(row, (0, _STAGES - len(row))) for row in (np.zeros(0), *TABLEAU.a_lower)])

# The method is stable up to a step of 3.5 over the fastest rate. At a tight tolerance a stiff problem is held to less
# than half of that, while other problems take steps that are several times shorter still.
_STIFF_STEP_SQUARED = 2.0


@dataclasses.dataclass(frozen=True)
class Tsit5(Stepper):
    unrolled: bool = True
    """Unrolled stages run fastest. A loop compiles the rate once, not six times, which pays where the rate is large."""

    error_order = 5
    degree = 4
    reuses_slope = True

    def step(self, rate: Rate, t: Scalar, y: Y, slope: Y, dt: Array, allowed: Y = None, stale: Flag = False) -> Step:
        new, detail = (_unrolled if self.unrolled else _looped)(rate, t, y, slope, dt, stale)
        stages = self._stages(detail)
        return Step(dt, new, stages[-1], _times(dt, weighted(TABLEAU.b_error.tolist(), stages)), detail)

    def _stages(self, detail: list[Y] | Y) -> list[Y]:
        return detail if self.unrolled else _listed(detail)

    def dense(self, step: Step) -> list[Y]:
        stages = self._stages(step.detail)
        return _times(step.dt, [stages[0], *(weighted(row.tolist(), stages) for row in _DENSE[1:])])

    def dense_basis(self, step: Step) -> tuple[Float[Array, "degree vector"], Y]:
        return super().dense_basis(step) if self.unrolled else (step.dt * _DENSE, step.detail)

    def is_stiff(self, step: Step, allowed: Y) -> Array:
        """The last two stages fall at one time, so their difference measures the fastest rate (Shampine's test)."""
        stages = self._stages(step.detail)

        def squared_length(vector: Y) -> Array:
            squares = sum((row / unit) ** 2 for row, unit in zip(vector, allowed, strict=True))
            return jnp.sum(squares, axis=tuple(range(jnp.ndim(squares) - jnp.ndim(step.dt))))

        between_rates = squared_length(weighted([-1.0, 1.0], stages[-2:]))
        between_states = squared_length(weighted((_WEIGHTS[-1] - _WEIGHTS[-2])[:-1].tolist(), stages[:-1]))
        # Stages that agree to the last digit mean that the orbit drifts evenly, which a step of any size can follow.
        return between_rates > _STIFF_STEP_SQUARED * between_states + TINY


def _unrolled(rate: Rate, t: Scalar, y: Y, slope: Y, dt: Array, stale: Flag) -> tuple[Y, list[Y]]:
    stages = [slope if stale is False else rate(t, y)]
    for node, row in zip(TABLEAU.c.tolist(), TABLEAU.a_lower, strict=True):
        point = _moved(y, dt, weighted(row.tolist(), stages))
        stages.append(rate(t + node * dt, point))
    return point, stages


def _looped(rate: Rate, t: Scalar, y: Y, slope: Y, dt: Array, stale: Flag) -> tuple[Y, Y]:
    following = np.vstack([_WEIGHTS[1:], _WEIGHTS[-1]])

    # Carrying each stage's state into the next turn stops XLA from computing it anew inside every rate.
    def stage(i: Array, carry: tuple[Y, Y]) -> tuple[Y, Y]:
        point, stacked = carry
        new = rate(t + _row(_NODES, i) * dt, point)
        stacked = jax.tree.map(lambda leaf, row: jax.lax.dynamic_update_index_in_dim(leaf, row, i, 0), stacked, new)
        return _moved(y, dt, weighted(_row(following, i), _listed(stacked))), stacked

    def first_of_stack(leaf: Array) -> Array:
        return jnp.where((np.arange(_STAGES) == 0).reshape(-1, *[1] * leaf.ndim), leaf[None], 0.0)

    # With a stale slope the loop begins one stage earlier, at y itself.
    slope = jax.tree.map(lambda leaf: jnp.where(stale, 0.0, leaf), slope)
    start = (_moved(y, dt * _WEIGHTS[1, 0], slope), jax.tree.map(first_of_stack, slope))
    first = jnp.where(stale, 0, 1).astype(jnp.uint32)
    return jax.lax.fori_loop(first, jnp.uint32(_STAGES), stage, start)


def _listed(stacked: Y) -> list[Y]:
    return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(_STAGES)]


def _row(table: np.ndarray, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), i, keepdims=False)


def _moved(y: Y, dt: Array, slope: Y) -> Y:
    return jax.tree.map(lambda start, change: start + dt * change, y, slope)


def _times(dt: Array, tree: Y) -> Y:
    return jax.tree.map(lambda leaf: dt * leaf, tree)


def _dense_weights() -> Float[np.ndarray, "degree stage"]:
    """The weights of the stages in each term of the dense output, from the order conditions."""
    a = _WEIGHTS
    c = a.sum(axis=1)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    orders = np.array([1, 2, 3, 3, 4, 4, 4, 4])
    densities = np.array([1, 2, 3, 6, 4, 8, 12, 24])
    middle = np.linalg.lstsq(trees, 0.5**orders / densities, rcond=1e-10)[0]
    # The quartic has the right slope at both ends, the right value at the end, and order 4 in the middle.
    first, last = np.eye(_STAGES)[[0, -1]]
    conditions = np.array([[1, 0, 0, 0], [1, 2, 3, 4], [1, 1, 1, 1], 0.5 ** np.arange(1, 5)])
    return np.linalg.solve(conditions, np.array([first, last, a[-1], middle]))


_DENSE = _dense_weights()
