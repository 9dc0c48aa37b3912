"""The ratios and quotas that absent populations take on at an equilibrium of the residents.

They decide the invasion rates. They do not act on the residents, so they are solved for afterwards, by Newton's method
with a trust region for each of them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.bifurcation.field import UNBOUNDED, FaceField
from stoichjax.core.arrays import AnyArray, Flag
from stoichjax.numerics.linear import solve_with_sign
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton

# A ratio that has no rest walks to UNBOUNDED by at most one unit a step, and the cap leaves room for that.
_POLICY = Policy(tolerance=1e-12, max_iterations=120)
# A trust region halves when a step turns back, and otherwise grows by this factor, up to 1.
_WIDENING = 1.2
# A smaller rate is rounding error, which must not move a state that is otherwise neutral.
_AT_REST = 1e-15
# Added to the diagonal, so that the step of a neutral state is zero and not 0/0.
_REGULARISATION = 1e-14
# The width to which switches are smoothed, to see where a quota that one of them freezes would go.
_SMOOTHING_WIDTH = 0.1


class _TrustRegion(NamedTuple):
    radius: Float[Array, " state"]
    last_step: Float[Array, " state"]


def settle(
    field: FaceField, u: Float[AnyArray, " state"], sides: Bool[AnyArray, " switch"], free_sides: Flag
) -> Float[Array, " state"]:
    """u with the transverse states at rest: on `sides`, or with `free_sides` where a rare invader's would end."""
    u = jnp.asarray(u)
    if not (field.roles.pool | field.roles.quota).any():
        return u
    moving = field.transverse

    def correct(now: NewtonState[_TrustRegion]) -> Correction[_TrustRegion]:
        rate, jacobian = _transverse_system(field, now.x, jnp.where(free_sides, field.true_sides(now.x), sides))
        # A ratio follows its own dynamics, which lead to the direction in which a rare invader grows fastest. Newton's
        # method would go as readily to a ratio that repels, so there the slope is reversed.
        slope = jnp.diag(jacobian)
        repelling = field.roles.pool & free_sides & (slope > 0)
        shift = jnp.where(repelling, 2 * slope, 0.0) + jnp.where(moving, _REGULARISATION, 1.0)
        wanted = jnp.nan_to_num(solve_with_sign(jnp.diag(shift) - jacobian, rate[:, None])[0][:, 0])

        radius, last_step = now.detail
        turned = wanted * last_step < 0
        radius = jnp.where(turned, jnp.minimum(radius, jnp.abs(last_step)) / 2, jnp.minimum(_WIDENING * radius, 1.0))
        reached = jnp.clip(now.x + jnp.clip(wanted, -radius, radius), -UNBOUNDED, UNBOUNDED)
        step = jnp.where(moving, reached - now.x, 0.0)
        return Correction(step, jnp.abs(step).max(), _TrustRegion(radius, step))

    def solve(u: Array) -> Array:
        return jnp.asarray(newton(correct, u, _POLICY, _TrustRegion(jnp.ones_like(u), jnp.zeros_like(u))).x)

    return jax.lax.cond(moving.any(), solve, lambda u: u, u)


def _transverse_system(
    field: FaceField, u: Float[AnyArray, " state"], sides: Bool[Array, " switch"]
) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    """The rates of the transverse states and their Jacobian, with zeros for all other states."""
    rate, jacobian = field.linearised(u, sides)
    if field.roles.quota.any() and field.model.switches and field.model.smoothing is None:
        # A switch can freeze an absent population's quota. Report the value it would have if it could move.
        smooth = dataclasses.replace(field, model=field.model.smoothed(_SMOOTHING_WIDTH))
        smooth_rate, smooth_jacobian = smooth.linearised(u)
        frozen = (rate == 0) & (jnp.diag(jacobian) == 0)
        rate = jnp.where(frozen, smooth_rate, rate)
        jacobian = jnp.where(frozen[:, None], smooth_jacobian, jacobian)
    moving = field.transverse
    return jnp.where(moving & (jnp.abs(rate) > _AT_REST), rate, 0.0), jnp.where(moving & moving[:, None], jacobian, 0)
