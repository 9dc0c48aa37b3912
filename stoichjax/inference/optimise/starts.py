"""Where local searches set out from: fresh random points, and hops from the optima that are known."""

from collections.abc import Sequence

import numpy as np

from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.inference.study.unknowns import STRUCTURAL_ROLES, Position, Role

# A random point scatters around a guess with one of these standard deviations in x. Nobody knows how good the
# guess is: the narrowest trusts it, even within a range, and the widest reaches a factor of 50.
_WIDTHS = (0.5, 1.0, 2.0)
# A range that begins at zero has no lower end in logarithms. Draws cover this factor below its upper end.
_SPAN_OF_RANGE_FROM_ZERO = 1e3
# The levels of one unknown are likely to be alike. They share their draw, and differ by this standard deviation.
_LEVEL_SCATTER = 0.2

# A fresh start is the best of this many points that can be solved, since a solve costs far less than a descent...
_POINTS_PER_START = 3
# ...and this many are drawn at most to find them.
_MOST_DRAWS = 40

# A hop starts from the k-th best optimum with a geometric law of this chance, so mostly from the best few...
_BASE_CHANCE = 0.5
# ...and takes this share of its unknowns from a donor, which leaves most of a good fit intact.
_REPLACED_SHARE = 0.25
# The donor is this often a random point. Otherwise it is another optimum, from much further down the ranking.
_RANDOM_DONORS = 0.7
_DONOR_CHANCE = 0.1
# The other unknowns are shaken by this standard deviation, so that no hop merely repeats its optimum.
_SHAKE = 0.1
# An unknown with less curvature than this has run off to where it has no effect. No descent brings it back, so a hop
# always replaces it.
_IDLE_CURVATURE = 1e-3


def centres(study: CompiledStudy) -> tuple[Position, Position]:
    """The first guess, which is the model's or the user's, and the guess that the sizes and pace of the data give."""
    coordinates = study.coordinates
    assert study.scales is not None, "a Study has found them"
    from_data = coordinates.of(study.scales.guesses)
    return with_jars_centred(study, coordinates.guess), with_jars_centred(study, from_data)


def trial_points(
    objective: Objective, centre: Position, rng: np.random.Generator, *, from_centre: bool
) -> list[Evaluation]:
    """Points that owe nothing to earlier searches, with those that failed. The lowest is a fresh start."""
    points = [objective(centre)] if from_centre else []
    if points and points[0].solved:
        return points
    while len(points) < _MOST_DRAWS and sum(point.solved for point in points) < _POINTS_PER_START:
        points.append(objective(_random_point(objective.study, centre, rng)))
    return points


def hop(study: CompiledStudy, centre: Position, optima: Sequence[Evaluation], rng: np.random.Generator) -> Position:
    """A good optimum with some unknowns drawn anew or taken from another, since one jar can be trapped on its own.

    `optima` are ranked, best first. The spreads are those of the best.
    """

    def pick(chance: float) -> Evaluation:
        return optima[min(rng.geometric(chance) - 1, len(optima) - 1)]

    base = pick(_BASE_CHANCE)
    other = pick(_DONOR_CHANCE)
    donor = _random_point(study, centre, rng) if rng.uniform() < _RANDOM_DONORS else other.x
    replaced = (rng.uniform(size=len(donor)) < _REPLACED_SHARE) | (np.diag(base.curvature) < _IDLE_CURVATURE)
    x = np.where(replaced, donor, base.x + _SHAKE * rng.normal(size=len(donor)))
    return np.where(study.spreads, optima[0].x, x)


def with_jars_centred(study: CompiledStudy, x: Position) -> Position:
    """x within its bounds, and with every jar at the value around which it varies, if that is an unknown."""
    coordinates = study.coordinates
    x = coordinates.clip(x)
    if (estimated := is_unknown(study.effects.centre)).any():
        own = study.effects.own[estimated]
        values = coordinates.values(x)
        values[own] = values[study.effects.centre[estimated]]
        x[own] = coordinates.of(values)[own]
    return coordinates.clip(x)


def _random_point(study: CompiledStudy, centre: Position, rng: np.random.Generator) -> Position:
    """Anywhere in a range that the user gave, and otherwise around `centre`.

    Noise scales, spreads and segment starts stay at their guesses, and the series' own starts near their data.
    """
    coordinates = study.coordinates
    width = rng.choice(_WIDTHS)
    x = centre.copy()
    draws_of_group: dict[str, tuple[float, float]] = {}
    for i, unknown in enumerate(study.unknowns):
        normal, uniform = draws_of_group.setdefault(unknown.group, (rng.normal(), rng.uniform()))
        own_normal = rng.normal()
        if unknown.role in STRUCTURAL_ROLES:
            has_range = unknown.ranged and np.isfinite(unknown.high - unknown.low)
            if has_range and width > min(_WIDTHS):
                high = coordinates.high[i]
                low = high - np.log(_SPAN_OF_RANGE_FROM_ZERO) if unknown.low == 0 else coordinates.low[i]
                x[i] = low + uniform * (high - low)
            else:
                x[i] += width * normal
        if unknown.level is not None and unknown.role in (*STRUCTURAL_ROLES, Role.OWN_START):
            x[i] += _LEVEL_SCATTER * own_normal
    # Reflection keeps starts off the bounds.
    x = np.where(x > coordinates.high, 2 * coordinates.high - x, np.maximum(x, 2 * coordinates.low - x))
    return with_jars_centred(study, x)
