"""The ranking of candidate experiments."""

from typing import Any

from stoichjax.analysis.design.result import Design
from stoichjax.plot.style import colour, literal, panels


def design(result: Design, axes: Any = None, *, most: int = 25) -> Any:
    """The expected narrowing of the `most` best candidates, with the range that holds 95% of the draws."""
    shown = result.to_pandas().head(most)
    ax = panels(axes, size=(8, 0.9 + 0.28 * len(shown)))[0, 0]
    ax.barh(shown.index, 100 * shown["narrowing"], color=colour(5), label="expected")
    ax.hlines(shown.index, 100 * shown["lower"], 100 * shown["upper"], color="black", label="95% of draws")
    names = [
        f"{one.name} ({one.jars} jar{'s' * (one.jars > 1)}{f', fails in {one.failed} draws' * bool(one.failed)})"
        for one in result.candidates[:most]
    ]
    ax.set_yticks(shown.index, map(literal, names))
    ax.set(xlabel="narrowing (% of the present standard deviation)", xlim=(0, 100), ylim=(len(shown) - 0.4, -0.6))
    ax.set_title(literal(f"Target: {result.target}"), loc="left", fontsize="medium")
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    return ax
