"""The command that redraws the papers, on its cheapest figures."""

import ast
import importlib
import re
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import stoichjax as sj
from support import REFERENCE, ROOT

PAGE = (ROOT / "docs" / "validation" / "papers.md").read_text(encoding="utf-8")


@pytest.fixture
def papers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"experiments.papers.{name}")


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def test_a_figure_is_drawn_with_the_reference_values_and_then_reloaded(papers, tmp_path, monkeypatch, capsys):
    main, arguments = papers("__main__").main, ["zimmermann-table1", "--out", str(tmp_path)]
    assert main(arguments) == 0
    assert (tmp_path / "zimmermann-table1.png").read_bytes().startswith(b"\x89PNG")
    table = (tmp_path / "values-selected.md").read_text()
    (cut,) = (entry for entry in REFERENCE["rosenzweig_macarthur"]["entries"] if entry["kind"] == "cut")
    for row, point in zip(cells(table)[1:], cut["value"], strict=True):
        printed, computed, difference = map(float, row[2:5])
        assert (printed, computed) == pytest.approx((point["printed"], point["value"]), rel=1e-6)
        assert difference == pytest.approx(point["value"] - point["printed"], rel=0.05)
    assert all(line in PAGE for line in table.splitlines())

    def bifurcations(*_):
        raise sj.StoichjaxError("computed again")

    monkeypatch.setitem(vars(sj), "bifurcations", bifurcations)
    capsys.readouterr()
    assert main(arguments) == 0
    assert capsys.readouterr().out == table
    assert main([*arguments, "--recompute"]) == 1
    assert "FAILED: computed again" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("printed", "computed", "verdict"),
    [
        ("2.6", 2.586, "agrees"),
        ("2.60", 2.586, "**differs**"),
        ("0.65", 0.657, "truncated"),
        ("0.65", 0.643, "**differs**"),
        ("0.833, 0.0017", [0.8333, 0.0019], "**differs**"),
        ("0.1", float("nan"), "**differs**"),
    ],
)
def test_the_verdict_goes_by_the_printed_digits(papers, printed, computed, verdict):
    assert papers("values").Numbers("b", printed, computed).cells()[-1] == verdict


def test_an_unresolved_run_is_not_called_extinct(papers):
    assert papers("runs").Outcome(None, None, "unresolved", ()).attractor == "unresolved"


@pytest.mark.parametrize("arguments", [["lin-fig1"], ["lin-*", "--docs"]])
def test_a_bad_selection_is_refused_before_any_work(papers, tmp_path, arguments):
    with pytest.raises(SystemExit, match="2"):
        papers("__main__").main([*arguments, "--out", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


def test_only_the_public_interface_is_used():
    for path in (ROOT / "experiments" / "papers").glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"from stoichjax|import stoichjax\.", text), path
        for node in ast.walk(ast.parse(text)):
            owner = ast.unparse(node.value) if isinstance(node, ast.Attribute) else None
            public = {"sj": [*sj.__all__, "__version__"], "sj.plot": sj.plot.__all__, "sj.models": sj.models.__all__}
            assert owner not in public or node.attr in public[owner], path


def test_the_gallery_is_whole_and_small(papers):
    for name in papers("manual").GALLERY:
        assert f"images/paper-{name}.png" in PAGE
        assert (ROOT / "docs" / "images" / f"paper-{name}.png").stat().st_size < 100_000


def test_a_border_of_the_sweep_without_a_curve_is_noticed(papers):
    attrs = {"flag_values": [0, 1, 2], "flag_meanings": "unresolved equilibrium cycle"}
    kinds = np.repeat([[1], [1], [2], [2], [0]], 6, axis=1)
    variables = {
        "attractor": (("b", "K"), kinds, attrs),
        "present": (("b", "K", "population"), np.ones((5, 6, 1), bool)),
    }
    sweep = xr.Dataset(variables, {"b": 10.0 * np.arange(5), "K": np.arange(6.0)})
    half = SimpleNamespace(changes_attractor=True, points={"K": [0, 2.5], "b": [14, 14]})
    harmless = SimpleNamespace(changes_attractor=False, points={"K": [0, 5], "b": [15, 15]})
    missed = papers("borders").unexplained(SimpleNamespace(curves=[half, harmless], cycles=True), sweep)
    assert missed.tolist() == [[15, 4], [15, 5]]
