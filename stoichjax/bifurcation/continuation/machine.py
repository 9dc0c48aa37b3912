"""Continuation in compiled code, as a machine that solves for one node in each turn.

It does what `arclength.follow` does on the host, by the same rules. A step, a try at the zero of a test or a wall, and
the far side of a kink all need the corrector, and each copy of that would have to be compiled. So a turn calls it once,
and the `Phase` says what for. Many curves can then take their turns side by side, whatever each is doing.
"""

import enum
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation import control
from stoichjax.bifurcation.continuation.bracket import Bracket
from stoichjax.bifurcation.continuation.corrector import ALONG_CURVE, FROM_AFAR
from stoichjax.bifurcation.continuation.problem import Cause, Label, StepLimits
from stoichjax.core.arrays import AnyArray, Flag, Scalar
from stoichjax.numerics.linear import solve_with_sign
from stoichjax.numerics.newton import Correction, NewtonState, newton
from stoichjax.numerics.packing import Packing
from stoichjax.numerics.thresholds import ON_BOUNDARY

Solution = TypeVar("Solution")
Lane = TypeVar("Lane")

NO_EVENT = -1
"""Events and ends are indices into `Machine.labels`. A curve that could not be started has this as its end."""

_OTHER_ENDS = (Cause.CLOSED, Cause.STALLED, Cause.TOO_LONG)


class CompiledView(NamedTuple, Generic[Solution]):
    """What a problem sees at a solution. A test or wall that does not apply there is a constant other than zero."""

    x: Float[AnyArray, "*node unknown"]
    """The problem may change the entries that have no weight."""
    sides: Bool[AnyArray, "*node gate"]
    tests: Float[AnyArray, "*node test"]
    walls: Float[AnyArray, "*node wall"]
    """One for each gate comes first. The machine adds the ends of the ranges."""
    noise: Float[AnyArray, "*node"]
    solution: Solution


class CompiledNode(NamedTuple, Generic[Solution]):
    view: CompiledView[Solution]
    tangent: Float[AnyArray, "*node unknown"]
    orientation: Float[AnyArray, "*node"]
    """As that of a `Node`."""


class CompiledProblem(StepLimits, Hashable, Generic[Lane, Solution]):
    """A curve to follow in compiled code. The problem is fixed in a kernel, and a `lane` holds what may differ.

    The methods are pure JAX with fixed shapes. A call of LAPACK in them makes the loop several times slower.
    """

    axes: int
    tests: tuple[Label, ...]
    walls: tuple[Label, ...]
    alternatives: Bool[np.ndarray, "gate gate"]
    """As `core.evaluation.alternatives` gives them."""
    blank: CompiledView[Solution]
    """Any view, for its shapes."""

    def lane(self, arguments: PyTree) -> Lane:
        """What the other methods need, from the arguments of one curve."""
        raise NotImplementedError

    def linearise(self, lane: Lane, x: Array, sides: Array) -> tuple[Array, Float[Array, "equation unknown"]]:
        """The residual and its Jacobian. There is one equation fewer than there are unknowns."""
        raise NotImplementedError

    def view(self, lane: Lane, x: Array, jacobian: Array, sides: Array, free_sides: Flag) -> CompiledView[Solution]:
        """With `free_sides`, the view takes the sides that x lies on."""
        raise NotImplementedError

    def weights(self, lane: Lane, x: AnyArray) -> Array:
        raise NotImplementedError

    def follows(self, near: CompiledView[Solution], new: CompiledView[Solution]) -> Flag:
        """As `Problem.follows`."""
        return True

    def across(self, sides: AnyArray, gates: Array) -> AnyArray:
        """The sides beyond the marked gates."""
        raise NotImplementedError

    def reports(self, lane: Lane) -> Bool[AnyArray, " gate"]:
        """The gates whose crossing is an event."""
        raise NotImplementedError


class Phase(enum.IntEnum):
    """What the corrector is wanted for in the next turn."""

    START = 0
    STEP = 1
    CROSS = 2
    ZERO = 3
    """A try at the zero of a test or wall within the step."""
    DONE = 4
    # These need no corrector, and are passed through within a turn.
    CHECK_WALLS = 5
    CHECK_TESTS = 6
    BRACKET = 7


