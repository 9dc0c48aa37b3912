"""Lanes on the host: start them, send them through the kernel, and read them in coordinates fit for comparison."""

import numpy as np

from stoichjax.sweeps.integration import kernel
from stoichjax.sweeps.integration.batches import compiled, padded, shape
from stoichjax.sweeps.integration.kernel import RUNNING, SMALL
from stoichjax.sweeps.integration.system import System

FOREVER = 1e14
# A population is rare while it stays this far, in e-folds, below its scale.
RARE = -14.0


def start(system: System, constants: np.ndarray, states: np.ndarray, tolerance: float) -> np.ndarray:
    """One lane for each row of `states`, watching for minima of the first population."""
    lanes = np.zeros(len(states), kernel.lane_type(system.size, system.width))
    lanes["z"], lanes["constants"], lanes["tolerance"], lanes["dt"] = states, constants, tolerance, 1e-2
    lanes["scale"] = [state.initial or 1.0 for state in system.template.states]
    take_logs(system, lanes)
    living = system.roles.population & (lanes["logged"] > 0)
    aim(lanes, slice(None), np.argmax(living, axis=1), 1.0)
    return restarted(lanes)


def take_logs(system: System, lanes: np.ndarray) -> np.ndarray:
    """Log the biomass that is above zero, as a pool that started empty soon is. Returns which lanes changed."""
    new = system.roles.biomass & (lanes["logged"] == 0) & (lanes["z"] > 0)
    lanes["z"][new], lanes["logged"][new] = np.log(lanes["z"][new]), 1.0
    return new.any(axis=1)


def aim(lanes: np.ndarray, which: np.ndarray | slice, state: np.ndarray, sign: np.ndarray | float) -> None:
    """Make the section of some lanes the minima (sign 1) or the maxima (-1) of a state."""
    chosen = np.arange(lanes["z"].shape[1]) == np.asarray(state)[..., None]
    lanes["section"][which] = chosen * np.asarray(sign)[..., None]


def restarted(lanes: np.ndarray) -> np.ndarray:
    """The same lanes, with their clocks, extremes and areas begun anew."""
    lanes["low"] = lanes["high"] = lanes["z"]
    lanes["area"] = lanes["t"] = lanes["earliest"] = 0.0
    lanes["top"] = np.einsum("li,li->l", lanes["section"], lanes["z"])
    lanes["status"], lanes["until"] = RUNNING, FOREVER
    return lanes


def matrix(records: np.ndarray) -> np.ndarray:
    return records.view(float).reshape(len(records), records.dtype.itemsize // 8)


def take(records: np.ndarray, which: np.ndarray) -> np.ndarray:
    """`records[which]` for records of floats, several times faster."""
    return matrix(records)[which].view(records.dtype)[:, 0]


def put(records: np.ndarray, which: np.ndarray, values: np.ndarray) -> None:
    matrix(records)[which] = matrix(values)


def advance(system: System, lanes: np.ndarray, budget: np.ndarray | int) -> None:
    """Take each running lane up to `budget` steps further, and choose the stepper for its next leg."""
    sizes, rows, before = shape(), matrix(lanes), lanes["steps"].copy()
    running = lanes["status"] == RUNNING
    lanes["pause"] = before + budget
    for stiff in (False, True):
        chosen = np.flatnonzero(running & (lanes["stiff"] == stiff))
        # Like lanes share a block, which then skips the work that none of them needs.
        chosen = chosen[np.argsort(lanes["exact"][chosen], kind="stable")]
        for at in range(0, len(chosen), sizes.call):
            part = chosen[at : at + sizes.call]
            run = compiled(kernel.traced, system, stiff, sizes)
            used = -(-len(part) // sizes.block)
            blocks = np.empty((sizes.call // sizes.block, rows.shape[1], sizes.block))
            blocks[:used] = padded(rows[part], used * sizes.block).reshape(used, sizes.block, -1).transpose(0, 2, 1)
            changed = np.asarray(run(blocks, used))[:used].transpose(0, 2, 1)
            rows[part, : changed.shape[2]] = changed.reshape(-1, changed.shape[2])[: len(part)]
    # `stiffness` counts the explicit steps near their limit of stability, or the stiff steps well beyond it.
    steps = lanes["steps"] - before
    limited = lanes["stiffness"] > np.where(lanes["stiff"] > 0, 0.3, 0.7) * steps
    judged = running & (steps >= 24) & (limited <= (lanes["steps"] >= PATIENCE))
    lanes["stiff"][judged] = limited[judged]


# The stiff kernel is compiled only for a lane that has taken this many steps.
PATIENCE = 400


def finish(system: System, lanes: np.ndarray, limit: np.ndarray | float) -> None:
    """Advance until each lane stops, or its count of steps passes `limit`."""
    budget = 128
    while len(going := np.flatnonzero((lanes["status"] == RUNNING) & (lanes["steps"] < limit))):
        part = take(lanes, going)
        advance(system, part, budget)
        put(lanes, going, part)
        budget = min(budget + budget // 4, 4096)


def states(lanes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The states at coordinates `z`."""
    return np.where(lanes["logged"] > 0, np.exp(z), z)


def weights(lanes: np.ndarray) -> np.ndarray:
    """What turns a change of each coordinate into a relative change of its state."""
    size = np.maximum(np.maximum(np.abs(lanes["low"]), np.abs(lanes["high"])), np.abs(lanes["z"]))
    return np.where(lanes["logged"] > 0, 1.0, 1 / (size + SMALL * lanes["scale"]))


def relative(system: System, logged: np.ndarray, z: np.ndarray, sign: float = -1.0) -> np.ndarray:
    """Coordinates with each pool as a ratio to its population, which settles even while both vanish.

    The map is linear, so it serves for rates and changes too. The states run along the last axis.
    """
    u = z.copy()
    for i in np.flatnonzero(system.roles.pool):
        owner = system.roles.owner[i]
        u[..., i] += sign * logged[..., i] * logged[..., owner] * z[..., owner]
    return u


def absolute(system: System, logged: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The inverse of `relative`."""
    return relative(system, logged, u, 1.0)


def depth(system: System, lanes: np.ndarray) -> np.ndarray:
    """How many e-folds each logged state has stayed above its scale (pools by their ratio), and 0 for the others."""
    return relative(system, lanes["logged"], lanes["logged"] * (lanes["high"] - np.log(lanes["scale"])))


def with_pools(system: System, gone: np.ndarray) -> np.ndarray:
    """A mask of states, widened to the pools of the populations in it."""
    return gone | (system.roles.pool & gone[:, system.roles.owner])


def empty(system: System, lanes: np.ndarray) -> np.ndarray:
    """The biomass that is exactly zero, and stays so."""
    return system.roles.biomass & (lanes["logged"] == 0)


def largest(values: np.ndarray) -> np.ndarray:
    """The largest magnitude in each row. NumPy reduces a short last axis slowly, so this goes by columns."""
    return np.abs(values.reshape(len(values), int(np.prod(values.shape[1:]))).T, order="C").max(axis=0)


def resume(system: System, constants: np.ndarray, outcomes: np.ndarray, tolerance: float) -> np.ndarray:
    """Lanes that go on from where the orbits of `outcomes` were left."""
    lanes = start(system, constants, np.ones(outcomes["point"].shape), tolerance)
    lanes["z"], lanes["logged"] = outcomes["point"], outcomes["logged"]
    return restarted(lanes)
