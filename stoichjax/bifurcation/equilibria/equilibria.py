"""Every equilibrium of a model."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Complex

from stoichjax.bifurcation.equilibria.choices import systems_of
from stoichjax.bifurcation.equilibria.roots import AT_REST, Root
from stoichjax.bifurcation.equilibria.search import find_equilibria
from stoichjax.bifurcation.equilibria.stability import Spectrum, SteadyState, depends_on_direction, leading_first
from stoichjax.bifurcation.family import Face, LocalAnalysis, ModelFamily
from stoichjax.bifurcation.records import Candidate, Equilibrium
from stoichjax.bifurcation.results import Equilibria
from stoichjax.bifurcation.signs import undeclared_signs
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.evaluation import switch_of
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.core.placement import on_host
from stoichjax.numerics.ownership import unreported
from stoichjax.numerics.thresholds import ON_BOUNDARY
from stoichjax.results.notes import Note

# At a fold the search may find the double root twice. More singular equilibria than that lie on a line.
_MOST_ISOLATED_SINGULAR = 2
# Two Jacobians differ if they do so by clearly more than rounding.
_same_jacobian = functools.partial(np.allclose, rtol=1e-9, atol=1e-13)


@on_host
def equilibria(model: Model, *, initial: Initial = None, rejected: bool = False) -> Equilibria:
    """All equilibria, stable or not, with any set of populations absent and on any side of the switches.

    Only a state that is declared `signed` may be negative in them. No starting guess is needed: `initial` only sets
    the value of a total that the model conserves. With `rejected`, the result also lists the equilibria of single
    branches that do not lie on their own sides.
    """
    if require_model(model).depends_on_time:
        raise StoichjaxError(
            f"The rates of {model.name} use the time, so it has cycles in the place of equilibria. With a "
            "forcing_period, `cycles` lists them, and any state that does not move is among them."
        )
    family = ModelFamily.of(model, {}, initial)
    found = find_equilibria(family)
    items: list[Equilibrium] = []
    notes: list[Note] = []
    for face, here in found.on_face.items():
        here = sorted(here, key=lambda one: tuple(one.local.u))
        singular = [one for one in here if one.spectrum.singular]
        if len(singular) > _MOST_ISOLATED_SINGULAR:
            here = [one for one in here if one is singular[0] or not one.spectrum.singular]
            text = (
                f"Several {family.of_community('equilibria', face)} have an eigenvalue that cannot be told from zero, "
                "and only one of them is listed. They may fill a line, or a process may be too slow to resolve."
            )
            notes.append(Note("equilibria_not_isolated", text))
        if any(depends_on_direction(face, one.local) for one in here):
            text = (
                f"At an {family.of_community('equilibrium', face)} the absent populations grow at rates that depend "
                "on their ratio. The rates given are for each alone, and do not decide stability."
            )
            notes.append(Note("ratio_dependent_invasion", text))
        items += [_describe(family, face, one) for one in here]
    notes += undeclared_signs(family, [()])
    notes += systems_of(family).notes(family)
    notes += _index_notes(family, found.unbalanced, items)
    for note in notes:
        warn(note)
    candidates = [_candidate(family, root) for root in found.rejected] if rejected else []
    return Equilibria(model, family.named(family.start), tuple(items), tuple(notes), tuple(candidates))


def _index_notes(family: ModelFamily, unbalanced: Sequence[Face], items: Sequence[Equilibrium]) -> Iterator[Note]:
    for face in unbalanced:
        # A community whose part is unbalanced is so too, which says nothing new.
        inherited = any(set(face) < set(other) for other in unbalanced)
        # An equilibrium on a kink has no index.
        undefined = any(item.on_switch and set(item.present) <= set(family.present(face)) for item in items)
        if not (inherited or undefined):
            yield Note(
                "index_theorem_fails",
                f"The {family.of_community('equilibria', face)} that were found do not meet the index theorem. The "
                "search may have missed one, unless orbits grow without bound or leave the model's region. A "
                "simulation shows where they go.",
            )


def _describe(family: ModelFamily, face: Face, steady: SteadyState) -> Equilibrium:
    on_kinks = _kinks_through(family, face, steady)
    names = family.model.state_names
    return Equilibrium(
        state=family.named(family.state(face, (), steady.local.u)),
        present=family.present(face),
        stable=_stable(family, face, steady, on_kinks),
        unstable=steady.unstable,
        eigenvalues=family.pace * _eigenvalues(family, face, steady),
        invasion={names[i]: float(family.pace * rate) for i, rate in zip(face, steady.spectrum.invasion, strict=True)},
        switches=family.side_names(face, steady.sides),
        on_switch=tuple(dict.fromkeys(switch_of(family.model, gate).name for gate in on_kinks)),
        setting=family.setting_on(face, steady.sides),
    )


def _seen_across(family: ModelFamily, face: Face, steady: SteadyState, gates: Sequence[int]) -> LocalAnalysis:
    return family.examine(face, (), steady.local.u, family.across(steady.sides, gates))


def _kinks_through(family: ModelFamily, face: Face, steady: SteadyState) -> list[int]:
    """The gates of the kinks that an equilibrium lies on, and across which the residents' Jacobian jumps."""
    own = family.among_residents(face, steady.local.jacobian)

    def jumps(gate: int) -> bool:
        other = family.among_residents(face, _seen_across(family, face, steady, [gate]).jacobian)
        return not _same_jacobian(other, own)

    tied = family.kinks & family.exits(steady.sides) & (np.abs(steady.local.margins) < ON_BOUNDARY)
    return list(filter(jumps, np.flatnonzero(tied).tolist()))


