"""The ranking of candidate experiments."""

from matplotlib.axes import Axes

from stoichjax.analysis.design.result import Design, Experiment
from stoichjax.plot.style import GivenAxes, brief, colour, literal, panels


def design(result: Design, axes: GivenAxes = None, *, most: int = 25) -> Axes:
    """The expected narrowing of the `most` best candidates, with the range that holds 95% of the draws."""
    shown = result.to_pandas().head(most)
    ax = panels(axes, size=(8, 0.9 + 0.28 * len(shown)))[0, 0]
    ax.barh(shown.index, 100 * shown["narrowing"], color=colour(5), label="expected")
    ax.hlines(shown.index, 100 * shown["lower"], 100 * shown["upper"], color="black", label="95% of draws")
    ax.set_yticks(shown.index, [_caption(one) for one in result.candidates[:most]])
    ax.set(xlabel="narrowing (% of the present standard deviation)", xlim=(0, 100), ylim=(len(shown) - 0.4, -0.6))
    ax.set_title(literal(f"Target: {result.target}"), loc="left", fontsize="medium")
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    return ax


def _caption(experiment: Experiment) -> str:
    jars = "1 jar" if experiment.jars == 1 else f"{experiment.jars} jars"
    failures = f", fails in {experiment.failed} draws" if experiment.failed else ""
    return f"{brief(experiment.name)} ({jars}{failures})"
