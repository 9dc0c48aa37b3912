"""Locate the zeros of tests and walls within one step, by Brent's method on nodes between its ends."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from stoichjax.bifurcation.continuation import control
from stoichjax.bifurcation.continuation.corrector import Solution, correct
from stoichjax.bifurcation.continuation.problem import EvaluationFailure, Label, Node
from stoichjax.numerics.thresholds import ON_BOUNDARY


def signs_of_tests(node: Node[object]) -> dict[Label, float]:
    """The sign of each test that has one."""
    return {label: np.sign(value) for label, value in node.view.tests.items() if abs(value) > node.view.noise}


def zeros_of_tests(near: Node[Solution], far: Node[Solution], signs: dict[Label, float]) -> list[Node[Solution]]:
    """A node at each zero within a step, in order. `signs` holds each test's last sign before the step."""
    found: dict[Label, Node[Solution]] = {}
    for label, sign in signs_of_tests(far).items():
        # The two members of a complex pair cross as one event.
        twin = any(node.view.tests[label] == node.view.tests[other] for other, node in found.items())
        if signs.get(label, 0) * sign < 0 and not twin:
            found[label] = _locate(near, far, label, lambda node: node.view.tests)
    return sorted(found.values(), key=lambda node: float(np.linalg.norm(node.x - near.x)))


def first_wall(near: Node[Solution], far: Node[Solution]) -> tuple[Node[Solution], list[Label]]:
    """The step cut short at the first wall that it passes, and the walls that meet there."""
    passed = walls_passed(far)
    end = far
    met: list[Label] = []
    located: list[Label] = []
    # Beyond one wall the model may have a pole, and look as if it had not passed another. So each new end is checked.
    while ahead := [label for label in walls_passed(end) if label not in located]:
        passed += [label for label in ahead if label not in passed]
        met = ahead[:1]
        located += met
        end = _locate(near, end, met[0], lambda node: node.view.walls)
    return end, met + [label for label in passed if label not in met and end.view.walls[label] < ON_BOUNDARY]


def walls_passed(node: Node[object]) -> list[Label]:
    return [label for label, value in node.view.walls.items() if value < -ON_BOUNDARY]


def _locate(
    near: Node[Solution], far: Node[Solution], label: Label, among: Callable[[Node[Solution]], dict[Label, float]]
) -> Node[Solution]:
    """The zero of `among(node)[label]` between two nodes, or the best node found if the corrector fails on the way."""
    problem = near.problem
    chord = far.x - near.x
    length = float(np.linalg.norm(problem.weights(near.x) * chord))
    nodes = {0.0: near, 1.0: far}

    def value(share: float) -> float:
        if share not in nodes:
            guess = near.x + control.guess_within(share, length, chord, near.tangent, far.tangent)
            node = correct(problem, guess, chord, close=True)
            if node is None:
                raise EvaluationFailure
            nodes[share] = node
        return among(nodes[share])[label]

    if value(0.0) * value(1.0) >= 0:
        return dataclasses.replace(near, event=label)
    # SciPy raises a ValueError at a value that is not a number.
    with contextlib.suppress(EvaluationFailure, ArithmeticError, ValueError):
        accuracy = control.accuracy_of_zero(problem, length)
        scipy.optimize.brentq(value, 0.0, 1.0, xtol=accuracy, maxiter=control.MOST_TRIES_AT_ZERO, disp=False)
    return dataclasses.replace(nodes[min(nodes, key=lambda share: abs(value(share)))], event=label)
