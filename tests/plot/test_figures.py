"""What a reader takes from a figure: colours, jumps, panels and legends."""

import itertools
import types

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.patches import Patch
from numpy.testing import assert_allclose

import stoichjax as sj
from stoichjax.plot.jumps import with_borders, with_jumps
from stoichjax.plot.regime_colours import regime_colours
from stoichjax.plot.studies import jar_panels
from stoichjax.plot.style import colour, key_beside, panels
from support import SAMPLES

PLACES = np.arange(0.05, 1, 0.1)


def threshold(kind, *values):
    return types.SimpleNamespace(kind=kind, values=np.array(values), lower=min(values), upper=max(values))


def regimes_of(populations):
    sizes = range(1, len(populations) + 1)
    communities = [" + ".join(one) for size in sizes for one in itertools.combinations(populations, size)]
    kinds = ("equilibrium", "cycle", "chaos", "torus")
    return [
        "equilibrium: no life",
        "unresolved",
        "failed",
        *(f"{kind}: {one}" for kind in kinds for one in communities),
    ]


def assert_legends_are_whole(figure):
    figure.draw_without_rendering()
    for key in filter(None, (ax.get_legend() for ax in figure.axes)):
        assert all(figure.bbox.padded(1).contains(*corner) for corner in key.get_window_extent().corners())
        fills = [(to_hex(one.get_facecolor(), True), one.get_hatch()) for one in key.get_patches()]
        assert len(set(fills)) == len(fills)


def test_a_regimes_colour_does_not_depend_on_its_company():
    names = regimes_of("ABC")
    together = regime_colours(names, list("ABC"))
    assert together == [regime_colours([name], list("ABC"))[0] for name in names]
    assert len(set(together)) == len(names)


def test_no_colour_comes_twice():
    names = regimes_of("ABCD")
    assert len(set(regime_colours(names, list("ABCD")))) == len(names)
    assert len({colour(i).lower() for i in range(48)}) == 48


def test_a_jump_is_drawn_at_its_fold():
    x, y = with_jumps(PLACES, PLACES + (PLACES > 0.52), [threshold("fold", 0.51, 0.52, 0.53)])
    (i,) = np.flatnonzero(np.diff(x) == 0)
    assert_allclose([x[i], y[i], y[i + 1]], [0.52, 0.45, 1.55])


@pytest.mark.parametrize(
    ("values", "point"),
    [
        (np.sqrt(np.maximum(PLACES - 0.451, 0)), threshold("hopf", 0.451)),
        (np.clip(50 * (PLACES - 0.5), 0, 1), threshold("transcritical", 0.5)),
        (4 + 1e-9 * (PLACES > 0.5), threshold("fold", 0.5)),
    ],
)
def test_a_steep_rise_or_a_rounding_error_is_no_jump(values, point):
    assert_allclose(with_jumps(PLACES, values, [point]).x, PLACES)


def test_a_border_stands_where_the_draws_tip():
    probability = np.column_stack([PLACES < 0.5, PLACES > 0.5]).astype(float)

    def second_regime(*thresholds):
        x, shares = with_borders(PLACES, probability, thresholds, (0, 1))
        return shares[np.searchsorted(x, [0.46, 0.49, 0.53], side="right") - 1].tolist()

    assert second_regime(threshold("hopf", 0.47, 0.47)) == [[1, 0], [0, 1], [0, 1]]
    assert second_regime(threshold("fold", 0.47, 0.52)) == [[1, 0], [0.5, 0.5], [0, 1]]
    # No run was made between the two points, so neither regime is claimed there.
    assert second_regime(threshold("hopf", 0.47, 0.47), threshold("fold", 0.52, 0.52)) == [[1, 0], [0, 0], [0, 1]]


@pytest.mark.slow
@pytest.mark.parametrize(("treatments", "each"), [(8, 2), (1, 48), (48, 1), (8, 6)])
def test_every_jar_can_be_found(treatments, each):
    study = {
        f"T={i}": [f"$jar$ {i}-{k} " + "of a long name" * (i == 0) for k in range(each)] for i in range(treatments)
    }
    grid, found = jar_panels(study, None, [1], 2, "model")
    assert [jar for panel in found for jar in panel.jars] == list(itertools.chain(*study.values()))
    assert grid.shape == (2, 4)
    for panel in found:
        marks = panel.axes[0].get_legend().get_lines()
        assert len({mark.get_color() for mark in marks}) == len(panel.jars)
    assert_legends_are_whole(grid[0, 0].figure)


@pytest.mark.slow
def test_a_callers_axes_keep_their_meaning():
    study = {f"T={i}": [f"jar {i}"] for i in range(8)}
    assert [len(jar_panels(study, panels(None, 2, count), [1, 1], 2, "")[1]) for count in (1, 8)] == [1, 8]


@pytest.mark.slow
def test_a_long_legend_is_not_cut_off():
    ax = panels(None, size=(7.5, 1.6))[0, 0]
    key_beside(ax, [Patch(color=colour(i), label=f"equilibrium: N1 + N2 + N3 + N{i}") for i in range(40)], widen=True)
    assert_legends_are_whole(ax.figure)
    assert ax.bbox.width / ax.figure.dpi > 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diagram", "plane", "portrait", "thresholds", "risk", "prediction", "validation"])
def test_the_legends_of_saved_results_are_whole(kind):
    assert_legends_are_whole(np.ravel(sj.load(SAMPLES / "v2" / f"{kind}.nc").plot())[0].figure)


@pytest.mark.slow
def test_a_map_and_the_thresholds_agree_on_colours():
    def fills(ax):
        key = ax.get_legend()
        return {
            text.get_text(): one.get_facecolor() for text, one in zip(key.get_texts(), key.get_patches(), strict=False)
        }

    of_map = fills(sj.plot.regimes(sj.load(SAMPLES / "v2" / "sweep.nc")))
    assert set(of_map) == {"cycle: x + y", "equilibrium: x + y"}
    assert of_map == fills(sj.load(SAMPLES / "v2" / "thresholds.nc").plot()[-1, 0])
