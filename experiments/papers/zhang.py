"""Zhang (2010), whose figures are known by their sections. Sediment carbon feeds back on nothing and is left out."""

import functools
from collections.abc import Sequence

from jax import Array
from matplotlib.artist import Artist
from matplotlib.axes import Axes

import stoichjax as sj

from .results import Plane
from .runs import Case, Outcome, draw_series, follow
from .sheets import Recipe, Redrawn, draw_plane, mark, sheet
from .store import Store
from .values import Row, Words, first_three, formula, only

RANGES = {"b": (0, 0.6), "IN": (0, 0.02)}
LINES = {"surplus": ("p/P = theta4", "#1B7837"), "shortage": ("p/P = theta3", "#7FBC41")}
CONSUMER_LINE = ("consumer at its target", "#762A83")

# One point (b, IN) for each region, numbered as in the paper where its text allows. The values are ours.
_LEFT = [(0.05, 0.01), (0.12, 0.015), (0.12, 0.004), (0.12, 0.0003), (0.18, 0.015), (0.18, 0.008)]
UNREGULATED = [*_LEFT, (0.18, 0.003), (0.18, 0.0004), (0.25, 0.019), (0.25, 0.012), (0.25, 0.005), (0.25, 0.0007)]
REGULATED = [*_LEFT, (0.18, 0.0043), (0.25, 0.019), (0.25, 0.012), (0.25, 0.008), (0.18, 0.0057), (0.5, 0.01)]


class Zhang4DWithRatios(sj.models.Zhang4D):
    """zhang_4d with two switches that change no rate, so that a plane also traces p/P = theta3 and p/P = theta4."""

    name = "zhang_4d_with_ratios"

    theta3: float = sj.parameter(sj.model("zhang").theta3)
    theta4: float = sj.parameter(sj.model("zhang").theta4)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P, _, p, _ = state
        self.minimum("shortage", producer_not_poor=P, producer_poor=p / self.theta3)
        self.minimum("surplus", producer_not_rich=p, producer_rich=self.theta4 * P)
        return super().rates(state)


def eliminating(rate: float) -> sj.Model:
    return sj.model("zhang_5d", m2=rate, m4=rate)


def plane_of(store: Store, model: sj.Model) -> Plane:
    """Without elimination the carbon is that of Rosenzweig and MacArthur's model, whose cycle never bifurcates."""
    options = {"cycles": False} if model.parameters.get("m2") == 0 else {}
    return store.get(sj.bifurcations, model, RANGES, **options)


def draw_ratio_lines(ax: Axes, plane: Plane) -> list[Artist]:
    """Where an equilibrium's ratio meets a target. Returns a line of each sort, for a key."""
    drawn = {}
    for curve in plane.curves:
        # Without consumers, the consumer's switch describes only an invader.
        if curve.switch in LINES or (curve.switch and "C" in curve.present):
            label, colour = LINES.get(curve.switch, CONSUMER_LINE)
            style = {"color": colour, "lw": 1.2, "ls": "--" if "C" in curve.present else ":", "zorder": 3.5}
            style["label"] = f"{label}, {'+'.join(curve.present)}"
            (drawn[style["label"]],) = ax.plot(curve.points["b"], curve.points["IN"], **style)
    return [drawn[label] for label in sorted(drawn)]


def extend_key(ax: Axes, lines: Sequence[Artist]) -> tuple[list[Artist], list[str]]:
    """Take the key off a panel, and return its entries followed by `lines`."""
    key = ax.get_legend()
    key.remove()
    labels = [text.get_text() for text in key.get_texts()] + [line.get_label() for line in lines]
    return [*key.legend_handles, *lines], labels


def plane_figure(title: str, model: sj.Model, points: Sequence[tuple[float, float]], store: Store) -> Redrawn:
    ours = "the ranges, the numbered points of the runs, and the colours, which come from a sweep from several starts"
    figure, (ax,) = sheet(f"Zhang {title}", ours, size=(10.5, 6.5))
    plane = plane_of(store, model)
    draw_plane(ax, store, plane, 48, harmless=False, starts=3)
    ax.legend(*extend_key(ax, draw_ratio_lines(ax, plane)), loc="upper left", bbox_to_anchor=(1.01, 1))
    mark(ax, {str(number): place for number, place in enumerate(points, 1)})
    return Redrawn(figure)


def series_figure(title: str, model: sj.Model, points: Sequence[tuple[float, float]], store: Store) -> Redrawn:
    cases = [Case({"b": b, "IN": IN}, 1000, label=f"({i})") for i, (b, IN) in enumerate(points, 1)]
    ours = "the points, the default start and the time span"
    if points is REGULATED:
        # The last point is bistable.
        last = cases.pop()
        rest = only(sj.equilibria(model.replace(**last.parameters)), stable=True).state
        near = model.initial_state(rest | {"P": 0.9 * rest["P"]})
        cases += [last._replace(label=f"({len(points)}a)"), last._replace(label=f"({len(points)}b)", start=near)]
        ours += ". The last run starts at the stable equilibrium, with a tenth of P taken away"
    figure, axes = sheet(f"Zhang {title}", ours, len(cases), 3, (13, 1.55 * len(cases)), sharex=True)
    for row, outcome in zip(axes.reshape(-1, 3), follow(store, model, cases), strict=True):
        draw_ratios(row, outcome)
    for ax in axes[-3:]:
        ax.set(xlabel="time", xlim=(0, 1000))
    axes[0].legend(ncols=2)
    axes[1].set_title("producer ratio; dashed: theta3 and theta4")
    axes[2].set_title("consumer ratio; dashed: theta_c")
    return Redrawn(figure)


