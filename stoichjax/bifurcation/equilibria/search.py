"""All equilibria of one model. The search doubles while it finds new ones or the index theorem fails."""

from typing import NamedTuple

from stoichjax.bifurcation.equilibria.roots import Root, find_roots
from stoichjax.bifurcation.equilibria.stability import Spectrum, SteadyState, unbalanced_faces
from stoichjax.bifurcation.family import Face, ModelFamily

# The starts of each round, for each face and choice of sides. The second round checks the first, so it always runs.
_ROUNDS = (48, 48, 96, 192, 384)
# A round moves on in the sequence of starts by this many for each of its own. A prime keeps it from repeating them.
_STRIDE = 997


class AllEquilibria(NamedTuple):
    on_face: dict[Face, list[SteadyState]]
    rejected: list[Root]
    """The roots that do not lie on the sides that they were found on."""
    unbalanced: list[Face]


def find_equilibria(family: ModelFamily) -> AllEquilibria:
    """The equilibria of a family without axes."""
    on_face: dict[Face, list[SteadyState]] = {face: [] for face in family.faces}
    real: list[Root] = []
    rejected: list[Root] = []
    first = 0
    for number, starts in enumerate(_ROUNDS):
        known = len(real)
        for root in find_roots(family, [()], starts, first):
            alike = real if root.real else rejected
            if not any(map(root.same_as, alike)):
                alike.append(root)
        for root in real[known:]:
            local = family.examine(root.face, (), root.u)
            on_face[root.face].append(SteadyState(local, Spectrum.of(family, root.face, local), local.true_sides))
        spectra = [(face, one.spectrum) for face, found in on_face.items() for one in found]
        unbalanced = unbalanced_faces(family, spectra)
        # On a line of equilibria every round would find new ones.
        endless = any(spectrum.singular for _, spectrum in spectra)
        complete = len(real) == known and not unbalanced
        if number > 0 and (complete or endless):
            break
        first += _STRIDE * starts
    return AllEquilibria(on_face, rejected, unbalanced)
