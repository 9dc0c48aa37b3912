import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax.sweeps.integration import batches, kernel


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_callbacks(monkeypatch):
    asked = set()
    original = batches._slot
    monkeypatch.setattr(batches, "_slot", lambda *key: asked.add(key[:2]) or original(*key))
    sj.sweep(sj.model("wkl_full"), {"K": [0.75, 2.0]}, starts=2)
    sj.lyapunov(sj.model("lke"))
    sj.sweep(sj.model("lin"), {"b": [0.0]})
    sj.sweep(sj.model("lke"), {"K": [0.25]}, solver="dopri5")
    gpu = batches.batch_shape("gpu")
    names = set()
    for trace, static in asked:
        if trace is kernel.trace_leg:
            model, stepper, _ = static
            names.add(type(stepper).__name__)
            traced = trace(model, stepper, gpu)
        else:
            function, model, _, *layout = static
            names.add(function.__name__)
            traced = trace(function, model, gpu.block, *layout)
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert names == {
        *("Tsit5", "Rodas4", "DiffraxStepper", "_follow"),
        *("check_start", "_total_constants", "_linearised_field", "flow_enters", "_resting_quotas", "_margin_at"),
    }


def test_new_parameters_and_axes_compile_nothing():
    sj.sweep(sj.model("lke"), {"K": [0.25, 0.75]})
    before = batches._slot.cache_info().misses
    sj.sweep(sj.model("lke", b=1.1), {"P": [0.024, 0.025, 0.026], "init.x": [0.4]})
    assert batches._slot.cache_info().misses == before


def test_a_cell_does_not_depend_on_its_company():
    over = {"b": np.linspace(0.1, 6, 12), "N_T": np.linspace(0.01, 0.3, 12)}
    whole = sj.sweep(sj.model("lin"), over)
    xr.testing.assert_identical(sj.sweep(sj.model("lin"), over, chunk=7), whole)


@pytest.mark.slow
def test_chunks_go_to_every_device(tmp_path):
    script = """
import jax, numpy as np, stoichjax as sj, sys
from stoichjax.sweeps.integration import legs
used, original = set(), legs.compiled
def watched(*static):
    def run(*arguments):
        result = original(*static)(*arguments)
        used.update(device.id for device in result.devices())
        return result
    return run
legs.compiled = watched
sj.sweep(sj.model("lke"), {"K": np.linspace(0.2, 0.5, 12)}, chunk=2, out=sys.argv[1])
print(sorted(used))
used.clear()
sj.sweep(sj.model("lke"), {"K": np.linspace(0.2, 0.5, 12)}, chunk=2, device="cpu:2")
print(sorted(used))
"""
    command, env = [sys.executable, "-c", script, tmp_path / "map.nc"], os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    run = subprocess.run(command, env=env | {"JAX_PLATFORMS": "cpu"}, capture_output=True, text=True, timeout=300)
    assert run.stdout.splitlines() == ["[0, 1, 2]", "[2]"], run.stderr
    xr.testing.assert_equal(sj.load(tmp_path / "map.nc"), sj.sweep(sj.model("lke"), {"K": np.linspace(0.2, 0.5, 12)}))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_a_missing_gpu_is_named(cli):
    result = cli("sweep", "lin", "b=1:2:2", "--device", "gpu")
    assert result.code == 2
    assert "finds no GPU" in result.err
