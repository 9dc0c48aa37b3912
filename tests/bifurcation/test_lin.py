"""The features of dynamics, tracking and their commands, on one model with closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import stoichjax as sj
from support import SAMPLES, warns_of

LIN = sj.model("lin")
ALONG_B = {"b": (0, 16)}


def resting_producer(m):
    return m.d_C * m.h / (m.alpha * m.gamma - m.d_C)


def hopf(m):
    return m.d_P + m.lam * (m.h + 2 * resting_producer(m))


def nutrient_on_switch(m, b):
    P = resting_producer(m)
    return m.q * (b - m.d_P - m.lam * P) * (m.h + P) / m.alpha + m.gamma * m.q * (1 + m.beta * P) / m.beta


@pytest.fixture(scope="module")
def diagram():
    return sj.bifurcations(LIN, ALONG_B, gradient=True)


@pytest.fixture(scope="module")
def plane():
    return sj.bifurcations(LIN, {"b": (0.1, 6), "N_T": (0.01, 0.3)})


@pytest.mark.slow
def test_intervals_name_their_attractors(diagram):
    assert [one.attractors for one in diagram.intervals] == [
        (f"{kind} {who}",)
        for kind, who in zip(
            ["equilibrium"] * 3 + ["cycle"] + ["equilibrium"] * 2, ["none", "P", "P+C", "P+C", "P+C", "P"], strict=True
        )
    ]


def test_rejected_candidates_solve_the_other_branch():
    rejected = sj.equilibria(LIN.replace(b=3.0), rejected=True).rejected
    assert {candidate.switches["food"] for candidate in rejected} == {"H", "L"}
    for candidate in rejected:
        state = list(candidate.state.values())
        assert_allclose(LIN.replace(b=3.0).on_branch(**candidate.switches).vector_field(state), 0, atol=1e-12)
        assert (state[2] / LIN.q >= LIN.gamma) == (candidate.switches["food"] == "L")
    assert sj.equilibria(LIN.replace(b=3.0)).rejected == ()


def test_an_equilibrium_on_the_switch_is_found_once_and_undecided():
    model = LIN.replace(beta=0.1, b=1.8)
    (one,) = (one for one in sj.equilibria(model.replace(N_T=nutrient_on_switch(model, 1.8))) if len(one.present) == 2)
    assert one.on_switch == ("food",)
    assert one.stable is None


def test_a_line_of_equilibria_is_reported():
    with warns_of("equilibria_not_isolated"):
        found = sj.equilibria(LIN.replace(d_P=0))
    assert [one.present for one in found] == [(), ("P",), ("P", "C")]


@pytest.mark.slow
def test_smoothing_turns_the_nonsmooth_fold_into_a_fold(diagram):
    smooth = sj.bifurcations(LIN.smoothed(1e-3), ALONG_B, cycles=False)
    assert smooth.complete
    assert [p.kind for p in smooth.points] == [p.kind.removeprefix("nonsmooth_") for p in diagram.points]
    assert_allclose([p.value for p in smooth.points], [p.value for p in diagram.points], rtol=1e-2)


def test_without_stoichiometry_only_the_hopf_point_remains():
    held = sj.bifurcations(LIN.on_branch(food="H"), ALONG_B, cycles=False)
    assert held.complete
    assert [point.kind for point in held.points] == ["transcritical", "transcritical", "hopf"]


def test_means_and_shares_of_a_cycle():
    model = LIN.replace(b=2.5)
    (cycle,) = sj.cycles(model)
    rates = jax.jit(model.vector_field)
    start = [states[0] for states in cycle.states.values()]
    times = (np.arange(20000) + 0.5) * cycle.period / 20000
    P, _, Q = solve_ivp(lambda _, y: rates(y), (0, cycle.period), start, "DOP853", times, rtol=1e-10, atol=1e-14).y
    assert cycle.mean["P"] == pytest.approx(P.mean(), rel=1e-6)
    assert 0.05 < cycle.shares["food"]["L"] == pytest.approx(np.mean(model.gamma * model.q > Q), abs=1e-4)


def test_new_parameter_values_compile_nothing(diagram, caplog):
    # Implicit steps are compiled when an orbit first needs them, as one does along this range.
    sj.bifurcations(LIN.replace(h=0.7), {"N_T": (0.01, 0.3)})
    with jax.log_compiles():
        sj.bifurcations(LIN.replace(h=0.65), {"beta": (0.5, 2)})
    assert not [record for record in caplog.records if "ompiling" in record.getMessage()]


def test_gradient_of_the_hopf_point(diagram):
    expected = jax.grad(hopf)(LIN).parameters
    assert diagram.points[2].gradient == pytest.approx({k: float(v) for k, v in expected.items() if k != "b"}, abs=1e-9)


@pytest.mark.parametrize("name", ["beta", "alpha"])
def test_gradients_match_recomputed_diagrams(diagram, name):
    step = 1e-5 * LIN.parameters[name]
    low, high = (
        [p.value for p in sj.bifurcations(LIN.replace(**{name: value}), ALONG_B, cycles=False).points]
        for value in LIN.parameters[name] + np.array([-step, step])
    )
    assert_allclose([p.gradient[name] for p in diagram.points], np.subtract(high, low) / (2 * step), 1e-6, 1e-7)


@pytest.mark.slow
def test_a_lost_point_does_not_abort_a_batch(diagram):
    def located(h, N_T):
        tracked = sj.track(diagram.points[2], LIN.replace(h=h, N_T=N_T))
        return tracked["value"], tracked.ok

    # With little nutrient the equilibrium is never unstable, and a negative h is no model.
    hs, totals = np.array([0.7, 0.75, -1.0, 0.85]), np.array([0.1, 0.03, 0.1, 0.1])
    (values, ok), slopes = jax.vmap(jax.value_and_grad(located, has_aux=True))(hs, totals)
    assert ok.tolist() == [True, False, False, True]
    assert np.isnan(values[1:3]).all()
    assert np.isnan(slopes[1:3]).all()
    assert_allclose(values[::3], hopf(LIN.replace(h=hs[::3])), rtol=1e-10)
    assert_allclose(slopes[::3], hopf(LIN.replace(h=1.0)) - LIN.d_P, rtol=1e-9)


def test_a_tracked_node_is_never_swapped_for_the_saddle():
    node = sj.equilibria(LIN.replace(b=2.59))[-1]
    assert node.stable
    tracked = [sj.track(node, LIN.replace(b=2.7, alpha=alpha)) for alpha in np.linspace(2.4, 2.9, 11)]
    assert any(one.ok for one in tracked)
    assert all(one["leading_eigenvalue"] < 0 for one in tracked if one.ok)


@pytest.mark.slow
def test_derivatives_of_a_cycle_that_crosses_the_switch():
    (cycle,) = sj.cycles(LIN.replace(b=2.5))
    slopes = jax.jacrev(lambda beta: sj.track(cycle, LIN.replace(b=2.5, beta=beta)).values)(0.3)
    (low,), (high,) = (sj.cycles(LIN.replace(b=2.5, beta=0.3 + step)) for step in (-1e-4, 1e-4))
    assert slopes["period"] == pytest.approx((high.period - low.period) / 2e-4, rel=1e-5)
    for part in ("mean", "minimum", "maximum"):
        for state in "PCQ":
            difference = (getattr(high, part)[state] - getattr(low, part)[state]) / 2e-4
            assert slopes[f"{part}.{state}"] == pytest.approx(difference, rel=1e-5)
    with pytest.raises(sj.StoichjaxError, match="first derivatives only"):
        jax.hessian(lambda b: sj.track(cycle, LIN.replace(b=b))["period"])(2.5)


@pytest.mark.slow
def test_curves_match_closed_forms(plane):
    assert plane.complete
    for curve in plane.curves:
        if curve.kind == "hopf":
            assert_allclose(curve.points["b"], hopf(LIN), rtol=1e-8)
        elif curve.switch and curve.present == ("P", "C"):
            assert_allclose(curve.points["N_T"], nutrient_on_switch(LIN, curve.points["b"]), rtol=1e-8)
    (corner,) = (point for point in plane.points if point.kind == "hopf_on_switch")
    assert corner.values["N_T"] == pytest.approx(0.05781463, rel=1e-6)
    assert {(curve.kind, curve.changes_attractor) for curve in plane.curves} >= {
        ("fold", True),
        ("nonsmooth_hopf", True),
        ("nonsmooth_fold", False),
        ("switch_crossing", False),
    }


def lin_rates(y, b, N_T, held=False):
    """With `held`, food counts as poor on both sides of the switch."""
    P, C, Q = y
    grazing, growth = 2.75 / (0.75 + P), b - 0.5 * P
    efficiency = Q / 0.05 if held else min(0.1, Q / 0.05)
    free = N_T - 0.05 * C - Q * P
    return np.array(
        [(growth - 0.05 - grazing * C) * P, (efficiency * grazing * P - 0.17) * C, (0.3 * free - Q) * growth]
    )


def poor_jacobian(y, b, N_T):
    return np.column_stack([lin_rates(y + 1e-30j * unit, b, N_T, held=True).imag / 1e-30 for unit in np.eye(3)])


def leave(y, b, N_T, start, until, events=None):
    """The orbit that leaves an equilibrium on poor food along its leading direction, `start` towards richer food."""
    values, vectors = np.linalg.eig(poor_jacobian(y, b, N_T))
    leading = vectors[:, values.real.argmax()].real
    first = y + start * np.sign(leading[2]) * leading
    return solve_ivp(
        lambda _, y: lin_rates(y, b, N_T), (0, until), first, "LSODA", events=events, rtol=1e-11, atol=1e-15
    )


def returns_behind_fold(b):
    def fold(z):
        return [*lin_rates(z[:3], b, z[3], held=True), 1e3 * np.linalg.det(poor_jacobian(z[:3], b, z[3]))]

    *y, N_T = fsolve(fold, [1.46, 0.91, 0.0047, 0.068], xtol=1e-12)
    return leave(np.array(y), b, N_T, 1e-3, 7000).y[2, -1] < y[2]


def escapes_small_loop(b):
    """From the saddle just beside the switch, whose loop is tiny."""
    N_T = nutrient_on_switch(LIN, b) + 1e-7
    P = resting_producer(LIN)
    on_switch = np.array([P, (b - 0.05 - 0.5 * P) * (0.75 + P) / 2.75, 0.005])
    saddle = fsolve(lin_rates, on_switch, (b, N_T, True), xtol=1e-13)
    size = np.abs(saddle - on_switch).max()

    def far(_, y):
        return np.abs(y - saddle).max() - 50 * size

    far.terminal = True
    return leave(saddle, b, N_T, 1e-3 * size, 600, far).status == 1


@pytest.mark.slow
def test_the_homoclinic_curve_runs_from_the_switch_to_the_end_of_the_snic(plane):
    (curve,) = (curve for curve in plane.curves if curve.kind == "homoclinic")
    small, large = (point for point in plane.points if "homoclinic" in point.curves)
    assert (small.curves, large.kind) == (("homoclinic", "nonsmooth_fold"), "snic_end")
    first, last = small.values["b"], large.values["b"]
    assert sorted(curve.points["b"][[0, -1]]) == [first, last]
    assert escapes_small_loop(first - 2e-4) != escapes_small_loop(first + 2e-4)
    assert returns_behind_fold(last + 2e-5)
    assert not returns_behind_fold(last - 2e-5)


@pytest.mark.slow
def test_regimes_of_a_sweep_change_exactly_across_the_curves(plane):
    atlas = sj.sweep(LIN, {"b": np.linspace(0.13, 5.9, 30), "N_T": np.linspace(0.012, 0.29, 12)})
    regime = atlas["attractor"].values * 4 + atlas["present"].values @ [1, 2]
    curves = [curve.points for curve in plane.curves if curve.changes_attractor]
    for row, level in zip(regime.T, atlas["N_T"].values, strict=True):
        crossed = [
            np.interp(0, *zip(*sorted(zip(c["N_T"][i : i + 2] - level, c["b"][i : i + 2], strict=True)), strict=True))
            for c in curves
            for i in np.flatnonzero(np.diff(c["N_T"] > level))
        ]
        counts = np.histogram(crossed, atlas["b"].values)[0]
        assert np.all(counts[np.diff(row) != 0] > 0)
        assert np.all(np.diff(row)[counts == 1] != 0)
    assert len(plane.plot(over=atlas).lines) >= len(plane.curves)
    with pytest.raises(sj.StoichjaxError, match="differs in beta"):
        plane.plot(over=atlas.assign_attrs(model=atlas.attrs["model"].replace('"beta": 0.3', '"beta": 0.2')))


@pytest.mark.slow
def test_results_are_saved_whole(diagram, plane, tmp_path):
    for result in (diagram, plane, sj.cycles(LIN), sj.cycles(LIN.replace(b=1)), sj.equilibria(LIN, rejected=True)):
        result.save(tmp_path / "result.nc")
        loaded = sj.load(tmp_path / "result.nc")
        np.testing.assert_equal(loaded.to_dict(), result.to_dict())
        assert str(loaded) == str(result)
        assert loaded.to_pandas().equals(result.to_pandas())
        assert loaded.plot() is not None


def test_stored_samples_open():
    equilibria, cycles, diagram, plane = (
        sj.load(SAMPLES / "v1" / f"{kind}.nc") for kind in ("equilibria", "cycles", "diagram", "plane")
    )
    assert equilibria[2].state["P"] == pytest.approx(resting_producer(LIN))
    assert cycles[0].period == pytest.approx(43.85385205)
    assert sj.track(diagram.points[0], diagram.model)["value"] == pytest.approx(hopf(LIN))
    assert_allclose(plane.curves[0].points["b"], hopf(LIN))


def test_the_plot_is_solid_only_where_stable(diagram):
    lines = {tuple(line.get_xdata()): line for line in diagram.plot(states=["P"])[0].lines if len(line.get_xdata()) > 2}
    for branch in diagram.branches:
        if branch.kind == "equilibrium" and len(branch.values) > 2:
            assert (lines[tuple(branch.values)].get_linestyle() == "-") == branch.stable


def test_commands_print_the_agreed_keys(cli, tmp_path):
    equilibrium = cli("equilibria", "lin", "--set", "b=1.2", "--json").json["equilibria"][-1]
    assert (equilibrium["stable"], equilibrium["sides"], np.shape(equilibrium["eigenvalues"])) == (True, ["H"], (3, 2))
    (cycle,) = cli("cycles", "lin", "--json").json["cycles"]
    assert cycle["maximum"]["P"] == pytest.approx(3.457084921)
    files = ["--out", tmp_path / "points.csv", "--plot", tmp_path / "diagram.svg", "--log"]
    points = cli("bifurcations", "lin", "b=0:3", "--no-cycles", "--gradient", "--json", *files).json["points"]
    assert [points[2]["criticality"], points[3]["snic"]] == ["supercritical", True]
    assert points[2]["gradient"]["d_P"] == pytest.approx(1)
    assert "nonsmooth_fold" in (tmp_path / "points.csv").read_text()
    (curve,) = cli("bifurcations", "lin", "b=1.5:2", "N_T=0.1:0.2", "--no-cycles", "--json").json["curves"]
    assert (curve["kind"], list(curve["points"])) == ("hopf", ["b", "N_T"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bb=0:1"], "Did you mean 'b'"),
        (["b=2:1"], "the lower first"),
        (["b=0:inf"], "finite"),
        (["b=-1:1"], "must lie in"),
        (["b=0:1:5"], "LO:HI"),
        (["b=0:1", "h=1:2", "q=1:2"], "one parameter or of two"),
        (["b=0:1", "h=1:2", "--gradient"], "one parameter"),
        (["b=0:1", "--plot", "a.txt"], "figure's name"),
    ],
)
def test_bad_ranges(cli, arguments, message):
    outcome = cli("bifurcations", "lin", *arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_a_search_under_jit_points_to_track():
    with pytest.raises(sj.StoichjaxError, match="track"):
        jax.jit(lambda b: sj.equilibria(LIN.replace(b=b)))(2.0)
