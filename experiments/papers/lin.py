"""Lin, Peckham, Stech and Pastor (2009)."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import stoichjax as sj

from .results import Diagram, Item, Plane
from .runs import Case, draw_series, follow
from .sheets import Recipe, Redrawn, draw_diagram, draw_plane, mark, shared_key, sheet
from .store import Store
from .values import Numbers, Row, Words, first_three, formula, invasion, only

MAP = "the ranges, and the colours, which come from a sweep from the default start"

# For each panel: the parameters, the time span (ours), and the attractor that the paper states.
FIGURE_4 = {
    "a": ((0.3, 0.3), 150, "equilibrium of P"),
    "b": ((1.2, 0.3), 300, "equilibrium of P+C, side H"),
    "c": ((3, 0.3), 300, "cycle of P+C"),
    "d": ((3, 0.08), 150, "equilibrium of P+C, side L"),
    "e": ((3, 0.02), 150, "equilibrium of P"),
}
FIGURE_6 = {
    "a": ((0.4, 0.3), 400, "equilibrium of P1+P2"),
    "b": ((1, 0.9), 300, "equilibrium of P1+P2+C, side H"),
    "c": ((2, 1.9), 300, "cycle of P1+P2+C"),
    "d": ((2.3, 1.7), 300, "cycle of P1+P2+C"),
    "e": ((3.6, 3.5), 150, "equilibrium of P1+P2+C, side L"),
    "f": ((11, 10.5), 300, "equilibrium of P1+P2"),
}


def quality(model: sj.Model, state: Mapping[str, np.ndarray]) -> np.ndarray:
    """Q/q, where Q is the nutrient ratio of all producers together."""
    if "Q" in model.state_names:
        return state["Q"] / model.q
    with np.errstate(invalid="ignore"):
        return (state["Q1"] * state["P1"] + state["Q2"] * state["P2"]) / (state["P1"] + state["P2"]) / model.q


def with_candidates(
    store: Store, title: str, ours: str, diagram: Diagram, states: Sequence[str]
) -> tuple[Figure, dict[str, Diagram]]:
    """A diagram with a last panel of Q/q, in which the equilibria of each side go on where that side is not active."""
    model = diagram.model

    def shown(branch: Item) -> bool:
        return {model.populations[0], "C"} <= set(branch.present)

    figure, axes = sheet(title, ours, 4, size=(10.5, 10.5), sharex=True)
    draw_diagram(axes[:3], diagram, states)
    ax = axes[3]
    slack = 1e-6  # So that a point on the switch is drawn with both sides.
    held = {}
    for side, sign, colour in (("H", 1, "C0"), ("L", -1, "C1")):
        ranges = {diagram.parameter: diagram.range}
        held[side] = store.get(sj.bifurcations, model.on_branch(food=side), ranges, cycles=False)
        ax.plot([], [], ":", color=colour, label=f"rejected, side {side}")
        for branch in filter(shown, held[side].branches):
            ratio = quality(model, branch.minimum)
            ax.plot(branch.values, np.where(sign * (ratio - model.gamma) < slack, ratio, np.nan), ":", color=colour)
    for branch in filter(shown, diagram.branches):
        if branch.kind == "equilibrium":
            colour = "C0" if branch.switches["food"] == "H" else "C1"
            line = {"lw": 2.4} if branch.stable else {"lw": 1.3, "ls": "--"}
            ax.plot(branch.values, quality(model, branch.minimum), color=colour, **line)
        elif "Q" in model.state_names:
            for extreme in (branch.minimum, branch.maximum):
                ax.plot(branch.values, quality(model, extreme), color="0.15", lw=1.1)
    ax.axhline(model.gamma, color="0.4", ls="-.", lw=0.8, label="gamma")
    ax.set(xlabel=diagram.parameter, ylabel=f"Q/q where {model.populations[0]} and C live")
    ax.plot([], [], color="C0", label="real, side H")
    ax.plot([], [], color="C1", label="real, side L")
    ax.legend(loc="upper right", ncols=2)
    axes[2].set_xlabel("")
    return figure, held


def figure_2(store: Store) -> Redrawn:
    model = sj.model("lin")
    diagram = store.get(sj.bifurcations, model, {"b": (0, 4)})
    figure, held = with_candidates(store, "Lin Fig. 2: lin", "the range of b", diagram, "PCQ")
    snic = only(diagram.points, kind="fold", snic=True)
    unreal = only(held["L"].points, kind="fold", changes_attractor=False)
    far = store.get(sj.bifurcations, model, {"b": (4, 16)}, cycles=False)
    rows = [
        Numbers("b, SNIC", "2.6", snic.value),
        Numbers("Q/q at the SNIC", "0.004", quality(model, snic.state)),
        Numbers("b, nonsmooth fold", "2.82", only(diagram.points, kind="nonsmooth_fold").value),
        Numbers("b and Q/q, fold of rejected candidates", "3.4, 0.2", [unreal.value, quality(model, unreal.state)]),
        Numbers("b, consumer lost", "14.14", invasion(far, "C").value),
    ]
    return Redrawn(figure, [*first_three(diagram, ("0.05", "0.65", "1.63")), *rows])


def figure_3(store: Store) -> Redrawn:
    ranges = {"b": (0, 20), "N_T": (0, 0.5)}
    close = {"b": (0, 4), "N_T": (0, 0.15)}
    plane = store.get(sj.bifurcations, sj.model("lin"), ranges)
    plain = store.get(sj.bifurcations, sj.model("lin_nonstoichiometric"), ranges)
    ours = f"{MAP}. Red letters are the runs of Fig. 4"
    figure, axes = sheet("Lin Fig. 3: growth and total nutrient", ours, 3, size=(9.5, 13))
    draw_plane(axes[0], store, plane, 96)
    draw_plane(axes[1], store, plane, 96, window=close)
    draw_plane(axes[2], store, plain, 96, window=close | {"N_T": ranges["N_T"]})
    for ax, title in zip(axes, ("(a) lin", "(a) lin, close view", "(b) lin_nonstoichiometric"), strict=True):
        ax.set_title(title)
    for ax in axes[:2]:
        mark(ax, {letter: place for letter, (place, *_) in FIGURE_4.items()})
    return Redrawn(figure)


def series(
    store: Store,
    title: str,
    model: sj.Model,
    names: Sequence[str],
    panels: Mapping[str, tuple],
    starts: Sequence[tuple],
) -> Redrawn:
    """The populations and, beneath them, the food's quality, for each panel of a figure."""
    cases = [
        Case(dict(zip(names, place, strict=True)), until, start, f"({letter})")
        for (letter, (place, until, _)), start in zip(panels.items(), starts, strict=True)
    ]
    figure, axes = sheet(title, "the time spans", 4, 3, (14, 9), height_ratios=(2, 1, 2, 1))
    pairs = list(axes.reshape(2, 2, 3).transpose(0, 2, 1).reshape(6, 2))
    rows = []
    for outcome, (*_, stated) in zip(follow(store, model, cases), panels.values(), strict=True):
        carbon, food = pairs.pop(0)
        run = outcome.run
        found = outcome.attractor
        if outcome.kind == "equilibrium" and "C" in outcome.present:
            found += f", side {only(sj.equilibria(run.model), stable=True).switches['food']}"
        draw_series(carbon, outcome, model.populations)
        carbon.set(title=f"{outcome.settings}\n{found}", xlabel="", ylabel="carbon")
        food.plot(run.ts, quality(model, run), color="0.15", lw=1.2)
        food.axhline(model.gamma, color="0.4", ls="--", lw=0.8)
        food.set(xlabel="time", ylabel="Q/q", xlim=carbon.get_xlim(), ylim=(0, None))
        rows.append(Words(f"{outcome.settings}: attractor", stated, found))
    for ax in np.ravel(pairs):
        ax.set_axis_off()
    axes[0].plot([], [], color="0.4", ls="--", lw=0.8, label="gamma")
    shared_key(axes)
    return Redrawn(figure, rows)


