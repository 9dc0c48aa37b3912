"""A second transcription of the generated models, by rates per head, in which nothing cancels."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..structure import Structure

Number: TypeAlias = float | np.ndarray
Values: TypeAlias = Mapping[str, Number]

ABSENT = 1e-100
"""This density stands for zero. Rates per head are at their limit there, and it has no effect on the others."""


class Arithmetic(NamedTuple):
    expm1: Callable[[Number], Number]
    log1p: Callable[[Number], Number]
    minimum: Callable[[Number, Number], Number]


SCALARS = Arithmetic(math.expm1, math.log1p, min)
COMPLEX_STEP = Arithmetic(
    np.expm1,
    # NumPy's own loses the digits of a small complex argument.
    lambda z: np.log1p(z.real) + 1j * z.imag / (1 + z.real),
    lambda a, b: np.where(np.real(a) <= np.real(b), a, b),
)
"""For arrays whose tiny imaginary part carries a derivative."""


def rates(structure: Structure, p: Values, state: Sequence[Number], use: Arithmetic = SCALARS) -> list[Number]:
    """The rate per head of each population, and the plain rate of every other state. No population may be zero."""
    y = dict(zip(structure.states, state, strict=True))
    births, uptakes = _production(structure, p, y, use)
    deaths = {x: p["m_" + x] for x in structure.populations}
    if structure.grazing:
        food = sum(y[x] / p["h_" + x] for x in structure.producers)
        clearance = _per_food(structure.grazing, food, use)
        births["Z"] = 0.0
        for x in structure.producers:
            attack = p["c_" + x] / p["h_" + x] * clearance
            efficiency = p["e_" + x]
            for n in structure.nutrients if structure.droop else ():
                efficiency = use.minimum(efficiency, y["Q_" + x + n] / p["q_Z" + n])
            deaths[x] = deaths[x] + attack * y["Z"]
            births["Z"] = births["Z"] + efficiency * attack * y[x]
        if structure.allee == "Z":
            births["Z"] = births["Z"] * _mated(structure, y["Z"] / p["a"], use)
    if structure.predation:
        attack = p["c_Z"] / p["h_Z"] * _per_food(structure.predation, y["Z"] / p["h_Z"], use)
        deaths["Z"] = deaths["Z"] + attack * y["Y"]
        births["Y"] = p["e_Z"] * attack * y["Z"]

    dilution = p.get("D", 0.0)
    change = {x: births[x] - deaths[x] - dilution for x in structure.populations}
    for quota, (x, n) in structure.quotas.items():
        change[quota] = uptakes[x, n] - births[x] * y[quota]
    for n in structure.nutrients:
        released = 0.0
        for x in structure.populations if structure.recycling else ():
            net = deaths[x] if x in structure.producers else deaths[x] - births[x]
            released = released + _content(p, y, x, n) * net * y[x]
        if structure.detritus:
            change["M"] = released - p["r"] * y["M"]
            released = p["r"] * y["M"]
        taken = sum(uptakes[x, n] * y[x] for x in structure.producers)
        change[n] = dilution * (p.get(n + "_in", 0.0) - y[n]) + released - taken
    return [change[name] for name in structure.states]


def totals(structure: Structure, p: Values, state: Sequence[Number]) -> list[Number]:
    """The amount of each nutrient in all its forms, in a model with recycling."""
    y = dict(zip(structure.states, state, strict=True))
    return [
        y[n] + y.get("M", 0.0) + sum(_content(p, y, x, n) * y[x] for x in structure.populations)
        for n in structure.nutrients
    ]


def _content(p: Values, y: Values, x: str, n: str) -> Number:
    return y.get("Q_" + x + n, p["q_" + x + n])


def _production(
    structure: Structure, p: Values, y: Values, use: Arithmetic
) -> tuple[dict[str, Number], dict[tuple[str, str], Number]]:
    """Each producer's births and its uptake of each nutrient, per head."""
    births = {}
    uptakes = {}
    if structure.light:
        depth = sum(p["k_" + x] * y[x] for x in structure.producers) + p.get("K_bg", 0.0)
        absorbed = -use.expm1(-depth)
    for x in structure.producers:
        limit = None
        for n in structure.nutrients:
            inhibition = y[n] / p["J_" + x + n] if structure.uptake == "haldane" else 0.0
            factor = y[n] / (p["K_" + x + n] + y[n] * (1 + inhibition))
            if structure.droop:
                uptakes[x, n] = p["v_" + x + n] * factor
                factor = 1 - p["q_" + x + n] / y["Q_" + x + n]
            limit = factor if limit is None else use.minimum(limit, factor)
        limit = 1.0 if limit is None else limit
        if structure.light:
            light = absorbed / depth
            if structure.light == "saturating":
                light = -use.log1p(-absorbed * p["I_in"] / (p["H_" + x] + p["I_in"])) / depth
            limit = use.minimum(limit, light) if structure.light_by_minimum else limit * light
        if structure.allee == x:
            limit = limit * _mated(structure, y[x] / p["a"], use)
        births[x] = p["mu_" + x] * limit
        for n in () if structure.droop else structure.nutrients:
            uptakes[x, n] = p["q_" + x + n] * births[x]
    return births, uptakes


def _per_food(response: str, food: Number, use: Arithmetic) -> Number:
    """The functional response over the food."""
    if response == "ivlev":
        return -use.expm1(-food) / food
    if response == "holling3":
        return food / (1 + food * food)
    return 1 / (1 + food) if response == "holling2" else 1.0


def _mated(structure: Structure, density: Number, use: Arithmetic) -> Number:
    return density / (1 + density) if structure.mating == "hyperbolic" else -use.expm1(-density)
