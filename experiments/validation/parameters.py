"""The parameters of each structure, with their ranges in plain units and their dimensions.

In plain units time is in days, and every amount is of the order of 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

from .structure import Structure


class Quantity(NamedTuple):
    """A parameter, which is drawn log-uniformly from `low` to `high`."""

    name: str
    low: float
    high: float
    dimension: str
    """Such as "A/Z/time", in the units of the states, of "time" and of "light"."""


def state_dimension(structure: Structure, state: str) -> str:
    if state in structure.quotas:
        producer, nutrient = structure.quotas[state]
        return f"{nutrient}/{producer}"
    return "N" if state == "M" else state


def quantities(structure: Structure) -> list[Quantity]:
    return [*_vessel(structure), *_producers(structure), *_consumers(structure)]


def _vessel(structure: Structure) -> Iterator[Quantity]:
    if not structure.closed:
        yield Quantity("D", 0.05, 0.6, "1/time")
        yield from (Quantity(f"{n}_in", 1, 20, n) for n in structure.nutrients)
    if structure.detritus:
        yield Quantity("r", 0.05, 1, "1/time")
    if structure.light == "saturating":
        yield Quantity("I_in", 1, 10, "light")
    if structure.turbid:
        yield Quantity("K_bg", 0.05, 1, "1")
    if structure.allee:
        yield Quantity("a", 0.01, 0.5, structure.allee)


def _producers(structure: Structure) -> Iterator[Quantity]:
    for x in structure.producers:
        yield Quantity(f"mu_{x}", 0.8, 3, "1/time")
        yield Quantity(f"m_{x}", 0.02, 0.3, "1/time")
        if structure.light:
            yield Quantity(f"k_{x}", 0.05, 1, f"1/{x}")
        if structure.light == "saturating":
            yield Quantity(f"H_{x}", 0.3, 3, "light")
        for n in structure.nutrients:
            yield Quantity(f"K_{x}{n}", 0.02, 2, n)
            yield Quantity(f"q_{x}{n}", 0.7, 2, f"{n}/{x}")
            if structure.uptake == "haldane":
                yield Quantity(f"J_{x}{n}", 2, 30, n)
            if structure.droop:
                yield Quantity(f"v_{x}{n}", 2, 20, f"{n}/{x}/time")


def _consumers(structure: Structure) -> Iterator[Quantity]:
    """Where contents are fixed, the ranges let no consumer gain more nutrient than it eats."""
    if structure.grazing:
        yield Quantity("m_Z", 0.03, 0.3, "1/time")
        for x in structure.producers:
            yield Quantity(f"c_{x}", 0.8, 4, f"{x}/Z/time")
            yield Quantity(f"h_{x}", 0.5, 5, x)
            yield Quantity(f"e_{x}", 0.3, 0.7, f"Z/{x}")
        if structure.droop or structure.recycling:
            low, high = (2, 8) if structure.droop else (0.6, 1)
            yield from (Quantity(f"q_Z{n}", low, high, f"{n}/Z") for n in structure.nutrients)
    if structure.predation:
        yield Quantity("m_Y", 0.01, 0.1, "1/time")
        yield Quantity("c_Z", 0.4, 3, "Z/Y/time")
        yield Quantity("h_Z", 0.3, 3, "Z")
        yield Quantity("e_Z", 0.3, 0.6, "Y/Z")
        if structure.recycling:
            yield from (Quantity(f"q_Y{n}", 0.6, 1, f"{n}/Y") for n in structure.nutrients)
