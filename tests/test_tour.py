"""A short tour that uses every library for what we need of it. `.ci/run` repeats it at their lowest versions."""

import jax
import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.cli.main import COMMANDS
from stoichjax.core.evaluation import stacked
from stoichjax.core.setup import PROGRAM_FOLDER
from stoichjax.numerics.kept import kept
from support import ROOT, SAMPLES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")]

MODEL = """
import stoichjax as sj

class Logistic(sj.Model):
    states = (sj.State("x", 0.1, population=True),)
    r: float = sj.parameter(1.0)
    K: float = sj.parameter(2.0)

    def rates(self, state):
        (x,) = state
        return (self.r * x * (1 - x / self.K),)
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "own.py").write_text(MODEL)
    return f"{tmp_path / 'own.py'}:Logistic"


def logistic(time, r=1.0, K=2.0, start=0.1):
    return K / (1 + (K / start - 1) * np.exp(-r * time))


def test_help_and_wrong_flags(cli):
    for command in COMMANDS:
        assert "Usage" in cli(command, "--help").out
    assert (cli("simulate").code, cli("simulate", "lin", "--no-such-flag").code) == (2, 2)


def test_dynamics(cli, model, tmp_path):
    times = np.linspace(0, 5, 6)
    np.testing.assert_allclose(sj.simulate(sj.model(model), times)["x"], logistic(times), rtol=1e-6)
    assert [one["state"]["x"] for one in cli("equilibria", model, "--json").json["equilibria"] if one["stable"]] == [
        pytest.approx(2)
    ]
    assert cli("sweep", model, "K=1:3:3", "--out", tmp_path / "map.nc", "--plot", tmp_path / "map.png").code == 0
    np.testing.assert_allclose(sj.load(tmp_path / "map.nc")["mean"][:, 0], [1, 2, 3])


def test_from_a_workbook_to_a_posterior(cli, model, tmp_path):
    days = np.arange(0.0, 12, 0.5)
    simulated = logistic(days, r=0.7, K=5.0) * np.exp(np.random.default_rng(0).normal(0, 0.02, len(days)))
    pd.DataFrame({"day": days, "jar": "a", "x": simulated}).to_excel(tmp_path / "jars.xlsx", index=False)
    study = (model, tmp_path / "jars.xlsx", "--time", "day", "--free", "r,K", "--json")
    fit = cli("fit", *study, "--out", tmp_path / "fit.nc", "--plot", tmp_path / "fit.pdf").json
    assert fit["parameters"]["K"]["estimate"] == pytest.approx(5, rel=0.03)
    assert sj.load(tmp_path / "fit.nc")["K"] == fit["parameters"]["K"]["estimate"]
    prior = ("--prior", "K=lognormal(1.5,1)")
    posterior = cli("sample", *study, *prior, "--draws", 200, "--out", tmp_path / "posterior.nc").json
    assert posterior["parameters"]["r"]["mean"] == pytest.approx(0.7, rel=0.05)
    saved = sj.load(tmp_path / "posterior.nc")
    assert "cannot tell" in sj.compare([saved, saved]).verdict


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_an_older_workbook_is_read_like_a_new_one(kind):
    old, new = (sj.read_table(ROOT / "tests/tables/simulated" / f"jars.{end}") for end in (kind, "xlsx"))
    np.testing.assert_array_equal(old.measurements("algae").value, new.measurements("algae").value)


def test_files_of_r_are_read():
    assert len(sj.read_table(ROOT / "tests/tables/simulated/jars.rds").series_names) == 2
    assert sj.model(str(ROOT / "tests/models/desolve/scripts/lake.R")).forcing_period == 365


@pytest.mark.parametrize("kind", ["diagram", "thresholds", "sensitivity"])
def test_a_saved_result_is_drawn(kind, tmp_path):
    axes = sj.load(SAMPLES / "v1" / f"{kind}.nc").plot()
    np.ravel(axes)[0].figure.savefig(tmp_path / "figure.svg")
    assert "<path" in (tmp_path / "figure.svg").read_text()


def test_a_page_and_a_phase_plane(cli, tmp_path):
    sj.load(SAMPLES / "v2" / "report.nc").save(tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text()
    assert cli("portrait", "rosenzweig_macarthur", "--plot", tmp_path / "plane.png").code == 0


def test_a_traced_program_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv(PROGRAM_FOLDER, str(tmp_path))
    assert jax.jit(kept(stacked))([1.0, 3.0]).tolist() == [1, 3]
    assert len(list(tmp_path.iterdir())) == 1
