"""Kuang (2023), whose slides give few parameters. The lke and wkl figures are those of Zimmermann and of Wang et al."""

import numpy as np

import stoichjax as sj

from .runs import Case, draw_series, follow
from .sheets import Recipe, Redrawn, diagram_pair, diagram_sheet, shared_key, sheet
from .store import Store

UNMATCHED = "so this shows the model's behaviour and cannot match the slide"


def two_grazers(store: Store) -> Redrawn:
    diagram = store.get(sj.bifurcations, sj.model("lke_two_grazers"), {"K": (0.05, 6)})
    ours = "K as the varied parameter, its range and its logarithmic axis"
    return Redrawn(diagram_sheet("Kuang: lke_two_grazers", ours, diagram, log=True))


def khe(store: Store) -> Redrawn:
    figure, axes = sheet("Kuang: khe", f"every parameter, the start and the time span, {UNMATCHED}", 2, 2, (10, 6))
    outcomes = follow(store, sj.model("khe"), [Case({"K": K}, 150) for K in (0.25, 0.75, 1, 2)])
    for ax, outcome in zip(axes, outcomes, strict=True):
        draw_series(ax, outcome, "xy")
        ax.set_ylabel("mg C/l")
    shared_key(axes)
    return Redrawn(figure)


def daphnia(store: Store) -> Redrawn:
    model = sj.model("daphnia_competition")
    run = sj.simulate(model, np.linspace(2000, 5000, 12001), start=0)
    spectrum = store.get(sj.lyapunov, model, count=3)
    ours = f"every parameter except K = 35. They describe no real Daphnia, {UNMATCHED}"
    figure, axes = sheet("Kuang: daphnia_competition", ours, 2, 2, (12, 6.5), width_ratios=(2, 1))
    for ax, names in ((axes[0], ["x"]), (axes[2], ["y1", "y2"])):
        for name in names:
            ax.plot(run.ts, run[name], lw=0.8, color=f"C{model.state_names.index(name)}", label=name)
        ax.set(xlabel="time (day)", ylabel=f"{', '.join(names)} (mg C/l)", xlim=run.ts[[0, -1]])
    axes[2].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    axes[1].plot(run["y1"], run["y2"], lw=0.4, color="0.2")
    axes[1].set(xlabel="y1 (mg C/l)", ylabel="y2 (mg C/l)")
    exponents = spectrum["exponents"].values
    axes[3].bar_label(axes[3].bar(["1", "2", "3"], exponents, color="0.5"), fmt="{:z.3f}", padding=2)
    dimension = f"Kaplan-Yorke dimension {spectrum['kaplan_yorke'].item():.2f}"
    axes[3].set(title=dimension, xlabel="Lyapunov exponent", ylabel="1/day")
    axes[3].margins(y=0.2)
    axes[3].use_sticky_edges = False
    return Redrawn(figure)


def mrl(store: Store) -> Redrawn:
    diagrams = [store.get(sj.bifurcations, sj.model(name), {"K": (0.02, 3.5)}) for name in ("lke", "mrl")]
    return Redrawn(diagram_pair("Kuang: lke and mrl", f"every parameter of mrl and the range, {UNMATCHED}", diagrams))


RECIPES: dict[str, Recipe] = {
    "kuang-khe": khe,
    "kuang-two-grazers": two_grazers,
    "kuang-daphnia": daphnia,
    "kuang-mrl": mrl,
}
