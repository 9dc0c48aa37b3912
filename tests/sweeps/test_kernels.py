import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from forced_models import Seasonal
from scipy.linalg import solve_continuous_lyapunov

import stoichjax as sj
from stoichjax.sweeps.cell_scales import CellScales
from stoichjax.sweeps.confirm import classify, linear
from stoichjax.sweeps.confirm.cell import cell_layout
from stoichjax.sweeps.grid import make_grid
from stoichjax.sweeps.integration import batches
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.machine import dispatch, tasks
from stoichjax.sweeps.machine.dispatch import tallied
from stoichjax.sweeps.machine.stages import trace_kernel
from stoichjax.sweeps.machine.tasks import Task
from stoichjax.sweeps.plan import SweepPlan

# An accelerator's code, in blocks that a small grid fills.
SMALL_ACCELERATOR = batches.batch_shape("gpu")._replace(blocks=(64, 16), chunk=256, stragglers=4)


def classified(model, over, shape):
    """The outcomes and the tallies of a grid, in this thread."""
    scales = CellScales(make_grid(model, over, None))
    plan = SweepPlan.checked(scales, "auto", 1e-6, 3_000_000)
    cells = scales.cells(np.arange(scales.grid.size))
    with batches.shaped_as(shape), tallied() as tallies:
        return plan.classify(plan.constants(cells), cells.starts), tallies


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_every_task_has_one_stage_and_is_told_in_the_life_of_a_cell(platform):
    shape = batches.batch_shape(platform)
    served = [stage.task for kernel in classify.kernels(LaneModel(sj.model("lin")), shape) for stage in kernel]
    assert sorted(served) == [task for task in Task if task != Task.DONE]
    assert all(task.name in tasks.__doc__ for task in Task)


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_calls_to_the_host_or_to_libraries():
    model = SweepPlan.checked(CellScales(make_grid(sj.model("lin"), {"b": [1.0]}, None)), "auto", 1e-6, 1).model
    gpu = batches.batch_shape("gpu")
    for kernel in classify.kernels(model, gpu):
        traced = trace_kernel(model, kernel, cell_layout(model).seen_by(kernel), gpu, gpu.blocks[0])
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "custom_call" not in text
        # A branch would ask the host which way to go.
        assert "stablehlo.case" not in text


@pytest.mark.slow
def test_an_accelerators_code_finds_what_a_cpus_does_and_leaves_it_the_stragglers():
    over = {"K": np.linspace(0.05, 2.2, 25), "P": np.linspace(0.015, 0.04, 12)}
    expected, on_cpu = classified(sj.model("lke"), over, batches.batch_shape("cpu"))
    found, tallies = classified(sj.model("lke"), over, SMALL_ACCELERATOR)
    assert set(expected.kind) == {1, 2}
    np.testing.assert_array_equal(found.kind, expected.kind)
    np.testing.assert_array_equal(found.gone, expected.gone)
    for name in ("period", "minimum", "maximum", "mean"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=3e-4)
    assert on_cpu["cpu"].useful_steps == expected.steps.sum()
    assert tallies["accelerator"].useful_steps + tallies["cpu"].useful_steps == found.steps.sum()
    assert 0 < tallies["cpu"].useful_steps < tallies["accelerator"].useful_steps < tallies["accelerator"].lane_steps


@pytest.mark.slow
def test_an_accelerator_takes_forced_cells_side_by_side():
    over = {"eps": [0.1, 0.2, 0.3], "K": [0.31, 0.4, 0.5]}
    expected, _ = classified(Seasonal(), over, batches.batch_shape("cpu"))
    found, _ = classified(Seasonal(), over, SMALL_ACCELERATOR)
    assert found.kind.tolist() == expected.kind.tolist() == [2] * 9
    for name in ("period", "minimum", "maximum", "mean"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)


@pytest.mark.slow
def test_no_task_reads_what_an_earlier_chunk_has_left(monkeypatch):
    over = {"K": np.linspace(0.05, 2.2, 25)}
    expected = sj.sweep(sj.model("lke"), over)
    for junk in (np.nan, 1.0):

        def littered(kind, junk=junk):
            _, cells, layout = kind
            return {name: np.full((cells, part.width), junk) for name, part in layout.parts}

        monkeypatch.setattr(dispatch, "_spare_tables", littered)
        xr.testing.assert_identical(sj.sweep(sj.model("lke"), over), expected)


@pytest.mark.slow
def test_no_task_copies_a_whole_table():
    # XLA does so silently if it cannot order a read before a write, and a sweep is then a hundred times slower.
    model = SweepPlan.checked(CellScales(make_grid(sj.model("lke"), {"K": [1.0]}, None)), "auto", 1e-6, 1).model
    cpu = batches.batch_shape("cpu")
    kernel = classify.kernels(model, cpu)[0]
    text = batches.compiled(trace_kernel, model, kernel, cell_layout(model).seen_by(kernel), cpu, *cpu.blocks).as_text()
    assert f"f64[{cpu.chunk}," in text
    assert not re.search(rf"\b{cpu.chunk}\b[^ ]* copy\(", text)


@pytest.mark.slow
def test_small_linear_algebra_agrees_with_scipy():
    random = np.random.default_rng(1)
    matrix = random.normal(size=(5, 5)) - 3 * np.eye(5)
    factor = jax.jit(linear.lyapunov_factor)
    upper, inverse = factor(matrix)
    np.testing.assert_allclose(upper.T @ upper, solve_continuous_lyapunov(matrix.T, -np.eye(5)), atol=1e-12)
    np.testing.assert_allclose(upper @ inverse, np.eye(5), atol=1e-12)
    assert np.isnan(factor(matrix + 3.5 * np.eye(5)).upper[-1, -1])
    needs_pivots = matrix * (1 - np.eye(5))
    solve = jax.jit(linear.solve)
    np.testing.assert_allclose(solve(needs_pivots, matrix[0]), np.linalg.solve(needs_pivots, matrix[0]))
    assert np.isnan(solve(needs_pivots * [1, 1, 0, 1, 1], matrix[0])).all()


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
from stoichjax.sweeps.integration import batches
used, original = set(), batches.compiled
def watched(*static, **options):
    def run(*arguments):
        result = original(*static, **options)(*arguments)
        used.update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
        return result
    return run
batches.compiled = watched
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
