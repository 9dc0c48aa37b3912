import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stoichjax as sj
from stoichjax.analysis.thresholds.matching import match
from stoichjax.analysis.thresholds.occurrences import Description, Occurrence
from support import ROOT, SAMPLES, warns_of
from toys import Ring

LIN = sj.model("lin")
ALONG_B = {"b": (0, 16)}
SPREADS = {"beta": 0.5, "N_T": 0.25, "h": 0.1}
# Wide enough that points appear, vanish and leave the range.
DRAWS = {
    name: LIN.parameters[name] * np.random.default_rng(seed).lognormal(0, spread, 120)
    for seed, (name, spread) in enumerate(SPREADS.items())
}


@pytest.fixture(scope="module")
def found():
    return sj.thresholds(LIN, ALONG_B, draws=DRAWS)


@pytest.mark.slow
def test_each_draw_agrees_with_its_own_diagram(found):
    rare = [np.flatnonzero(np.isfinite(one.values))[-1] for one in found.thresholds]
    assert min(one.probability for one in found.thresholds) < 0.1
    for draw in {*range(12), *rare}:
        model = LIN.replace(**{name: values[draw] for name, values in DRAWS.items()})
        expected = [(p.value, p.kind) for p in sj.bifurcations(model, ALONG_B, cycles=False).points]
        ours = sorted((one.values[draw], one.kind) for one in found.thresholds if np.isfinite(one.values[draw]))
        assert ours == [(pytest.approx(value, rel=1e-8), kind) for value, kind in expected]


@pytest.mark.slow
def test_the_hopf_threshold_has_its_closed_form(found):
    m = LIN.replace(**DRAWS)
    P = m.d_C * m.h / (m.alpha * m.gamma - m.d_C)
    b = m.d_P + m.lam * (m.h + 2 * P)
    exists = m.q * m.lam * (m.h + P) ** 2 / m.alpha + m.gamma * m.q * (1 + m.beta * P) / m.beta < m.N_T
    hopf = max((one for one in found.thresholds if one.kind == "hopf"), key=lambda one: one.probability)
    assert 0.5 < hopf.probability == exists.mean() < 1
    assert_allclose([hopf.lower, hopf.median, hopf.upper], np.quantile(b[exists], [0.025, 0.5, 0.975]))
    assert hopf.effect == "oscillations grow"
    assert set(hopf.assumed) == {"alpha", "gamma", "d_C", "lam", "d_P"}


def test_entry_and_loss_of_the_consumer_stay_apart(found):
    entry, loss = (one for one in found.thresholds if one.kind == "transcritical" and one.present == ("P",))
    assert (entry.effect, loss.effect) == ("C can invade", "C can no longer invade")
    assert np.nanmax(entry.values) < np.nanmin(loss.values)


def test_regimes_agree_with_the_thresholds(found):
    probability = found.grid["probability"].sel(group="all")
    loss = found.thresholds[-1]
    assert_allclose(probability.sum("regime"), 1)
    lost = probability.sel(regime="equilibrium: P").sel(b=12, method="nearest")
    assert 0.1 < lost == pytest.approx(np.mean(loss.values < float(lost["b"])), abs=0.02)
    assert sum(found.regimes.values()) == pytest.approx(1)


def test_like_points_are_matched_by_place_when_one_is_missing():
    like = Description("fold", ("x",))
    draws = [[(1.0, 0.0), (2.0, 5.0)], [(1.1, 5.1)], [(2.1, 0.1), (0.9, 4.9)], []]
    sets = match([[Occurrence(like, place[0], np.array(place), True) for place in draw] for draw in draws])
    states = sorted([round(one.place[1]) for one in members.values()] for members in sets)
    assert states == [[0, 0], [5, 5, 5]]


def test_failed_draws_are_counted():
    # Without producer death, its quota alone is at rest anywhere.
    with warns_of("draws_failed", "1 of 4"):
        found = sj.thresholds(LIN, {"b": (1, 2)}, draws={"d_P": [0.05, 0.06, 0.0, 0.04]})
    assert found.failed == {"all": 1}
    assert np.isnan(found.thresholds[0].values[2])


@pytest.mark.slow
def test_folds_of_cycles():
    b = np.array([0.8, 0.9, 1.0])
    found = sj.thresholds(Ring(), {"a": (-0.4, 0.1)}, draws={"b": b}, cycles=True)
    assert [one.kind for one in found.thresholds] == ["fold_of_cycles", "hopf"]
    assert_allclose(found.thresholds[0].values, -(b**2) / 4, rtol=1e-6)


def test_a_plane_has_regimes(found):
    plane = sj.thresholds(LIN, {"b": (0, 4), "N_T": (0.01, 0.2)}, draws={"h": DRAWS["h"][:5]})
    cycling = plane.grid["probability"].sel(group="all", regime="cycle: P + C")
    assert cycling.sel(b=2.4, N_T=0.18, method="nearest") == 1
    assert cycling.sel(b=1.0, N_T=0.18, method="nearest") == 0
    assert plane.plot().shape[0] == 1


def test_saved_whole_and_drawn(found, tmp_path):
    found.save(tmp_path / "found.nc")
    loaded = sj.load(tmp_path / "found.nc")
    np.testing.assert_equal(loaded.to_dict(), found.to_dict())
    assert loaded.plot().shape == (3, 1)
    assert sj.load(SAMPLES / "v1" / "thresholds.nc").thresholds[0].kind == "hopf"


@pytest.mark.slow
def test_from_a_fit_with_treatments(cli, tmp_path):
    fit = sj.fit(sj.Study.from_toml(ROOT / "data" / "aquatron.toml"), starts=8)
    fit.save(tmp_path / "fit.nc")
    outcome = cli("thresholds", tmp_path / "fit.nc", "b=0:2", "--draws", 50, "--json")
    assert outcome.json["warnings"]
    assert all(note in outcome.err for note in outcome.json["warnings"])
    (fold,) = (one for one in outcome.json["thresholds"] if one["kind"] == "fold")
    truth = sj.bifurcations(sj.model("lin_daphnia", beta=0.8, N_T=0.03), {"b": (0, 2)}, cycles=False).points[3]
    assert truth.kind == "fold"
    assert fold["lower"] - 0.01 < truth.value < fold["upper"] + 0.01
    assert outcome.json["regimes_by_treatment"]["light=medium"] == {"cycle: P + C": 1.0}
    assert sum(outcome.json["regimes"].values()) == pytest.approx(1)

    doubted = fit.parameters["beta"]._replace(identified=False, reason="assumed for this test")
    with pytest.warns(sj.StoichjaxWarning):
        flagged = sj.thresholds(
            dataclasses.replace(fit, parameters=fit.parameters | {"beta": doubted}), {"b": (0, 2)}, draws=50
        )
    assert {note.code for note in flagged.notes} >= {"normal_approximation", "undetermined_parameters"}
    assert {one.kind for one in flagged.thresholds if one.undetermined} == {"fold", "nonsmooth_fold"}


@pytest.mark.parametrize(
    ("source", "draws", "message"),
    [
        (LIN, None, "draws must map"),
        (LIN, {"h": [0.7, 0.8], "beta": [0.3]}, "same number"),
        (LIN, {"h": [0.7, -1]}, "must lie in"),
        ("posterior.nc", None, "result of sample or fit"),
    ],
)
def test_bad_sources(source, draws, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.thresholds(source, ALONG_B, draws=draws)
