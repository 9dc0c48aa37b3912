import numpy as np
import pytest
from sweeps.toys import CYCLE, EQUILIBRIUM, MayLeonard, Polar

import stoichjax as sj


@pytest.mark.parametrize(
    ("name", "fixed", "axis", "values"),
    [
        pytest.param("zimmermann", {}, "r", [0.3, 0.474, 0.478, 0.7, 0.944, 0.949, 1.0], marks=pytest.mark.slow),
        ("lke", {"P": 0.02}, "K", [0.6, 0.6780, 0.6787, 0.7, 0.7297, 0.7304, 0.8]),
    ],
)
def test_bistable_bands(name, fixed, axis, values):
    atlas = sj.sweep(sj.model(name, **fixed), {axis: values}, starts=3)
    assert atlas["attractors"].values.tolist() == [1, 1, 2, 2, 2, 1, 1]
    assert np.sort(atlas["each_attractor"][2:5]).tolist() == [[EQUILIBRIUM, CYCLE]] * 3
    np.testing.assert_allclose(atlas["share"].sum("rank"), 1)


def test_shares_measure_the_basins():
    # Starts are log-uniform on a square, and the basin of the centre is the disc inside the unstable cycle.
    atlas = sj.sweep(Polar(c=5, e=1), {"mu": [-6.0]}, initial={"x": 1}, starts=1000).isel(mu=0)
    assert atlas["each_attractor"].values.tolist() == [CYCLE, EQUILIBRIUM]
    assert atlas["attractor"] == EQUILIBRIUM
    assert atlas["share"][1] == pytest.approx(2 * np.pi / np.log(300) ** 2, abs=0.03)
    assert atlas["each_maximum"][0, 0] == pytest.approx(np.exp(np.sqrt(3)), rel=1e-3)


@pytest.mark.slow
def test_attractors_of_one_kind_are_kept_apart_and_found_from_saddles():
    atlas = sj.sweep(MayLeonard(a=1.5), {"b": [1.5, 2.0]}, starts=6)
    assert (atlas["attractors"] == 3).all()
    assert (atlas["each_present"].sum("rank") == 1).all()


def test_neighbours_carry_an_attractor_that_no_start_reaches():
    # For mu > 0 every start reaches the cycle of radius 4. Below, its basin lies ever farther from the starts.
    mu = np.linspace(1, -63, 17)
    atlas = sj.sweep(Polar(c=16, e=1), {"mu": mu}, starts=2)
    assert atlas["attractors"].values.tolist() == [1] + [2] * 16
    np.testing.assert_allclose(np.log(atlas["each_maximum"].max("rank")[:, 0]) ** 2, 8 + np.sqrt(64 + mu), rtol=1e-3)
    assert atlas["share"][-1].values.tolist() == [1, 0]


@pytest.mark.slow
def test_a_neutral_family_counts_once():
    assert sj.sweep(sj.model("lotka_volterra"), {"alpha": [0.5, 0.6]}, starts=3)["attractors"].values.tolist() == [1, 1]


@pytest.mark.slow
def test_a_basin_map_finds_the_divide():
    start = {"P": 5, "S": 1, "p": 0.1, "c": 0.05, "s": 0.05}
    atlas = sj.sweep(sj.model("zimmermann"), {"init.C": [1.5, 1.5344, 1.5349, 1.6]}, initial=start)
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM, EQUILIBRIUM, CYCLE, CYCLE]