def _stable(family: ModelFamily, face: Face, steady: SteadyState, on_kinks: Sequence[int]) -> bool | None:
    """None where the linearisation cannot tell. On kinks, it is taken from every choice of their sides."""
    if depends_on_direction(face, steady.local):
        return None
    choices = (flips for count in range(len(on_kinks)) for flips in itertools.combinations(on_kinks, count + 1))
    others = [_seen_across(family, face, steady, flips) for flips in choices]
    spectra = [steady.spectrum, *(Spectrum.of(family, face, other) for other in others)]
    if all(one.unstable for one in spectra):
        return False
    if not all(one.stable for one in spectra) or len(on_kinks) > 1:
        return None
    if not on_kinks or len(family.resident(face)) <= 2:
        return True
    # Beyond two dimensions, two stable sides can still be unstable together. They share a quadratic Lyapunov function
    # exactly when the product of their Jacobians has no negative eigenvalue (Shorten and Narendra).
    own, other = (family.among_residents(face, local.jacobian) for local in (steady.local, others[0]))
    product = np.linalg.eigvals(own @ other)
    return None if np.any((product.imag == 0) & (product.real < 0)) else True


def _eigenvalues(family: ModelFamily, face: Face, steady: SteadyState) -> Complex[np.ndarray, " state"]:
    """The eigenvalues in the model's own states. Each conserved total adds a zero."""
    roles = family.roles
    local, spectrum, _ = steady
    transverse = np.flatnonzero(family.absent(face) & ~roles.population)
    # A second pool grows at its population's rate plus that of its ratio, which need not come to rest.
    carried = np.where(roles.pool, local.invasion[roles.owner] + local.rate, 0.0)[transverse]
    following = np.linalg.eigvals(local.jacobian[transverse][:, transverse] + np.diag(carried))
    values = np.concatenate([spectrum.eigenvalues, spectrum.invasion, following, np.zeros(len(family.pivots))])
    values.real[np.abs(values.real) < spectrum.noise] = 0.0
    return leading_first(values)


def _candidate(family: ModelFamily, root: Root) -> Candidate:
    local = family.examine(root.face, (), root.u)

    def assumed(gate: int) -> bool:
        """Only the switches whose side changes the residents' rates were really assumed."""
        return np.abs(family.linearise(root.face, (), local.u, family.across(root.sides, [gate])).rate).max() > AT_REST

    wrong = family.kinks & family.exits(local.true_sides) & (local.true_sides != root.sides)
    fails = list(filter(assumed, np.flatnonzero(wrong).tolist()))
    return Candidate(
        state=family.named(family.state(root.face, (), local.u)),
        present=family.present(root.face),
        switches=family.named_sides(family.across(local.true_sides, fails), ~unreported(family.model, root.face)),
        fails=tuple(switch_of(family.model, gate).name for gate in fails),
    )
