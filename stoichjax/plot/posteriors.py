"""A posterior: its predictions, its pairs, its chains and its priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Patch

from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.diagnostics.residuals import curves, sources
from stoichjax.plot.fits import broken, chosen_names, column_groups, draw_data, grid, scale_axis
from stoichjax.plot.style import colour, label, literal, panels


def predictive(result: Posterior, axes: Any = None, *, draws: int = 400) -> Any:
    """The data over 95% bands: dark for the curve, light for a new measurement. Jars of a treatment are pooled."""
    study, rng = result.study, np.random.default_rng(0)
    groups = column_groups(study)
    size = (max(3.6, 8 / len(groups)), 2.3)
    axes = panels(axes, len(study.channels), len(groups), size=size, sharex=True, sharey="row")
    xs = study._coordinates.of(np.column_stack(list(result.draws(draws).values())))
    lines = curves(study, xs, 150)
    for row, channel in enumerate(study.channels):
        scales = sources(study, xs, f"noise.{channel.name}") * np.median(channel.error)
        for ax, members in zip(axes[row], groups.values(), strict=True):
            pooled: dict[bytes, list[int]] = {}
            for series in members:
                pooled.setdefault(lines[series][0].tobytes(), []).append(series)
            for alike in pooled.values():
                means = np.concatenate([lines[series][1][:, row] for series in alike])
                scale = np.broadcast_to(scales[:, alike].T.reshape(-1, 1), means.shape)
                solved = np.isfinite(means)
                new = np.where(solved, channel.noise.draw(rng, np.where(solved, means, 1.0), scale), np.nan)
                for values, alpha in ((new, 0.12), (means, 0.3)):
                    band = broken(lines[alike[0]][0], *np.nanquantile(values, [0.025, 0.975], axis=0))
                    ax.fill_between(*band, color="0.2", alpha=alpha / len(pooled) ** 0.5, linewidth=0)
    draw_data(study, axes, groups)
    marks = [Patch(color="0.2", alpha=alpha, linewidth=0) for alpha in (0.4, 0.12)]
    if len(axes) > 1 or axes[0, 0].get_legend() is None:
        axes[-1, 0].legend(marks, ["95% of curves", "95% of measurements"], fontsize="x-small", frameon=False)
    for ax in axes[-1]:
        ax.set_xlabel(label(study.model, "time"))
    return axes


def _names(result: Posterior, names: Sequence[str] | None, roles: Sequence[str], most: int) -> list[str]:
    default = [unknown.name for unknown in result.study.unknowns if unknown.role in roles] or list(result.parameters)
    return chosen_names(result.study.names, names, default[:most])


def _histogram(ax: Any, values: np.ndarray, **style: Any) -> None:
    edges = (np.geomspace if ax.get_xscale() == "log" else np.linspace)(values.min(), values.max(), 36)
    ax.stairs(np.histogram(values, edges)[0], edges, fill=True, color=colour(0), alpha=0.6, **style)


def pairs(result: Posterior, axes: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """Draws of the model's parameters (the first eight, or `names`) against each other. Divergences are red."""
    names = _names(result, names, ("parameter", "factor", "spread"), 8)
    axes = panels(axes, len(names), len(names), size=(1.7, 1.6), sharex="col")
    diverging = result._stats["diverging"]
    for (i, j), ax in np.ndenumerate(axes):
        x, y = result[names[j]], result[names[i]]
        ax.set_visible(j <= i)
        ax.tick_params(labelsize="small", labelleft=j == 0)
        scale_axis(ax, x)
        if i == j:
            _histogram(ax, x)
            ax.set_yticks([])
        elif j < i:
            ax.plot(x.ravel(), y.ravel(), ".", color=colour(0), markersize=1.5, alpha=0.25, rasterized=True)
            ax.plot(x[diverging], y[diverging], ".", color="red", markersize=3)
            scale_axis(ax, y, "y")
        ax.set(xlabel=literal(names[j]) * (i == len(names) - 1), ylabel=literal(names[i]) * (j == 0 < i))
    return axes


_SHARED = ("parameter", "start", "factor", "noise", "spread")


def traces(result: Posterior, axes: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """Each chain's draws in order. Chains that mix well are one band of noise."""
    names = _names(result, names, _SHARED, 24)
    axes = grid(axes, len(names), (3.6, 1.5), columns=3)
    for ax, name in zip(axes, names, strict=True):
        for chain, values in enumerate(result[name]):
            ax.plot(values, color=colour(chain), linewidth=0.4, alpha=0.7, rasterized=True)
        ax.set_title(literal(f"{name}, R-hat {result._summaries[name].r_hat:.3f}"), loc="left", fontsize="small")
        ax.margins(x=0)
        scale_axis(ax, result[name], "y")
    axes[-1].set_xlabel("draw")
    return axes


def priors(result: Posterior, axes: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """Each posterior under its prior, both scaled to one height. Where the two look alike, the data said little."""
    names = chosen_names(list(result.parameters), names, _names(result, None, _SHARED, 24))
    axes = grid(axes, len(names), (2.7, 1.8))
    for ax, name in zip(axes, names, strict=True):
        prior, values = result.study.priors[name], result[name].ravel()
        log = scale_axis(ax, values)
        forward, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
        low, high = forward(values.min()), forward(values.max())
        points = back(np.linspace(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, 300))
        points = points[(points >= prior.low) & (points <= prior.high)]
        density = np.asarray(prior.log_prob(points)) + (np.log(points) if log else 0)
        _histogram(ax, values, label="posterior")
        height = ax.patches[-1].get_data().values.max()
        ax.plot(points, height * np.exp(density - density[np.isfinite(density)].max()), color=colour(1), label="prior")
        ax.set(xlabel=label(result.study.model, name), yticks=[])
        ax.set_title("not determined" * (name in result.undetermined), fontsize="small", color=colour(1))
    axes[0].legend(fontsize="x-small", frameon=False, loc="center right")
    return axes
