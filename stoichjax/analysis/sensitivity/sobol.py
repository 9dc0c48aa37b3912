"""Global sensitivity: the share of a quantity's variance that each parameter accounts for.

This file evaluates the *members*, one model for each row of the design. `sobol_indices.py` does the statistics.
"""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import stats

from stoichjax.analysis.sensitivity.items import Item
from stoichjax.analysis.sensitivity.runs import quantity_names
from stoichjax.analysis.sensitivity.sensitivity import Names, chosen
from stoichjax.analysis.sensitivity.sobol_indices import estimate_indices, member_count, unit_design
from stoichjax.analysis.sensitivity.sobol_result import Sobol, SobolSettings
from stoichjax.bifurcation.records import Point
from stoichjax.bifurcation.tracking.track import Tracked, track
from stoichjax.core.arrays import Scalar
from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.deferred import pd
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model
from stoichjax.numerics.batching import in_blocks
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.scales import sizes_for_runs
from stoichjax.results.progress import bar
from stoichjax.simulation.simulate import simulate
from stoichjax.sweeps.grid import Grid, make_grid, require_room
from stoichjax.sweeps.outcome import APERIODIC, CYCLE, EQUILIBRIUM
from stoichjax.sweeps.sweep import sweep

MemberOutput: TypeAlias = Scalar | Mapping[str, Scalar] | Tracked
Outputs: TypeAlias = Mapping[str, Float[np.ndarray, " member"]]
"""Each quantity, which is not finite for the members that failed."""

# With fewer samples the bootstrap has next to nothing to draw from.
_FEWEST_SAMPLES = 16
# Members that are solved together wait for the slowest. A larger block wastes more on that, and a smaller one more on
# calls from Python.
_BLOCK = 64
# A stiff member holds up its block, so it is given up ten times sooner than a single run would be.
_MAX_STEPS = 100_000
# For the check of memory: the floats that a member takes beside its parameters, as an allowance for its outputs.
_FLOATS_PER_MEMBER = 100


class _MemberFunction(NamedTuple):
    subject: str
    """What the quantities belong to, in words."""
    evaluate: Callable[[Model, Float[Array, " state"]], MemberOutput]
    """From a member's model and start."""
    if_stiff: Callable[[Model, Float[Array, " state"]], MemberOutput] | None = None
    """The same by an implicit solver, for the members that `evaluate` marks as out of steps by infinite outputs."""


def sobol(
    model: Model,
    ranges: Mapping[str, Sequence[float | str]],
    *,
    of: Item | Callable[[Model], MemberOutput] | None = None,
    until: float | None = None,
    initial: Initial = None,
    quantities: Names = None,
    samples: int = 1024,
    seed: int = 0,
    progress: bool | None = None,
) -> Sobol:
    """Sobol indices over independent ranges: `{"b": (1, 4)}` is uniform, and `{"b": (1, 4, "log")}` log-uniform.

    By default the quantities are each state's mean, minimum and maximum on the attractor that `sweep` finds. With
    `until` they are the states and derived quantities at that time. `of` is instead an item for `track`, or a JAX
    function from a model to a number or a dict of numbers. It takes `samples * (len(ranges) + 2)` members.
    """
    if require_count("samples", samples, _FEWEST_SAMPLES).bit_count() != 1:
        raise StoichjaxError(f"samples must be a power of 2, such as {2 ** int(samples).bit_length()}, not {samples}.")
    if not isinstance(ranges, Mapping) or len(ranges) < 2:
        raise StoichjaxError('Sobol indices share out variance among two or more ranges, as in {"b": (1, 4), ...}.')
    if of is not None and (until is not None or initial):
        raise StoichjaxError("until and initial describe a run, so they cannot be given together with of.")
    rng = np.random.default_rng(require_count("seed", seed, 0))
    require_room(member_count(samples, len(ranges)), np.dtype(float).itemsize * (len(ranges) + _FLOATS_PER_MEMBER))
    quantiles = unit_design(samples, len(ranges), rng)
    members = pd.DataFrame({name: _values_at(name, ranges[name], quantiles[:, k]) for k, name in enumerate(ranges)})
    grid = make_grid(model, members, initial)

    if of is None and until is None:
        subject = "the attractor"
        outputs = _on_attractors(model, members, initial, quantities, progress)
    else:
        function = _end_of_run(model, until) if of is None else _given_function(grid, of)
        subject = function.subject
        outputs = _evaluated(function, grid, quantities, progress)

    data, notes = estimate_indices(outputs, list(grid.axes), samples, rng, _signed_sizes(model, initial))
    for note in notes:
        warn(note)
    settings = SobolSettings(
        of=subject, ranges=dict(ranges), initial=grid.initial, samples=samples, seed=seed, members=len(members)
    )
    return Sobol(model, data, settings, tuple(notes))