class Seeds(NamedTuple):
    """Where curves start, and how far they may go."""

    x: Float[AnyArray, "*lane unknown"]
    direction: Float[AnyArray, "*lane unknown"]
    """The first node lies in the plane normal to this, and heads this way. If it is zero, either way will do."""
    sides: Bool[AnyArray, "*lane gate"]
    free_sides: Flag = False
    most_nodes: int | Int[AnyArray, "*lane"] = 1


class Record(NamedTuple):
    """A node that belongs to the curve. Those of a step are found out of turn, and `order` sorts them."""

    node: Float[AnyArray, "*node entry"]
    event: int | Int[AnyArray, "*node"]
    order: Scalar


class Progress(NamedTuple):
    """Where one curve stands. Its nodes are packed."""

    seed: Seeds
    phase: int | Int[AnyArray, ""]
    sides: Bool[AnyArray, " gate"]
    first: Float[AnyArray, " entry"]
    near: Float[AnyArray, " entry"]
    far: Float[AnyArray, " entry"]
    """The ends of the present step."""
    best: Float[AnyArray, " entry"]
    """The nearest so far to the zero that is sought."""
    signs: Float[AnyArray, " test"]
    """The last sign that each test had."""
    unlocated: Bool[AnyArray, " test"]
    """The tests whose zero in this step has yet to be found."""
    passed: Bool[AnyArray, " wall"]
    located: Bool[AnyArray, " wall"]
    record: Record
    """What this turn has found. Its order is negative if there is nothing."""
    bracket: Bracket = Bracket(0.0, 0.0, 0.0, 0.0, 0.0)
    sought: int | Int[AnyArray, ""] = NO_EVENT
    tries: int | Int[AnyArray, ""] = 0
    length: Scalar = control.FIRST_STEP
    steps: int | Int[AnyArray, ""] = 0
    nodes: int | Int[AnyArray, ""] = 0
    near_event: int | Int[AnyArray, ""] = NO_EVENT
    end: int | Int[AnyArray, ""] = NO_EVENT
    """The wall at which the step is cut short, and at last the reason why the curve has ended."""


class _LastSolve(NamedTuple):
    direction: Float[Array, " unknown"]
    jacobian: Float[Array, "equation unknown"]
    tangent: Float[Array, " unknown"]
    orientation: Float[Array, ""]


class _Try(NamedTuple):
    """The work of the corrector in one turn."""

    guess: Float[Array, " unknown"]
    length: Float[Array, ""]
    """Of a step."""
    node: Float[Array, " entry"]
    solved: Bool[Array, ""]