def figure_4(store: Store) -> Redrawn:
    title = "Lin Fig. 4: lin from (P, C, Q) = (2, 1, 0.02), and in (e) from (0.5, 0.3, 0.003)"
    return series(store, title, sj.model("lin"), ("b", "N_T"), FIGURE_4, [(2, 1, 0.02)] * 4 + [(0.5, 0.3, 0.003)])


def growth_plane(store: Store, model: sj.Model, most: float = 5) -> Plane:
    return store.get(sj.bifurcations, model, {"b1": (0, most), "b2": (0, most)})


def figure_5(store: Store) -> Redrawn:
    planes = {
        "(a) lin_two_producers": growth_plane(store, sj.model("lin_two_producers")),
        "(b) wide view": growth_plane(store, sj.model("lin_two_producers"), 20),
        "(c) without stoichiometry": growth_plane(store, sj.model("lin_two_producers_nonstoichiometric")),
    }
    ours = f"{MAP}. Red letters are the runs of Fig. 6, and the dotted line is the cut of Fig. 7"
    figure, axes = sheet("Lin Fig. 5: the growth of two producers", ours, 3, size=(8.5, 16))
    for ax, (title, plane) in zip(axes, planes.items(), strict=True):
        draw_plane(ax, store, plane, harmless=False)
        ax.set_title(title)
    mark_runs_and_cut(axes[0], "abcde")
    mark_runs_and_cut(axes[1], "ef")
    return Redrawn(figure)


def mark_runs_and_cut(ax: Axes, letters: str) -> None:
    mark(ax, {letter: FIGURE_6[letter][0] for letter in letters})
    ax.axhline(2, color="black", ls=":", lw=1)


