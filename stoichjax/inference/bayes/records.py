"""What is asked of the sampler and what it reports. A posterior that is only loaded needs these, and not numpyro."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import AnyArray


class SamplerSettings(NamedTuple):
    """As in `sample`."""

    chains: int
    draws: int
    warmup: int
    target_accept: float
    max_depth: int


class Transitions(NamedTuple):
    """What happened on the way to each draw, under the names that ArviZ expects."""

    diverging: Bool[AnyArray, "*draw"]
    solver_failed: Bool[AnyArray, "*draw"]
    """A trajectory that ends where the model cannot be solved does not count as `diverging`."""
    n_steps: Int[AnyArray, "*draw"]
    acceptance_rate: Float[AnyArray, "*draw"]
    energy: Float[AnyArray, "*draw"]
    lp: Float[AnyArray, "*draw"]
    """The log posterior density of the sampler's coordinates."""
    step_size: Float[AnyArray, "*draw"]
