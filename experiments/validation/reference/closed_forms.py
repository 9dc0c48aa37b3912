"""What can be worked out on paper for every generated model."""

import math
from collections.abc import Mapping

import numpy as np

from ..cases import Case
from .equations import totals


def invasion_of_empty_vessel(case: Case, x: str) -> float:
    """The growth rate per head of the rare population x, where nothing else lives."""
    structure = case.structure
    p = case.values
    loss = p[f"m_{x}"] + p.get("D", 0.0)
    if x in structure.consumers or x == structure.allee:
        return -loss
    mu = p[f"mu_{x}"]
    light = _light_in_empty_vessel(case, x)
    most = mu if structure.light_by_minimum else mu * light
    growths = [mu * light]
    for n, supply in zip(structure.nutrients, _supplies(case), strict=True):
        saturation = supply / (p[f"K_{x}{n}"] + supply + supply**2 / p.get(f"J_{x}{n}", math.inf))
        if structure.droop:
            # The quota settles at uptake over growth, which turns Droop's law into a sum of two times.
            growths.append(1 / (1 / most + p[f"q_{x}{n}"] / (p[f"v_{x}{n}"] * saturation)))
        else:
            growths.append(most * saturation)
    return min(growths) - loss


def totals_in_time(case: Case, start: Mapping[str, float], times: np.ndarray) -> np.ndarray:
    """With recycling, each total approaches that of the inflow at the dilution rate. One row for each nutrient."""
    first = np.array(totals(case.structure, case.values, [start[name] for name in case.structure.states]))[:, None]
    inflow = np.array([case.values.get(f"{n}_in", 0.0) for n in case.structure.nutrients])[:, None]
    return first + (first - inflow) * np.expm1(-case.values.get("D", 0.0) * times)


def _supplies(case: Case) -> list[float]:
    if case.structure.closed:
        return totals(case.structure, case.values, [case.inoculum[name] for name in case.structure.states])
    return [case.values[f"{n}_in"] for n in case.structure.nutrients]


def _light_in_empty_vessel(case: Case, x: str) -> float:
    p = case.values
    depth = p.get("K_bg")
    if case.structure.light != "saturating":
        return (1 - math.exp(-depth)) / depth if depth else 1.0
    half, surface = p[f"H_{x}"], p["I_in"]
    if not depth:
        return surface / (half + surface)
    return math.log((half + surface) / (half + surface * math.exp(-depth))) / depth