def _signed_sizes(model: Model, initial: Initial) -> dict[str, float]:
    """For each quantity that is a signed state, or a summary of one."""
    if not any(state.signed for state in model.states):
        return {}
    sizes = zip(model.states, sizes_for_runs(model, model.initial_state(initial)), strict=True)
    parts = ("", "mean.", "minimum.", "maximum.")
    return {part + state.name: size for state, size in sizes if state.signed for part in parts}


def _values_at(
    name: str, given: Sequence[float | str], quantiles: Float[np.ndarray, " member"]
) -> Float[np.ndarray, " member"]:
    log = isinstance(given, Sequence) and len(given) == 3 and given[2] == "log"
    ends = as_float(f"The range of {name}", given[:2] if log else given)
    if np.shape(ends) != (2,) or not np.isfinite(ends).all() or not (0 if log else -np.inf) < ends[0] < ends[1]:
        raise StoichjaxError(
            f"The range of {name} must be two finite numbers, the lower first and on a log scale above zero."
        )
    low, high = ends
    return (stats.loguniform(low, high) if log else stats.uniform(low, high - low)).ppf(quantiles)


def _on_attractors(
    model: Model, members: "pd.DataFrame", initial: Initial, quantities: Names, progress: bool | None
) -> Outputs:
    known = {f"{part}.{state}": (part, state) for part in ("mean", "minimum", "maximum") for state in model.state_names}
    wanted = {name: known[name] for name in chosen("quantity of an attractor", quantities, list(known))}
    found = sweep(model, members, initial=initial, progress=progress)
    settled = found.where(found["attractor"].isin([EQUILIBRIUM, CYCLE, APERIODIC]))
    return {name: settled[part].sel(state=state).values for name, (part, state) in wanted.items()}


def _end_of_run(model: Model, until: float | None) -> _MemberFunction:
    if np.ndim(end := as_float("until", until)) or not 0 < end < np.inf:
        raise StoichjaxError(f"until must be a finite time after 0, but is {until}.")
    names = quantity_names(model)

    def final(solver: str, member: Model, start: Float[Array, " state"]) -> dict[str, Array]:
        run = simulate(member, np.array([0.0, end]), initial=start, solver=solver, max_steps=_MAX_STEPS)
        failure = jnp.where(run.status == SolveStatus.STEP_LIMIT, jnp.inf, jnp.nan)
        return {name: jnp.where(run.ok, run[name][-1], failure) for name in names}

    explicit, implicit = (functools.partial(final, solver) for solver in ("tsit5", "kvaerno5"))
    return _MemberFunction(f"the state at time {end:g}", explicit, implicit)


def _given_function(grid: Grid, of: Item | Callable[[Model], MemberOutput]) -> _MemberFunction:
    if starts := [name for name in grid.axes if name not in grid.model.declared]:
        raise StoichjaxError(f"{starts[0]} can vary only for the attractor or with until, not together with of.")
    if isinstance(of, Point) and of.parameter in grid.axes:
        raise StoichjaxError(f"The point is a value of {of.parameter}, so {of.parameter} cannot also have a range.")
    if isinstance(of, Item):
        kind = of.kind if isinstance(of, Point) else type(of).__name__.lower()
        return _MemberFunction(f"the {kind}", lambda member, _: track(of, member))
    if not callable(of):
        raise StoichjaxError("of must be one equilibrium, cycle or point of a diagram, or a function of the model.")
    return _MemberFunction("the given function", lambda member, _: of(member))


def _evaluated(function: _MemberFunction, grid: Grid, quantities: Names, progress: bool | None) -> Outputs:
    def member(
        evaluate: Callable[..., MemberOutput], parameters: Mapping[str, Array], start: Array
    ) -> Mapping[str, Array]:
        found = _named(evaluate(grid.model._with(**parameters), start))
        names = chosen("quantity", quantities, list(found))
        if any(found[name] is None or jnp.ndim(found[name]) for name in names):
            raise StoichjaxError("The function must return one number, or a dict of single numbers.")
        # JAX would sort the keys of a plain dict.
        return collections.OrderedDict((name, jnp.asarray(found[name], float)) for name in names)

    # Each is compiled only if it is called. Once members have run out of steps, the next one takes over for good.
    methods = [
        jax.jit(jax.vmap(functools.partial(member, one))) for one in (function.evaluate, function.if_stiff) if one
    ]
    size = math.gcd(grid.size, _BLOCK)  # It divides the members, so none is computed as padding.
    with bar("Members", grid.size, progress) as advance:

        def block(parameters: Mapping[str, np.ndarray], starts: np.ndarray) -> Mapping[str, Array]:
            outputs = jax.block_until_ready(methods[0](parameters, starts))
            if len(methods) > 1 and np.isposinf(list(outputs.values())).all(axis=0).any():
                del methods[0]
                outputs = jax.block_until_ready(methods[0](parameters, starts))
            advance(size)
            return outputs

        return in_blocks(block, size, *grid.cells(np.arange(grid.size)))


def _named(output: MemberOutput) -> Mapping[str, Scalar]:
    if isinstance(output, Tracked):
        return output.values
    return output if isinstance(output, Mapping) else {"value": output}
