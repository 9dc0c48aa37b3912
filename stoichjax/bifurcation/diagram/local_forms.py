"""The nature of a bifurcation: a Hopf point's criticality, a fold on a cycle, a homoclinic orbit's saddle."""

import numpy as np
from scipy.signal import find_peaks

from stoichjax.bifurcation.continuation.arclength import Node
from stoichjax.bifurcation.cycles.flow import Orbit, run
from stoichjax.bifurcation.cycles.shooting import slowest
from stoichjax.bifurcation.equilibria.search import side_choices, solve_lanes
from stoichjax.bifurcation.system import Face, System


def _jacobian(node: Node, move: np.ndarray) -> np.ndarray:
    """The residents' Jacobian at a displaced state, on the node's sides."""
    system, face, rest = node.problem.system, node.problem.face, node.view.detail
    inner, u = system.resident(face), rest.local.u.copy()
    u[inner] += move
    return system.linearise(face, node.position, u, rest.sides)[inner][:, 1 + inner]


def critical_mode(node: Node, turning: bool) -> tuple[complex, np.ndarray, np.ndarray]:
    """The eigenvalue nearest the imaginary axis, with right and left vectors that have product 1."""
    inner = node.problem.system.resident(node.problem.face)
    values, vectors = np.linalg.eig(node.view.detail.local.jacobian[inner][:, inner])
    index = np.where(values.imag > 0, np.abs(values.real), np.inf).argmin() if turning else np.abs(values).argmin()
    right = vectors[:, index] / vectors[np.abs(vectors[:, index]).argmax(), index]
    shifted = node.view.detail.local.jacobian[inner][:, inner] - values[index] * np.eye(len(inner))
    left = np.linalg.svd(shifted)[0][:, -1].conj()
    return complex(values[index]), right, left / (left @ right)


def lyapunov_coefficient(node: Node) -> float:
    """The first Lyapunov coefficient of a Hopf point: negative where the cycle born there is stable.

    This is Kuznetsov's projection formula. The higher derivatives are central differences of the exact Jacobian.
    """
    value, q, p = critical_mode(node, turning=True)
    step = 3e-4
    centre = _jacobian(node, 0 * q.real)
    pairs = [(_jacobian(node, step * part), _jacobian(node, -step * part)) for part in (q.real, q.imag)]
    along_real, along_imaginary = ((plus - minus) / (2 * step) for plus, minus in pairs)
    second = along_real + 1j * along_imaginary
    third = sum(plus + minus - 2 * centre for plus, minus in pairs) / step**2
    steady = np.linalg.lstsq(centre, second @ q.conj())[0]
    doubled = np.linalg.lstsq(2j * value.imag * np.eye(len(q)) - centre, second @ q)[0]
    return float((p @ (third @ q - 2 * second @ steady + second.conj() @ doubled)).real / (2 * value.imag))


def criticality(coefficient: float) -> str:
    return "degenerate" if abs(coefficient) < 1e-7 else "supercritical" if coefficient < 0 else "subcritical"


def lies_on_cycle(node: Node) -> bool:
    """Whether the orbit that leaves a fold comes back to it from the other side, which makes it a SNIC."""
    system, face, rest = node.problem.system, node.problem.face, node.view.detail
    inner = system.resident(face)
    if len(inner) < 2 or np.sum(rest.spectrum.eigenvalues.real > -1e-7) > 1:
        return False
    right, left = (part.real for part in critical_mode(node, turning=False)[1:])
    # Along the centre direction the distance s obeys s' = bend * s^2.
    bend = left @ (_jacobian(node, 1e-4 * right) - _jacobian(node, -1e-4 * right)) @ right / 4e-4
    if abs(bend) < 1e-9:
        return False
    near = 0.01
    u = rest.local.u.copy()
    u[inner] += np.sign(bend) * near * right
    passes, left_home = 0, False
    for _ in range(200):
        orbit = run(system, face, node.position, u, 0.5 / abs(bend * near), 1e-7, most=2048)
        u, offset = orbit.u[-1], np.maximum(orbit.u[:, inner], -30) - rest.local.u[inner]
        distance = np.abs(offset).max(axis=1)
        left_home |= bool(distance.max() > 3 * near)
        slow = np.abs(orbit.rate[-1, inner]).max() < 3 * abs(bend) * near**2 + 1e-6
        if left_home and slow and distance[-1] < near and np.sign(bend) * left @ offset[-1] < 0:
            return True
        # At rest elsewhere, or round a cycle many times without being held by the fold.
        passes += len(find_peaks(distance, prominence=near)[0])
        if left_home and (np.ptp(offset[len(offset) // 2 :], axis=0).max() < 1e-5 or passes > 40):
            return False
    return False


def saddle_of(system: System, face: Face, position: np.ndarray, orbit: Orbit) -> np.ndarray | None:
    """The state of the equilibrium that a long cycle all but touches, if there is one."""
    slow, speed = slowest(system, face, orbit)
    states = system.state(face, position, orbit.u)
    faces, choices = [other for other in system.faces if set(face) <= set(other)], side_choices(system)
    which, choice = np.indices((len(faces), len(choices))).reshape(2, -1)
    values, starts = (np.tile(row, (len(which), 1)) for row in (system.values(position), slow))
    absent = np.array([system.absent(other) for other in faces])
    roots, found, real = solve_lanes(system, values, absent[which], starts, choices[choice])
    for lane in np.flatnonzero(found & real) if speed < 0.02 else ():
        saddle = system.state(faces[which[lane]], position, roots[lane])
        gap = np.abs(saddle - system.state(face, position, slow))
        if np.all((gap <= 0.02 * np.ptp(states, axis=0) + 1e-9 * system.scale)[system.resident(face)]):
            return saddle
    return None
