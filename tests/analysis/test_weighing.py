"""Draws from a fit, against quadrature. All tables here are simulated."""

import dataclasses

import numpy as np
import pytest
from coded_notes import codes, only
from scipy import stats

import stoichjax as sj
from stoichjax.analysis import weighing
from stoichjax.analysis.weighing import weighed_draws
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.likelihood.trajectory import TrajectoryLikelihood
from stoichjax.numerics.control import SolveStatus
from stoichjax.results.notes import Severity

pytestmark = [pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning"), pytest.mark.slow]
DAYS = np.arange(1.0, 13.0)
NOISE = 0.1


class Lit(sj.Model):
    """It persists where light exceeds death/birth, while its growth at a light of 1 tells only their difference."""

    states = (sj.State("x", 0.01, population=True),)
    birth: float = sj.parameter(1.0)
    death: float = sj.parameter(0.5)
    light: float = sj.parameter(1.0)

    def rates(self, state):
        return ((self.birth * self.light - self.death - state[0]) * state[0],)


def logistic(rate):
    return rate / (1 + (rate / 0.01 - 1) * np.exp(-rate * DAYS))


MEASURED = logistic(0.5) * np.random.default_rng(0).lognormal(0, NOISE, len(DAYS))


@pytest.fixture(scope="module")
def fit():
    table = sj.read_table({"day": DAYS, "x": MEASURED})
    known = {"noise.x": NOISE, "init.x": 0.01}
    return sj.fit(Lit(), table, free="birth,death", known=known, start=0, starts=2)


def threshold_by_quadrature():
    """The distribution function of death/birth, under lognormal priors around the first guesses."""
    log_death, rate = np.meshgrid(np.linspace(-12, 10, 2000), np.linspace(0.45, 0.55, 101))
    birth = rate + np.exp(log_death)
    log_density = stats.norm.logpdf(np.log(MEASURED / logistic(rate[..., None])), scale=NOISE).sum(axis=-1)
    log_density += stats.norm.logpdf(np.log(birth), 0, 2) - np.log(birth) + stats.norm.logpdf(log_death, np.log(0.5), 2)
    weights = np.exp(log_density - log_density.max())
    return lambda value: weights[np.exp(log_death) / birth < value].sum() / weights.sum()


def test_a_threshold_on_a_curved_ridge_agrees_with_quadrature(fit):
    found = sj.thresholds(fit, {"light": (0, 2)})
    (entry,) = found.thresholds
    below = threshold_by_quadrature()
    # The tolerances are three standard errors of 500 independent draws.
    assert [below(entry.lower), below(entry.upper)] == pytest.approx([0.025, 0.975], abs=0.021)
    assert below(entry.median) == pytest.approx(0.5, abs=0.067)
    # The population was seen to grow, and half of the plain normal draws would let it die out.
    assert found.regimes == {"equilibrium: x": 1.0}
    assert "draws_ruled_out" in codes(found.notes) and "draws_uneven" not in codes(found.notes)


def test_a_failed_solve_is_not_the_verdict_of_the_data(fit, monkeypatch):
    joint = TrajectoryLikelihood.joint

    def failing(self, x, options):
        return Evaluation.unsolved(x, SolveStatus.STEP_LIMIT) if x[1] > np.log(2) else joint(self, x, options)

    monkeypatch.setattr(TrajectoryLikelihood, "joint", failing)
    note = only("draws_unsolved", weighed_draws(fit, 200, 0).notes)
    assert note.severity is Severity.WARNING and "--max-steps" in note


def test_uneven_weights_are_reported_and_still_keep_to_the_data(fit, monkeypatch):
    monkeypatch.setattr(weighing, "_outer_unknowns", lambda study, *_: np.ones(len(study.names), bool))
    monkeypatch.setattr(weighing, "_TRIES_PER_DRAW", 1)
    monkeypatch.setattr(weighing, "_LEAST_TRIES", 1)
    exact = dataclasses.replace(fit, study=fit.study.replace(known={"noise.x": NOISE / 30, "init.x": 0.01}))
    values, notes = weighed_draws(exact, 200, 0)
    assert "draws_uneven" in codes(notes)
    assert np.ptp(values[:, 0] - values[:, 1]) < 0.003


def test_the_draws_of_a_regression_with_unknown_noise_follow_students_law():
    class Growth(sj.Model):
        states = (sj.State("x", 1.0, population=True),)
        rate: float = sj.parameter(0.1, range=(-np.inf, np.inf))

        def rates(self, state):
            return (self.rate * state[0],)

    days = DAYS[:6]
    logs = 0.2 * days + np.random.default_rng(1).normal(0, 0.02, len(days))
    fit = sj.fit(Growth(), sj.read_table({"day": days, "x": np.exp(logs)}), free="rate", starts=2)
    line = stats.linregress(days, logs)
    standardised = (weighed_draws(fit, 2000, 0).values[:, 0] - line.slope) / line.stderr
    ends = stats.t(len(days) - 2).cdf(np.quantile(standardised, [0.025, 0.25, 0.75, 0.975]))
    assert ends[[0, 3]] == pytest.approx([0.025, 0.975], abs=0.015)
    assert ends[1:3] == pytest.approx([0.25, 0.75], abs=0.041)

    # The tolerance is three standard errors of 25 independent draws.
    rough = (weighed_draws(fit, 100, 0, rough=True).values[:, 0] - line.slope) / line.stderr
    assert stats.t(len(days) - 2).cdf(np.quantile(rough, [0.25, 0.75])) == pytest.approx([0.25, 0.75], abs=0.26)
