"""Runs of one model under several settings, each with the attractor that it leads to."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import stoichjax as sj

from .results import Run
from .store import UNSETTLED, Store, attractor_names


class Case(NamedTuple):
    """`start` lists every state in order. Without it the run takes the model's default start."""

    parameters: Mapping[str, float]
    until: float
    start: Sequence[float] | None = None
    label: str = ""


class Outcome(NamedTuple):
    case: Case
    run: Run
    kind: str
    present: tuple[str, ...]

    @property
    def settled(self) -> bool:
        """Where it is not, `present` is empty and means nothing."""
        return self.kind not in UNSETTLED

    @property
    def attractor(self) -> str:
        if not self.settled:
            return self.kind
        return f"{self.kind} of {'+'.join(self.present)}" if self.present else "no life"

    @property
    def settings(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.case.parameters.items())
        return f"{self.case.label} {values}".strip()


def follow(store: Store, model: sj.Model, cases: Sequence[Case]) -> list[Outcome]:
    """A plotted run may be too short to settle, so a sweep from the same starts tells where each one ends."""
    starts = [model.initial_state(case.start) for case in cases]
    names = [f"init.{name}" for name in model.state_names]
    sets = [{**case.parameters, **dict(zip(names, y, strict=True))} for case, y in zip(cases, starts, strict=True)]
    ends = store.get(sj.sweep, model, sets)
    present = ends["present"].transpose("set", "population").values.astype(bool)
    return [
        Outcome(
            case,
            sj.simulate(model.replace(**case.parameters), np.linspace(0, case.until, 8001), initial=start),
            kind,
            tuple(ends["population"].values[alive].tolist()),
        )
        for case, start, kind, alive in zip(cases, starts, attractor_names(ends), present, strict=True)
    ]


def draw_series(ax: Axes, outcome: Outcome, names: Sequence[str], **line: Any) -> None:
    run = outcome.run
    for number, name in enumerate(names):
        ax.plot(run.ts, run[name], **{"color": f"C{number}", "lw": 1.2, "label": name} | line)
    unit = run.model.time_unit
    ax.set(title=f"{outcome.settings}: {outcome.attractor}", xlabel=f"time ({unit})" if unit else "time")
    ax.margins(x=0)
    ax.update_datalim([(0, 0)])
