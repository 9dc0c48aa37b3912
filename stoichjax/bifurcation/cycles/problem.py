"""The cycles of one face as a curve to follow, on a shooting mesh that adapts as they change shape."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.corrector import correct
from stoichjax.bifurcation.continuation.problem import (
    Cause,
    EvaluationFailure,
    Label,
    Linearisation,
    Node,
    Problem,
    Unknowns,
    View,
    labelled,
)
from stoichjax.bifurcation.cycles.flow import MOST_STEPS, RECORDED_STEPS, SEGMENTS, Rows, sensitive_flow
from stoichjax.bifurcation.cycles.loops import FEWEST_POPULATIONS, Resonance, resonance
from stoichjax.bifurcation.cycles.mesh import better_times, even_times, progress, too_unstable, within_totals
from stoichjax.bifurcation.cycles.orbit import Orbit, distances, through_nodes
from stoichjax.bifurcation.cycles.periodic import (
    MULTIPLIER_NOISE,
    SMALLEST,
    PeriodicOrbit,
    cycle_size,
    signature,
    speeds,
)
from stoichjax.bifurcation.cycles.saddles import saddles_of
from stoichjax.bifurcation.cycles.shooting import NormalMaps, Segments, matching_conditions, slides
from stoichjax.bifurcation.cycles.stiffness import MOST_EXPLICIT_STEPS, is_stiff_lap
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.family import Face, FaceCoordinates, ModelFamily, depth_weights
from stoichjax.bifurcation.field import UNBOUNDED, FaceField
from stoichjax.numerics.batching import padded
from stoichjax.numerics.thresholds import LOG_RARE

RAREST_PEAK = LOG_RARE - math.log(10)
"""A population whose peak is below this is absent from a cycle. It is rare all the time, with a decade to spare. Down
at LOG_VANISHED, its effect on the others would be lost in the error of the integration."""

OUTSIDE_REGION = 1e-6
"""A cycle has left the region at this negative clearance. That is the tolerance of its nodes."""

# An implicit step may err by this many times the `accuracy`. Most of its error lies in fast directions and dies away,
# so that periods and multipliers still come out to about 1e-8.
_IMPLICIT_LEEWAY = 1e3

# The accuracy is this much looser in the first iteration of Newton's method, and by the second factor after a step so
# long that the next cannot be the last.
_LOOSER_AT_FIRST = 1e4
_LOOSER_WHILE_FAR = 1e2
_FAR_FROM_END = 2e-3
# Neither is done for a cycle below this size.
_FORGIVING_SIZE = 0.2

# The transverse states are made periodic by running laps, until they or the invasion rates repeat to these. Both are a
# little above the error of a lap.
_MOST_LAPS = 40
_STATES_REPEAT = 1e-9
_GROWTH_REPEATS = 1e-8
# An orbit that falls short of its duration by more than this share, which allows for rounding, has broken down.
_SHORTFALL = 1e-9

# As a cycle shrinks below this size, or the peak of a population falls below this, a multiplier tends to 1 and loses
# accuracy. Its noise is then taken as the third value, and below the fourth size it grows as 1 / size^2.
_FAINT_SIZE = 0.05
_FAINT_PEAK = math.log(1e-3)
_FAINT_NOISE = 2e-4
_NOISIER_BELOW = 0.01

# A step is at most a twentieth of an axis. It moves the nodes by at most this share of the cycle's size, or it could
# pass through size zero and come back along the same cycles. The nodes are taken to move at least at the last speed.
_LONGEST_STEP = 0.4
_SHARE_OF_SIZE = 0.2
_SLOWEST_NODES = 0.02
# A cycle that grows is in no such danger. Its opposite nodes then move apart, to within the angle of this cosine.
_SHARE_OF_GROWING_SIZE = 0.6
_ALIGNED = 0.9
# An extra lap doubles an orbit's length for its extent, so a factor of about the square root of 2 tells the two cases
# apart. Troughs below the given coordinate are left out, since they would outweigh all else.
_EXTRA_LAP = 1.4
_DEEPEST_COUNTED = -10.0

# A lengthening cycle has reached a fold once it is this near in position, and passes this near in state. Its period
# grows only as 1 / sqrt(distance), so it would take many more steps to come closer.
_NEAR_FOLD_POSITION = 1e-3
_NEAR_FOLD_STATE = 0.03
# A period is endless only if the orbit also comes to rest, to this share of its speed. In a canard explosion the
# parameters stand still as well.
_RESTING_SPEED = 1e-3
# Where a cycle crosses a switch, a tangent's noise may hide that the parameters have settled. So below this drift a
# branch also ends once it is as near to its saddles as its nodes are exact. Beyond, its multipliers would be noise too.
_NOISY_DRIFT = 1e-3
_ON_SADDLE = 1e-6
# Towards a loop of invasions the drift falls only as one over the period. Below this, the loop itself is looked at.
_DRIFT_NEAR_LOOP = 2e-3
# An iteration is heading for an equilibrium if the nodes draw together within this, or the period grows by this
# factor.
_COLLAPSED = SMALLEST / 4
_MOST_STRETCH = 3.0


class Mesh(NamedTuple):
    """The unknowns of a cycle in readable form."""

    position: Float[np.ndarray, " axis"]
    nodes: Float[np.ndarray, "segment state"]
    durations: Float[np.ndarray, " segment"]


class Lap(NamedTuple):
    orbit: Orbit
    invasion: Float[np.ndarray, " absent"]


class Remeshed(NamedTuple):
    problem: "CycleProblem"
    x: Unknowns
    tangent: Unknowns | None
    """None if no new mesh was due, so that x is unchanged and needs no correction."""


class MeshParts(NamedTuple):
    nodes: Float[np.ndarray, "segment resident"]
    log_durations: Float[np.ndarray, " segment"]
    position: Float[np.ndarray, " axis"]


@dataclasses.dataclass
class ShootingLinearisation(Linearisation):
    segments: Segments
    """Among the residents."""


@dataclasses.dataclass(frozen=True)
class CycleProblem(Problem[PeriodicOrbit]):
    """The unknowns are the resident coordinates of the nodes, the logarithms of the durations, and the position."""

    family: ModelFamily
    face: Face
    u: FaceCoordinates
    """It supplies the first guess of the transverse states at the first node."""
    accuracy: float = 1e-10
    """The error allowed in one step of the integration."""
    folds: tuple[Node[SteadyState], ...] = ()
    """The folds of this face that lie on a cycle, where a branch ends."""
    rarest: float = RAREST_PEAK
    """The curve ends where a population's peak falls to this coordinate."""
    settled: float = 2e-6
    """A branch has reached infinite period once the parameters move less than this as the period grows by e."""
    stiff: bool = False
    """Whether the steps are implicit. It is decided anew for each cycle."""
    forgiving: bool = False
    """Whether the cycle is so far from shrinking away that a rough Newton step cannot throw it onto another branch."""

    # Each evaluation is an integration, with noise of its own and a far higher cost. So all is coarser than for
    # equilibria. Newton's method squares the last step, which leaves an error well below the tolerance.
    tolerance: ClassVar[float] = 1e-6
    turn: ClassVar[float] = 0.2
    shortest_step: ClassVar[float] = 3e-6
    corner_step: ClassVar[float] = 3e-4
    shortest_look: ClassVar[float] = 1e-2

    # The unknowns.

    def pack(
        self, position: Position, nodes: Float[np.ndarray, "segment state"], durations: Float[np.ndarray, " segment"]
    ) -> Unknowns:
        return np.concatenate([nodes[:, self.family.resident(self.face)].ravel(), np.log(durations), position])

    def unpack(self, x: Unknowns) -> Mesh:
        residents, log_durations, position = self.parts(x)
        nodes = self.u[None].repeat(len(residents), axis=0)
        nodes[:, self.family.resident(self.face)] = residents
        return Mesh(position, nodes, np.exp(log_durations))

    def direction(self, moves: Float[np.ndarray, "segment state"]) -> Unknowns:
        """The direction in which the nodes make these moves, while the durations and the position stay."""
        return self.pack(np.zeros(len(self.family.axes)), moves, np.ones(len(moves)))

    def lengthening(self, x: Unknowns, direction: Unknowns) -> float:
        """The change of the period's logarithm along `direction`."""
        durations = np.exp(self.parts(x).log_durations)
        return float(self.parts(direction).log_durations @ durations / durations.sum())

    def parts(self, x: Unknowns) -> MeshParts:
        size = len(self.family.resident(self.face))
        count = (len(x) - len(self.family.axes)) // (size + 1)
        nodes, rest = x[: count * size], x[count * size :]
        return MeshParts(nodes.reshape(count, size), rest[:count], rest[count:])

    def weights(self, x: Unknowns) -> Unknowns:
        """Those of the mesh make a mean over the segments, so that lengths do not depend on their number."""
        nodes, log_durations, position = self.parts(x)
        of_population = self.family.roles.population[self.family.resident(self.face)]
        weights = np.ones(len(x))
        weights[: nodes.size] = depth_weights(nodes, of_population).ravel()
        weights[: len(x) - len(position)] /= math.sqrt(len(log_durations))
        return weights

    # The equations, and what their solution shows.

    def shoot(self, mesh: Mesh) -> Segments:
        """The segments among the residents, with a shift for each axis."""
        return self._shot_by(_shoot_stiff if self.stiff else _shoot, mesh, mesh.durations)

    @property
    def _step_error(self) -> np.float64:
        return np.float64(self.accuracy * (_IMPLICIT_LEEWAY if self.stiff else 1))

    def _shot_by(self, kernel: Callable[..., Array], mesh: Mesh, times: Float[np.ndarray, " segment"]) -> Segments:
        """`kernel` takes a group of segments, each as its time and its node, and gives them `packed`."""
        position, nodes, _ = mesh
        slopes = self.family.slopes(position)
        rows = np.column_stack([times, nodes])
        groups = (padded(rows[first : first + SEGMENTS], SEGMENTS) for first in range(0, len(rows), SEGMENTS))
        shot = [self.family.call(kernel, self.face, position, group, slopes, self._step_error) for group in groups]
        resident = self.family.resident(self.face)
        segments = Segments.unpacked(np.concatenate(shot)[: len(rows)]).select(resident, resident)
        return segments._replace(by_shift=segments.by_shift[:, :, : len(position)])

    def linearise(self, x: Unknowns) -> ShootingLinearisation:
        mesh = self.unpack(x)
        return self._equations(x, mesh, self.shoot(mesh))

    def _equations(self, x: Unknowns, mesh: Mesh, segments: Segments) -> ShootingLinearisation:
        position, nodes, durations = mesh
        gaps, of_gaps = matching_conditions(segments, nodes[:, self.family.resident(self.face)], durations)
        # The phase conditions start from the present nodes, so they have no residual. They are taken in the problem's
        # metric, and each is scaled to have an entry of 1 for its own duration.
        phase = slides(segments.start_rate, durations, len(position)) * self.weights(x) ** 2
        phase *= len(nodes) * durations[:, None]
        return ShootingLinearisation(np.append(gaps, np.zeros(len(nodes))), np.vstack([of_gaps, phase]), segments)

    def linearise_roughly(self, x: Unknowns, last_step: float) -> ShootingLinearisation | None:
        """The first iterations of a correction only have to come near, which takes far fewer steps of integration."""
        if last_step < _FAR_FROM_END or not self.forgiving:
            return None
        looser = _LOOSER_AT_FIRST if last_step == np.inf and not self.stiff else _LOOSER_WHILE_FAR
        rough = dataclasses.replace(self, accuracy=looser * self.accuracy)
        mesh = self.unpack(x)
        # A node that cannot be integrated from is replaced by one that can, and the ends are moved back to first order.
        possible = within_totals(self.family, self.face, mesh.position, mesh.nodes)
        segments = rough.shoot(mesh._replace(nodes=possible))
        moves = (mesh.nodes - possible)[:, self.family.resident(self.face), None]
        return self._equations(x, mesh, segments._replace(end=segments.end + (segments.by_start @ moves)[:, :, 0]))

    def lap(self, x: Unknowns) -> Lap:
        """The whole orbit and the invasion rates, once the transverse states have become periodic."""
        position, nodes, durations = self.unpack(x)
        absent = self.family.absent(self.face)
        transverse = absent & ~self.family.roles.population
        invaders = list(self.face)
        u = self.u.copy()
        growth = np.full(len(invaders), np.inf)
        most_steps = MOST_STEPS * len(nodes)
        for _ in range(_MOST_LAPS):
            u[invaders] = 0.0
            nodes[0, absent] = u[absent]
            orbit = through_nodes(
                self.family, self.face, position, nodes, durations, self._step_error, most_steps, self.stiff
            )
            if orbit.duration < durations.sum() * (1 - _SHORTFALL):
                raise EvaluationFailure
            u = orbit.u[-1].copy()
            drift = np.abs(u - orbit.u[0])[transverse].max(initial=0.0)
            if drift < _STATES_REPEAT or np.abs(u[invaders] - growth).max() < _GROWTH_REPEATS:
                break
            growth = u[invaders]
        if self.stiff:
            # The rate at a node magnifies its error, and an implicit step gives a better one.
            orbit.rate[0] = orbit.rate[-1]
        return Lap(orbit, u[invaders] / durations.sum())

    def normal_maps(self, segments: Segments) -> NormalMaps:
        return NormalMaps.of(segments)

    def size_of(self, orbit: Orbit, segments: int) -> float:
        return cycle_size(self.family, self.face, orbit)

    def degenerates(self, x: Unknowns, lap: Orbit) -> bool:
        """Whether an iteration that began with `lap` is heading for an equilibrium, which solves the equations too."""
        residents, log_durations, _ = self.parts(x)
        return (
            np.ptp(residents, axis=0).max() < _COLLAPSED or np.exp(log_durations).sum() > _MOST_STRETCH * lap.duration
        )

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        assert isinstance(linear, ShootingLinearisation)
        family = self.family
        position, _, durations = self.unpack(x)
        orbit, invasion = self.lap(x)
        normal_maps = self.normal_maps(linear.segments)
        multipliers = np.asarray(normal_maps.multipliers())
        multipliers = multipliers[np.lexsort((-multipliers.imag, -np.abs(multipliers)))]
        size = self.size_of(orbit, len(durations))
        cycle = PeriodicOrbit(orbit, durations, normal_maps, multipliers, invasion, size)
        tests = labelled(Cause.MULTIPLIER, cycle.resident_growth)
        tests |= labelled(Cause.INVASION, cycle.invader_growth, self.face)

        peaks = orbit.u.max(axis=0)
        populations = family.populations(self.face)
        walls = labelled(Cause.EXTINCT, peaks[populations] - self.rarest, populations.tolist())
        farthest = np.where(family.roles.signed, np.abs(orbit.u).max(axis=0), peaks)
        walls[Label(Cause.UNBOUNDED)] = UNBOUNDED - farthest[family.resident(self.face)].max(initial=-UNBOUNDED)
        # Only a sign: a cycle may run along the region's edge, which must not shorten the steps.
        some = slice(None, None, 1 + len(orbit.t) // RECORDED_STEPS)
        clearance = distances(family, self.face, position, orbit.u[some], orbit.t[some]).clearance
        inside = np.all(clearance > -OUTSIDE_REGION)
        walls[Label(Cause.REGION)] = 1.0 if inside else -1.0

        noise = MULTIPLIER_NOISE
        if size < _FAINT_SIZE or peaks[populations].min(initial=0.0) < _FAINT_PEAK:
            noise = _FAINT_NOISE * max(1.0, _NOISIER_BELOW / max(size, self.accuracy)) ** 2
        return View(tests, walls, signature(family, self.face, orbit, position), noise, cycle)

    # Step control.

    def longest_step(self, node: Node[PeriodicOrbit]) -> float:
        moves = self.parts(self.weights(node.x) * node.tangent).nodes
        spread, spreading = (one - np.roll(one, len(one) // 2, axis=0) for one in (self.parts(node.x).nodes, moves))
        speed = float(np.linalg.norm(moves))
        grows = np.vdot(spread, spreading) > _ALIGNED * np.linalg.norm(spread) * np.linalg.norm(spreading)
        share = _SHARE_OF_GROWING_SIZE if grows else _SHARE_OF_SIZE
        return min(_LONGEST_STEP, share * node.solution.size / max(speed, _SLOWEST_NODES))

    def follows(self, node: Node[PeriodicOrbit], new: Node[PeriodicOrbit]) -> bool:
        """Refuse two false steps that the unknowns hardly show.

        A long segment can swallow a whole extra lap. And a step can pass through size zero, after which the branch
        retraces its own cycles half a period out of phase.
        """
        resident = self.family.resident(self.face)

        def length_for_extent(cycle: PeriodicOrbit) -> float:
            u = np.maximum(cycle.orbit.u[:, resident], _DEEPEST_COUNTED)
            return np.abs(np.diff(u, axis=0)).sum() / np.ptp(u, axis=0).sum()

        def to_opposite_phase(cycle: PeriodicOrbit) -> Float[np.ndarray, "segment resident"]:
            times = cycle.node_times
            return (cycle.orbit.at((times + cycle.period / 2) % cycle.period) - cycle.orbit.at(times))[:, resident]

        same_laps = length_for_extent(new.solution) < _EXTRA_LAP * length_for_extent(node.solution)
        return bool(same_laps and np.sum(to_opposite_phase(node.solution) * to_opposite_phase(new.solution)) > 0)

    def finished(self, node: Node[PeriodicOrbit]) -> Cause | None:
        cycle = node.solution
        if cycle.size < SMALLEST:
            return Cause.SHRUNK
        lengthening = self.lengthening(node.x, node.tangent)
        if lengthening <= 0:
            return None
        if any(self._reaches(node, fold) for fold in self.folds):
            return Cause.ON_FOLD
        drift = np.linalg.norm(node.heading) / lengthening
        if drift < self.settled and self._comes_to_rest(node):
            return Cause.ENDLESS
        if drift < _DRIFT_NEAR_LOOP and self.resonance_ahead(node):
            return Cause.ENDLESS
        saddles = saddles_of(self.family, self.face, node.position, cycle.orbit) if drift < _NOISY_DRIFT else []
        if saddles and saddles[-1].gap < _ON_SADDLE:
            return Cause.ENDLESS
        return Cause.TOO_LONG if too_unstable(cycle) else None

    def resonance_ahead(self, node: Node[PeriodicOrbit]) -> Resonance | None:
        """The end of a branch that runs into a loop of invasions. It is exact, and spares the dearest cycles."""
        family = self.family
        if len(family.populations(self.face)) < FEWEST_POPULATIONS or family.model.depends_on_time:
            return None
        saddles = saddles_of(family, self.face, node.position, node.solution.orbit)
        if len(saddles) < FEWEST_POPULATIONS or len(family.axes) > 1:
            return None
        return resonance(family, saddles, node.position[0], node.heading[0] / self.lengthening(node.x, node.tangent))

    def _comes_to_rest(self, node: Node[PeriodicOrbit]) -> bool:
        """A crash is slow too, but there the logarithms keep moving. It counts only between the saddles of a loop."""
        orbit = node.solution.orbit
        resting = max(_RESTING_SPEED, self.settled)
        if speeds(self.family, self.face, orbit).min() >= resting:
            return False
        per_head = np.abs(orbit.rate[:, self.family.resident(self.face)]).max(axis=1)
        return per_head.min() < resting * per_head.max() or bool(
            saddles_of(self.family, self.face, node.position, orbit)
        )

    def _reaches(self, node: Node[PeriodicOrbit], fold: Node[SteadyState]) -> bool:
        if abs(node.position[0] - fold.position[0]) >= _NEAR_FOLD_POSITION:
            return False
        offsets = (node.solution.orbit.u - fold.solution.local.u)[:, self.family.resident(self.face)]
        return np.abs(offsets).max(axis=1).min() < _NEAR_FOLD_STATE

    # The mesh.

    def on_orbit(self, orbit: Orbit, position: Position, segments: int) -> tuple["CycleProblem", Unknowns]:
        """The problem and the unknowns for an even mesh on `orbit`."""
        times = even_times(orbit, progress(self.family, self.face, orbit), segments)
        problem = self._fit_for(orbit, position, self.size_of(orbit, segments), may_be_stiff=True)
        return problem, problem.pack(position, orbit.at(times[:-1]), np.diff(times))

    def remeshed(self, node: Node[PeriodicOrbit]) -> Remeshed:
        """The node on a better mesh, if its own has become too uneven or too coarse, with the tangent carried over."""
        orbit = node.solution.orbit
        may_be_stiff = self.stiff or len(orbit.t) > MOST_EXPLICIT_STEPS
        problem = self._fit_for(orbit, node.position, node.solution.size, may_be_stiff)
        if (times := better_times(self.family, self.face, node.solution)) is None:
            return Remeshed(problem, node.x, None)

        durations = node.solution.durations
        old_times = np.append(0.0, np.cumsum(durations))
        old = self.parts(node.tangent)
        moves = [np.interp(times[:-1], old_times[:-1], column, period=old_times[-1]) for column in old.nodes.T]
        delays = np.interp(times, old_times, np.append(0.0, np.cumsum(old.log_durations * durations)))
        tangent = np.concatenate([np.column_stack(moves).ravel(), np.diff(delays) / np.diff(times), old.position])
        return Remeshed(problem, problem.pack(node.position, orbit.at(times[:-1]), np.diff(times)), tangent)

    def renew(self, node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit]:
        problem, x, tangent = self.remeshed(node)
        fresh = None if tangent is None else correct(problem, x, tangent)
        return fresh or dataclasses.replace(node, problem=problem)

    def _based_on(self, orbit: Orbit) -> Self:
        """The problem with the transverse states at the end of `orbit` as the next guess."""
        return dataclasses.replace(self, u=np.where(self.family.absent(self.face), orbit.u[-1], orbit.u[0]))

    def _fit_for(self, orbit: Orbit, position: Position, size: float, may_be_stiff: bool) -> Self:
        """The same, with the kind of steps that suits `orbit`."""
        stiff = may_be_stiff and is_stiff_lap(self.family, self.face, position, orbit)
        return dataclasses.replace(self._based_on(orbit), stiff=stiff, forgiving=size > _FORGIVING_SIZE)


def _shoot(field: FaceField, group: Array, slopes: Array, tolerance: Array, stiff: bool = False) -> Array:
    """The pivots are left out of the integration, whose cost grows with the cube of the states if it is implicit."""
    size = len(field.model.states)
    moving = [i for i in range(size) if i not in field.structure.pivots]

    def of_residents(field: FaceField, rows: Rows) -> Rows:
        u = dict(zip(moving, rows, strict=True))
        change = field.per_state([u.get(i, 0.0) for i in range(size)]).change
        return tuple(jnp.where(field.absent[i], 0.0, change[i]) for i in moving)

    segments = sensitive_flow(of_residents, field, slopes, group[:, 1:][:, moving], group[:, 0], tolerance, stiff)
    # In the results a pivot gets the entries of the first state that moves. They are never read.
    places = np.array([moving.index(i) if i in moving else 0 for i in range(size)])
    return jnp.asarray(segments.select(places, places).packed())


def _shoot_stiff(field: FaceField, group: Array, slopes: Array, tolerance: Array) -> Array:
    return _shoot(field, group, slopes, tolerance, stiff=True)
