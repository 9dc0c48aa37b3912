"""Every nonnegative equilibrium of a model."""

import itertools

import numpy as np

from stoichjax.bifurcation.equilibria.search import Root, Spectrum, census
from stoichjax.bifurcation.records import Candidate, Equilibrium, community
from stoichjax.bifurcation.results import Equilibria
from stoichjax.bifurcation.system import Face, Local, System
from stoichjax.core.errors import warn
from stoichjax.core.evaluation import side_names
from stoichjax.core.model import Initial, Model

TIE = 1e-9
"""An equilibrium whose relative distance to a switch is below this lies on it."""


def equilibria(model: Model, *, initial: Initial = None, rejected: bool = False) -> Equilibria:
    """All nonnegative equilibria, stable or not, with any set of populations absent and on any side of the switches.

    No starting guess is needed: `initial` only sets the value of a total that the model conserves. With `rejected`,
    the result also lists the equilibria of single branches that do not lie on their own sides.
    """
    system = System.of(model, {}, initial)
    found = census(system)
    items, notes = [], []
    for face in system.faces:
        here = sorted((one for one in found.real if one[0].face == face), key=lambda one: tuple(one[1].u))
        singular = [one for one in here if np.any(np.abs(one[2].eigenvalues) < 1e-10)]
        if len(singular) > 2:
            here = [one for one in here if not any(one is other for other in singular[1:])]
            notes.append(f"The equilibria of {community(system.present(face))} are not isolated; one stands for all.")
        if any(_depends_on_direction(face, local) for _, local, _ in here):
            notes.append(
                f"With {community(system.present(face))} present the absent populations grow at rates that depend on "
                "their ratio. The rates given are for each alone, and do not decide stability."
            )
        items += [describe(system, face, local, spectrum) for _, local, spectrum in here]
    # A community whose part is unbalanced is so too, which says nothing new.
    for face in [f for f in found.unbalanced if not any(set(f) < set(other) for other in found.unbalanced)]:
        if any(item.on_switch and set(item.present) <= set(system.present(face)) for item in items):
            continue  # An equilibrium on a kink has no index.
        notes.append(
            f"With {community(system.present(face))} present the equilibria do not meet the index theorem: either "
            "something grows without bound or leaves the model's region, or an equilibrium was missed."
        )
    for note in notes:
        warn(note)
    candidates = [_candidate(system, root) for root in found.rejected] if rejected else []
    return Equilibria(model, system.named(system.start), tuple(items), tuple(notes), tuple(candidates))


def describe(system: System, face: Face, local: Local, spectrum: Spectrum) -> Equilibrium:
    others = one_sided(system, face, local)
    names = system.model.state_names
    return Equilibrium(
        state=system.named(system.state(face, (), local.u)),
        present=system.present(face),
        stable=_stable(system, face, local, spectrum, list(others.values())),
        unstable=spectrum.unstable,
        eigenvalues=_eigenvalues(system, face, local, spectrum),
        invasion={names[i]: float(rate) for i, rate in zip(face, spectrum.invasion, strict=True)},
        switches=system.sides(face, local.margins < 0),
        on_switch=tuple(system.model.switches[i].name for i in sorted({i for flips in others for i in flips})),
        setting=system.setting,
    )


def one_sided(system: System, face: Face, local: Local) -> dict[tuple[int, ...], Local]:
    """The equilibrium as seen from the other sides of the kinks it lies on, where the residents' Jacobian differs."""
    tied = np.flatnonzero(system.kinks & (np.abs(local.margins) < TIE)).tolist()
    inner = np.ix_(*[system.resident(face)] * 2)

    def flipped(flips: tuple[int, ...]) -> Local:
        return system.examine(face, (), local.u, (local.margins < 0) ^ np.isin(np.arange(len(local.margins)), flips))

    tied = [i for i in tied if not np.allclose(flipped((i,)).jacobian[inner], local.jacobian[inner], 1e-9, 1e-13)]
    return {flips: flipped(flips) for n in range(len(tied)) for flips in itertools.combinations(tied, n + 1)}


def _depends_on_direction(face: Face, local: Local) -> bool:
    """Whether absent populations grow at rates that depend on their ratio, as under ratio-dependent predation."""
    return not np.allclose(local.invasion[list(face)], local.rate[list(face)], rtol=1e-8, atol=1e-12)


def _stable(system: System, face: Face, local: Local, spectrum: Spectrum, others: list[Local]) -> bool | None:
    if _depends_on_direction(face, local):
        return None
    spectra = [spectrum, *(Spectrum.of(system, face, other) for other in others)]
    if all(one.unstable for one in spectra):
        return False
    if not all(one.stable for one in spectra) or len(others) > 1:
        return None
    inner = system.resident(face)
    if not others or len(inner) <= 2:
        return True
    # Two stable sides can still be unstable together. They share a quadratic Lyapunov function exactly when the
    # product of their Jacobians has no negative eigenvalue (Shorten and Narendra).
    product = np.linalg.eigvals(local.jacobian[inner][:, inner] @ others[0].jacobian[inner][:, inner])
    return None if np.any((product.imag == 0) & (product.real < 0)) else True


def _eigenvalues(system: System, face: Face, local: Local, spectrum: Spectrum) -> np.ndarray:
    """The eigenvalues in the model's own states. Each conserved total adds a zero."""
    roles = system.roles
    transverse = np.flatnonzero(system.absent(face) & ~roles.population)
    # A second pool grows at its population's rate plus that of its ratio.
    carried = np.where(roles.pool, local.invasion[roles.owner], 0.0)[transverse]
    following = np.linalg.eigvals(local.jacobian[transverse][:, transverse] + np.diag(carried))
    values = np.concatenate([spectrum.eigenvalues, spectrum.invasion, following, np.zeros(len(system.pivots))])
    values.real[np.abs(values.real) < spectrum.noise] = 0.0
    return values[np.lexsort((-values.imag, -values.real))]


def _candidate(system: System, root: Root) -> Candidate:
    local = system.examine(root.face, (), root.u)
    true, inner = local.margins < 0, system.resident(root.face)
    # Only the switches whose side changes the residents' rates were really assumed.
    fails = [
        i
        for i in np.flatnonzero(system.kinks & (true != root.sides))
        if np.abs(system.linearise(root.face, (), local.u, root.sides ^ (np.arange(len(true)) == i))[inner, 0]).max()
        > 1e-11
    ]
    return Candidate(
        state=system.named(system.state(root.face, (), local.u)),
        present=system.present(root.face),
        switches=side_names(system.model, true ^ np.isin(np.arange(len(true)), fails)),
        fails=tuple(system.model.switches[i].name for i in fails),
    )
