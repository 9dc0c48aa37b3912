"""One Tsit5 step, for loops that need control of every step."""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax

TABLEAU = diffrax.Tsit5.tableau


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
