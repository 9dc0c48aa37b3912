"""The things that the dynamics commands find, as plain records.

A record's `setting` is for `track`: the initial state of the search, and the states that conserved totals fix.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from stoichjax.results.result import hidden, record


def _label(item: Any) -> str:
    """The kind of a bifurcation, with what sets it apart."""
    return ", ".join(filter(None, [item.kind, item.criticality, item.snic and "SNIC", item.population, item.switch]))


def community(present: tuple[str, ...]) -> str:
    return "+".join(present) or "none"


def state_text(state: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in state.items())


@record
class Equilibrium:
    state: dict[str, float]
    present: tuple[str, ...]
    stable: bool | None
    """None where the linearisation cannot tell: a neutral direction, or sides of a switch that disagree."""
    unstable: int
    """The number of directions, among residents and invaders, that grow."""
    eigenvalues: np.ndarray
    invasion: dict[str, float]
    """The growth rate per head of each absent population, when rare."""
    switches: dict[str, str]
    """The active side of each switch. Empty where nothing lives."""
    on_switch: tuple[str, ...]
    """The kinks that the equilibrium lies exactly on. The eigenvalues are those of `switches`."""
    setting: dict[str, Any] = hidden()

    @property
    def sides(self) -> list[str]:
        return list(self.switches.values())


@record
class Candidate:
    """An equilibrium of the model held on `switches`, which does not lie on those sides."""

    state: dict[str, float]
    present: tuple[str, ...]
    switches: dict[str, str]
    fails: tuple[str, ...]
    """The switches on whose other side it lies."""


@record
class Cycle:
    period: float
    present: tuple[str, ...]
    stable: bool | None
    """None where a multiplier is 1 to within its accuracy."""
    minimum: dict[str, float]
    maximum: dict[str, float]
    mean: dict[str, float]
    multipliers: np.ndarray
    """Without the trivial one, the largest first. Each absent population adds exp(invasion * period)."""
    invasion: dict[str, float]
    shares: dict[str, dict[str, float]]
    """For each switch, the share of the period spent on each side."""
    time: np.ndarray = hidden()
    states: dict[str, np.ndarray] = hidden()
    mesh: np.ndarray = hidden()
    """Each shooting segment's duration and start, in the solver's coordinates, for `track`."""
    setting: dict[str, Any] = hidden()


@record
class Point:
    """A bifurcation, or a switch crossing, along one parameter."""

    kind: str
    parameter: str
    value: float
    state: dict[str, float]
    """The equilibrium; for a homoclinic orbit the saddle; for other bifurcations of cycles a point of the cycle."""
    present: tuple[str, ...]
    switches: dict[str, str]
    changes_attractor: bool
    """Whether something stable begins, ends or loses stability here."""
    criticality: str | None = None
    frequency: float | None = None
    """The angular frequency at a Hopf point."""
    period: float | None = None
    snic: bool | None = None
    population: str | None = None
    """The population that enters or leaves at a transcritical point."""
    switch: str | None = None
    gradient: dict[str, float] | None = None
    mesh: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    setting: dict[str, Any] = hidden()

    label = property(_label)


@record
class Branch:
    """A stretch of equilibria or cycles with the same stability and, for equilibria, the same sides."""

    kind: str
    present: tuple[str, ...]
    stable: bool
    unstable: int
    switches: dict[str, str]
    values: np.ndarray = hidden()
    minimum: dict[str, np.ndarray] = hidden()
    maximum: dict[str, np.ndarray] = hidden()
    """For equilibria the same as `minimum`."""
    period: np.ndarray = hidden()


@record
class Interval:
    """A parameter interval over which the attractors stay the same."""

    lower: float
    upper: float
    attractors: tuple[str, ...]
    """Such as "equilibrium P+C" and "cycle P+C"."""

    @property
    def bistable(self) -> bool:
        return len(self.attractors) > 1


@record
class Curve:
    """A stretch of one kind of bifurcation in a parameter plane."""

    kind: str
    present: tuple[str, ...]
    changes_attractor: bool
    criticality: str | None = None
    snic: bool | None = None
    population: str | None = None
    switch: str | None = None
    points: dict[str, np.ndarray] = hidden()

    label = property(_label)


@record
class Junction:
    """A point of a parameter plane at which curves meet, end or change their nature."""

    kind: str
    values: dict[str, float]
    present: tuple[str, ...]
    curves: tuple[str, ...]
    """The kinds of the curves that reach it."""
    changes_attractor: bool


def as_dict(item: Any) -> dict[str, Any]:
    """A record for JSON, without the solver's own fields."""
    fields = {k: v for k, v in vars(item).items() if k not in ("mesh", "setting", "time", "states")}
    if "switches" in fields:
        fields["sides"] = list(fields["switches"].values())
    return fields
