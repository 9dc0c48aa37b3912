"""Forward sensitivities: derivatives that travel through a solver beside the values that they belong to.

An *extended* array holds a value at index 0 of its first axis, and its derivatives in several directions after it. A
stepper treats it as one larger state, so the derivatives come under error control. Differentiating the steps instead
would be inaccurate at a kink, where control of the state alone does not see the Jacobian jump.
"""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from stoichjax.core.arrays import AnyArray
from stoichjax.core.errors import StoichjaxError

Extra = TypeVar("Extra")
Tree = TypeVar("Tree")


def extend(function: Callable[..., tuple[PyTree, Extra]], *arguments: PyTree) -> tuple[PyTree, Extra]:
    """Apply `function(*values) -> (result, extra)` to pytrees of extended arrays. The result is extended too."""
    values = values_of(arguments)
    width = len(jax.tree.leaves(arguments)[0])
    if width == 1:
        result, extra = function(*values)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result), extra
    result, linear, extra = jax.linearize(function, *values, has_aux=True)
    # Row 0 goes through the derivative too and is then replaced. That is quicker than slicing and joining.
    derivatives = jax.vmap(linear)(*arguments)
    return jax.tree.map(lambda value, rows: jnp.where(is_value(rows), value[None], rows), result, derivatives), extra


def values_of(extended: Tree) -> Tree:
    """A pytree of extended arrays without their derivatives."""
    return jax.tree.map(lambda leaf: leaf[0], extended)


def is_value(extended: AnyArray) -> Bool[np.ndarray, "extended ..."]:
    """A mask that broadcasts against an extended array, and is true for the value alone."""
    return (np.arange(len(extended)) == 0).reshape(-1, *[1] * (extended.ndim - 1))


def with_jacobian(
    function: Callable[[Array], Array], at: Float[AnyArray, " input"]
) -> tuple[Float[Array, " output"], Float[Array, "output input"]]:
    """A function's value and Jacobian from one trace."""
    return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,)), out_axes=(None, 1))(jnp.eye(len(at)))


@jax.custom_jvp
def first_order_only(tree: PyTree) -> PyTree:
    """The identity, for use inside a derivative rule that must not be differentiated again."""
    return tree


@first_order_only.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise StoichjaxError(
        "Second derivatives of a run would miss the shift of each switching time. "
        "Take finite differences of the gradient, or simulate model.smoothed(width)."
    )
