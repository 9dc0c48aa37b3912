"""Wang, Kuang and Loladze (2008)."""

from collections.abc import Sequence

from matplotlib.axes import Axes

import stoichjax as sj

from .runs import Case, Outcome, draw_series, follow
from .sheets import Recipe, Redrawn, diagram_pair, shared_key, sheet
from .store import Store
from .values import Words, only

START = "the start (x, y, p) = (0.5, 0.25, 0.01) and the time span"


def both_models() -> tuple[sj.Model, sj.Model]:
    """wkl, and the lke with the same producer and grazer."""
    wkl = sj.model("wkl")
    shared = {name: wkl.parameters[name] for name in ("theta", "q", "c", "a")}
    return wkl, sj.model("lke", b=wkl.r, P=wkl.T, e=wkl.e_hat, d=wkl.d_hat, **shared)


def figure_1(store: Store) -> Redrawn:
    cases = [Case({"d": d}, until, label=label) for label, d, until in (("(a)", 2, 30), ("(b)", 0.5, 60))]
    outcomes = follow(store, sj.model("wkl_linear"), [*cases, Case({"d": 0.05}, 60, label="(c)")])
    ours = f"the three values of d, alpha = 0.2, beta = 0.75, K = 0.75, {START}"
    figure, axes = sheet("Wang, Kuang and Loladze Fig. 1: wkl_linear", ours, 2, 3, (12, 5.5), sharex="col")
    for carbon, phosphorus, outcome in zip(axes[:3], axes[3:], outcomes, strict=True):
        draw_series(carbon, outcome, "xy")
        draw_series(phosphorus, outcome, "p", color="C2")
        carbon.set(xlabel="", ylabel="mg C/l")
        phosphorus.set(title="", ylabel="p (mg P/l)")
    shared_key(axes)
    return Redrawn(figure)


def figure_2(store: Store) -> Redrawn:
    diagrams = [store.get(sj.bifurcations, model, {"K": (0.25, 2)}) for model in both_models()]
    figure = diagram_pair(
        "Wang, Kuang and Loladze Fig. 2: wkl and the matching lke",
        "the layout",
        diagrams,
    )
    last = max(branch.values.max() for branch in diagrams[0].branches if branch.kind == "cycle")
    end = min(diagrams[0].points, key=lambda point: abs(point.value - last))
    return Redrawn(
        figure, [Words("the bifurcation that ends the cycle", "homoclinic", "SNIC" if end.snic else end.kind)]
    )


def draw_comparisons(store: Store, axes: Sequence[Axes], cases: Sequence[Case]) -> None:
    def named(outcome: Outcome) -> str:
        return f"{outcome.run.model.name}: {outcome.attractor}"

    for ax, wkl, lke in zip(axes, *(follow(store, model, cases) for model in both_models()), strict=True):
        draw_series(ax, wkl, "xy")
        draw_series(ax, lke, "xy", ls="--", label=None)
        ax.set(title=f"{wkl.settings}\n{named(wkl)}; {named(lke)}", ylabel="mg C/l")
    for style, name in (("k-", "wkl"), ("k--", "lke")):
        axes[0].plot([], [], style, lw=1.2, label=name)
    shared_key(axes)


def figure_3(store: Store) -> Redrawn:
    title = "Wang, Kuang and Loladze Fig. 3: wkl and the matching lke"
    figure, axes = sheet(title, f"the four values of K, {START}", 2, 2, (11, 6.5))
    light = {"(a)": 0.25, "(b)": 0.75, "(c)": 1, "(d)": 2}
    draw_comparisons(store, axes, [Case({"K": K}, 150, label=label) for label, K in light.items()])
    return Redrawn(figure)


def figure_4(store: Store) -> Redrawn:
    title = "Wang, Kuang and Loladze Fig. 4: between the SNICs of wkl and lke"
    figure, axes = sheet(title, f"K = 0.96, {START}. d and d_hat follow the paper's Table 1, not its caption")
    draw_comparisons(store, axes, [Case({"K": 0.96}, 500)])
    return Redrawn(figure)


def theorem(store: Store) -> Redrawn:
    """A start that meets the printed condition for extinction, d > m*g(T) with m at most x(0)/p(0)."""
    model = sj.model("wkl")
    x, y, p = 0.002, 0.1, 0.02
    met = model.d > x / p * model.c_hat * model.T / (model.a_hat + model.T)
    outcome = only(follow(store, model, [Case({"K": 0.25}, 100, (x, y, p))]))
    row = Words(f"K = 0.25: attractor from {x, y, p}", "no life" if met else "no claim", outcome.attractor)
    return Redrawn(None, [row])


RECIPES: dict[str, Recipe] = {
    "wkl-fig1": figure_1,
    "wkl-fig2": figure_2,
    "wkl-fig3": figure_3,
    "wkl-fig4": figure_4,
    "wkl-theorem3.2": theorem,
}
