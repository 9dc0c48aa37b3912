"""The dataset, the commands, the maps and bad input."""

import numpy as np
import pandas as pd
import pytest
from sweeps.toys import Polar

import stoichjax as sj


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_command_saves_counts_and_draws(cli, tmp_path):
    out, plot = tmp_path / "map.nc", tmp_path / "map.png"
    result = cli(
        "sweep", "lin", "b=0.3,1.2,2", "N_T=0.1:0.4:3:log", "--out", out, "--plot", plot, "--json", "--progress"
    )
    assert result.json["counts"] == {"unresolved": 0, "equilibrium": 6, "cycle": 3, "aperiodic": 0, "failed": 0}
    assert "100%" in result.err
    assert plot.stat().st_size > 5000
    atlas = sj.load(out)
    np.testing.assert_allclose(atlas["N_T"], [0.1, 0.2, 0.4])
    assert atlas["attractor"].dims == ("b", "N_T")
    assert atlas["attractor"].attrs["flag_meanings"] == "unresolved equilibrium cycle aperiodic failed"
    assert atlas["present"].dims[-1] == "population"
    ax = sj.plot.regimes(atlas)
    assert (ax.get_xlabel(), ax.get_yscale()) == ("b", "log")
    assert legend(ax) == ["equilibrium: P", "equilibrium: P + C", "cycle: P + C"]


def test_three_axes_in_any_order_and_a_table(cli, tmp_path):
    assert cli("sweep", "lin", "lam=1,0.5", "b=0.3:0.1:3", "init.P=1,2", "--out", tmp_path / "map.csv").code == 0
    table = pd.read_csv(tmp_path / "map.csv")
    assert len(table) == 12
    assert set(table["attractor"]) == {"equilibrium"}
    np.testing.assert_allclose(table["mean[P]"], (table["b"] - 0.05) / table["lam"])


def test_scattered_sets_from_a_file(cli, tmp_path):
    (sets := tmp_path / "sets.csv").write_text("b, N_T\n0.3,0.1\n2,0.1\n0.3,0.1\n")
    result = cli("sweep", "lin", "--sets", sets, "--plot", tmp_path / "sets.png", "--json")
    assert result.json["regimes"] == {"equilibrium: P": 2, "cycle: P + C": 1}
    assert "is an input" in cli("sweep", "lin", "--sets", sets, "--out", sets).err


def test_the_other_commands(cli, tmp_path):
    spectrum = cli("lyapunov", "lke", "--json").json
    assert (spectrum["attractor"], spectrum["kaplan_yorke"], len(spectrum["exponents"])) == ("cycle", 1, 2)
    assert "Kaplan-Yorke dimension: 0" in cli("lyapunov", "lke", "--set", "K=0.25").out
    assert "exponents[1]" in cli("lyapunov", "lke", "K=0.25,0.75").out
    assert (
        cli("sweep", "lke", "K=0.25,0.75", "--orbits", "--out", tmp_path / "o.nc", "--plot", tmp_path / "o.png").code
        == 0
    )
    assert "peaks" in sj.load(tmp_path / "o.nc")
    assert cli("sweep", "lke", "K=0.6,0.7", "--set", "P=0.02", "--starts", 2, "--json").json["multistable"] == 1


def test_the_map_puts_each_cell_at_its_coordinates_and_marks_bistable_ones():
    atlas = sj.sweep(sj.model("lke"), {"K": [0.7, 0.1, 0.4], "P": [0.025, 0.02]}, starts=2)
    ax = sj.plot.regimes(atlas)
    mesh, marks = ax.collections
    assert legend(ax) == ["equilibrium: x", "equilibrium: x + y", "cycle: x + y", "several attractors"]
    patches = [patch.get_facecolor() for patch in ax.get_legend().get_patches()]
    np.testing.assert_allclose(mesh.to_rgba(mesh.get_array())[1], patches[:3])
    (box,) = marks.get_paths()
    assert box.contains_point((0.7, 0.02))
    assert not box.contains_point((0.7, 0.025))


def test_a_basin_map_tells_two_equilibria_apart():
    class Switch(sj.Model):
        states = (sj.State("x", 1.0),)
        period: float = sj.parameter(2.0)

        def rates(self, state):
            return ((1 - state[0]) * (self.period - state[0]) * (3 - state[0]),)

    ax = sj.plot.regimes(sj.sweep(Switch(), {"x": [0.5, 1.5, 2.5]}))
    assert legend(ax) == ["equilibrium (mean x = 1)", "equilibrium (mean x = 3)"]
    assert sj.sweep(Switch(), {"period": [2.0]})["mean"].dims == ("parameter.period", "state")


@pytest.mark.slow
def test_each_reading_of_a_model_is_swept_as_it_is():
    class Limited(sj.Model):
        states = (sj.State("x", 1.0, population=True),)
        K: float = sj.parameter(1.0)

        def rates(self, state):
            return ((self.minimum("limit", light=self.K, nutrient=2.0) - state[0]) * state[0],)

    readings = (Limited(), Limited().on_branch(limit="light"), Limited().smoothed(0.5), Limited().smoothed(0.25))
    found = [sj.sweep(model, {"K": [3.0]})["mean"].item() for model in readings]
    np.testing.assert_allclose(found, [2, 3, (5 - 7**0.5) / 2, (5 - 2.5**0.5) / 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lin", "Give either axes"),
        ("lin bb=0:1:3", "Did you mean 'b'"),
        ("lin b=0:1", "LO:HI:COUNT"),
        ("lin b=0:1:2.5", "whole number"),
        ("lin b=0:1:3:log", "above zero"),
        ("lin b=0:inf:3", "finite"),
        ("lin b=-1:1:3", "must lie in"),
        ("lin b=1:1:3", "repeats a value"),
        ("lin init.P=-1,1", "nonnegative"),
        ("lin b=0:1:3 --set b=2", "both swept and fixed"),
        ("lin b=0:1:1e6 N_T=0:1:1e6", "1,000,000,000,000 cells"),
        ("lin b=0:1:3 --starts 0", "starts must be"),
        ("lin b=0:1:3 --rtol 0.1", "rtol must lie"),
        ("lin b=0:1:3 --solver kvaerno", "Did you mean 'kvaerno"),
        ("lin b=0:1:3 --device tpu9", "Unknown device"),
        ("lin b=0:1:3 --device cpu:99", "no device"),
        ("lin b=0:1:3 N_T=0,1 --orbits", "one axis"),
        ("lin b=0,1 N_T=0,1 lam=1,2 --plot map.png", "one or two axes"),
        ("lin --sets missing.csv", "Cannot read"),
    ],
)
def test_bad_commands(cli, arguments, message):
    result = cli("sweep", *arguments.split())
    assert result.code == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"mu": 1.0}, "flat list"),
        ({"mu": []}, "flat list"),
        ({"mu": [np.nan]}, "must lie in"),
        ({"x": [1], "init.x": [2]}, "twice"),
        ([{"mu": 1}, {"g": 1}], "same names"),
        ([], "Sweep over axes"),
        ({name: np.arange(1.0, 1e4) for name in ("mu", "g", "k", "s", "c")}, "GB"),
    ],
)
def test_bad_grids(over, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.sweep(Polar(), over)
