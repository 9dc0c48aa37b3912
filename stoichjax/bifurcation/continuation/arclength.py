"""Pseudo-arclength continuation on the host: step along the tangent, correct, and choose the next length.

This driver serves the problems whose steps are costly or change their number of unknowns, such as cycles. The rules
are those of `control`, which the driver in compiled code shares.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from stoichjax.bifurcation.continuation import control
from stoichjax.bifurcation.continuation.corrector import Solution, correct
from stoichjax.bifurcation.continuation.events import first_wall, signs_of_tests, walls_passed, zeros_of_tests
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node
from stoichjax.core.evaluation import alternatives
from stoichjax.numerics.thresholds import ON_BOUNDARY


class _TrialStep(NamedTuple, Generic[Solution]):
    node: Node[Solution] | None
    """None if the step is not sound."""
    angle: float = np.pi


def trace(
    seed: Node[Solution], most_nodes: int, affords: Callable[[Node[Solution]], bool] = lambda _: True
) -> Path[Solution]:
    """Follow a curve both ways from `seed`, for at most `most_nodes` each."""
    ahead, last = follow(seed, most_nodes, affords)
    if last.cause == Cause.CLOSED:
        return Path(ahead, (last, last))
    behind, first = follow(seed.reversed(), most_nodes, affords)
    return Path([node.reversed() for node in behind[:0:-1]] + ahead, (first, last))


def follow(
    first: Node[Solution], most_nodes: int, affords: Callable[[Node[Solution]], bool] = lambda _: True
) -> tuple[list[Node[Solution]], Label]:
    """The nodes from `first` onwards, and why they end. `affords(node)` is asked before each try of a step."""
    node = first.problem.renew(first)
    nodes = [node]
    signs = signs_of_tests(node)
    length = control.FIRST_STEP
    hopped = False
    while len(nodes) < most_nodes and affords(node):
        problem = node.problem
        length = min(length, problem.longest_step(node))
        taken = min(length, float(control.step_to_end_of_range(node.position, node.heading)))
        new, angle = _try_step(node, taken)
        if new is not None:
            ahead = control.look_ahead(problem, taken, _tests_and_walls(node), _tests_and_walls(new), new.view.noise)
            length = float(min(control.after_angle(problem, length, angle), ahead))
            hopped = False
        elif control.may_shorten(problem, taken) and not hopped:
            # After a hop, shorter steps are likely to fail as they did before it, so the next hop comes at once.
            length = taken / control.AFTER_FAILURE
            continue
        elif (new := problem.hop(node)) is None:
            return nodes, Label(Cause.STALLED)
        else:
            length = float(np.linalg.norm(problem.weights(node.x) * (new.x - node.x)))
            hopped = True

        if taken > control.SHORTEST_RETURN and not hopped and _returns(node, new):
            length = taken / control.AFTER_FAILURE
            continue
        new, walls = first_wall(node, new)
        nodes += [*zeros_of_tests(node, new, signs), new]
        signs |= signs_of_tests(new)
        if len(nodes) > control.FEWEST_NODES_OF_LOOP and not walls and _passes(nodes[0], node, new):
            return _closed(nodes, node), Label(Cause.CLOSED)
        if cause := problem.finished(new):
            return nodes, Label(cause)
        if walls:
            if end_of_range := next((wall for wall in walls if wall.cause == Cause.RANGE), None):
                return nodes, end_of_range
            if (new := problem.cross(new, walls)) is None:
                return nodes, walls[0]
            nodes.append(new)
            # A test that jumps at a kink has no zero there.
            signs |= signs_of_tests(new)
            length = max(length, control.STEP_BEYOND_WALL)
        node = new.problem.renew(new)
    return nodes, Label(Cause.TOO_LONG)


def _returns(node: Node[object], new: Node[object]) -> bool:
    """Whether a step from a wall ends behind it. Beyond a switch of many sides, that wall has another label."""
    passed = walls_passed(new)
    on_switch = (label for label in passed if label.cause == Cause.SWITCH and node.view.walls[label] < ON_BOUNDARY)
    return node.event in passed or any(alternatives(node.family.model)[label.which].any() for label in on_switch)


def _try_step(node: Node[Solution], length: float) -> _TrialStep[Solution]:
    problem = node.problem
    guess = node.x + length * node.tangent
    new = correct(problem, guess, node.tangent)
    if new is None or not np.isfinite(_tests_and_walls(new)).all() or not problem.follows(node, new):
        return _TrialStep(None)
    weights = problem.weights(node.x)
    vectors = (weights * vector for vector in (node.tangent, new.tangent, new.x - guess))
    angle = float(control.angle_of_step(problem, length, *vectors))
    return _TrialStep(new if control.turns_gently(problem, length, angle) else None, angle)


def _tests_and_walls(node: Node[object]) -> np.ndarray:
    return np.array([*node.view.tests.values(), *node.view.walls.values()])


def _passes(first: Node[object], near: Node[object], far: Node[object]) -> bool:
    """Whether the step from `near` to `far` passes through `first`, the start of the curve."""
    if first.heading @ far.heading <= 0:
        return False  # It passes its start on the way back, which closes no loop.
    return bool(control.passes(*(node.view.signature for node in (first, near, far))))


def _closed(nodes: list[Node[Solution]], base: Node[Solution]) -> list[Node[Solution]]:
    """The nodes as a loop. The last step, from `base`, has passed the start, and its events beyond that are repeats."""
    loop = nodes[:-1]
    while loop[-1].event is not None and _passes(nodes[0], base, loop[-1]):
        loop.pop()
    return [*loop, nodes[0]]
