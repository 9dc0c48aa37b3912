"""What a paper prints, beside what stoichjax computes."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

import numpy as np

import stoichjax as sj

from .results import Diagram, Item

HEADER = ("figure", "quantity", "printed", "computed", "difference", "verdict")
_DECIMALS = 9


@dataclasses.dataclass(frozen=True)
class Numbers:
    """`printed` is the text of one number or of several, so that it keeps the digits that the paper gives."""

    quantity: str
    printed: str
    computed: float | Sequence[float] | np.ndarray

    def cells(self) -> tuple[str, ...]:
        printed = [Decimal(text) for text in self.printed.split(",")]
        computed = np.reshape(self.computed, len(printed))
        difference = computed - np.array(printed, float)
        in_last_digits = difference / [10.0 ** number.as_tuple().exponent for number in printed]
        if np.all(np.abs(in_last_digits) <= 0.5):
            verdict = "agrees"
        elif np.all((in_last_digits >= -0.5) & (in_last_digits < 1)):
            verdict = "truncated"
        else:
            verdict = "**differs**"
        largest = _rounded(difference[np.abs(difference).argmax()])
        shown = ", ".join(f"{_rounded(value):.{7 if len(computed) == 1 else 5}g}" for value in computed)
        return self.quantity, self.printed, shown, f"{largest:+.2g}" if largest else "0", verdict


@dataclasses.dataclass(frozen=True)
class Words:
    """A statement of a paper, put in the terms that stoichjax uses."""

    quantity: str
    printed: str
    computed: str

    def cells(self) -> tuple[str, ...]:
        verdict = "agrees" if self.printed == self.computed else "**differs**"
        return self.quantity, self.printed, self.computed, "", verdict


Row = Numbers | Words


def _rounded(value: float) -> float:
    """Without the solver's rounding noise, which differs between machines."""
    return round(float(value), _DECIMALS) + 0.0


def formula(quantity: str, printed: float, computed: float) -> Numbers:
    """A row for a printed formula, which we evaluate."""
    return Numbers(f"{quantity}, by the printed formula", f"{printed:.6f}", computed)


def markdown(rows: Mapping[str, Iterable[Row]]) -> str:
    lines = [HEADER, ("---",) * len(HEADER), *((name, *row.cells()) for name in rows for row in rows[name])]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def only(items: Iterable[Item], *, side: str | None = None, **nature: object) -> Item:
    """The one item of this nature. Choosing by nearness to a printed value would bias the table."""
    found = [
        item
        for item in items
        if all(getattr(item, name) == value for name, value in nature.items())
        and (side is None or side in item.switches.values())
    ]
    if len(found) != 1:
        raise sj.StoichjaxError(f"Expected one result with {nature | {'side': side}}, but found {len(found)}.")
    return found[0]


def invasion(diagram: Diagram, population: str, **nature: object) -> Item:
    """The one transcritical point at which `population` enters or leaves."""
    return only(diagram.points, kind="transcritical", population=population, **nature)


def onset(diagram: Diagram) -> Item:
    """The one supercritical Hopf point."""
    return only(diagram.points, kind="hopf", criticality="supercritical")


def first_three(diagram: Diagram, printed: tuple[str, str, str], **consumer: object) -> list[Row]:
    """The points that enrichment first meets in a model of one producer and one consumer."""
    first, second = diagram.model.populations
    found = {
        "producer enters": invasion(diagram, first),
        "consumer enters": invasion(diagram, second, **consumer),
        "supercritical Hopf": onset(diagram),
    }
    return [
        Numbers(f"{diagram.parameter}, {what}", text, point.value)
        for (what, point), text in zip(found.items(), printed, strict=True)
    ]
