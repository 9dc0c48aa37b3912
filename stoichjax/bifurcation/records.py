"""The things that `equilibria`, `cycles` and `bifurcations` find, as plain records."""

import dataclasses
from collections.abc import Mapping
from typing import NotRequired, TypedDict

import numpy as np
from jaxtyping import Complex, Float

from stoichjax.core.model import Model
from stoichjax.results.result import hidden, record

_NOT_IN_JSON = ("mesh", "setting", "time", "states")


class SearchSetting(TypedDict):
    """What `track` must know of the search that found a record. It is saved as JSON."""

    initial: dict[str, float]
    pivots: list[int]
    """The states that conserved totals fix."""
    sizes: NotRequired[list[float]]
    pace: NotRequired[float]
    """The units of a `mesh`. Format version 1 has neither."""
    unreported: NotRequired[dict[str, str]]
    """The sides that would limit the absent species, which decide their invasion rates."""
    shortfall: NotRequired[float]
    """By how much a point lies beyond the long cycle that its `mesh` holds."""


def _label(item: "Point | Curve") -> str:
    """The kind of a bifurcation, with what sets it apart."""
    kind = "heteroclinic" if item.heteroclinic else item.kind
    parts = [kind, item.criticality, "SNIC" if item.snic else None, item.population, item.switch]
    return ", ".join(filter(None, parts))


def community(present: tuple[str, ...]) -> str:
    """The populations that are present, as a value in tables and JSON."""
    return "+".join(present) or "none"


def community_text(model: Model, present: tuple[str, ...]) -> str:
    """The same for a reader. A model that declares no population says nothing about life."""
    return "+".join(present) or ("no life" if model.populations else "-")


def of_community(things: str, model: Model, present: tuple[str, ...]) -> str:
    """Such as "cycles of P+C" or "cycles with no life"."""
    if present:
        return f"{things} of {community(present)}"
    return f"{things} with no life" if model.populations else things


def state_text(state: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in state.items())


@record
class Equilibrium:
    """A state at which nothing changes. `present` names the populations that live in it."""

    state: dict[str, float]
    present: tuple[str, ...]
    stable: bool | None
    """None where the linearisation cannot tell: a neutral direction, or sides of a switch that disagree."""
    unstable: int
    """The number of directions, among residents and invaders, that grow."""
    eigenvalues: Complex[np.ndarray, " state"]
    invasion: dict[str, float]
    """The growth rate per head of each absent population, when rare."""
    switches: dict[str, str]
    """The active side of each switch, but for the limits of absent species. Empty where nothing lives."""
    on_switch: tuple[str, ...]
    """The kinks that the equilibrium lies exactly on. The eigenvalues are those of `switches`."""
    setting: SearchSetting = hidden()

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
    """An oscillation that repeats itself. `states` holds one period of it, at the times `time`."""

    period: float
    present: tuple[str, ...]
    stable: bool | None
    """None where a multiplier is 1 to within its accuracy."""
    minimum: dict[str, float]
    maximum: dict[str, float]
    mean: dict[str, float]
    multipliers: Complex[np.ndarray, " multiplier"]
    """Without the trivial one, the largest first. Each absent population adds exp(invasion * period)."""
    invasion: dict[str, float]
    shares: dict[str, dict[str, float]]
    """For each switch, the share of the period spent on each side."""
    time: Float[np.ndarray, " time"] = hidden()
    states: dict[str, Float[np.ndarray, " time"]] = hidden()
    mesh: Float[np.ndarray, "segment 1+state"] = hidden()
    """Each shooting segment's duration and start, in the solver's coordinates, for `track`."""
    setting: SearchSetting = hidden()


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
    heteroclinic: bool | None = None
    """For the kind "homoclinic", whether the cycle ends on a loop through several saddles, and not through one."""
    saddles: tuple[dict[str, float], ...] = ()
    """Those saddles. `state` is the first."""
    mesh: Float[np.ndarray, "segment 1+state"] = dataclasses.field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    """As in a `Cycle`. It is empty for a bifurcation of equilibria."""
    setting: SearchSetting = hidden()

    label = property(_label)


@record
class Branch:
    """A stretch of equilibria or cycles with the same stability and, for equilibria, the same sides."""

    kind: str
    present: tuple[str, ...]
    stable: bool
    unstable: int
    switches: dict[str, str]
    values: Float[np.ndarray, " node"] = hidden()
    minimum: dict[str, Float[np.ndarray, " node"]] = hidden()
    maximum: dict[str, Float[np.ndarray, " node"]] = hidden()
    """For equilibria the same as `minimum`."""
    period: Float[np.ndarray, " node"] = hidden()


@record
class Interval:
    """A parameter interval over which the attractors stay the same."""

    lower: float
    upper: float
    attractors: tuple[str, ...]
    """Such as "equilibrium P+C", "cycle P+C" and "heteroclinic cycle A+B+C". With no life it is "equilibrium none"."""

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
    points: dict[str, Float[np.ndarray, " node"]] = hidden()
    heteroclinic: bool | None = None
    """As in a `Point`."""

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


def as_dict(item: object) -> dict[str, object]:
    """A record for JSON, without the solver's own fields."""
    fields = {name: value for name, value in vars(item).items() if name not in _NOT_IN_JSON}
    if "switches" in fields:
        fields["sides"] = list(fields["switches"].values())
    return fields
