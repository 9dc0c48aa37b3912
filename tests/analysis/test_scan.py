import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import stoichjax as sj
from stoichjax.analysis.scan import passes
from stoichjax.analysis.scan.chunk import CellStatus, Search
from stoichjax.analysis.scan.dataset import to_table
from stoichjax.sweeps.execution.store import ChunkStore
from support import SAMPLES
from toys import Isola, Ring

LIN = sj.model("lin")
ALONG_B = {"b": (0, 16)}
# The number and the order of the points change several times along each axis.
GRID = {"N_T": np.linspace(0.01, 0.3, 12), "beta": np.geomspace(0.03, 1.5, 9)}
HOPF = "hopf on P+C, rising"


class ClosedJar(sj.Model):
    """Algae and grazers share a fixed amount of phosphorus, in micrograms a litre, with time in seconds."""

    states = (sj.State("N", 30.0), sj.State("A", 2e4, population=True), sj.State("G", 0.5, population=True))
    mu: float = sj.parameter(1.2e-5)
    K: float = sj.parameter(4.0)
    m: float = sj.parameter(1.5e-6)
    q: float = sj.parameter(2e-4)
    clearance: float = sj.parameter(3e-7)
    d: float = sj.parameter(1e-6)
    leak: float = sj.parameter(0.0)

    def rates(self, state):
        N, A, G = state
        grown = (self.mu * N / (self.K + N) - self.m) * A
        eaten = self.clearance * A * G
        inflow = self.leak * (50 - N)
        return self.d * G - self.q * grown + inflow, grown - eaten, self.q * eaten - self.d * G


@pytest.fixture(scope="module")
def scanned():
    return sj.scan(LIN, ALONG_B, GRID)


def points_of(cell):
    found = cell.isel(point=np.isfinite(cell["value"].values)).sortby("value")
    return [found.isel(point=slot) for slot in range(found.sizes["point"])]


@pytest.mark.slow
def test_cells_agree_with_their_own_diagrams(scanned):
    assert (scanned["status"] == CellStatus.COMPLETE).all()
    assert (scanned["search"] == Search.QUICK).mean() > 0.5
    orders = {}
    for N_T in GRID["N_T"]:
        for beta in GRID["beta"]:
            points = points_of(scanned.sel(N_T=N_T, beta=beta))
            orders[tuple(one["point"].item() for one in points)] = (N_T, beta, points)
    assert len(orders) > 4
    details = scanned["detail"].attrs["flag_meanings"].split()
    for N_T, beta, points in orders.values():
        diagram = sj.bifurcations(LIN.replace(N_T=N_T, beta=beta), ALONG_B, cycles=False)
        for ours, point in zip(points, diagram.points, strict=True):
            names = [ours[name].item() for name in ("kind", "present", "population", "switch")]
            assert names == [point.kind, "+".join(point.present) or "none", point.population or "", point.switch or ""]
            assert ours["changes_attractor"] == point.changes_attractor
            assert details[int(ours["detail"])] == (point.criticality or "none")
            assert_allclose([ours["value"], ours["period"]], [point.value, point.period or np.nan], rtol=1e-8)
            assert_allclose(ours["location"], list(point.state.values()), rtol=1e-7)


@pytest.mark.slow
def test_the_hopf_point_has_its_closed_form_and_exists_where_it_should(scanned):
    m = LIN
    N_T, beta = np.meshgrid(*GRID.values(), indexing="ij")
    P = m.d_C * m.h / (m.alpha * m.gamma - m.d_C)
    exists = m.q * m.lam * (m.h + P) ** 2 / m.alpha + m.gamma * m.q * (1 + beta * P) / beta < N_T
    assert 0.2 < exists.mean() < 0.8
    expected = np.where(exists, m.d_P + m.lam * (m.h + 2 * P), np.nan)
    assert_allclose(scanned["value"].sel(point=HOPF), expected, rtol=1e-10)
    assert_allclose(scanned["value"].sel(point="transcritical P on none, rising"), m.d_P, rtol=1e-10)


@pytest.mark.slow
def test_an_isolated_loop_is_followed_until_it_is_far_too_small_for_a_diagram():
    radius = np.geomspace(1e-3, 0.5, 80)
    found = sj.scan(Isola(), {"a": (0.1, 6)}, {"radius": radius})
    assert list(found["point"]) == ["fold on x, rising", "fold on x, falling"]
    assert_allclose(found["value"], 3 + np.outer(radius, [-1, 1]), rtol=1e-9)
    assert (found["search"] != Search.QUICK).all()
    assert not sj.bifurcations(Isola(radius=1e-3), {"a": (0.1, 6)}, cycles=False).points


@pytest.mark.slow
def test_one_odd_cell_in_a_table_keeps_its_loop():
    radius = np.where(np.arange(100) == 37, 0.2, 1e-9)
    found = sj.scan(Isola(), {"a": (0.1, 6)}, pd.DataFrame({"radius": radius}))
    assert_allclose(found["value"].isel(set=37), [2.8, 3.2], rtol=1e-9)


@pytest.mark.slow
def test_a_closed_jar_in_real_units_along_its_total_and_when_it_is_opened():
    m = ClosedJar()
    cells = [{"init.N": N, "q": q, "leak": 0.0} for N in (3.0, 30.0, 3000.0) for q in (1e-4, 5e-4)]
    found = sj.scan(m, {"mu": (0, 1e-4)}, cells)
    total = found["init.N"] + found["q"] * 2e4 + 0.5
    # Grazers can invade once the algae hold d / clearance of the phosphorus.
    for name, free in (("A on none", total), ("G on A", total - m.d / m.clearance)):
        assert_allclose(found["value"].sel(point=f"transcritical {name}, rising"), m.m * (m.K + free) / free, rtol=1e-9)

    # A total that is conserved in some cells only must not be imposed on the others, whose algae grow forever.
    with pytest.warns(sj.StoichjaxWarning, match="2 of 3 cells"):
        mixed = sj.scan(m, {"mu": (0, 1e-4)}, {"leak": [1e-6, 0.0, 2e-6]})
    free = np.array([50, 34.5, 50])
    assert_allclose(mixed["value"].sel(point="transcritical A on none, rising"), m.m * (m.K + free) / free, rtol=1e-9)


