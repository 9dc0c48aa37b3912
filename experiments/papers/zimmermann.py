"""Zimmermann (2006), who also shows the diagram and the runs of Loladze, Kuang and Elser (2000)."""

import functools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import stoichjax as sj

from .results import Diagram
from .runs import Case, Outcome, draw_series, follow
from .sheets import Recipe, Redrawn, diagram_sheet, shared_key, sheet
from .store import Store
from .values import Numbers, Row, Words, first_three, invasion, only, onset

SPANS = "the time spans"
SHIFTED = ("0.1", "0.14167", "0.2083")


def equilibrium_row(model: sj.Model, r: float, names: str, printed: str) -> Row:
    """The states `names` at the equilibrium in which the populations among them are present."""
    present = tuple(name for name in model.populations if name in names)
    state = only(sj.equilibria(model.replace(r=r)), present=present).state
    return Numbers(f"r = {r:g}: equilibrium {', '.join(names)}", printed, [state[name] for name in names])


def table_1(store: Store) -> Redrawn:
    diagram = store.get(sj.bifurcations, sj.model("rosenzweig_macarthur"), {"r": (-0.1, 0.2)})
    figure = diagram_sheet("Zimmermann Table 1: rosenzweig_macarthur", "the range of r", diagram)
    return Redrawn(figure, first_three(diagram, ("0", "0.04167", "0.1083")))


def table_2(store: Store) -> Redrawn:
    model = sj.model("rosenzweig_macarthur")
    cases = [Case({"r": r}, until) for r, until in ((-0.1, 50), (0.02, 500), (0.07, 1000), (0.15, 1000))]
    *outcomes, inner = follow(store, model, [*cases, Case({"r": 0.15}, 1000, (1, 0.4))])
    figure, axes = sheet("Zimmermann Table 2: rosenzweig_macarthur from (1, 1)", SPANS, 3, 2, (10, 9.5))
    for ax, outcome in zip(axes[:4], outcomes, strict=True):
        draw_series(ax, outcome, "xy")
    shared_key(axes)
    for ax, shown in ((axes[4], outcomes[2:3]), (axes[5], [outcomes[3], inner])):
        draw_portrait(ax, shown)
    rows = [(0.02, "x", "0.4"), (0.07, "xy", "0.833, 0.0756"), (0.15, "xy", "0.833, 0.289")]
    return Redrawn(figure, [equilibrium_row(model, *row) for row in rows])


def draw_portrait(ax: Axes, outcomes: Sequence[Outcome]) -> None:
    """Runs of one model in the plane of its two populations, with its equilibria."""
    model = outcomes[0].run.model
    across, up = model.populations
    for outcome in outcomes:
        x, y = outcome.run[across], outcome.run[up]
        ax.plot(x, y, lw=0.9, marker="s", markevery=[0], ms=4, label=f"from ({x[0]:g}, {y[0]:g}): {outcome.kind}")
    sj.plot.equilibria(sj.equilibria(model), ax)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    ax.set_title(outcomes[0].settings)


def figure_1(store: Store) -> Redrawn:
    diagram = store.get(sj.bifurcations, sj.model("lke"), {"K": (0.02, 2.1)})
    ours = "the range of K. The parameters are attributed to Loladze, Kuang and Elser, whose table we have not seen"
    rows = [
        Numbers("K, grazer enters", "0.16", invasion(diagram, "y", side="quantity").value),
        Numbers("K, supercritical Hopf", "0.56", onset(diagram).value),
        Numbers("K, SNIC", "0.98", only(diagram.points, kind="fold", snic=True).value),
        Numbers("K, grazer lost", "1.91", invasion(diagram, "y", side="quality").value),
    ]
    return Redrawn(diagram_sheet("Zimmermann Fig. 1: lke", ours, diagram), rows)


