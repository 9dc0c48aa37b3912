"""Catalogue models against the reference values, closed forms and long SciPy runs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from sweeps.toys import CYCLE, EQUILIBRIUM, FAILED, warning_codes

import stoichjax as sj
from support import REFERENCE

LIMITS = {
    name: runs for name, model in REFERENCE.items() if (runs := [run for run in model["entries"] if run.get("limit")])
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in ("lke", "lin") else pytest.mark.slow) for name in LIMITS]
)
def test_reference_limits(name):
    model, runs = sj.model(name), LIMITS[name]
    sets = [
        REFERENCE[name]["defaults"] | run["params"] | dict(zip(model.state_names, run["y0"], strict=True))
        for run in runs
    ]
    atlas = sj.sweep(model, sets)
    for number, run in enumerate(runs):
        cell, limit = atlas.isel(set=number), run["limit"]
        if limit["kind"] == "equilibrium":
            assert cell["attractor"] == EQUILIBRIUM
            assert ("+".join(cell["population"][cell["present"]].values) or "none") == limit["present"]
            np.testing.assert_allclose(cell["mean"], limit["state"], rtol=1e-7)
        else:
            assert cell["attractor"] == CYCLE
            found = [cell["period"], *cell["minimum"], *cell["maximum"]]
            np.testing.assert_allclose(found, [limit["period"], *limit["min"], *limit["max"]], rtol=3e-4)


def lin_rates(_, z, b, N_T):
    P, C, Q = np.exp(z[0]), np.exp(z[1]), z[2]
    g, k = b - 0.5 * P, 2.75 / (0.75 + P)
    return g - 0.05 - k * C, min(0.1, Q / 0.05) * k * P - 0.17, (0.3 * (N_T - 0.05 * C - Q * P) - Q) * g


@pytest.fixture(scope="module")
def plane():
    return sj.sweep(sj.model("lin"), {"b": np.linspace(0.1, 6, 80), "N_T": np.linspace(0.01, 0.3, 80)})


@pytest.mark.slow
def test_the_plane_of_lin_follows_the_closed_forms(plane):
    assert plane["attractor"].isin([EQUILIBRIUM, CYCLE]).all()
    b, N_T = np.meshgrid(plane["b"], plane["N_T"], indexing="ij")
    alone = (b - 0.05) / 0.5
    invades = np.minimum(0.1, 0.3 * N_T / (1 + 0.3 * alone) / 0.05) * 2.75 * alone / (0.75 + alone) > 0.17
    np.testing.assert_array_equal(plane["present"], np.stack([b > 0, invades], axis=-1))

    rich = 0.17 * 0.75 / (0.275 - 0.17)
    consumer = (b - 0.05 - 0.5 * rich) * (0.75 + rich) / 2.75
    exists = invades & (0.3 * (N_T - 0.05 * consumer) / (1 + 0.3 * rich) > 0.005)
    before_hopf = b < 0.05 + 0.5 * (0.75 + 2 * rich)
    resting, mean = plane["attractor"].values == EQUILIBRIUM, plane["mean"].values
    assert resting[before_hopf].all()
    np.testing.assert_allclose(mean[exists & before_hopf, 0], rich, rtol=1e-9)
    # Beyond the Hopf line the orbit rests if the cubic of the poor side has a root that is not the smallest.
    for i, j in np.argwhere(exists & ~before_hopf):
        B = b[i, j] - 0.05
        roots = np.roots([-0.5, B + 0.17 - 0.375, (B + 0.17) * 0.75 - N_T[i, j] * 55 + 0.17 / 0.3, 0.75 * 0.17 / 0.3])
        poor = roots.real[(roots.imag == 0) & (roots.real > rich)]
        assert resting[i, j] == bool(len(poor))
        if len(poor):
            assert mean[i, j, 0] == pytest.approx(poor.max(), rel=1e-8)


@pytest.mark.slow
def test_cycles_of_lin_match_long_runs(plane):
    cycles = plane.stack(cell=("b", "N_T"))
    cycles = cycles.isel(cell=(cycles["attractor"] == CYCLE).values)
    longest, deepest = np.argmax(cycles["period"].values), np.argmin(cycles["minimum"].values[0])
    for index in (longest, deepest, 100, 700, 1200):
        cell = cycles.isel(cell=index)
        options = {"method": "DOP853", "args": (float(cell["b"]), float(cell["N_T"])), "rtol": 1e-10, "atol": 1e-11}
        end = solve_ivp(lin_rates, (0, 1200), [np.log(2), 0, 0.02], **options).y[:, -1]
        run = solve_ivp(lin_rates, (0, 2.2 * float(cell["period"])), end, dense_output=True, **options)
        above = np.flatnonzero(np.diff((run.y[0] > 0).astype(int)) > 0)
        first, second = (brentq(lambda t, run=run: run.sol(t)[0], run.t[k], run.t[k + 1]) for k in above[:2])
        states = run.sol(np.linspace(first, second, 20_001))
        states[:2] = np.exp(states[:2])
        expected = [second - first, *states.min(axis=1), *states.max(axis=1), *states[:, 1:].mean(axis=1)]
        np.testing.assert_allclose(
            [cell["period"], *cell["minimum"], *cell["maximum"], *cell["mean"]], expected, rtol=3e-4
        )


def test_labels_change_at_the_bifurcations_of_lin():
    points = np.array([0.05, 0.6571429, 1.639286, 2.586480, 14.14045])
    atlas = sj.sweep(sj.model("lin"), {"b": np.outer(points, [1 - 1e-4, 1 + 1e-4]).ravel()})
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM] * 5 + [CYCLE] * 2 + [EQUILIBRIUM] * 3
    assert atlas["present"].sum("population").values.tolist() == [0, 1, 1, 2, 2, 2, 2, 2, 2, 1]


@pytest.mark.slow
def test_a_producer_invades_a_cycle_where_its_mean_growth_turns_positive():
    atlas = sj.sweep(sj.model("lin_two_producers", b2=2), {"b1": [0.2, 1.3895, 1.3897]}, initial={"P1": 1e-12})
    assert (atlas["attractor"] == CYCLE).all()
    assert atlas["present"].sel(population="P1").values.tolist() == [False, False, True]
    np.testing.assert_allclose(atlas["period"][:2], 43.85385, rtol=1e-4)


@pytest.mark.slow
def test_the_frozen_quota_of_a_stalled_producer():
    atlas = sj.sweep(sj.model("lin_two_producers", b1=0.004), {"b2": [0.5, 2.0]})
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM, CYCLE]
    assert not atlas["present"].sel(population="P1").any()
    np.testing.assert_allclose(atlas["mean"][0], [0, 0.9, 0, 0.03 / 1.27, 0.03 / 1.27])
    assert atlas["mean"][1].isnull().values.tolist() == [False, False, False, True, False]


@pytest.mark.slow
def test_a_conserved_total_is_kept_and_is_no_neutral_direction():
    free, K = np.array([0.01, 0.02]), [0.1, 0.25, 0.75, 1.0]
    full = sj.sweep(sj.model("wkl_full"), {"init.P": free, "K": K})
    reduced = sj.sweep(sj.model("wkl"), {"T": free + 0.02, "K": K})
    np.testing.assert_array_equal(full["attractor"], reduced["attractor"])
    np.testing.assert_allclose(full["maximum"][..., :3], reduced["maximum"], rtol=3e-4)
    assert full["period"][0, 2] == pytest.approx(25.59798, rel=1e-4)
    spectrum = sj.lyapunov(sj.model("wkl_full", K=0.25))["exponents"]
    np.testing.assert_allclose(spectrum, [*sj.lyapunov(sj.model("wkl", K=0.25))["exponents"], np.nan], rtol=1e-6)


@pytest.mark.slow
def test_a_cycle_with_a_second_pool_and_a_conserved_total():
    atlas = sj.sweep(sj.model("wkl_full"), {"K": [0.75]}, initial={"P": 0.01})
    assert atlas["period"].item() == pytest.approx(25.59798, rel=1e-4)


@pytest.mark.slow
def test_each_neutral_cycle_is_the_one_through_its_start():
    atlas = sj.sweep(sj.model("lotka_volterra"), {"init.x": [1.0, 30.0, 200.0]})
    assert (atlas["attractor"] == CYCLE).all()
    np.testing.assert_allclose(atlas["mean"], [[0.8 / 0.024, 0.55 / 0.028]] * 3, rtol=1e-4)

    def energy(x, y):
        return 0.024 * x - 0.8 * np.log(x) + 0.028 * y - 0.55 * np.log(y)

    np.testing.assert_allclose(energy(atlas["minimum"][:, 0], 0.55 / 0.028), energy(atlas["init.x"], 4), atol=1e-4)


@pytest.mark.slow
def test_a_start_outside_the_domain_fails():
    with pytest.warns(sj.StoichjaxWarning) as caught:
        atlas = sj.sweep(sj.model("lke"), {"P": [0.005, 0.025]})
    assert warning_codes(caught) == {"start_outside_domain"}
    assert atlas["attractor"].values.tolist() == [FAILED, CYCLE]


@pytest.mark.slow
def test_an_orbit_into_a_pole_fails():
    # With this little phosphorus the quota reaches zero, where Droop's growth is infinite.
    with pytest.warns(sj.StoichjaxWarning) as caught:
        atlas = sj.sweep(
            sj.model("khe_droop", theta=0.05, q=0.0015, c=4.9, e=1), {"P_t": np.linspace(0.002, 0.009, 64)}
        )
    assert warning_codes(caught) == {"solver_failed"}
    assert (atlas["attractor"] == FAILED).all()
