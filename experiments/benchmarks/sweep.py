"""Time a sweep against its peers in one run: python experiments/benchmarks/sweep.py [MODEL] [--device gpu]

Needs the `bench` extra. The sweep does the whole grid. The peers do evenly spaced samples of it, and their times are
scaled up. Each peer's end states are checked against the sweep's range on the attractor. On a busy machine trust the
CPU times, which add up all cores. Last come the counts of `sweep_device.py` for this grid.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

import stoichjax as sj

import sweep_device  # isort: skip
import sweep_peers as peers  # isort: skip
import jax  # isort: skip

# An end state lies in the sweep's range if it is within this share of it, and that much more.
RELATIVE_SLACK = 1e-3
ABSOLUTE_SLACK = 1e-6

Result = TypeVar("Result")


class Seconds(NamedTuple):
    wall: float
    cpu: float


class Contender(NamedTuple):
    name: str
    peer: peers.Peer
    stride: int
    """It does every so many cells along each axis."""
    warm_up: int
    """The cells of a first call, which compiles it."""
    cores: int = peers.CORES


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[Seconds, Result]:
    """The least wall time and the least CPU time of some calls, and the result."""
    times = []
    for _ in range(repeats):
        began = Seconds(time.perf_counter(), time.process_time())
        result = work()
        times.append(Seconds(time.perf_counter() - began.wall, time.process_time() - began.cpu))
    return Seconds(*np.min(times, axis=0)), result


def contenders(model: sj.Model, size: int, on_cpu: bool) -> list[Contender]:
    """A CPU does samples of the grid with `vmap`, and an accelerator, which needs many lanes, all of it."""
    whole = 64**2 if on_cpu else size**2
    batch = 128 if on_cpu else min(size**2, 16384)
    return [
        Contender("numba", peers.numba_loop(model), size // 64, 16),
        Contender("plain vmap", peers.plain_vmap(model, whole), size // 64 if on_cpu else 1, whole),
        Contender("split vmap", peers.plain_vmap(model, batch), size // 32 if on_cpu else 1, batch),
        Contender("LSODA", peers.lsoda(model), size // 8, 1, cores=1),
    ]


def share_in_range(ends: np.ndarray, atlas: xr.Dataset) -> float:
    """The share of the cells in which every population ends between its extremes on the attractor."""
    low, high = (atlas[extreme].values.reshape(ends.shape) for extreme in ("minimum", "maximum"))
    inside = (ends > (1 - RELATIVE_SLACK) * low - ABSOLUTE_SLACK) & (
        ends < (1 + RELATIVE_SLACK) * high + ABSOLUTE_SLACK
    )
    return inside[:, atlas["state"].isin(atlas["population"].values).values].all(axis=1).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="lin", choices=sweep_device.PLANES)
    parser.add_argument("--size", type=int, default=256, help="values on each axis, a multiple of 64")
    parser.add_argument("--device", default="cpu", help="of the sweep and of plain vmap")
    parser.add_argument("--solver", default="auto", help="of the sweep")
    parser.add_argument("--no-counts", action="store_true", help="leave out the figures of sweep_device.py")
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    model = sj.model(options.model)
    size = options.size
    axes = sweep_device.plane(options.model, size)

    def sweep() -> xr.Dataset:
        return sj.sweep(model, axes, device=options.device, solver=options.solver, progress=False)

    cold, _ = timed(sweep)
    warm, atlas = timed(sweep, 2)
    resolved = float((atlas["reason"] == 0).mean())
    print(f"{model.name}, {size} x {size}, {peers.CORES} cores, {options.device}, jax {jax.__version__}")
    print(f"sweep: cold {cold.wall:.1f} s wall and {cold.cpu:.1f} s CPU, {resolved:.3%} resolved")
    titles = ("cells", "wall s", "ratio", "CPU s", "ratio", "steps/cell", "CPU ns/step", "in range")
    print(" " * 10, *(f"{title:>11}" for title in titles))

    def report(name: str, cells: int, seconds: Seconds, steps: float, inside: str = "") -> None:
        times = (seconds.wall, seconds.wall / warm.wall, seconds.cpu, seconds.cpu / warm.cpu)
        cost = seconds.cpu / size**2 / steps * 1e9
        columns = (cells, *(f"{value:.1f}" for value in times), f"{steps:.0f}", f"{cost:.0f}", inside)
        print(f"{name:10}", *(f"{column:>11}" for column in columns), flush=True)

    report("sweep", size**2, warm, float(atlas["steps"].mean()))
    values = model.parameters | dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    table = np.stack(np.broadcast_arrays(*values.values()), axis=-1)
    jax.config.update("jax_default_device", jax.local_devices(backend=options.device)[0])
    for contender in contenders(model, size, options.device == "cpu"):
        sample = slice(contender.stride // 2, None, contender.stride)
        rows = table[sample, sample].reshape(-1, table.shape[-1])
        contender.peer(rows[: contender.warm_up])
        seconds, (ends, steps) = timed(functools.partial(contender.peer, rows), 2)
        # A peer on one core is credited with perfect scaling to all.
        scale = contender.stride**2
        on_grid = Seconds(scale * seconds.wall * contender.cores / peers.CORES, scale * seconds.cpu)
        inside = share_in_range(ends, atlas.isel(dict.fromkeys(axes, sample)))
        report(contender.name, len(rows), on_grid, steps.mean(), f"{inside:.1%}")

    if options.device == "cpu" and not options.no_counts:
        sweep_device.print_host_share(model, size)
        sweep_device.print_lanes(model, size)


if __name__ == "__main__":
    main()