def figure_2(store: Store) -> Redrawn:
    cases = [Case({"K": K}, 150, label=f"({letter})") for letter, K in zip("abcd", (0.25, 0.75, 1, 2), strict=True)]
    figure, axes = sheet("Zimmermann Fig. 2: lke", f"the start (0.5, 0.25) and {SPANS}", 2, 2, (10, 6))
    for ax, outcome in zip(axes, follow(store, sj.model("lke"), cases), strict=True):
        draw_series(ax, outcome, "xy")
        ax.set_ylabel("mg C/l")
    shared_key(axes)
    return Redrawn(figure)


def figure_3(_: Store) -> Redrawn:
    model = sj.model("zimmermann", r=0.25, IN=0.1, m1=0, m2=0, m3=0, m4=0)
    run = sj.simulate(model, np.linspace(0, 500, 8001))
    title = "Zimmermann Fig. 3: zimmermann without excretion, r = 0.25, IN = 0.1"
    figure, (ax,) = sheet(title, "the start (0.5, 0.25, 1, 1, 1, 1) and the time span")
    for name in model.state_names:
        ax.plot(run.ts, run[name], label=name)
    ax.set(xlabel="time", ylabel="carbon (P, C, S) and phosphorus (p, c, s)", xlim=(0, 500))
    shared_key([ax])
    return Redrawn(figure, [equilibrium_row(model, 0.25, "PCSpcs", "0.833, 0.289, 0.482, 0.244, 0.0846, 0.305")])


def along_r(store: Store, table: int, IN: float, most: float) -> tuple[Diagram, Figure]:
    diagram = store.get(sj.bifurcations, sj.model("zimmermann_5d", IN=IN), {"r": (0.03, most)})
    return diagram, diagram_sheet(f"Zimmermann Table {table}: zimmermann_5d, IN = {IN:g}", "the range of r", diagram)


def table_5(store: Store) -> Redrawn:
    diagram, figure = along_r(store, 5, 0.001, 0.5)
    figure.axes[1].set_ylim(-0.05, 1)
    return Redrawn(figure, [Numbers("r, the only bifurcation", "0.1", only(diagram.points).value)])


def table_7(store: Store) -> Redrawn:
    diagram, figure = along_r(store, 7, 0.01, 1.1)
    rows = [
        Numbers("r, subcritical Hopf", "0.4757", only(diagram.points, criticality="subcritical").value),
        Numbers("r, fold of cycles (conjectured)", "0.946", only(diagram.points, kind="fold_of_cycles").value),
    ]
    return Redrawn(figure, [*first_three(diagram, SHIFTED), *rows])


def table_10(store: Store) -> Redrawn:
    diagram, figure = along_r(store, 10, 1.0, 0.4)
    return Redrawn(figure, first_three(diagram, SHIFTED))


def series(
    store: Store, *, table: int, IN: float, cases: Sequence[Case], printed: Sequence[tuple[float, str, str]]
) -> Redrawn:
    """Carbon and phosphorus, in one row for each run."""
    model = sj.model("zimmermann_5d", IN=IN)
    title = f"Zimmermann Table {table}: zimmermann_5d, IN = {IN:g}"
    figure, axes = sheet(title, SPANS, len(cases), 2, (11, 0.8 + 2.1 * len(cases)))
    outcomes = follow(store, model, cases)
    for (carbon, phosphorus), outcome in zip(axes.reshape(-1, 2), outcomes, strict=True):
        draw_series(carbon, outcome, "PC")
        draw_series(phosphorus, outcome, "pcs")
        start = ", ".join(f"{value:g}" for value in outcome.case.start)
        carbon.set_ylabel("carbon")
        phosphorus.set(title=f"from (P, C, p, c, s) = ({start})", ylabel="phosphorus", yscale="log", ylim=(1e-5, 10))
    for ax in axes[:2]:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return Redrawn(figure, [equilibrium_row(model, *row) for row in printed])


