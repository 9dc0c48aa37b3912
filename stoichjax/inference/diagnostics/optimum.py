"""Reasons not to trust a fit's optimum, or the theory behind its intervals."""

import numpy as np
from scipy import stats

from stoichjax.inference.likelihood.jar_effects import sampled_log_likelihood
from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.optimise.profiles import DROP
from stoichjax.inference.study.study import Study

_LEAST_COVERAGE = 0.92


def doubts(objective: Objective, point: Point, converged: bool, others: list[Point]) -> list[str]:
    """Reasons not to trust the optimum itself."""
    study, messages = objective.study, []
    if not converged:
        messages.append("The optimiser did not converge, so the estimates and intervals may be off. Fix some unknowns.")
    for rival in others:
        if rival.value < point.value + DROP and _separated(objective, point, rival):
            i = int(np.argmax(np.abs(rival.x - point.x) * np.sqrt(np.abs(np.diag(point.curvature))) * ~study._latent))
            messages.append(
                f"A separate optimum fits almost as well (log likelihood {-rival.value:.2f}), with "
                f"{study.names[i]} = {study._coordinates.values(rival.x)[i]:.3g}. Profile intervals span both."
            )
            break
    if (error := abs(objective.but(rtol=objective.rtol / 100)(point.x).value - point.value)) > 0.05:
        messages.append(
            f"The log likelihood moves by {error:.2g} with the solver's tolerance, as it does for chaotic runs and for "
            "data without noise. Do not rely on the intervals."
        )
    if (count := int((~study._latent).sum())) > study.observations / 5:
        messages.append(
            f"With {count} unknowns for {study.observations} measurements the intervals are too narrow, and the noise "
            "is underestimated. Fix or share some unknowns, or use `sample`."
        )
    return messages


def approximation(objective: Objective, point: Point, rng: np.random.Generator) -> tuple[list[str], list[str]]:
    """A warning or a note on how well Laplace's method has integrated out the latent values, if there are any."""
    if not objective.study._latent.any():
        return [], []
    opening = "The log likelihood and the intervals rest on Laplace's approximation."
    if (sampled := sampled_log_likelihood(objective, point, rng)) is None:
        return [f"{opening} The model is too far from linear to check it, so confirm them with `sample`."], []
    message = f"{opening} Importance sampling gives {sampled[0]:.2f} +- {sampled[1]:.2f}."
    if abs(sampled[0] + point.value) > 1 + 2 * sampled[1]:
        return [f"{message} That is far off, so do not rely on them or on the AIC. `sample` is exact."], []
    return [], [message]


def _separated(objective: Objective, point: Point, other: Point) -> bool:
    """Whether two optima differ in what they predict, and so are not two places on one curved ridge."""
    first, second = (objective.study._likelihood(one.x, objective.rtol)[0] for one in (point, other))
    return float(np.sum((first.log_density - second.log_density) ** 2)) > 4


def few_jars(study: Study) -> list[str]:
    """Maximum likelihood underestimates a spread from few jars. The coverage is that of a one-way normal model."""
    groups: dict[str, list[int]] = {}
    for effect in study._ledger.effects:
        if effect.centre >= 0 and effect.spread >= 0:
            groups.setdefault(study.unknowns[effect.centre].group, []).append(effect.centre)
    messages = []
    for name, centres in groups.items():
        count, spare = len(centres), len(centres) - len(set(centres))
        if (coverage := stats.f.cdf(spare * np.expm1(2 * DROP / count), 1, spare)) < _LEAST_COVERAGE:
            messages.append(
                f"With only {count} values of {name}, its spread tends to come out too small, and 95% intervals "
                f"may hold the truth only about {coverage:.0%} of the time. `sample` allows for that."
            )
    return messages
