"""The results of `equilibria` and `cycles`: sequences of records that print, plot and save."""

import json
from collections.abc import Iterator
from typing import Generic, TypeVar

from stoichjax.bifurcation.records import (
    Candidate,
    Cycle,
    Equilibrium,
    as_dict,
    community,
    community_text,
    of_community,
)
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.sides import side_text
from stoichjax.results.storage import read_records, to_tree
from stoichjax.results.text import table

Item = TypeVar("Item")

_STABILITY = {True: "stable", False: "unstable", None: "undecided"}


def _rates(invasion: dict[str, float]) -> str | None:
    return ", ".join(f"{name} {rate:+.4g}" for name, rate in invasion.items()) or None


@result
class _Listing(Result, Generic[Item]):
    model: Model
    initial: dict[str, float]
    items: tuple[Item, ...]
    notes: tuple[Note, ...]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self.items)

    def __getitem__(self, index: int) -> Item:
        return self.items[index]


@result
class Equilibria(_Listing[Equilibrium]):
    """A sequence of `Equilibrium` records. `rejected` holds the candidates that fail their side's check."""

    rejected: tuple[Candidate, ...] = ()
    _plot = "equilibria"

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(
            {"present": community(item.present), **item.state, "stable": item.stable}
            | {"leading_eigenvalue": item.eigenvalues[0].real}
            | {f"side.{name}": side for name, side in item.switches.items()}
            | {f"invasion.{name}": rate for name, rate in item.invasion.items()}
            for item in self
        )

    def to_dict(self) -> dict[str, object]:
        return {
            "equilibria": [as_dict(item) for item in self],
            "rejected": [as_dict(item) for item in self.rejected],
            "warnings": self.notes,
        }

    def to_xarray(self) -> "xr.DataTree":
        settings = {"initial": self.initial}
        return to_tree("equilibria", self.model, settings, self.notes, equilibria=self.items, rejected=self.rejected)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Equilibria":
        initial = json.loads(tree.attrs["settings"])["initial"]
        items = read_records(tree, "equilibria", Equilibrium)
        return cls(model, initial, items, read_notes(tree.attrs), read_records(tree, "rejected", Candidate))

    def __str__(self) -> str:
        names = self.model.state_names
        rows = [_row_of_equilibrium(self.model, item) for item in self]
        header = ["present", *names, "stability", "leading eigenvalue", "sides", "invasion rates"]
        parts = [table(header, rows, 7) if rows else "No equilibrium was found."]
        if self.rejected:
            rows = [_row_of_candidate(self.model, item) for item in self.rejected]
            parts.append("Rejected candidates\n" + table(["present", *names, "does not lie on"], rows, 7))
        return with_notes(parts, self.notes)


@result
class Cycles(_Listing[Cycle]):
    """A sequence of `Cycle` records, the stable ones first."""

    _plot = "cycles"

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(
            {"present": community(item.present), "period": item.period, "stable": item.stable}
            | {"leading_multiplier": abs(item.multipliers[0])}
            | {f"{part}.{k}": v for part in ("minimum", "maximum", "mean") for k, v in getattr(item, part).items()}
            | {f"share.{name}.{side}": v for name, shares in item.shares.items() for side, v in shares.items()}
            for item in self
        )

    def to_dict(self) -> dict[str, object]:
        return {"cycles": [as_dict(item) for item in self], "warnings": self.notes}

    def to_xarray(self) -> "xr.DataTree":
        return to_tree("cycles", self.model, {"initial": self.initial}, self.notes, cycles=self.items)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Cycles":
        initial = json.loads(tree.attrs["settings"])["initial"]
        return cls(model, initial, read_records(tree, "cycles", Cycle), read_notes(tree.attrs))

    def __str__(self) -> str:
        paragraphs = [_paragraph_of_cycle(self.model, item) for item in self]
        return with_notes(paragraphs or ["No cycle was found."], self.notes)


def _row_of_candidate(model: Model, item: Candidate) -> list[object]:
    sides = ", ".join(side_text(model, name, item.switches[name]) for name in item.fails)
    return [community_text(model, item.present), *item.state.values(), sides]


def _row_of_equilibrium(model: Model, item: Equilibrium) -> list[object]:
    leading = item.eigenvalues[0]
    eigenvalue = f"{leading.real:.4g}" + (f" +- {leading.imag:.4g}i" if leading.imag else "")
    named = item.switches.items()
    sides = ", ".join(side_text(model, name, side) + " (tie)" * (name in item.on_switch) for name, side in named)
    nature = [_STABILITY[item.stable], eigenvalue, sides or None, _rates(item.invasion)]
    return [community_text(model, item.present), *item.state.values(), *nature]


def _paragraph_of_cycle(model: Model, item: Cycle) -> str:
    title = (
        f"{of_community('Cycle', model, item.present)}: {_STABILITY[item.stable]}, period {item.period:.8g}, "
        f"largest multiplier {abs(item.multipliers[0]):.4g}"
    )
    rows = [[name, item.minimum[name], item.mean[name], item.maximum[name]] for name in item.mean]
    lines = [title, table(["state", "minimum", "mean", "maximum"], rows)]
    for switch, shares in item.shares.items():
        lines.append(f"{switch}: " + ", ".join(f"{side} {share:.1%}" for side, share in shares.items()))
    if item.invasion:
        lines.append(f"invasion rates: {_rates(item.invasion)}")
    return "\n".join(lines)
