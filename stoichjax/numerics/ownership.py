"""Which populations each switch needs: without one of them, its side makes no difference to those that are left.

The resource that limits a species is such a switch. Searches need not try its sides where the species is absent, and
results do not name them there. That is a matter of algebra, so it is probed once for each class of model, by moving
each switch at scattered states and parameters, with each population all but absent in turn.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.evaluation import evaluate, gate_states, stacked
from stoichjax.core.families import element_names
from stoichjax.core.model import Model
from stoichjax.core.moments import at_random_moments, at_time
from stoichjax.core.roles import state_roles
from stoichjax.numerics.cancellation import QUICK_COMPILATION, ordinary
from stoichjax.numerics.formula import as_written
from stoichjax.numerics.thresholds import LOG_FLOOR

# A switch inside another shows only while that is on its side. So each is moved with all others on their first sides,
# on their last, and on this many random ones.
_PROBES = 30
# States scatter within this of their sizes, in logarithms. Parameters do so within the second value of their defaults.
_SCATTER = 2.0
_JITTER = 0.2
# An effect that vanishes with a population is below this share of its full size at the floor, even as a cube root.
_VANISHED = 1e-20


class Ownership(NamedTuple):
    needs: Bool[np.ndarray, "switch state"]
    """Whether each state is a population without which the switch is idle."""
    owner: Int[np.ndarray, " switch"]
    """One of those, if possible one whose own rates it changes, or -1."""


def unreported(model: Model, absent: Iterable[int]) -> Bool[np.ndarray, " switch"]:
    """The switches whose sides results leave out where these populations are absent."""
    return np.asarray(reported_with(model)[:, list(absent)].any(axis=1))


def itemised(model: Model) -> Bool[np.ndarray, " switch"]:
    """The switches that have more than two sides, or are elements of an array. Results name these by species."""
    elements = {one for name, shape in type(model)._anatomy(model).arrays.items() for one in element_names(name, shape)}
    return np.array([len(sides) > 2 or name in elements for name, sides in model.switches], dtype=bool)


def reported_with(model: Model) -> Bool[np.ndarray, "switch state"]:
    """The populations without which results leave out a switch."""
    if not (by_species := itemised(model)).any():
        return np.zeros((len(by_species), len(model.states)), dtype=bool)
    return ownership(model).needs & by_species[:, None]


def ownership(model: Model) -> Ownership:
    return _ownership(type(model))


@functools.cache
def _ownership(cls: type[Model]) -> Ownership:
    with jax.core.eval_context():
        model, sizes = ordinary(as_written(cls()))
        roles = state_roles(model)
        needs = np.zeros((len(model.switches), len(sizes)), dtype=bool)
        if not needs.size or not roles.population.any():
            return Ownership(needs, np.full(len(needs), -1))
        populations = np.flatnonzero(roles.population)
        belongs = roles.owner == populations[:, None]
        shares = np.vstack([np.ones(len(sizes)), np.where(belongs & roles.biomass, np.exp(LOG_FLOOR), 1.0)])
        full, *without = _effects(model, sizes, shares)

    acts = full > 0
    for population, own, effect in zip(populations, belongs, without, strict=True):
        needs[:, population] = acts.any(axis=1) & np.all((effect <= _VANISHED * full) | own, axis=1)
    changes_own = acts @ (roles.owner[:, None] == np.arange(len(sizes)))
    return Ownership(needs, np.where(needs.any(axis=1), (needs * (1 + changes_own)).argmax(axis=1), -1))


def _effects(
    model: Model, sizes: Float[np.ndarray, " state"], shares: Float[np.ndarray, "case state"]
) -> Float[np.ndarray, "case switch state"]:
    """The most that each switch's side changes each rate, with the states at these shares of their sizes."""
    random = np.random.default_rng(0)
    counts = np.array([len(sides) for _, sides in model.switches])
    sides = np.vstack([0 * counts, counts - 1, random.integers(counts, size=(_PROBES, len(counts)))])
    # In the first row no switch is moved, and in each later row one of them.
    moved = (sides[:, None] + np.eye(1 + len(counts), len(counts), k=-1, dtype=int)) % counts
    states = shares[:, None] * sizes * np.exp(random.uniform(-_SCATTER, _SCATTER, (len(sides), len(sizes))))
    values = np.array(list(model.parameters.values()))
    values = values * np.exp(random.uniform(-_JITTER, _JITTER, (len(sides), len(values))))

    moments = at_random_moments(model, random, len(sides), (jump.name for jump in model.jumps))

    def rates(values: Array, state: Array, gates: Array, moment: tuple[Array, dict[str, Array] | None]) -> Array:
        there = at_time(model._with(**dict(zip(model.parameters, values, strict=True))), *moment)
        return stacked(evaluate(there, state, gates)[0])

    case, probe, move = np.indices((len(shares), *moved.shape[:2])).reshape(3, -1)
    moment = jax.tree.map(lambda column: column[probe], (moments._time, moments._jump_sides))
    lanes = (values[probe], states[case, probe], gate_states(model, moved)[probe, move], moment)
    found = jax.jit(jax.vmap(rates), compiler_options=QUICK_COMPILATION)(*lanes)
    found = np.asarray(found).reshape(len(shares), *moved.shape[:2], -1)
    with np.errstate(invalid="ignore"):
        changes = np.abs(found[:, :, 1:] - found[:, :, :1])
    return np.where(np.isfinite(changes), changes, 0.0).max(axis=1)