@pytest.mark.slow
def test_a_degenerate_cell_is_not_called_complete():
    # Without producer death, its quota alone is at rest anywhere.
    with pytest.warns(sj.StoichjaxWarning, match="1 of 3 cells .* at d_P=0\\. "):
        found = sj.scan(LIN, {"b": (1, 2)}, {"d_P": [0.05, 0.0, 0.04]})
    assert (found["status"] == CellStatus.COMPLETE).values.tolist() == [True, False, True]
    assert (to_table(found).groupby("d_P")["note"].first() == "none").tolist() == [False, True, True]


@pytest.mark.slow
def test_cycles():
    b = np.array([0.8, 1.0])
    found = sj.scan(Ring(), {"a": (-0.4, 0.1)}, {"b": b}, cycles=True)
    assert list(found["kind"]) == ["fold_of_cycles", "hopf"]
    assert_allclose(found["value"], np.column_stack([-(b**2) / 4, 0 * b]), atol=1e-7)
    assert_allclose(found["period"], 2 * math.pi, rtol=1e-6)


@pytest.mark.slow
def test_it_resumes_from_its_chunks(scanned, tmp_path, monkeypatch):
    out = tmp_path / "scan.nc"
    write = ChunkStore.write

    def interrupted(store, number, first, arrays):
        if len(list(store.folder.glob("*.npz"))) == 2:
            raise KeyboardInterrupt
        write(store, number, first, arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ChunkStore, "write", interrupted)
        sj.scan(LIN, ALONG_B, GRID, out=out, chunk=18)
    with pytest.raises(sj.StoichjaxError, match=r"other settings \(.*range"):
        sj.scan(LIN, {"b": (0, 15)}, GRID, out=out)

    computed = []
    work = passes.scan_chunk
    monkeypatch.setattr(passes, "scan_chunk", lambda *arguments: computed.append(1) or work(*arguments))
    resumed = sj.scan(LIN, ALONG_B, GRID, out=out)
    assert len(computed) == 4
    xr.testing.assert_allclose(resumed, scanned, rtol=1e-7)
    xr.testing.assert_identical(sj.load(out), resumed)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.nc"]


@pytest.mark.slow
def test_on_a_cluster(scanned):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, worker_class=distributed.Nanny, **loopback
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        xr.testing.assert_allclose(sj.scan(LIN, ALONG_B, GRID, client=client), scanned, rtol=1e-7)


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    outcome = cli(
        "scan", "lin", "N_T=0.02,0.1", "b=0:2", "--out", tmp_path / "points.csv", "--plot", tmp_path / "a.png", "--json"
    )
    assert outcome.json["counts"] == {"complete": 2, "incomplete": 0, "failed": 0}
    assert {one["point"]: one["cells"] for one in outcome.json["points"]}[HOPF] == 1
    table = pd.read_csv(tmp_path / "points.csv")
    assert table.query("kind == 'hopf'")[["N_T", "detail"]].values.tolist() == [[0.1, "supercritical"]]
    assert (tmp_path / "a.png").stat().st_size

    (tmp_path / "sets.csv").write_text("N_T,h\n0.1,0.7\n0.2,0.8\n")
    outcome = cli(
        "scan",
        "lin",
        "b=0.1:0.2",
        "--sets",
        tmp_path / "sets.csv",
        "--out",
        tmp_path / "none.nc",
        "--plot",
        tmp_path / "b.png",
    )
    assert "No bifurcation was found along b" in outcome.out
    assert to_table(sj.load(tmp_path / "none.nc"))["status"].tolist() == ["complete"] * 2


@pytest.mark.slow
def test_a_stored_scan_is_drawn():
    stored = sj.load(SAMPLES / "v2" / "scan.nc")
    assert sum(ax.get_visible() for ax in sj.plot.scan(stored).flat) == stored.sizes["point"]
    assert sj.plot.scan(stored.isel(beta=0)).get_ylabel() == "N_T"
    assert sj.plot.scan(stored.sel(point=HOPF)).shape == (1, 1)


@pytest.mark.parametrize(
    ("along", "over", "message"),
    [
        ({"b": (0, 1), "h": (0.5, 1)}, {"N_T": [0.1]}, "range of one parameter"),
        (ALONG_B, {}, "use bifurcations"),
        (ALONG_B, {"b": [1, 2]}, "cannot also vary"),
        ({"b": (2, 1)}, {"N_T": [0.1]}, "lower first"),
        ({"B": (0, 1)}, {"N_T": [0.1]}, "parameter of lin"),
        (ALONG_B, {"h": [-1.0]}, "must lie in"),
    ],
)
def test_bad_input(along, over, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.scan(LIN, along, over)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["b=0:16"], "either as axes"),
        (["b=0:16:5", "N_T=0.1,0.2"], "exactly one range without a count"),
        (["b=0:16", "N_T=0.1:0.2"], "exactly one range without a count"),
        (["b=0:16", "N_T=0.1,0.2", "--set", "b=1"], "both followed and fixed"),
    ],
)
def test_bad_commands(cli, arguments, message):
    outcome = cli("scan", "lin", *arguments)
    assert outcome.code == 2
    assert message in outcome.err
