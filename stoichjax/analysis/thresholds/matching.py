"""Match like points across draws."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from scipy.optimize import linear_sum_assignment

from stoichjax.analysis.thresholds.occurrences import Description, Occurrence

Matched: TypeAlias = dict[int, Occurrence]
"""One bifurcation across the draws: its occurrence in each draw that has it."""

# The centres start from the draws that have every point, which is close. So a few rounds are enough.
_ROUNDS = 3


def match(occurrences: Sequence[Sequence[Occurrence]]) -> list[Matched]:
    """Sets of like points, each with at most one from a draw.

    Points match only if their identities do, so they may swap order freely.
    """
    by_identity: dict[tuple[Description, int], dict[int, list[Occurrence]]] = {}
    for draw, points in enumerate(occurrences):
        for one in points:
            by_identity.setdefault(one.identity, {}).setdefault(draw, []).append(one)
    return [matched for draws in by_identity.values() for matched in _by_place(draws)]


def _by_place(draws: Mapping[int, Sequence[Occurrence]]) -> list[Matched]:
    """Where a draw has several points of one identity, each goes to the set whose median is nearest in place.

    This is k-medians, with the constraint that the points of one draw go to different sets.
    """
    most = max(map(len, draws.values()))
    full = [sorted(points, key=lambda one: one.value) for points in draws.values() if len(points) == most]
    centres = np.median([[one.place for one in points] for points in full], axis=0)
    for _ in range(1 if most == 1 else _ROUNDS):
        sets: list[Matched] = [{} for _ in centres]
        for draw, points in draws.items():
            costs = np.sum((np.array([one.place for one in points])[:, None] - centres) ** 2, axis=2)
            for point, chosen in zip(*linear_sum_assignment(costs), strict=True):
                sets[chosen][draw] = points[point]
        centres = np.array([np.median([one.place for one in members.values()], axis=0) for members in sets])
    return sets
