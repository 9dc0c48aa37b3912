"""The demo, from the simulated jars to the report."""

import json

import pytest

import stoichjax as sj
from support import ROOT


@pytest.mark.slow
def test_the_demo_recovers_the_simulated_jars_and_ends_with_the_report(cli, tmp_path):
    done = cli("demo", "--out", tmp_path)
    assert done.code == 0, done.err
    assert "report.html" in done.out.splitlines()[-1]
    assert "could not be computed" not in (tmp_path / "report.html").read_text()
    assert sj.load(tmp_path / "map.nc")["attractor"].shape == (96, 96)
    truth = json.loads((ROOT / "data" / "aquatron_truth.json").read_text())["truth"]
    estimates = sj.load(tmp_path / "fit.nc").estimates
    for name in ("N_T", "beta"):
        assert estimates[name] == pytest.approx(truth[name], rel=0.1)
