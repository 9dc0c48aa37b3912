"""What a sweep has to say about cells without an attractor, and about attractors that cannot be real."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from stoichjax.core.errors import warn
from stoichjax.results.notes import Note
from stoichjax.sweeps.grid import SweepGrid
from stoichjax.sweeps.outcome import StopReason

# None of these knows why the solver or a test gave up, so none may lay it on the model.
_OF_REASONS = {
    StopReason.STEP_LIMIT: (
        "are unresolved: the steps ran out before a test confirmed an attractor",
        "Simulate that cell to see where its orbit goes, or raise max_steps. An orbit that does not oscillate gets "
        "only a hundredth of them. If populations take turns in ever longer spells, no number of steps will do: that "
        "is a heteroclinic cycle, which `bifurcations` can confirm.",
    ),
    StopReason.NOT_SETTLED: (
        "are unresolved: the orbit was followed as far as the solver can go, and no test confirmed an attractor",
        "There may still be one, and more steps will not help. Start from realistic amounts if you did not, or "
        "simulate that cell and list its equilibria.",
    ),
    StopReason.START_OUTSIDE_DOMAIN: (
        "failed, as the start lies outside the model's domain",
        "Change the initial state, so that all that the model's `domain` gives is nonnegative.",
    ),
    StopReason.SOLVER_FAILED: (
        "failed: the solver could not take another step, or its orbit grew without bound",
        "Simulate that cell. If that run is sound, sweep from its end, or with a lower rtol or the solver kvaerno5.",
    ),
}
# Shares are sums of equal parts, so they miss 1 by rounding or by at least one start in 10,000.
_ALL_STARTS = 1 - 1e-9


def doubts(grid: SweepGrid, found: Mapping[str, np.ndarray]) -> list[Note]:
    """The notes on a dataset's variables, by cell. That for a `reason` has its name as the code."""
    notes = []

    def add(code: str, cells: Bool[np.ndarray, " cell"], finding: str, remedy: str) -> None:
        if cells.any():
            count = f"{np.count_nonzero(cells):,} of {grid.size:,} cells"
            notes.append(Note(code, f"{count} {finding}.{first_of(grid, cells)} {remedy}"))

    for reason, texts in _OF_REASONS.items():
        add(reason.name.lower(), found["reason"] == reason, *texts)
    if grid.model._anatomy().unnamed_jumps:
        add(
            "unnamed_jump",
            np.isin(found["reason"], (StopReason.STEP_LIMIT, StopReason.SOLVER_FAILED)),
            "may have stalled at a jump in the rates that has no name, where more steps will not help",
            'Write jnp.where(x < T, a, b) as self.jump("name", x, T, below=a, above=b).',
        )
    if "share" in found:
        add(
            "unresolved_starts",
            (np.nansum(found["share"], axis=1) < _ALL_STARTS) & (found["reason"] == StopReason.CONFIRMED),
            "may have further attractors, as some of their starts reached none that was confirmed",
            "Their shares sum to less than 1. Sweep over initial states in that cell to see which starts, and why.",
        )
    if "cut_short" in found:
        add(
            "turns_missing",
            found["cut_short"],
            "lack some peaks or troughs, as the solver did not get to them",
            "Raise max_steps, or ask for fewer turns.",
        )

    negative = _on_any_attractor(found, "negative")
    names = " or ".join(np.array(grid.model.state_names)[negative.any(axis=0)])
    add(
        "negative_state",
        np.asarray(negative.any(axis=1)),
        f"have an attractor on which {names} falls below zero",
        "Declare a state that may do so with signed=True. Otherwise do not rely on these cells: simulate one, and see "
        "whether a loss goes on when the state has run out.",
    )
    add(
        "outside_region",
        _on_any_attractor(found, "outside_region"),
        "have an attractor that leaves the model's region or domain, and so stands for no real system",
        "Simulate that cell to see whether the orbit starts outside, in which case change the initial state.",
    )
    return notes


def warn_of_doubts(grid: SweepGrid, found: Mapping[str, np.ndarray]) -> None:
    for note in doubts(grid, found):
        warn(note)


def _on_any_attractor(found: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    return np.asarray(found[f"each_{name}"].any(axis=1)) if "share" in found else found[name]


def first_of(grid: SweepGrid, cells: Bool[np.ndarray, " cell"]) -> str:
    if not grid.axes:
        return ""
    first = int(np.argmax(cells))
    places = np.broadcast_to(np.unravel_index(first, grid.shape), len(grid.axes))
    values = (f"{name}={axis[place]:.10g}" for (name, axis), place in zip(grid.axes.items(), places, strict=True))
    return f" The first is at {', '.join(values)}."
