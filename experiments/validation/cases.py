"""Draw a case from a seed: a structure with its parameters, its units, its starts and a parameter to vary."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from .parameters import quantities, state_dimension
from .structure import Structure, draw_structure

MODELS_PER_STRUCTURE = 8
"""Successive seeds share a structure, because it takes far longer to compile one than to check a model."""

# An amount or a time of 1 in plain units is between these numbers in the user's.
_UNIT_RANGE = (1e-15, 1e12)
# A user leaves a default start as it is, unless it is above this in plain units, which no vessel could hold.
_ABSURD_START = 30.0
# The share of ranges that begin at zero, where many a model degenerates.
_FROM_ZERO = 1 / 3


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """All values are in plain units."""

    seed: int
    structure: Structure
    values: Mapping[str, float]
    units: Mapping[str, float]
    """What 1 of each nutrient, each population, "time" and "light" comes to in the user's units."""
    inoculum: Mapping[str, float]
    """A start that an experimenter would choose. In a closed jar it sets the totals."""
    control: str
    span: tuple[float, float]
    """The range of `control` in sweeps and diagrams."""

    def unit(self, name: str) -> float:
        """What 1 of a state or a parameter comes to in the user's units."""
        dimensions = {one.name: one.dimension for one in quantities(self.structure)}
        above, *below = (dimensions.get(name) or state_dimension(self.structure, name)).split("/")
        return (1.0 if above == "1" else self.units[above]) / math.prod(self.units[one] for one in below)

    def to_user(self, plain: Mapping[str, float]) -> dict[str, float]:
        return {name: value * self.unit(name) for name, value in plain.items()}

    def to_plain(self, given: Mapping[str, float]) -> dict[str, float]:
        return {name: value / self.unit(name) for name, value in given.items()}

    @property
    def careless_start(self) -> dict[str, float]:
        """The default start. The inoculum supplies quotas, the nutrients of a closed jar and what would be absurd."""
        structure = self.structure
        defaults = self.to_plain({state: structure.default(state) for state in structure.states})
        needed = {*structure.quotas, *(structure.nutrients if structure.closed else ())}
        kept = {state: value for state, value in defaults.items() if state not in needed and value <= _ABSURD_START}
        return {**self.inoculum, **kept}

    def random(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that one check can be replayed alone."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def in_other_units(self) -> "Case":
        return dataclasses.replace(self, units=_draw_units(self.structure, self.random("other units")))


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


@functools.cache
def draw_case(seed: int) -> Case:
    structure = draw_structure(seed // MODELS_PER_STRUCTURE)
    random = np.random.default_rng([seed, 1])
    values = {one.name: log_uniform(random, one.low, one.high) for one in quantities(structure)}
    inoculum = {n: values.get(f"{n}_in") or log_uniform(random, 1, 20) for n in structure.nutrients}
    inoculum |= {"M": 0.0} if structure.detritus else {}
    inoculum |= {x: log_uniform(random, 0.03, 1) for x in structure.populations}
    inoculum |= {quota: values[f"q_{x}{n}"] * random.uniform(1.2, 3) for quota, (x, n) in structure.quotas.items()}
    controls = ["mu_A", f"m_{structure.populations[-1]}"] if structure.closed else ["D", "D"]
    controls += [name for name in ("N_in", "I_in") if name in values]
    control = controls[random.integers(len(controls))]
    low = 0.0 if random.uniform() < _FROM_ZERO else values[control] / random.uniform(2, 10)
    span = (low, values[control] * random.uniform(2, 8))
    return Case(seed, structure, values, _draw_units(structure, random), inoculum, control, span)


def _draw_units(structure: Structure, random: np.random.Generator) -> dict[str, float]:
    return {
        name: log_uniform(random, *_UNIT_RANGE)
        for name in (*structure.nutrients, *structure.populations, "time", "light")
    }
