import errno
import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax.sweeps import sweep as sweep_module
from stoichjax.sweeps.execution import store
from support import SAMPLES

OVER = {"K": np.linspace(0.6, 0.8, 12)}


def run(out=None, model=None, over=OVER, **options):
    return sj.sweep(model or sj.model("lke", P=0.02), over, out=out, **{"chunk": 2} | options)


def break_off(monkeypatch, out, after, error=KeyboardInterrupt, **options):
    """Run a sweep whose chunk number `after` is only half written."""
    written, original = [], np.savez

    def savez(path, **arrays):
        if len(written) == after:
            path.write_bytes(b"PK")
            raise error
        written.append(original(path, **arrays))

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", savez)
        run(out, **options)


@pytest.fixture
def computed(monkeypatch):
    """The number of cells in each chunk that is computed."""
    counts, original = [], sweep_module.from_own_start

    def counted(plan, cells):
        counts.append(len(cells.starts))
        return original(plan, cells)

    monkeypatch.setattr(sweep_module, "from_own_start", counted)
    return counts


def test_a_full_disk_loses_nothing_that_was_finished(tmp_path, monkeypatch, computed):
    out = tmp_path / "map.nc"
    with pytest.raises(sj.StoichjaxError, match=r"No space.*run the same again"):
        break_off(monkeypatch, out, 4, OSError(errno.ENOSPC, "No space left on device"))
    assert not out.exists()
    next(tmp_path.glob("*/*.npz")).write_bytes(b"damaged")
    computed.clear()
    resumed = run(out, chunk=5)
    assert computed == [2, 2, 2]
    xr.testing.assert_identical(resumed, run())
    xr.testing.assert_identical(sj.load(out), resumed)
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("after", [2, 6])
def test_a_search_for_every_attractor_resumes_in_any_pass(tmp_path, monkeypatch, after):
    with pytest.raises(KeyboardInterrupt):
        break_off(monkeypatch, tmp_path / "map.nc", after, starts=2)
    xr.testing.assert_identical(run(tmp_path / "map.nc", starts=2), run(starts=2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_the_same_command_resumes_after_a_signal(tmp_path, cli, computed, name):
    if not hasattr(signal, "SIGKILL"):
        pytest.skip("needs POSIX signals")
    script = f"""
import os, signal, sys
from stoichjax.cli.main import main
from stoichjax.sweeps.execution.store import ChunkStore
signal.signal(signal.SIGINT, signal.default_int_handler)
write = ChunkStore.write
def fatal(self, *chunk):
    write(self, *chunk)
    if len(list(self.folder.glob("*.npz"))) == 3:
        os.kill(os.getpid(), signal.{name})
ChunkStore.write = fatal
main(sys.argv[1:])
"""
    arguments = ["sweep", "lke", "K=0.6:0.8:12", "--set", "P=0.02", "--chunk", "2", "--out", tmp_path / "map.nc"]
    broken = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=300)
    assert broken.returncode != 0
    assert "Traceback" not in broken.stderr
    assert cli(*arguments).code == 0
    assert computed == [2, 2, 2]
    xr.testing.assert_identical(sj.load(tmp_path / "map.nc"), run())


def test_chunks_of_other_settings_are_refused(tmp_path, monkeypatch):
    out, model = tmp_path / "map.nc", sj.model("lke", P=0.02)
    with pytest.raises(KeyboardInterrupt):
        break_off(monkeypatch, out, 1)
    for reason, options in {
        "parameters": {"model": model.replace(b=1.3)},
        "equations": {"model": model.on_branch(food="quantity")},
        "axes": {"over": {"K": OVER["K"] + 1e-9}},
        "initial state": {"initial": {"x": 0.4}},
        "rtol": {"rtol": 1e-7},
        "starts": {"starts": 2},
        "solver": {"solver": "dopri5"},
    }.items():
        with pytest.raises(sj.StoichjaxError, match=rf"other settings \({reason}\)"):
            run(out, **options)
    monkeypatch.setattr(store, "FORMAT_VERSION", store.FORMAT_VERSION + 1)
    with pytest.raises(sj.StoichjaxError, match="format_version"):
        run(out)


def test_a_store_resumes_only_with_the_solver_that_began_it(tmp_path, monkeypatch, computed):
    import diffrax

    out = tmp_path / "map.nc"
    with pytest.raises(KeyboardInterrupt):
        break_off(monkeypatch, out, 4, solver="dopri5")
    for other in ("auto", "tsit5", diffrax.HalfSolver(diffrax.Dopri5())):
        with pytest.raises(sj.StoichjaxError, match=r"other settings \(solver\)"):
            run(out, solver=other)
    computed.clear()
    resumed = run(out, solver=diffrax.Dopri5())
    assert computed == [2, 2]
    xr.testing.assert_identical(resumed, run(solver="dopri5"))


def test_a_store_that_names_no_solver_was_begun_with_the_default(tmp_path, monkeypatch, computed):
    out = tmp_path / "map.nc"
    with pytest.raises(KeyboardInterrupt):
        break_off(monkeypatch, out, 4)
    manifest = tmp_path / "map.nc.chunks" / "settings.json"
    settings = json.loads(manifest.read_text())
    del settings["solver"]
    manifest.write_text(json.dumps(settings))
    computed.clear()
    run(out)
    assert computed == [2, 2]


def test_files_that_are_not_ours_are_left_alone(tmp_path):
    (tmp_path / "map.nc.chunks").mkdir()
    (notes := tmp_path / "map.nc.chunks" / "notes.txt").write_text("mine")
    with pytest.raises(sj.StoichjaxError, match="unknown settings"):
        run(tmp_path / "map.nc")
    with pytest.raises(sj.StoichjaxError, match="not a netCDF result"):
        run(notes)
    assert notes.read_text() == "mine"


def test_saved_samples_still_open(tmp_path):
    for kind in ("sweep", "lyapunov", "orbit_diagram"):
        shutil.copy(SAMPLES / "v1" / f"{kind}.nc", tmp_path)
    atlas = sj.load(tmp_path / "sweep.nc")
    assert atlas["attractors"].values.tolist() == [1, 2]
    assert atlas["present"].dtype == bool
    assert sj.plot.regimes(atlas).get_xlabel() == "K (mg C/l)"
    assert sj.load(tmp_path / "lyapunov.nc")["kaplan_yorke"] == 1
    assert len(sj.plot.orbit_diagram(sj.load(tmp_path / "orbit_diagram.nc"))) == 2
