"""Follow each start of a model with time or jumps, in rounds of ever more laps, until a test confirms its attractor.

After each round, a lane whose laps nearly repeat is tested for a cycle or an equilibrium, and one that has run long
enough for chaos or a torus. Without forcing there is no period to make a lap. A round then begins with a stretch of
plain time, which shows whether the orbit rests, and if not where to put a section.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.moments import period_of
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.thresholds import LOG_RARE, TINY
from stoichjax.sweeps.integration.batches import batch_shape, map_lanes
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel, check_start
from stoichjax.sweeps.integration.lanes import Lanes, log_peak, section_of, start_lanes, take_logs, weights
from stoichjax.sweeps.laps.aperiodic import Span, common, confirm_aperiodic
from stoichjax.sweeps.laps.closure import NEAR, confirm_closure
from stoichjax.sweeps.laps.kernel import Laps, after, run_laps
from stoichjax.sweeps.outcome import EQUILIBRIUM, FAILED, UNRESOLVED, AttractorKind, Outcomes, StopReason, unresolved
from stoichjax.sweeps.records import LaneCounts, LaneIndex, LaneMask, LaneVectors, copied, joined, largest, put, take

MOST_LAPS = 64
"""The longest cycle that is recognised."""

# The laps of the first rounds. All later ones are like the last, and there are at most this many in all.
_ROUNDS = (2, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048)
_MOST_ROUNDS = 48
# The test for chaos needs two rounds of at least this many laps. No more are held in memory at once, either...
_LONG_ROUND = 128
# ...of this many lanes, or of that many of an accelerator's smallest blocks.
_MOST_LANES = 512
_MOST_BLOCKS = 4
# A population that falls and peaks below this logarithm of its scale is tried as gone.
_LOG_FADING = LOG_RARE / 2
# A lap repeats an earlier one best if its gap is within this factor of the least, or within this many tolerances.
_AS_CLOSE = 2.0
_JITTER = 100.0
# Without forcing, the first stretch lasts this long over the pace, and an orbit that swings less than the second value
# is left to the test for an equilibrium.
_FIRST_STRETCH = 10.0
_LEAST_SWING = 1e-4
# A state beyond this multiple of its scale has blown up.
_HUGE = 1e60


def classify_laps(
    model: LaneModel, constants: ConstantRows, states: LaneVectors, rtol: float, max_steps: int
) -> Outcomes:
    """The outcome of each start, after at most about `max_steps` steps."""
    shape = batch_shape()
    most = _MOST_LANES if shape.serial else _MOST_BLOCKS * shape.blocks[-1]
    parts = [slice(first, first + most) for first in range(0, len(states), most)]
    # Overflow and NaN are how a lane or a test fails, and each comparison is written to treat them so.
    with np.errstate(all="ignore"):
        return joined([_Rounds(model, constants[part], states[part], rtol, max_steps).run() for part in parts])


def with_laps(model: LaneModel, lanes: Lanes) -> Lanes:
    """The lanes with no section, and with the time of a lap."""
    until = (
        map_lanes(_period, model, lanes.constants) if model.template.depends_on_time else _FIRST_STRETCH / lanes.pace
    )
    return lanes._replace(section=np.zeros_like(lanes.z), crest=np.zeros(lanes.size), until=np.asarray(until))


def _period(model: LaneModel, constants: Array) -> Array:
    return jnp.asarray(period_of(model.model(constants)), dtype=float)


class _Rounds:
    """Methods take the `index` of the lanes to work on."""

    def __init__(
        self, model: LaneModel, constants: ConstantRows, states: LaneVectors, rtol: float, max_steps: int
    ) -> None:
        self.model = model
        self.max_steps = max_steps
        self.forced = model.template.depends_on_time
        self.lanes = copied(with_laps(model, start_lanes(model, constants, states, rtol)))
        self.outcomes = unresolved(*states.shape)
        self.open = np.ones(len(states), bool)
        self.points = np.full((len(states), MOST_LAPS + 1, model.state_count), np.nan)
        """Where the latest laps ended, the newest last."""
        self.tangent = np.random.default_rng(0).normal(size=model.state_count) * np.ones_like(states)
        in_domain = map_lanes(check_start, model, constants, states).in_domain
        self._give_up(np.flatnonzero(~in_domain), FAILED, StopReason.START_OUTSIDE_DOMAIN)

    def run(self) -> Outcomes:
        for count in itertools.islice(itertools.chain(_ROUNDS, itertools.repeat(_ROUNDS[-1])), _MOST_ROUNDS):
            index = np.flatnonzero(self.open)
            if not self.forced and len(index):
                index = self._place_sections(index)
            if len(index):
                self._round(index, count)
        lanes = self.lanes
        point = np.where(self.outcomes.confirmed[:, None], self.outcomes.point, lanes.z)
        return self.outcomes._replace(point=point, logged=lanes.logged, steps=lanes.steps)

    def _round(self, index: LaneIndex, count: int) -> None:
        """A long round is two spans, which the test for chaos compares."""
        spans = [self._span(index, count // 2) for _ in range(2)] if count >= 2 * _LONG_ROUND else []
        last = spans[-1] if spans else self._span(index, count)
        whole = self.open[index] & np.isfinite(last.stretching).all(axis=1)
        self.outcomes.lap[index[whole]] = last.lanes.t[whole] / last.stretching.shape[1]
        # An orbit that has missed its section is watched for longer next time.
        self.lanes.until[index[~whole]] *= 1 if self.forced else 2
        self._test_closure(index[whole])
        if spans and len(rows := np.flatnonzero(whole & self.open[index])):
            first, second = (Span(take(span.lanes, rows), span.stretching[rows]) for span in spans)
            found = confirm_aperiodic(self.model, first, second, self._gaps(index[rows]))
            self._conclude(index[rows], found._replace(lap=self.outcomes.lap[index[rows]]))

    def _span(self, index: LaneIndex, count: int) -> Span:
        """Run laps. The stretching is NaN for one that is not whole."""
        free = common(self.model, take(self.lanes, index))
        begun = take(self.lanes, index)
        stretching = []
        summaries = []
        for first in range(0, count, _LONG_ROUND):
            laps = self._laps(index, min(count - first, _LONG_ROUND))
            ends = np.where(laps.whole[..., None], laps.end, np.nan)
            self.points[index] = np.concatenate([self.points[index], ends], axis=1)[:, -MOST_LAPS - 1 :]
            stretching.append(
                np.where(laps.whole, self._stretch(index, laps, free) if count >= _LONG_ROUND else 0, np.nan)
            )
            summaries.append(laps._replace(jacobian=laps.jacobian[:, :, :0]))
        laps = Laps(*(np.concatenate(field, axis=1) for field in zip(*summaries, strict=True)))
        now = take(self.lanes, index)
        lanes = after(begun, laps)._replace(z=now.z, logged=now.logged)
        put(self.lanes, index, lanes)
        return Span(lanes, np.hstack(stretching))

    def _laps(self, index: LaneIndex, count: int) -> Laps:
        lanes = take(self.lanes, index)
        laps = run_laps(self.model, lanes, count * self.open[index], self.max_steps)
        lanes = after(lanes, laps)
        # A pool that started empty has filled.
        z, logged = take_logs(self.model, lanes.z, lanes.logged)
        whole = laps.whole & (logged == lanes.logged).all(axis=1, keepdims=True)
        put(self.lanes, index, lanes._replace(z=z, logged=logged))
        huge = largest(np.where(lanes.logged, np.exp(lanes.high), np.abs(lanes.z)) > _HUGE * lanes.scale)
        self._give_up(index[lanes.status == SolveStatus.STEP_LIMIT], UNRESOLVED, StopReason.STEP_LIMIT)
        self._give_up(index[(lanes.status != SolveStatus.OK) | huge], FAILED, StopReason.SOLVER_FAILED)
        return laps._replace(whole=whole)

    def _stretch(self, index: LaneIndex, laps: Laps, free: np.ndarray) -> Float[np.ndarray, "lane lap"]:
        """Carry each lane's tangent vector through its laps, among the `free` states."""
        vector = np.where(np.isfinite(self.tangent[index]), self.tangent[index], 1.0)
        lengths = []
        for jacobian in laps.jacobian.swapaxes(0, 1):
            vector = np.where(free, np.einsum("lij,lj->li", jacobian, np.where(free, vector, 0.0)), 0.0)
            lengths.append(np.linalg.norm(vector, axis=1) + TINY)
            vector /= lengths[-1][:, None]
        self.tangent[index] = np.where(vector.any(axis=1, keepdims=True), vector, 1.0)
        return np.log(np.column_stack(lengths))

    def _place_sections(self, index: LaneIndex) -> LaneIndex:
        """Watch the lanes for a stretch, and test those that hardly swing. The others get a section, and are given."""
        self.lanes.section[index] = self.lanes.crest[index] = 0.0
        self.points[index] = np.nan
        self.points[index, -1] = self.lanes.z[index]
        self._span(index, 1)
        index = index[self.open[index]]
        if not len(index):
            return index
        lanes = take(self.lanes, index)
        swing = np.where(common(self.model, lanes), (lanes.high - lanes.low) * weights(lanes), 0.0)
        self._test_closure(index, resting=True)
        widest = swing.argmax(axis=1)
        self.lanes.section[index] = section_of(widest, self.model.state_count)
        self.lanes.crest[index] = ((lanes.high + lanes.low) / 2)[np.arange(len(index)), widest]
        self.points[index] = np.nan
        swings = largest(swing) > _LEAST_SWING
        self.lanes.until[index[~swings]] *= 2
        return index[swings & self.open[index]]

    def _gaps(self, index: LaneIndex, gone: np.ndarray | bool = False) -> Float[np.ndarray, "lane lag"]:
        """How far each lane is from where it was 1, 2, ... laps ago, but for rare populations and those `gone`."""
        lanes = take(self.lanes, index)
        weight = np.where(common(self.model, lanes) & np.logical_not(gone), weights(lanes), 0.0)
        points = self.points[index]
        return (np.abs(points[:, -2::-1] - points[:, -1:]) * weight[:, None]).max(axis=2)

    def _test_closure(self, index: LaneIndex, resting: bool = False) -> None:
        """Try the shortest lag that nearly closes and the one that closes best, with and without fading populations."""
        if not len(index):
            return
        lanes = take(self.lanes, index)
        peak = np.where(self.model.roles.population & lanes.logged, log_peak(self.model, lanes), 0.0)
        gaps = np.nan_to_num(self._gaps(index, self.model.with_pools(peak < _LOG_FADING)), nan=np.inf)
        best = gaps <= np.maximum(_AS_CLOSE * gaps.min(axis=1), _JITTER * lanes.tolerance)[:, None]
        tried: list[np.ndarray] = []
        for closes in (gaps < NEAR, best & (gaps < NEAR)):
            counts = 1 + closes.argmax(axis=1)
            growth = self.points[index, -1] - self.points[index, -1 - counts]
            fades = (peak < _LOG_FADING) & (growth < 0)
            vanishes = (peak < LOG_RARE) & (np.abs(growth) > _JITTER * lanes.tolerance[:, None])
            for out in (fades | vanishes, vanishes):
                attempt = np.column_stack([counts, out])
                wanted = closes.any(axis=1) & self.open[index]
                for earlier in tried:
                    wanted &= (attempt != earlier).any(axis=1)
                tried.append(attempt)
                self._confirm(index, wanted, counts, out, resting)

    def _confirm(self, index: LaneIndex, wanted: LaneMask, counts: LaneCounts, out: np.ndarray, resting: bool) -> None:
        if not wanted.any():
            return
        index = index[wanted]
        lanes = take(self.lanes, index)
        found, self.lanes.steps[index] = confirm_closure(self.model, lanes, counts[wanted], out[wanted], self.max_steps)
        # A stretch of plain time can only close on an equilibrium.
        kept = found.kind == EQUILIBRIUM if resting else found.confirmed
        self._conclude(index[kept], take(found, kept))

    def _conclude(self, index: LaneIndex, found: Outcomes) -> None:
        put(self.outcomes, index[found.confirmed], take(found, found.confirmed))
        self.open[index[found.confirmed]] = False

    def _give_up(self, index: LaneIndex, kind: AttractorKind, reason: StopReason) -> None:
        index = index[self.open[index]]
        self.outcomes.kind[index] = kind.value
        self.outcomes.reason[index] = reason.value
        self.open[index] = False
