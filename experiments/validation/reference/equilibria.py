"""Equilibria by Newton's method in logarithms, from many starts at once, with derivatives by complex steps."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..cases import Case
from ..structure import Structure
from .equations import ABSENT, COMPLEX_STEP, rates, totals

_IMAGINARY_STEP = 1e-30
_ITERATIONS = 60
# These three are in logarithms: the longest step, the last one, and the distance within which two roots are one.
_LONGEST_STEP = 1.5
_CONVERGED = 1e-8
_SAME_ROOT = 1e-6
# A start whose logarithms pass this is heading for a smaller community, or for infinity.
_LOST = 32.0
# A converged step can also come from a huge Jacobian, so the rates themselves must be this small.
_AT_REST = 1e-7
# Where there is no converged step to go by, they must be this small.
_ROUNDING = 1e-11
# Added to the Jacobian's diagonal, since that of two producers under one limitation is singular.
_REGULARISATION = 1e-14
# Random starts lie between these logarithms of plain units.
_SCATTER = (-4.0, 3.0)


class Guess(NamedTuple):
    control: float
    present: tuple[str, ...]
    state: Mapping[str, float]


class Steady(NamedTuple):
    present: tuple[str, ...]
    state: dict[str, float]
    eigenvalues: np.ndarray
    """Of the residents, without the zeros of conserved totals."""
    invasion: dict[str, float]

    @property
    def growth(self) -> np.ndarray:
        return np.array([*self.eigenvalues.real, *self.invasion.values()])

    @property
    def stable(self) -> bool:
        return bool((self.growth < 0).all())

    def distance(self, state: Mapping[str, float]) -> float:
        """The largest difference in logarithms, among the states that are not zero here."""
        with np.errstate(all="ignore"):
            gaps = [abs(np.log(state[name] / value)) for name, value in self.state.items() if value > 0]
        return float(np.nan_to_num(gaps, nan=np.inf).max(initial=0.0))


def communities(structure: Structure) -> list[tuple[str, ...]]:
    """The sets of populations in which every consumer has food."""
    subsets = (itertools.combinations(structure.producers, size) for size in range(1, len(structure.producers) + 1))
    chains = [structure.consumers[:length] for length in range(len(structure.consumers) + 1)]
    return [(), *(producers + chain for producers in itertools.chain(*subsets) for chain in chains)]


def scattered(case: Case, controls: Iterable[float], count: int) -> list[Guess]:
    """`count` random starts for each community at each value of the control."""
    random = case.random("scatter")
    names = case.structure.states
    return [
        Guess(control, present, dict(zip(names, row, strict=True)))
        for control in controls
        for present in communities(case.structure)
        for row in np.exp(random.uniform(*_SCATTER, (count, len(names)))).tolist()
    ]


def equilibria_from(case: Case, guesses: Sequence[Guess]) -> dict[float, list[Steady]]:
    """The distinct equilibria that the guesses lead to, for each value of the control among them."""
    found: dict[float, list[Steady]] = {guess.control: [] for guess in guesses}
    for present in communities(case.structure):
        if chosen := [guess for guess in guesses if guess.present == present]:
            community = _Community(case, present)
            controls = np.array([guess.control for guess in chosen])
            starts = np.array([[guess.state[name] for name in case.structure.states] for guess in chosen])
            roots = community.solve(controls, starts)
            for control in np.unique(controls).tolist():
                here = roots[(controls == control) & np.isfinite(roots).all(axis=1)]
                while len(here):
                    found[control].append(community.describe(control, here[0]))
                    here = here[np.abs(here - here[0]).max(axis=1, initial=0.0) > _SAME_ROOT]
    return found


def is_at_rest(case: Case, guess: Guess) -> bool:
    """Whether the rates vanish and the totals hold at the guess itself, to rounding."""
    community = _Community(case, guess.present)
    logs = np.log([[guess.state[case.structure.states[i]] for i in community.unknown]])
    change, excess = community.evaluate(np.array([guess.control]), logs)
    return bool(np.abs(np.concatenate([change[:, community.unknown], excess], axis=1).real).max() < _ROUNDING)


class _Community:
    """The equations of one set of populations. The unknowns are the logarithms of all states that are not zero."""

    def __init__(self, case: Case, present: tuple[str, ...]) -> None:
        structure = case.structure
        self.case = case
        self.present = present
        self.absent = [x for x in structure.populations if x not in present]
        zero = self.absent if present else [*self.absent, "M"]
        self.unknown = [i for i, name in enumerate(structure.states) if name not in zero]
        self.conserved = len(structure.nutrients) if structure.closed else 0

    def evaluate(self, controls: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the logarithms of the totals' excess, as (lane, equation, unknown that is stepped)."""
        structure = self.case.structure
        values = {**self.case.values, self.case.control: controls[:, None]}
        steps = 1j * _IMAGINARY_STEP * np.eye(len(self.unknown), max(len(self.unknown), 1))
        state = np.full((len(structure.states), len(logs), steps.shape[1]), ABSENT, dtype=complex)
        state[self.unknown] = np.exp(logs.T)[:, :, None] * (1 + steps[:, None, :])
        change = np.stack(rates(structure, values, state, COMPLEX_STEP), axis=1)
        if not self.conserved:
            return change, change[:, :0]
        wanted = totals(structure, values, [self.case.inoculum[name] for name in structure.states])
        return change, np.log(np.stack(totals(structure, values, state), axis=1) / np.array(wanted)[:, None])

    def solve(self, controls: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The root that each start reaches, or NaN. In a closed jar the totals replace the nutrients' equations."""
        logs = np.log(np.clip(np.nan_to_num(starts[:, self.unknown], nan=1.0), np.exp(1 - _LOST), None))
        roots = np.full(logs.shape, np.nan)
        lanes = np.arange(len(logs))
        with np.errstate(all="ignore"):
            for iteration in range(_ITERATIONS if self.unknown else 0):
                change, excess = self.evaluate(controls[lanes], logs)
                equations = np.concatenate([excess, change[:, self.unknown[self.conserved :]]], axis=1)
                misfit = equations[:, :, :1].real
                step = _solved(equations.imag / _IMAGINARY_STEP, -misfit)
                length = np.abs(step).max(axis=1)
                # Beside a kink, full steps hop across it for ever. Half steps close in on a root from its own side.
                hopping = (iteration > _ITERATIONS / 2) & (length > _SAME_ROOT)
                logs = logs + step / np.maximum(length / _LONGEST_STEP, 1.0 + hopping)[:, None]
                done = (length < _CONVERGED) & (np.abs(misfit).max(axis=(1, 2)) < _AT_REST)
                roots[lanes[done]] = logs[done]
                going = ~done & (np.abs(logs).max(axis=1) < _LOST)
                lanes = lanes[going]
                logs = logs[going]
                if not len(lanes):
                    break
        return roots

    def describe(self, control: float, logs: np.ndarray) -> Steady:
        structure = self.case.structure
        (change,), (excess,) = self.evaluate(np.array([control]), logs[None])
        state = dict.fromkeys(structure.states, 0.0)
        names = [structure.states[i] for i in self.unknown]
        state.update(zip(names, np.exp(logs).tolist(), strict=True))
        # The quota of an absent producer follows the others, and does not decide stability.
        own = [i for i, name in enumerate(names) if structure.quotas.get(name, ("",))[0] not in self.absent]
        sizes = np.array([1.0 if name in structure.populations else state[name] for name in names])
        jacobian = (change[self.unknown].imag / _IMAGINARY_STEP / sizes[:, None])[own][:, own]
        if self.conserved:
            within_totals = null_space(excess.imag[:, own] / _IMAGINARY_STEP)
            jacobian = within_totals.T @ jacobian @ within_totals
        eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
        if structure.detritus and not self.present:
            eigenvalues = np.append(eigenvalues, -self.case.values["r"])
        invasion = {x: float(change[structure.states.index(x), 0].real) for x in self.absent}
        return Steady(self.present, state, eigenvalues, invasion)


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The solution in each lane, or NaN where there is none."""
    identity = np.eye(matrices.shape[1])
    matrices = matrices + _REGULARISATION * identity
    regular = np.abs(np.linalg.det(matrices)) > 0
    solutions = np.linalg.solve(np.where(regular[:, None, None], matrices, identity), sides)[:, :, 0]
    return np.where(regular[:, None], solutions, np.nan)
