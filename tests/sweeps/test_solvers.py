"""The default steppers and diffrax's solvers give the same answers."""

import functools
import json
import subprocess
import sys

import diffrax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sweeps.toys import APERIODIC, CYCLE, EQUILIBRIUM, FAILED, Chemostat, Polar, Rossler, warning_codes

import stoichjax as sj
from support import REFERENCE

ACCURACY = 3e-4
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def assert_same_attractors(found, expected):
    for name in ("attractor", "present"):
        np.testing.assert_array_equal(found[name], expected[name])
    for name in ("period", "minimum", "maximum", "mean"):
        np.testing.assert_allclose(found[name], expected[name], rtol=ACCURACY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    ["dopri5", "kvaerno5", pytest.param(diffrax.Dopri8(), id="object"), slow("bosh3"), slow("kencarp4")],
)
def test_a_catalogue_model(solver):
    over = {"K": np.linspace(0.05, 2.2, 12), "P": [0.02, 0.025, 0.03]}
    atlas = sj.sweep(sj.model("lke"), over, solver=solver)
    assert set(atlas["attractor"].values.ravel()) == {EQUILIBRIUM, CYCLE}
    assert_same_attractors(atlas, sj.sweep(sj.model("lke"), over))
    assert json.loads(atlas.attrs["settings"])["solver"] == (solver if isinstance(solver, str) else "dopri8")


SUPPLIES = [5e-7, 2e-6, 5e-6, 1e-5]


@functools.cache
def chemostat_cycle(supply):
    """The period, minima and maxima of the cycle, from SciPy."""

    def rates(_, logs):
        P, A, R = np.exp(logs)
        growth = 2.0 * P / (1e-9 + P)
        clearance = 1e5 / (4e8 + A)
        return (
            (0.3 * (supply - P) - 5e-15 * growth * A) / P,
            growth - 0.3 - clearance * R,
            1.2e-5 * clearance * A - 0.35,
        )

    def rotifers_peak(t, logs):
        return rates(t, logs)[2]

    rotifers_peak.direction = -1
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-11, "dense_output": True, "events": rotifers_peak}
    run = solve_ivp(rates, (0, 400), np.log([1e-6, 1e8, 1e3]), **options)
    first, last = run.t_events[0][-2:]
    states = np.exp(run.sol(np.linspace(first, last, 50_001)))
    return last - first, states.min(axis=1), states.max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", slow("kvaerno5"), slow(diffrax.KenCarp4(), id="object"), slow("tsit5")])
def test_a_stiff_model_in_real_units(solver):
    atlas = sj.sweep(Chemostat(), {"supply": SUPPLIES}, solver=solver)
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM, EQUILIBRIUM, EQUILIBRIUM, CYCLE]
    assert atlas["present"].sel(population="R").values.tolist() == [False, True, True, True]
    assert_same_attractors(atlas, sj.sweep(Chemostat(), {"supply": SUPPLIES}))
    np.testing.assert_allclose(atlas["mean"].sel(state="A")[1:3], 4e8 * 0.35 / (1.2 - 0.35), rtol=1e-8)
    for name, expected in zip(("period", "minimum", "maximum"), chemostat_cycle(SUPPLIES[-1]), strict=True):
        np.testing.assert_allclose(atlas[name][-1], expected, rtol=ACCURACY)


@pytest.mark.slow
def test_an_implicit_solver_leaves_an_absent_population_absent():
    atlas = sj.sweep(Chemostat(), {"supply": SUPPLIES}, initial={"R": 0}, solver="kvaerno5")
    assert atlas["present"].values.tolist() == [[True, False]] * len(SUPPLIES)
    phosphate = 1e-9 * 0.3 / (2.0 - 0.3)
    np.testing.assert_allclose(atlas["mean"].sel(state="A"), (np.array(SUPPLIES) - phosphate) / 5e-15, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dopri5", "kvaerno5"])
def test_slow_spirals_and_a_blow_up(solver):
    mu = np.array([-1e-3, 1e-3, 1e-1])
    atlas = sj.sweep(Polar(), {"mu": mu}, solver=solver)
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM, CYCLE, CYCLE]
    np.testing.assert_allclose(atlas["maximum"][1:, 0], np.exp(np.sqrt(mu[1:])), rtol=ACCURACY)
    with pytest.warns(sj.StoichjaxWarning) as caught:
        atlas = sj.sweep(Polar(), {"c": [1.0, -1.0]}, solver=solver)
    assert warning_codes(caught) == {"solver_failed"}
    assert atlas["attractor"].values.tolist() == [FAILED, CYCLE]


@pytest.mark.slow
def test_every_attractor_from_the_command_line(cli, tmp_path):
    arguments = ("lke", "K=0.6,0.7,0.8", "--set", "P=0.02", "--starts", 3, "--out", tmp_path / "map.nc")
    assert cli("sweep", *arguments, "--solver", "Dopri5").code == 0
    atlas = sj.load(tmp_path / "map.nc")
    assert atlas["attractors"].values.tolist() == [1, 2, 1]
    assert json.loads(atlas.attrs["settings"])["solver"] == "dopri5"


@pytest.mark.slow
def test_chaos_and_an_orbit_diagram():
    diagram = sj.orbit_diagram(Rossler(), {"c": [2.5, 3.5, 5.7]}, turns=20, solver="dopri5")
    assert diagram["attractor"].values.tolist() == [CYCLE, CYCLE, APERIODIC]
    assert diagram["peaks"].sel(state="x").count("turn").values.tolist() == [1, 2, 20]
    assert diagram["lyapunov"][-1] == pytest.approx(0.0714, abs=0.02)


@pytest.mark.parametrize("solver", ["dopri5", slow("kvaerno5")])
def test_a_lyapunov_exponent_gives_the_floquet_multiplier(cli, solver):
    cycle = next(entry for entry in REFERENCE["lke"]["entries"] if entry["kind"] == "cycle")
    exponent = cli("lyapunov", "lke", "--solver", solver, "--json").json["exponents"][1]
    assert np.exp(exponent * cycle["value"]) == pytest.approx(cycle["leading_multiplier"], abs=1e-4)


@pytest.mark.slow
def test_an_implicit_solver_finds_a_fast_exponent():
    # The invader rests at g, and returns there at that rate.
    exponents = sj.lyapunov(Polar(g=100.0), solver="kvaerno5")["exponents"]
    np.testing.assert_allclose(exponents, [0, -2, -100], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("solver", "message"), [("rk45", "Unknown solver"), (diffrax.Tsit5, "a name or a diffrax")])
def test_a_bad_solver_is_refused_before_any_chunk_is_stored(tmp_path, solver, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.sweep(sj.model("lke"), {"K": [0.5]}, solver=solver, out=tmp_path / "map.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_default_does_not_import_diffrax():
    script = "import sys, stoichjax as sj; sj.lyapunov(sj.model('lke')); sj.sweep(sj.model('lke'), {'K': [0.5]}); "
    run = subprocess.run(
        [sys.executable, "-c", script + "print('diffrax' in sys.modules)"], capture_output=True, text=True, timeout=300
    )
    assert run.stdout.split() == ["False"], run.stderr