def draw_ratios(axes: Sequence[Axes], outcome: Outcome) -> None:
    run = outcome.run
    model = run.model
    draw_series(axes[0], outcome, "PC")
    axes[0].set(xlabel="", ylabel="carbon")
    # The consumer of the 4D model is always at its target, so its switch turns on the ratio that it takes in.
    fixed = "c" not in model.state_names
    consumer = ("e_n p/(e_c P)", model.e_n / model.e_c * run["p/P"]) if fixed else ("c/C", run["c/C"])
    panels = [("P", "p/P", run["p/P"], (model.theta3, model.theta4)), ("C", *consumer, (model.theta_c,))]
    for number, (ax, (population, name, ratio, targets)) in enumerate(zip(axes[1:], panels, strict=True)):
        if outcome.settled and population not in outcome.present:
            ax.text(0.5, 0.5, f"{population} dies out", transform=ax.transAxes, ha="center", color="0.4")
            ax.set_yticks([])
            continue
        ax.plot(run.ts, ratio, color=f"C{number}", lw=1.2)
        ax.set_ylabel(name)
        for target in targets:
            ax.axhline(target, color="0.4", ls="--", lw=0.8)


def rising_rates(store: Store) -> Redrawn:
    ours = "the ranges and the four rates between 0 and 10"
    figure, axes = sheet("Zhang 5.3: zhang_5d as the consumer's elimination quickens", ours, 3, 2, (13, 11))
    key = {}
    for ax, rate in zip(axes, (0, 0.05, 0.1, 0.2, 1, 10), strict=True):
        plane = plane_of(store, eliminating(rate))
        sj.plot.plane(plane, ax, harmless=False)
        handles, labels = extend_key(ax, draw_ratio_lines(ax, plane))
        key |= dict(zip(labels, handles, strict=True))
        ax.set_title(f"m2 = m4 = {rate:g}")
    figure.legend(key.values(), key, loc="outside right center")
    return Redrawn(figure)


def printed_coexistence(m: sj.Model) -> dict[str, float]:
    """The nutrient pools at coexistence as section 4.1 prints them, grouped by their common factors."""
    B = m.b + m.h * m.l
    d = m.d_c + m.d_e
    hl = m.h * m.l
    gain = m.m * m.e_c
    uptake = m.h * m.mu * m.e_n
    inner = B * m.d_s - uptake * (B - m.d_p)
    even = B * m.d_c**2 * m.d_s + m.b * gain**2 * m.d_s + m.d_c**2 * inner
    even -= gain * m.d_e * ((2 * m.b + hl) * m.d_s + uptake * (m.d_p - m.b))
    cross = m.d_c * m.d_e * (B * m.d_s + inner)
    pools = m.h * m.IN * m.mu / (m.d_c * (2 * m.b + hl) * gain * m.d_s - even - cross)
    return {
        "p": pools * d * (d - gain),
        "c": pools * (d * (B - m.d_p) + m.m * (m.d_p - m.b) * m.e_n),
        "s": m.IN * (d - gain) * (B * d - m.b * gain) / (even + cross - 2 * m.d_c * B * gain * m.d_s),
    }


def numbers(store: Store) -> Redrawn:
    m = eliminating(0)
    diagram = store.get(sj.bifurcations, m, {"b": (0.03, 0.3)}, cycles=False)
    rows: list[Row] = first_three(diagram, ("0.1", "0.14167", "0.2083"))
    d = m.d_c + m.d_e
    hl = m.h * m.l
    hopf = m.d_p + hl * (m.d_c + m.d_s + m.m * m.e_c * (m.d_c + 2 * m.d_e - m.d_s) / d) / (m.m * m.e_c - d)
    rows.append(formula("b, Hopf", hopf, only(diagram.points, kind="hopf").value))
    state = only(sj.equilibria(m), present=("P", "C")).state
    rows += [formula(f"{k} at b = 0.25, IN = 0.01", v, state[k]) for k, v in printed_coexistence(m).items()]

    m = sj.model("zhang_5d", m1=1, m3=1)
    crossings = store.get(sj.bifurcations, m, {"IN": (0.0005, 0.001)}, cycles=False).crossings
    border = m.theta3 * (m.b + m.m1 - m.d_p) * m.d_p * m.d_s / (m.m1 * m.mu)
    found = only(crossings, present=("P",), switch="shortage").value
    rows.append(formula("IN at which p/P = theta3, b = 0.25, m1 = 1", border, found))
    end = only(follow(store, eliminating(10), [Case({"b": 0.18, "IN": 1}, 100)]))
    return Redrawn(None, [*rows, Words("b = 0.18: attractor at high IN (ours: 1)", "equilibrium of P", end.attractor)])


_SECTIONS = {
    "4.1": ("zhang_5d without elimination", eliminating(0), UNREGULATED),
    "4.3": ("zhang_5d, m2 = m4 = 10", eliminating(10), REGULATED),
    "5.2": ("zhang_4d", Zhang4DWithRatios(), REGULATED),
}
RECIPES: dict[str, Recipe] = {
    f"zhang-{section}-{name}": functools.partial(figure, f"{section}: {title}", model, points)
    for section, (title, model, points) in _SECTIONS.items()
    for name, figure in (("plane", plane_figure), ("series", series_figure))
} | {"zhang-5.3-planes": rising_rates, "zhang-numbers": numbers}
