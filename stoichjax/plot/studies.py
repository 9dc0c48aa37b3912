"""What the figures of fits and posteriors share: the measurements in panels, and a panel for each unknown."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from stoichjax.core.errors import unknown_name
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.noise import KINDS
from stoichjax.plot.style import GivenAxes, brief, colour, label, literal, panels, wrapped_columns

# A panel tells this many jars apart by their colours.
_MOST_JARS = 6
# With more panels than the first number, small treatments share one. The second is the most that a figure has.
_MOST_OWN_PANELS = 16
_MOST_PANELS = 24
_MOST_SIDE_BY_SIDE = 4
# The columns share this many inches, but none is narrower than the second.
_FIGURE_WIDTH = 8
_LEAST_COLUMN_WIDTH = 2.9
# A line of the legend above a panel holds about this many characters, with the marker of each name counted as the
# second number, and is the third number of points high.
_LINE_OF_NAMES = 44
_MARKER = 5
_LINE_HEIGHT = 11
_LONGEST_NAME = 24
# A logarithmic axis that spans less than this factor has too few decades to label, and is also marked at 2 and 5.
_FEW_DECADES = 100
# Values of an unknown that span more than this factor are drawn on a logarithmic axis.
_WIDE_SPAN = 20


class JarPanel(NamedTuple):
    """Jars that are drawn together, in a column of axes."""

    title: str
    jars: Sequence[str]
    axes: np.ndarray

    def colour_of(self, jar: str) -> str:
        """Where there are too many to name, all have one colour, so that none can be taken for another."""
        return colour(self.jars.index(jar) if len(self.jars) <= _MOST_JARS else 0)


def jar_panels(
    treatments: Mapping[str, Sequence[str]], axes: GivenAxes, heights: Sequence[float], inches: float, title: str
) -> tuple[np.ndarray, list[JarPanel]]:
    """The grid of axes and its panels, each with its heading. A row is on average `inches` high.

    `title` heads a study of one treatment. A caller's own axes may have one column, or one for each treatment.
    """
    treatments = {title if label == "all" else label: jars for label, jars in treatments.items()}
    given = None if axes is None else np.asarray(axes, dtype=object).size / len(heights)
    if given == len(treatments):
        groups = list(treatments.items())
    elif given == 1:
        groups = [(title, [jar for jars in treatments.values() for jar in jars])]
    else:
        groups = _readable_groups(treatments)
    size = (max(_LEAST_COLUMN_WIDTH, _FIGURE_WIDTH / min(len(groups), _MOST_SIDE_BY_SIDE)), inches)
    grid, columns = wrapped_columns(axes, len(groups), _MOST_SIDE_BY_SIDE, heights, size)
    found = [JarPanel(*group, column) for group, column in zip(groups, columns, strict=True)]
    for panel in found:
        _draw_heading(panel, wide=len(found) == 1)
    return grid, found


def _readable_groups(treatments: Mapping[str, Sequence[str]]) -> list[tuple[str, Sequence[str]]]:
    """A panel for each treatment. One with many jars gets several, and where treatments are many they share them."""
    size = max(_MOST_JARS, math.ceil(sum(map(len, treatments.values())) / _MOST_PANELS))
    groups: list[tuple[str, Sequence[str]]] = [
        (label, part.tolist())
        for label, jars in treatments.items()
        for part in np.array_split(np.array(jars, dtype=object), math.ceil(len(jars) / size))
    ]
    if len(groups) <= _MOST_OWN_PANELS:
        return groups
    packs: list[list[tuple[str, Sequence[str]]]] = [[]]
    for group in groups:
        if sum(len(jars) for _, jars in [*packs[-1], group]) > size:
            packs.append([])
        packs[-1].append(group)
    return [
        (" to ".join(dict.fromkeys([pack[0][0], pack[-1][0]])), [jar for _, jars in pack for jar in jars])
        for pack in packs
    ]


def _draw_heading(panel: JarPanel, wide: bool) -> None:
    """The title, and under it the name of each jar. Both stand above the panel, where they hide no data."""
    ax = panel.axes[0]
    lines = 0
    if 1 < len(panel.jars) <= _MOST_JARS:
        names = [brief(jar, _LONGEST_NAME) for jar in panel.jars]
        across = max(_LINE_OF_NAMES * (1 + wide) // (max(map(len, names)) + _MARKER), 1)
        lines = math.ceil(len(names) / across)
        marks = [Line2D([], [], ls="", marker="o", markersize=4, color=panel.colour_of(jar)) for jar in panel.jars]
        tight = {"handletextpad": 0, "columnspacing": 0.4, "labelspacing": 0.3, "borderpad": 0, "borderaxespad": 0.2}
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": math.ceil(len(names) / lines)}
        ax.legend(marks, names, fontsize="x-small", frameon=False, **place, **tight)
    title = f"{panel.title}, {len(panel.jars)} jars" if len(panel.jars) > _MOST_JARS else panel.title
    ax.set_title(
        brief(title, _LINE_OF_NAMES * (1 + wide) - 8), loc="left", fontsize="medium", pad=6 + _LINE_HEIGHT * lines
    )


def draw_residual_guides(ax: Axes) -> None:
    ax.axhspan(-2, 2, color="0.92", zorder=0)
    ax.axhline(0, color="0.5", linewidth=0.6, zorder=0)


def with_gaps(times: Float[np.ndarray, " time"], *values: Float[np.ndarray, " time"]) -> list[np.ndarray]:
    """The arrays with a gap wherever a new segment begins, which is where a time repeats."""
    cuts = np.flatnonzero(np.diff(times) == 0) + 1
    return [np.insert(array, cuts, np.nan) for array in (times, *values)]


def draw_points(ax: Axes, time: np.ndarray, value: np.ndarray, below: np.ndarray, shade: str) -> None:
    """A triangle marks a detection limit."""
    ax.plot(time[~below], value[~below], "o", markersize=3, color=shade)
    ax.plot(time[below], value[below], "v", markersize=3, color=shade, markerfacecolor="none")


def draw_data(study: CompiledStudy, panel: JarPanel, axes: Sequence[Axes] | np.ndarray) -> None:
    """The measurements of a panel's jars, on the axes of each channel."""
    for ax, channel in zip(axes, study.channels, strict=True):
        for jar in panel.jars:
            own = channel.series == study.data.series_names.index(jar)
            draw_points(ax, channel.time[own], channel.value[own], channel.below[own], panel.colour_of(jar))
        scale_to_data(ax, channel.kind, channel.value)
        quantity = label(study.model, channel.name) if channel.factor == 1 else literal(channel.name)
        label_row(
            ax, quantity if channel.column == channel.name else f"{brief(channel.column, _LONGEST_NAME)}\n{quantity}"
        )
    panel.axes[-1].set_xlabel(label(study.model, "time"))


