"""Any diffrax solver, by name or as an object. Importing diffrax takes half a second, so this is loaded on use."""

import dataclasses
import functools
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.numerics.steppers.base import Rate, Step, Stepper, Y, like, polynomial_slope, weighted

SOLVERS: dict[str, type[diffrax.AbstractSolver]] = {
    solver.__name__.lower(): solver
    for solver in (
        *(diffrax.Tsit5, diffrax.Dopri5, diffrax.Dopri8, diffrax.Bosh3),
        *(diffrax.Heun, diffrax.Midpoint, diffrax.Ralston, diffrax.Euler),
        *(diffrax.ReversibleHeun, diffrax.LeapfrogMidpoint),
        *(diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5, diffrax.ImplicitEuler),
        *(diffrax.KenCarp3, diffrax.KenCarp4, diffrax.KenCarp5, diffrax.Sil3),
    )
}
# These take an explicit and an implicit term. All of a model's rates go into the second.
_SPLIT = (diffrax.KenCarp3, diffrax.KenCarp4, diffrax.KenCarp5, diffrax.Sil3)
# The iteration of an implicit stage ends within this share of the error that is allowed for the step.
_STAGE_TOLERANCE = 0.1


def adaptive_solver(solver: str | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The solver that a user asks for, checked, and with an error estimate."""
    if isinstance(solver, str):
        name = solver.lower().replace("_", "").replace("-", "")
        if name not in SOLVERS:
            raise unknown_name("solver", solver, SOLVERS)
        solver = SOLVERS[name]()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise StoichjaxError(f"solver must be a name or a diffrax solver such as diffrax.Dopri8(), not {solver!r}.")
    if solver.term_structure is not diffrax.AbstractTerm and not isinstance(_unwrapped(solver), _SPLIT):
        raise StoichjaxError(
            f"{type(solver).__name__} is for stochastic or second-order equations. Choose one of {', '.join(SOLVERS)}."
        )
    # Step doubling gives an error estimate to a solver that has none.
    return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)


def solver_name(solver: diffrax.AbstractSolver) -> str:
    """The name under which a result records its solver. It is a key of `SOLVERS`, unless the class is a user's own."""
    return type(_unwrapped(solver)).__name__.lower()


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(_unwrapped(solver), diffrax.AbstractImplicitSolver)


def terms_for(solver: diffrax.AbstractSolver, rate: Callable[[Scalar, Array], Array]) -> diffrax.AbstractTerm:
    """`rate(t, y)` in the form that this solver takes."""
    term = diffrax.ODETerm(lambda t, y, _: rate(t, y))
    if isinstance(_unwrapped(solver), _SPLIT):
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
    return term


def _unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    return _unwrapped(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


@dataclasses.dataclass(frozen=True)
class DiffraxStepper(Stepper):
    """The steps of an `adaptive_solver`, under the package's own step control.

    The solver sees a step from 0 to 1, of the change in units of the allowed error. So the iteration of an implicit
    solver ends at the right accuracy whatever the units of time and of the states.
    """

    solver: diffrax.AbstractSolver

    # Several of these solvers interpolate with a cubic or a line, whatever their own order.
    accurate_inside = False

    @property
    def name(self) -> str:
        return solver_name(self.solver)

    @property
    def error_order(self) -> float:
        return self.solver.error_order(terms_for(self.solver, lambda t, y: y))  # type: ignore[return-value]

    @property
    def degree(self) -> int:
        """Enough to reproduce the solver's own interpolation: a quartic at most, but for Dopri8."""
        return 7 if self.error_order > 6 else 4

    def step(self, rate: Rate, t: Scalar, y: Y, slope: Y, dt: Array, allowed: Y = None, stale: Flag = False) -> Step:
        start = jnp.stack(tuple(y))
        unit = jnp.stack(tuple(allowed))
        moves = unit > 0

        def scaled_rate(share: Scalar, change: Array) -> Array:
            rates = jnp.stack(tuple(rate(t + share * dt, like(y, start + unit * change))))
            return jnp.where(moves, dt * rates / jnp.where(moves, unit, 1.0), 0.0)

        solver = _with_stage_tolerance(self.solver)
        problem = (terms_for(solver, scaled_rate), jnp.zeros(()), jnp.ones(()), jnp.zeros_like(start), None)
        change, error, dense_info, _, result = solver.step(*problem, solver.init(*problem), made_jump=False)
        assert error is not None, "an adaptive solver estimates its error"
        error = jnp.where(result == diffrax.RESULTS.successful, unit * error, jnp.inf)

        # The polynomial passes through the solver's own interpolation, and ends exactly where the step does.
        shares, to_terms = _collocation(self.degree)
        inside = jax.vmap(solver.interpolation_cls(t0=0.0, t1=1.0, **dense_info).evaluate)(jnp.asarray(shares[:-1]))
        dense = [unit * weighted(row.tolist(), [*inside, change]) for row in to_terms]
        return Step(
            dt=dt,
            y=like(y, start + unit * change),
            slope=like(y, polynomial_slope(dense, 1.0) / dt),
            error=like(y, error),
            detail=[like(y, term) for term in dense],
        )

    def dense(self, step: Step) -> list[Y]:
        return step.detail

    def step_lanes(
        self,
        rate: Callable[[PyTree, Scalar, Y], Y],
        constants: PyTree,
        t: Array,
        y: Y,
        slope: Y,
        dt: Array,
        allowed: Y,
    ) -> Step:
        def one_lane(constants: PyTree, *arguments: PyTree) -> Step:
            return self.step(functools.partial(rate, constants), *arguments)

        return jax.vmap(one_lane, -1, -1)(constants, t, y, slope, dt, allowed)


def _with_stage_tolerance(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if not is_implicit(solver):
        return solver

    def settings(solver: diffrax.AbstractSolver) -> tuple[object, ...]:
        finder = _unwrapped(solver).root_finder  # type: ignore[attr-defined]
        return finder.rtol, finder.atol, finder.norm

    return eqx.tree_at(settings, solver, (0.0, _STAGE_TOLERANCE, largest_entry))


def largest_entry(tree: PyTree) -> Array:
    """The norm in which an implicit solver measures its iteration."""
    return functools.reduce(jnp.maximum, (jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)))


@functools.cache
def _collocation(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points in (0, 1], and the matrix from a polynomial's values there to its terms."""
    powers = np.arange(1, degree + 1)
    shares = (1 - np.cos(np.pi * powers / degree)) / 2
    return shares, np.linalg.inv(shares[:, None] ** powers)
