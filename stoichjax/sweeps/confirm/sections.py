"""Choose another section for a lane whose own does not serve."""

import jax.numpy as jnp
import numpy as np

from stoichjax.sweeps.confirm.return_map import lap_roles
from stoichjax.sweeps.integration.kernel import LEAST_FALL
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, section_of, weights
from stoichjax.sweeps.records import Vector, magnitude

# A dip must be this many tolerances deep, well beyond what the kernel takes for jitter.
_LEAST_DIP = 3 * LEAST_FALL
# A dip of biomass counts this many times as much as another. A nutrient or a quota often has flat turning points.
_BIOMASS_PREFERENCE = 100.0
# A state that swings less than this share of the widest would make a poor section.
_LEAST_SHARE_OF_SWING = 0.05


def deepest_dip(model: LaneModel, lane: Lanes, origin: Vector) -> Vector:
    """For a lane that does not return: the minima of the state that has dipped most since `origin`, if another has."""
    dips = jnp.where(lane.section > 0, 0.0, (jnp.minimum(origin, lane.z) - lane.low) * weights(lane))
    deepest = jnp.argmax(jnp.where(lane.logged, _BIOMASS_PREFERENCE * dips, dips))
    found = magnitude(dips) > _LEAST_DIP * lane.tolerance
    return jnp.where(found, section_of(deepest, model.state_count), lane.section)


def next_in_turn(model: LaneModel, lap: Lanes) -> Vector:
    """The next section whose state swings, going through the minima of all states and then through their maxima."""
    count = 2 * model.state_count
    swing = lap_roles(model, lap).swing
    usable = jnp.tile(swing > _LEAST_SHARE_OF_SWING * magnitude(swing), 2)
    present = jnp.argmax(jnp.hstack([lap.section, -lap.section]))
    places_after = (np.arange(count) - present - 1) % count
    chosen = jnp.argmin(jnp.where(usable, places_after, count))
    return section_of(chosen % model.state_count, model.state_count, maxima=chosen >= model.state_count)
