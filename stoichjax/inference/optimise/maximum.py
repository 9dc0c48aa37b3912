"""How a fit finds the maximum of its likelihood.

1. `search.py` makes many rough local searches, from the starts of `starts.py`.
2. The best few distinct ends are polished at full accuracy. `descent.py` and `scoring.py` do all local work.
3. `profiles.py` walks away from the best of them along each unknown. A walk that comes upon a better point has found
   what the search missed: that point is polished, and the profiles start again from it.

The search takes its agreement from the best point known, so it goes on if step 2 or 3 has left its own best behind.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation, Likelihood, SolveOptions
from stoichjax.inference.optimise.curvature import MOST_DISTINCT, distinct
from stoichjax.inference.optimise.descent import polish
from stoichjax.inference.optimise.profiles import SIGNIFICANT_GAIN, BetterOptimumFound, Profiles, profile_all
from stoichjax.inference.optimise.scoring import Descent
from stoichjax.inference.optimise.search import CONTENDING, SAME_OPTIMUM, Search
from stoichjax.inference.optimise.small_samples import critical_roots
from stoichjax.inference.study.unknowns import Position

# The solver's tolerance for all that a fit reports, and the log likelihood to which its optimum is polished.
_RTOL = 1e-8
_TOLERANCE = 1e-6
# Laplace's method errs by far more than the solver does at this tolerance. It is dear, so fewer optima are polished.
_LATENT_RTOL = 1e-6
_LATENT_DISTINCT = 4
# Profiles that keep finding better optima are given up after this many rounds, and the fit has not converged.
_MOST_ROUNDS = 12

# Where the objective nears its limit at zero or infinity as c exp(x), its slope in x equals its curvature, or exceeds
# the Fisher information, and also equals all that is left to gain. At a true optimum the slope vanishes first. So an
# unknown is tried at its bound if its slope is more than this share of its curvature...
_RUNAWAY_SHARE = 0.4
# ...and lies between these: above rounding, and so small that the descent may have stopped for lack of gain.
_LEAST_SLOPE = 1e-12
_MOST_SLOPE = 1e-2
# It stays there unless the value is worse by more than the solver's error.
_NO_WORSE = 1e-7


class Maximum(NamedTuple):
    objective: Objective
    """The accurate one, with latent values integrated out, to which all the points below belong."""
    point: Evaluation
    converged: bool
    profiles: Profiles
    rivals: list[Evaluation]
    """The distinct optima of the search, polished and best first. As a rule `point` is the first."""
    search: Search
    cut_short: list[Evaluation]
    """The good ends of the search whose polishing the solver's step limit prevented or brought to a halt."""


class _Polished(NamedTuple):
    descent: Descent
    end: Evaluation
    """Of the search, from which it set out."""


def find_maximum(
    likelihood: Likelihood,
    rng: np.random.Generator,
    starts: int | None,
    profiled: Callable[[Evaluation], Sequence[int]],
    tick: Callable[[str], None],
) -> Maximum:
    """`starts` is the number of local searches, if fixed, and `profiled` gives the unknowns to profile at a point."""
    study = likelihood.study
    objective = Objective(likelihood, SolveOptions(_LATENT_RTOL if study.has_latent else _RTOL), marginal=True)
    search = Search(likelihood, rng, starts, tick)
    optima: list[_Polished] = []
    best: Descent | None = None
    profiles: Profiles = {}
    while best is None or not search.finished:
        search.run()
        tick("polishing")
        optima = _with_new_ends(objective, optima, search.ends)
        first, end = optima[0]
        if not first.point.solved:
            raise StoichjaxError(_why_unsolved(first.point, objective))
        if best is None or first.point.value < best.point.value - SIGNIFICANT_GAIN:
            search.measure_against(first.point, polished_from=end)
            if search.finished:
                rivals = [optimum.descent.point for optimum in optima]
                best, profiles = _profiled(objective, first, rivals, profiled, tick)
                if best.point.value < first.point.value - SAME_OPTIMUM:
                    search.measure_against(best.point)

    rivals = [optimum.descent.point for optimum in optima]
    cut_short = [end for descent, end in optima if descent.cut_short] + [best.point] * best.cut_short
    return Maximum(objective, best.point, best.converged, profiles, rivals, search, cut_short)


def _with_new_ends(objective: Objective, optima: list[_Polished], ends: Sequence[Evaluation]) -> list[_Polished]:
    """`optima` with those of the best few `ends` that are not yet among them, best first."""
    for end in distinct(ends, _LATENT_DISTINCT if objective.study.has_latent else MOST_DISTINCT):
        if not any(end is optimum.end or end is optimum.descent.point for optimum in optima):
            ceiling = optima[0].descent.point.value + CONTENDING if optima else np.inf
            new = _Polished(_polished(objective.with_ceiling(ceiling), end.x), end)
            optima = sorted([*optima, new], key=lambda optimum: optimum.descent.point.value)
    return optima


def _why_unsolved(point: Evaluation, objective: Objective) -> str:
    opening = "The best point of the search cannot be solved accurately"
    if point.out_of_steps:
        return f"{opening}, because the solver runs out of steps. To mend that, {objective.study.solver_remedy}."
    return f"{opening}: its run blows up or leaves the model's domain. Try more --starts, or ranges nearer the truth."


def _polished(objective: Objective, x: Position) -> Descent:
    descent = polish(objective, x, _TOLERANCE)
    return descent._replace(point=_snapped_to_bounds(objective, descent.point))


def _snapped_to_bounds(objective: Objective, point: Evaluation) -> Evaluation:
    """On a log scale an optimum at zero or infinity is only approached. Move such unknowns to the search's end."""
    study = objective.study
    for i in np.flatnonzero(study.coordinates.log & ~study.latent):
        slope = point.gradient[i]
        if _LEAST_SLOPE < abs(slope) < _MOST_SLOPE and abs(slope) > _RUNAWAY_SHARE * point.curvature[i, i]:
            x = point.x.copy()
            x[i] = objective.bounds.high[i] if slope < 0 else objective.bounds.low[i]
            if (at_bound := objective(x)).value <= point.value + _NO_WORSE:
                point = at_bound
    return point


def _profiled(
    objective: Objective,
    best: Descent,
    rivals: list[Evaluation],
    profiled: Callable[[Evaluation], Sequence[int]],
    tick: Callable[[str], None],
) -> tuple[Descent, Profiles]:
    """The best optimum, which the profiles may have improved on, and the profiles around it."""
    restart_below = best.point.value - SIGNIFICANT_GAIN
    for _ in range(_MOST_ROUNDS):
        try:
            if not (chosen := profiled(best.point)):
                return best, {}
            roots = critical_roots(objective, best.point)
            return best, profile_all(objective, best.point, rivals, chosen, roots, tick, restart_below)
        except BetterOptimumFound as found:
            better = _polished(objective, found.point.x)
        rivals = [*rivals, better.point]
        if better.point.value <= best.point.value - SIGNIFICANT_GAIN / 2:
            best = better
            restart_below = best.point.value - SIGNIFICANT_GAIN
        else:
            # The gain did not survive polishing, and the same false alarm would end every further round.
            restart_below = -np.inf
    return best._replace(converged=False), {}
