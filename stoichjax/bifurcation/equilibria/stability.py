"""The stability of an equilibrium, and the index theorem, which tells from it whether any equilibrium is missing."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from stoichjax.bifurcation.family import Face, HeldSides, LocalAnalysis, ModelFamily
from stoichjax.core.arrays import AnyArray, library_of

NEUTRAL_RATE = 1e-9
"""A growth rate or a frequency below this cannot be told from zero, since the root itself is no more exact."""

SINGULAR = 1e-10
"""An equilibrium with an eigenvalue below this may be one of a whole line of them."""

# The eigenvalues of a given matrix are known to this share of its largest entry.
_EIGENVALUE_NOISE = 1e-13
# Two sets of invasion rates differ if they do so by clearly more than rounding.
_same_invasion = functools.partial(np.allclose, rtol=1e-8, atol=1e-12)


class Spectrum(NamedTuple):
    """The growth rates that decide an equilibrium's stability."""

    eigenvalues: Complex[np.ndarray, " resident"]
    """Of the residents, the largest real part first."""
    invasion: Float[np.ndarray, " absent"]
    """Of each absent population."""
    noise: float

    @classmethod
    def of(cls, family: ModelFamily, face: Face, local: LocalAnalysis) -> "Spectrum":
        jacobian = family.among_residents(face, local.jacobian)
        noise = float(noise_of(jacobian))
        return cls(leading_first(np.linalg.eigvals(jacobian).astype(complex)), local.invasion[list(face)], noise)

    @property
    def growth(self) -> Float[np.ndarray, " direction"]:
        return np.concatenate([self.eigenvalues.real, self.invasion])

    @property
    def unstable(self) -> int:
        return int(np.sum(self.growth > self.noise))

    @property
    def stable(self) -> bool:
        return bool(np.all(self.growth < -self.noise))

    @property
    def unstable_residents(self) -> int:
        return int(np.sum(self.eigenvalues.real > 0))

    @property
    def singular(self) -> bool:
        return bool(np.any(np.abs(self.eigenvalues) < SINGULAR))


class SteadyState(NamedTuple):
    """An equilibrium on given sides, with all that is known of it."""

    local: LocalAnalysis
    spectrum: Spectrum
    sides: HeldSides

    @property
    def stable(self) -> bool:
        return self.spectrum.stable

    @property
    def unstable(self) -> int:
        return self.spectrum.unstable


def noise_of(jacobian: Float[AnyArray, "n n"]) -> Float[AnyArray, ""]:
    """An eigenvalue's real part has no sign below this."""
    return _EIGENVALUE_NOISE * library_of(jacobian).abs(jacobian).max(initial=1.0)


def depends_on_direction(absent: Face, local: LocalAnalysis) -> bool:
    """Whether absent populations grow at rates that depend on their ratio, as under ratio-dependent predation."""
    alone, together = (rates[list(absent)] for rates in (local.invasion, local.rate))
    return not _same_invasion(alone, together)


def leading_first(eigenvalues: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    return eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]


class Census(NamedTuple):
    """The equilibria that were found at several places. What a face lacks is filled up with -1."""

    place: Int[np.ndarray, " equilibrium"]
    absent: Bool[np.ndarray, "equilibrium state"]
    eigenvalues: Complex[np.ndarray, "equilibrium state"]
    invasion: Float[np.ndarray, "equilibrium state"]


def unbalanced(family: ModelFamily, census: Census, places: int) -> Bool[np.ndarray, "face place"]:
    """Where the index theorem fails, so that an equilibrium is missing or growth is unbounded.

    In a bounded community, the equilibria that none of its absent members can invade have indices (-1)^unstable
    that sum to 1 (Hofbauer's theorem). The theorem says nothing at a bifurcation, so such faces pass.
    """
    indices = (-1) ** np.sum(census.eigenvalues.real > 0, axis=1)
    neutral = np.any(np.abs(census.eigenvalues) < NEUTRAL_RATE, axis=1)

    def fails(community: Face) -> Bool[np.ndarray, " place"]:
        within = census.absent[:, list(community)].all(axis=1)
        invasion = np.delete(census.invasion, list(community), axis=1)
        silent = within & (neutral | np.any(np.abs(invasion) < NEUTRAL_RATE, axis=1))
        totals = np.bincount(census.place, indices * (within & np.all(invasion < 0, axis=1)), places)
        return (totals != 1) & (np.bincount(census.place, silent, places) == 0)

    return np.array([fails(community) for community in family.faces])


def unbalanced_faces(family: ModelFamily, found: Sequence[tuple[Face, Spectrum]]) -> list[Face]:
    """The same for the equilibria of one model."""
    blank = np.full((len(found), len(family.scale)), -1.0)
    census = Census(np.zeros(len(found), dtype=int), blank > 0, blank.astype(complex), blank)
    for row, (face, spectrum) in enumerate(found):
        census.absent[row, list(face)] = True
        census.eigenvalues[row, : len(spectrum.eigenvalues)] = spectrum.eigenvalues
        census.invasion[row, list(face)] = spectrum.invasion
    return list(itertools.compress(family.faces, unbalanced(family, census, 1)[:, 0]))
