"""Choose another section for a lane whose own does not serve."""

import numpy as np

from stoichjax.sweeps.confirm.return_map import lap_roles
from stoichjax.sweeps.integration.kernel import LEAST_FALL
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, section_of, weights
from stoichjax.sweeps.records import LaneVectors, largest

# A dip must be this many tolerances deep, well beyond what the kernel takes for jitter.
_LEAST_DIP = 3 * LEAST_FALL
# A dip of biomass counts this many times as much as another. A nutrient or a quota often has flat turning points.
_BIOMASS_PREFERENCE = 100.0
# A state that swings less than this share of the widest would make a poor section.
_LEAST_SHARE_OF_SWING = 0.05


def deepest_dip(model: LaneModel, lanes: Lanes, origin: LaneVectors) -> LaneVectors:
    """For lanes that do not return: the minima of the state that has dipped most since `origin`, if another has."""
    dips = np.where(lanes.section > 0, 0.0, (np.minimum(origin, lanes.z) - lanes.low) * weights(lanes))
    deepest = np.argmax(np.where(lanes.logged, _BIOMASS_PREFERENCE * dips, dips), axis=1)
    found = largest(dips) > _LEAST_DIP * lanes.tolerance
    return np.where(found[:, None], section_of(deepest, model.state_count), lanes.section)


def next_in_turn(model: LaneModel, laps: Lanes) -> LaneVectors:
    """The next section whose state swings, going through the minima of all states and then through their maxima."""
    count = 2 * model.state_count
    swing = lap_roles(model, laps).swing
    usable = np.tile(swing > _LEAST_SHARE_OF_SWING * largest(swing)[:, None], 2)
    present = np.argmax(np.hstack([laps.section, -laps.section]), axis=1)
    places_after = (np.arange(count) - present[:, None] - 1) % count
    chosen = np.argmin(np.where(usable, places_after, count), axis=1)
    return section_of(chosen % model.state_count, model.state_count, maxima=chosen >= model.state_count)