def label_row(ax: Axes, text: str) -> None:
    """Only the first panel of a row is labelled."""
    if (place := ax.get_subplotspec()) is None or place.is_first_col():
        ax.set_ylabel(text)


def scale_to_data(ax: Axes, kind: str, values: Float[np.ndarray, " measurement"]) -> None:
    """A curve that falls far below all measurements must not squash them."""
    least = values.min()
    greatest = values.max()
    if kind == "lognormal":
        ax.set_yscale("log")
        if greatest < _FEW_DECADES * least:
            ax.yaxis.set(
                major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
            )
        room = 1.2 * (greatest / least) ** 0.15
        ax.set_ylim(least / room, greatest * room)
    elif KINDS[kind].counts:
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(-0.3, 3 * greatest + 1)


def chosen_names(available: Sequence[str], names: Sequence[str] | None, default: Sequence[str]) -> list[str]:
    for name in names or ():
        if name not in available:
            raise unknown_name("unknown", name, available)
    return list(names or default)


def wrapped_panels(axes: GivenAxes, count: int, size: tuple[float, float], columns: int) -> np.ndarray:
    """A flat array of `count` axes, in rows."""
    if axes is not None:
        return panels(axes, count).ravel()
    flat = panels(None, math.ceil(count / columns), min(count, columns), size=size).ravel()
    for unused in flat[count:]:
        unused.remove()
    return flat[:count]


def scale_axis(ax: Axes, values: ArrayLike, which: Literal["x", "y"] = "x") -> bool:
    """Give an axis few labels, and make it logarithmic if positive values span widely. The result says if they do."""
    axis = getattr(ax, f"{which}axis")
    if wide := bool(np.min(values) > 0 and np.max(values) > _WIDE_SPAN * np.min(values)):
        ax.set(**{f"{which}scale": "log"})
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.get_major_locator().set_params(nbins=3)
    return wide