class Machine(Generic[Lane, Solution]):
    def __init__(self, problem: CompiledProblem[Lane, Solution]) -> None:
        self.problem = problem
        ranges = (Label(Cause.RANGE, axis) for axis in range(problem.axes))
        self.labels = (*problem.tests, *problem.walls, *ranges, *map(Label, _OTHER_ENDS))
        self._tests = len(problem.tests)
        self._gates = len(problem.alternatives)
        self._walls = np.arange(len(problem.walls) + problem.axes)
        blank = problem.blank._replace(walls=np.zeros(len(self._walls)))
        self.nodes = Packing(CompiledNode(blank, blank.x, np.zeros(())))
        self.records = Packing(Record(np.zeros(self.nodes.size), 0, 0.0))
        self.progress = Packing(self.begin(Seeds(blank.x, blank.x, blank.sides)))

    def begin(self, seeds: Seeds) -> Progress:
        node = np.zeros(self.nodes.size)
        tests = np.zeros(self._tests)
        walls = np.zeros(len(self._walls), dtype=bool)
        record = Record(node, NO_EVENT, -1.0)
        return Progress(
            seeds, Phase.START.value, seeds.sides, node, node, node, node, tests, tests != 0, walls, walls, record
        )

    def turn(self, lane: Lane, now: Progress) -> Progress:
        now = now._replace(record=now.record._replace(order=-1.0))
        tried = self._try(lane, now)
        uses = (self._started, self._stepped, self._crossed, self._tried_at_zero, lambda _, now, __: now)
        now = jax.lax.switch(now.phase, [lambda now, tried, use=use: use(lane, now, tried) for use in uses], now, tried)
        checks: dict[Phase, Callable[[Lane, Progress], Progress]] = {
            Phase.CHECK_WALLS: self._check_walls,
            Phase.CHECK_TESTS: self._check_tests,
            Phase.BRACKET: self._bracket,
        }
        for phase, check in checks.items():
            now = jax.lax.cond(now.phase == phase.value, lambda now, do=check: do(lane, now), lambda now: now, now)
        return now

    # The corrector.

    def _try(self, lane: Lane, now: Progress) -> _Try:
        near, far = map(self.nodes.unpack, (now.near, now.far))
        x = near.view.x
        starts, steps, crosses = (now.phase == phase.value for phase in (Phase.START, Phase.STEP, Phase.CROSS))
        to_end = control.step_to_end_of_range(self._position(x), self._position(near.tangent))
        length = jnp.minimum(now.length, to_end)
        chord = far.view.x - x
        within = control.guess_within(now.bracket.trial, self._span(lane, now), chord, near.tangent, far.tangent)
        guess = jnp.where(
            starts, now.seed.x, jnp.where(crosses, x, x + jnp.where(steps, length * near.tangent, within))
        )
        direction = jnp.where(
            starts, now.seed.direction, jnp.where(crosses, 0.0, jnp.where(steps, near.tangent, chord))
        )
        free_sides = starts & now.seed.free_sides
        return _Try(guess, length, *self._correct(lane, guess, direction, now.sides, starts | crosses, free_sides))

    def _correct(
        self, lane: Lane, guess: Array, direction: Array, sides: AnyArray, from_afar: Flag, free_sides: Flag
    ) -> tuple[Array, Array]:
        """As `corrector.correct`. Without a `direction`, the first iteration only finds the tangent, as `start_at`."""
        problem = self.problem
        size = len(guess)
        weights = problem.weights(lane, guess)
        undirected = jnp.all(direction == 0)

        def newton_step(now: NewtonState[_LastSolve]) -> Correction[_LastSolve]:
            residual, jacobian = problem.linearise(lane, jnp.asarray(now.x), jnp.asarray(sides))
            bordered = jnp.vstack([jacobian, weights**2 * now.detail.direction])
            right_sides = jnp.column_stack([jnp.append(-residual, 0.0), np.arange(size) == size - 1])
            solutions, orientation = solve_with_sign(bordered, right_sides)
            step, tangent = solutions.T
            aims = undirected & (now.iterations == 0)
            detail = _LastSolve(jnp.where(aims, tangent, now.detail.direction), jacobian, tangent, orientation)
            return Correction(jnp.where(aims, 0.0, step), jnp.where(aims, 1.0, jnp.abs(weights * step).max()), detail)

        policy = ALONG_CURVE._replace(
            tolerance=problem.tolerance,
            max_iterations=jnp.where(from_afar, FROM_AFAR.max_iterations + 1, ALONG_CURVE.max_iterations),
            patience=jnp.where(from_afar, FROM_AFAR.max_iterations + 1, ALONG_CURVE.patience),
        )
        # No tangent is normal to a direction with irrational slopes, except by chance.
        direction = jnp.where(undirected, np.sqrt(np.arange(2.0, size + 2)), direction)
        end = newton(
            newton_step, guess, policy, _LastSolve(direction, jnp.zeros((size - 1, size)), guess, jnp.ones(()))
        )
        x = jnp.asarray(end.x)
        _, jacobian, tangent, orientation = end.detail
        view = problem.view(lane, x, jacobian, jnp.asarray(sides), free_sides)
        position = self._position(x)
        view = view._replace(walls=jnp.concatenate([view.walls, jnp.minimum(position, SPAN - position)]))
        node = CompiledNode(view, tangent / control.norm(problem.weights(lane, x) * tangent), orientation)
        return jnp.asarray(self.nodes.pack(node)), jnp.asarray(end.converged)

    # What becomes of its node, in each phase.

    def _started(self, lane: Lane, now: Progress, tried: _Try) -> Progress:
        started = self._based_on(now._replace(first=tried.node), tried.node)
        return self._recorded(started, tried.node, NO_EVENT, 0.0, tried.solved)._replace(
            phase=jnp.where(tried.solved & (now.seed.most_nodes > 1), Phase.STEP.value, Phase.DONE.value)
        )

    def _stepped(self, lane: Lane, now: Progress, tried: _Try) -> Progress:
        problem = self.problem
        near, new = map(self.nodes.unpack, (now.near, tried.node))
        before, after = self._watched(now.near), self._watched(tried.node)
        weights = problem.weights(lane, near.view.x)
        vectors = (weights * vector for vector in (near.tangent, new.tangent, new.view.x - tried.guess))
        angle = control.angle_of_step(problem, tried.length, *vectors)
        sound = tried.solved & jnp.isfinite(after).all() & problem.follows(near.view, new.view)
        sound &= control.turns_gently(problem, tried.length, angle)
        # Beyond a switch of many sides, the wall that a step set out from is another gate's.
        of_many = np.append(problem.alternatives.diagonal(), np.zeros(len(self._walls) - self._gates, dtype=bool))
        set_out_from = (self._tests + self._walls == now.near_event) | (of_many & (near.view.walls < ON_BOUNDARY))
        returns = (tried.length > control.SHORTEST_RETURN) & jnp.any(set_out_from & (new.view.walls < -ON_BOUNDARY))
        taken = sound & ~returns
        longer = jnp.minimum(
            control.after_angle(problem, now.length, angle),
            control.look_ahead(problem, tried.length, before, after, new.view.noise),
        )
        stalls = ~(sound | control.may_shorten(problem, tried.length))
        return now._replace(
            phase=jnp.where(taken, Phase.CHECK_WALLS.value, jnp.where(stalls, Phase.DONE.value, Phase.STEP.value)),
            far=tried.node,
            length=jnp.where(taken, jnp.minimum(longer, problem.usual_step), tried.length / control.AFTER_FAILURE),
            passed=jnp.zeros_like(now.passed),
            located=jnp.zeros_like(now.located),
            end=jnp.where(stalls, self._number(Cause.STALLED), NO_EVENT),
        )

    def _crossed(self, lane: Lane, now: Progress, tried: _Try) -> Progress:
        """The curve goes on beyond a kink the way that keeps its orientation."""
        near, new = map(self.nodes.unpack, (now.near, tried.node))
        turned = new._replace(tangent=new.tangent * new.orientation * near.orientation, orientation=near.orientation)
        node = self.nodes.pack(turned)
        crossed = self._based_on(now, node)._replace(
            phase=jnp.where(tried.solved, Phase.STEP.value, Phase.DONE.value),
            length=jnp.maximum(now.length, control.STEP_BEYOND_WALL),
            steps=now.steps + 1,
        )
        return self._recorded(crossed, node, now.near_event, crossed.steps, tried.solved)

    def _tried_at_zero(self, lane: Lane, now: Progress, tried: _Try) -> Progress:
        """The best node so far serves as the zero once the bracket is narrow enough, or if the corrector fails."""
        value = self._watched(tried.node)[now.sought]
        usable = tried.solved & jnp.isfinite(value) & (now.bracket.width > 0)
        best = jnp.where(usable & (abs(value) < abs(self._watched(now.best)[now.sought])), tried.node, now.best)
        accuracy = control.accuracy_of_zero(self.problem, self._span(lane, now))
        bracket = now.bracket.narrowed(value, accuracy)
        found = ~(usable & (bracket.width > accuracy) & (now.tries < control.MOST_TRIES_AT_ZERO))
        of_wall = found & (now.sought >= self._tests)
        of_test = found & ~of_wall

        near, zero = (self.nodes.unpack(node).view for node in (now.near, best))
        distance = control.norm(self.problem.weights(lane, near.x) * (zero.x - near.x))
        order = now.steps + (1 + distance) / (3 + distance)
        # The two members of a complex pair cross as one event.
        twins = zero.tests == self._watched(best)[now.sought]
        return self._recorded(now, best, now.sought, order, of_test)._replace(
            phase=jnp.where(of_wall, Phase.CHECK_WALLS.value, jnp.where(found, Phase.CHECK_TESTS.value, now.phase)),
            far=jnp.where(of_wall, best, now.far),
            end=jnp.where(of_wall, now.sought, now.end),
            unlocated=now.unlocated & ~(of_test & (twins | (np.arange(self._tests) == now.sought))),
            best=best,
            bracket=bracket,
            tries=now.tries + 1,
        )

    # What is left to do in a step that has been taken.

    def _check_walls(self, lane: Lane, now: Progress) -> Progress:
        """Beyond one wall the model may have a pole that hides another. So each new end of the step is checked."""
        first, near, far = map(self.nodes.unpack, (now.first, now.near, now.far))
        ahead = (far.view.walls < -ON_BOUNDARY) & ~now.located
        clear = ~ahead.any()
        weighted = self.problem.weights(lane, near.view.x) > 0
        closes = clear & (now.end == NO_EVENT) & (now.nodes >= control.FEWEST_NODES_OF_LOOP)
        closes &= jnp.sum(self._position(first.tangent) * self._position(far.tangent)) > 0
        closes &= control.passes(*(weighted * node.view.x for node in (first, near, far)))
        last = jnp.where(closes, now.first, now.far)
        view = self.nodes.unpack(last).view
        return self._recorded(now, last, now.end, now.steps + 1, clear)._replace(
            phase=jnp.where(clear, Phase.CHECK_TESTS.value, Phase.BRACKET.value),
            far=last,
            end=jnp.where(closes, self._number(Cause.CLOSED), now.end),
            sought=self._tests + _first(ahead),
            passed=now.passed | ahead,
            located=now.located | (self._walls == _first(ahead)),
            unlocated=(now.signs * view.tests < 0) & (jnp.abs(view.tests) > view.noise),
        )

    def _check_tests(self, lane: Lane, now: Progress) -> Progress:
        def seek(now: Progress) -> Progress:
            return now._replace(phase=Phase.BRACKET.value, sought=_first(now.unlocated))

        return jax.lax.cond(now.unlocated.any(), seek, lambda now: self._step_ended(lane, now), now)

    def _bracket(self, lane: Lane, now: Progress) -> Progress:
        before, after = (self._watched(node)[now.sought] for node in (now.near, now.far))
        best = jnp.where((before * after < 0) & (abs(after) < abs(before)), now.far, now.near)
        return now._replace(phase=Phase.ZERO.value, bracket=Bracket.of(before, after), best=best, tries=0)

    def _step_ended(self, lane: Lane, now: Progress) -> Progress:
        """The curve goes on, crosses the switches that meet here, or ends at any other wall."""
        walls = self.nodes.unpack(now.far).view.walls
        foremost = self._tests + self._walls == now.end
        met = foremost | (now.passed & (walls < ON_BOUNDARY))
        crosses = met.any() & ~met[self._gates :].any()
        at_range = met & (self._walls >= len(self.problem.walls))
        end = jnp.where(at_range.any(), self._tests + _first(at_range), now.end)
        ends = (end != NO_EVENT) & ~crosses
        too_long = ~ends & (now.nodes >= now.seed.most_nodes)

        # Of several gates of one switch the wall that was located counts, or else the first.
        gates = met[: self._gates]
        rank = jnp.where(foremost, -1, self._walls)[: self._gates]
        counted = gates & ~jnp.any(self.problem.alternatives & gates & (rank < rank[:, None]), axis=1)
        reported = gates & self.problem.reports(lane)
        event = self._tests + jnp.where(jnp.any(reported & (rank < 0)), _first(rank < 0), _first(reported))
        phase = jnp.where(ends | too_long, Phase.DONE.value, jnp.where(crosses, Phase.CROSS.value, Phase.STEP.value))
        return self._based_on(now, now.far)._replace(
            phase=phase,
            sides=self.problem.across(now.sides, counted),
            near_event=jnp.where(reported.any(), event, NO_EVENT),
            steps=now.steps + 1,
            end=jnp.where(too_long, self._number(Cause.TOO_LONG), end),
        )

    def _based_on(self, now: Progress, node: AnyArray) -> Progress:
        """With `node` as the start of the next step. A test that jumps at a kink has no zero there."""
        view = self.nodes.unpack(node).view
        signs = jnp.where(jnp.abs(view.tests) > view.noise, jnp.sign(view.tests), now.signs)
        return now._replace(near=node, sides=view.sides, signs=signs)

    def _recorded(self, now: Progress, node: AnyArray, event: int | AnyArray, order: Scalar, wanted: Flag) -> Progress:
        return now._replace(
            record=Record(node, event, jnp.where(wanted, order, -1.0)), nodes=now.nodes + jnp.asarray(wanted)
        )

    def _span(self, lane: Lane, now: Progress) -> AnyArray:
        """The length of the chord of the present step."""
        near, far = (self.nodes.unpack(node).view.x for node in (now.near, now.far))
        return control.norm(self.problem.weights(lane, near) * (far - near))

    def _watched(self, node: AnyArray) -> Float[Array, " test+wall"]:
        view = self.nodes.unpack(node).view
        return jnp.concatenate([view.tests, view.walls])

    def _position(self, x: AnyArray) -> AnyArray:
        return x[-self.problem.axes :]

    def _number(self, end: Cause) -> int:
        return self.labels.index(Label(end))


def _first(marked: Bool[AnyArray, " n"]) -> Int[Array, ""]:
    """The first marked index, or the length if there is none."""
    return jnp.min(jnp.where(marked, np.arange(len(marked)), len(marked)), initial=len(marked))
