"""How each kind of bifurcation is drawn."""

from typing import NamedTuple, Protocol


class Bifurcation(Protocol):
    """A point of a diagram, or a curve in a plane."""

    @property
    def kind(self) -> str: ...

    @property
    def snic(self) -> bool | None: ...

    @property
    def heteroclinic(self) -> bool | None: ...


class Look(NamedTuple):
    short: str
    name: str
    marker: str
    colour: str


LOOKS = {
    "transcritical": Look("TC", "transcritical", "s", "#000000"),
    "hopf": Look("H", "Hopf", "o", "#D55E00"),
    "fold": Look("F", "fold", "^", "#08306B"),
    "snic": Look("SNIC", "fold on the cycle", "^", "#1B9BD8"),
    "nonsmooth_fold": Look("NF", "nonsmooth fold", "v", "#009E73"),
    "nonsmooth_hopf": Look("NH", "nonsmooth Hopf", "D", "#E69F00"),
    "branch_point": Look("BP", "branch point", "P", "#666666"),
    "fold_of_cycles": Look("FC", "fold of cycles", ">", "#CC79A7"),
    "transcritical_of_cycles": Look("TCC", "transcritical of cycles", "p", "#7B3294"),
    "period_doubling": Look("PD", "period doubling", "h", "#8C510A"),
    "torus": Look("NS", "torus", "8", "#4D9221"),
    "homoclinic": Look("HC", "homoclinic", "*", "#B2182B"),
    "heteroclinic": Look("HET", "heteroclinic", "d", "#01665E"),
    "branch_point_of_cycles": Look("BPC", "branch point of cycles", "X", "#666666"),
    "switch_crossing": Look("", "switch crossing", ".", "#777777"),
}


def look(item: Bifurcation) -> Look:
    """The look of a point or a curve."""
    if item.heteroclinic:
        return LOOKS["heteroclinic"]
    return LOOKS["snic" if item.kind == "fold" and item.snic else item.kind]