def table_8(store: Store) -> Redrawn:
    usual = [Case({"r": r}, until, (0.5, 0.25, 1, 1, 1)) for r, until in ((0.05, 150), (0.11, 600), (0.16, 600))]
    cases = [
        *usual,
        usual[0]._replace(parameters={"r": 0.215}, until=1500),
        *(Case({"r": 0.5}, 1500, start) for start in ((12, 1.3, 0.1, 0.05, 0.05), (5, 1, 0.1, 0.04, 0.02))),
        usual[0]._replace(parameters={"r": 1}, until=1500),
    ]
    printed = [
        (0.05, "s", "0.033"),
        (0.11, "Pps", "0.2, 0.0103, 0.033"),
        (0.16, "PCpcs", "0.833, 0.0489, 0.0421, 0.0017, 0.0328"),
        (0.215, "PCpcs", "0.833, 0.1956, 0.03004, 0.00626, 0.0312"),
        (0.5, "PCpcs", "5.66, 1.44, 0.1053, 0.0394, 0.0202"),
        (1, "PCpcs", "16.741, 2.171, 0.2878, 0.05798, 0.014"),
    ]
    figure, rows = series(store, table=8, IN=0.01, cases=cases, printed=printed)
    return Redrawn(figure, [*rows, *bistable_rows(follow(store, sj.model("zimmermann_5d"), cases)[4:6])])


def bistable_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    return [
        Words(f"r = 0.5: attractor from P, C = {one.case.start[0]:g}, {one.case.start[1]:g}", stated, one.kind)
        for one, stated in zip(outcomes, ("cycle", "equilibrium"), strict=True)
    ]


def table_9(store: Store) -> Redrawn:
    model = sj.model("zimmermann_5d", r=0.5)
    outcomes = follow(store, model, [Case({"r": 0.5}, 1000, (5, C, 0.1, 0.05, 0.05)) for C in (1.6, 1.5)])
    title = "Zimmermann Table 9: zimmermann_5d from (P, C, p, c, s) = (5, C, 0.1, 0.05, 0.05)"
    figure, axes = sheet(title, "the time span, and the unstable cycle, which we add", 1, 2, (11, 5.5))
    divide = only(store.get(sj.cycles, model), stable=False).states
    for ax in axes:
        ax.plot(divide["P"], divide["C"], "k--", lw=1.2, zorder=3, label="unstable cycle")
        draw_portrait(ax, outcomes)
    axes[1].set(xlim=(2.5, 7.5), ylim=(0.5, 2.5), title="close view")
    axes[1].get_legend().remove()
    for line in axes[1].lines:
        line.set_clip_on(True)
    return Redrawn(figure, bistable_rows(outcomes))


RICH_START = (0.5, 0.25, 2, 2, 2)
RECIPES: dict[str, Recipe] = {
    "zimmermann-table1": table_1,
    "zimmermann-table2": table_2,
    "zimmermann-fig1": figure_1,
    "zimmermann-fig2": figure_2,
    "zimmermann-fig3": figure_3,
    "zimmermann-table5": table_5,
    "zimmermann-table6": functools.partial(
        series,
        table=6,
        IN=0.001,
        cases=[Case({"r": 0.07}, 200, RICH_START), Case({"r": 0.11}, 600, RICH_START)],
        printed=[(0.07, "s", "0.0033"), (0.11, "Pps", "0.2, 0.00133, 0.0033")],
    ),
    "zimmermann-table7": table_7,
    "zimmermann-table8": table_8,
    "zimmermann-table9": table_9,
    "zimmermann-table10": table_10,
    "zimmermann-table11": functools.partial(
        series,
        table=11,
        IN=1.0,
        cases=[Case({"r": r}, until, RICH_START) for r, until in ((0.05, 150), (0.12, 400), (0.16, 600), (0.22, 1000))],
        printed=[
            (0.05, "s", "3.33"),
            (0.12, "Pps", "0.4, 0.261, 3.33"),
            (0.16, "PCpcs", "0.833, 0.0489, 0.534, 0.00747, 3.331"),
            (0.22, "PCpcs", "0.833, 0.182, 0.51, 0.0268, 3.32"),
            (0.21, "PCpcs", "0.833, 0.182, 0.51, 0.0268, 3.32"),
        ],
    ),
}