def figure_6(store: Store) -> Redrawn:
    title = "Lin Fig. 6: lin_two_producers from (P1, P2, C, Q1, Q2) = (2, 1, 2, 0.005, 0.005)"
    return series(store, title, sj.model("lin_two_producers"), ("b1", "b2"), FIGURE_6, [(2, 1, 2, 0.005, 0.005)] * 6)


def figure_7(store: Store) -> Redrawn:
    model = sj.model("lin_two_producers", b2=2)
    diagram = store.get(sj.bifurcations, model, {"b1": (0, 5)})
    title = "Lin Fig. 7: lin_two_producers at b2 = 2"
    figure, _ = with_candidates(store, title, "the range of b1", diagram, model.populations)
    on_low = {"present": ("P1", "C"), "side": "L"}
    points = [
        ("P1 invades the cycle", "1.38", only(diagram.points, kind="transcritical_of_cycles", population="P1")),
        ("interior H equilibrium enters", "1.62", invasion(diagram, "P1", present=("P2", "C"))),
        ("interior H equilibrium leaves", "2.38", invasion(diagram, "P2", present=("P1", "C"), side="H")),
        ("SNIC", "2.405", only(diagram.points, kind="fold", snic=True, present=model.populations)),
        ("interior L saddle leaves", "2.6", invasion(diagram, "P2", changes_attractor=False, **on_low)),
        ("P2 lost", "4.28", invasion(diagram, "P2", changes_attractor=True, **on_low)),
        ("consumer lost", "14.2", invasion(store.get(sj.bifurcations, model, {"b1": (5, 16)}, cycles=False), "C")),
    ]
    return Redrawn(figure, [Numbers(f"b1, {what}", printed, point.value) for what, printed, point in points])


def figure_8(store: Store) -> Redrawn:
    figure, axes = sheet("Lin Fig. 8: nutrient uptake", MAP, 3, size=(8.5, 16))
    draw_plane(axes[0], store, store.get(sj.bifurcations, sj.model("lin"), {"b": (0, 6), "beta": (0, 0.6)}), 96)
    axes[0].set_title("(a) lin")
    for ax, letter, beta1 in ((axes[1], "b", 0.2), (axes[2], "c", 0.1)):
        draw_plane(ax, store, growth_plane(store, sj.model("lin_two_producers", beta1=beta1)), harmless=False)
        ax.set_title(f"({letter}) lin_two_producers, beta1 = {beta1}")
    return Redrawn(figure)


def figure_9(store: Store) -> Redrawn:
    title = "Lin Fig. 9: lin_two_producers, with unstable branches"
    figure, (ax,) = sheet(title, f"{MAP}. Red letters are the runs of Fig. 6", size=(9.5, 7))
    draw_plane(ax, store, growth_plane(store, sj.model("lin_two_producers")))
    mark_runs_and_cut(ax, "abcde")
    return Redrawn(figure)


def formulas(_: Store) -> Redrawn:
    """The three misprinted expressions for equilibria of side H, at the default parameters."""
    m = sj.model("lin")
    two = sj.model("lin_two_producers")
    alone = only(sj.equilibria(m), present=m.populations, side="H").state["Q"]
    found = sj.equilibria(two)
    beside = only(found, present=("P1", "C"), side="H").state["Q1"]
    interior = only(found, present=two.populations, side="H").state["C"]

    # The two models share these defaults, with b = b1 and lam = lam11.
    E = m.alpha * m.gamma - m.d_C
    first = m.N_T * E - m.h * m.q * m.gamma * (m.b - m.d_P)
    last = m.lam * m.gamma * m.q * m.d_C * m.h**2 / E
    scale = m.beta / (m.alpha * m.gamma - m.d_C * (m.h * m.beta - 1))
    total = two.lam11 + two.lam22 - two.lam12 - two.lam21
    product = two.lam11 * two.lam22 - two.lam12 * two.lam21
    growth = (two.b1 - two.d_P1) * (two.lam22 - two.lam21) - (two.b2 - two.d_P2) * (two.lam11 - two.lam12)
    C = m.gamma * m.h * growth / (total * E) + m.gamma * m.d_C * m.h**2 * product / (total * E**2)
    rows: list[Row] = [
        formula("section 3.1: Q at b = 2", scale * (first + last), alone),
        formula("section 4.1: Q1 without P2 at b1 = 2", scale * (first - last), beside),
        formula("section 4.1: interior C at (b1, b2) = (2, 1.9)", C, interior),
    ]
    return Redrawn(None, rows)


RECIPES: dict[str, Recipe] = {
    "lin-fig2": figure_2,
    "lin-fig3": figure_3,
    "lin-fig4": figure_4,
    "lin-fig5": figure_5,
    "lin-fig6": figure_6,
    "lin-fig7": figure_7,
    "lin-fig8": figure_8,
    "lin-fig9": figure_9,
    "lin-formulas": formulas,
}
