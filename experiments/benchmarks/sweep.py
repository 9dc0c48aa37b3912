"""Time a sweep against its peers in one run: python experiments/benchmarks/sweep.py [MODEL] [--device gpu]

Needs the `bench` extra. The sweep does the whole grid. The peers do evenly spaced samples of it, and their times are
scaled up. Each peer's end states are checked against the sweep's range on the attractor. On a busy machine trust the
CPU times, which add up all cores.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import stoichjax as sj

import sweep_peers as peers  # isort: skip
import jax  # isort: skip

PLANES = {"lin": {"b": (0.1, 6), "N_T": (0.01, 0.3)}, "lin_two_producers": {"b1": (0.1, 6), "b2": (0.1, 6)}}


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[np.ndarray, Any]:
    """The least wall time and the least CPU time of some calls, and the result."""
    times = []
    for _ in range(repeats):
        began = np.array([time.perf_counter(), time.process_time()])
        result = work()
        times.append([time.perf_counter(), time.process_time()] - began)
    return np.min(times, axis=0), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="lin", choices=PLANES)
    parser.add_argument("--size", type=int, default=256, help="values on each axis, a multiple of 64")
    parser.add_argument("--device", default="cpu", help="of the sweep and of plain vmap")
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    model, size, on_cpu = sj.model(options.model), options.size, options.device == "cpu"
    axes = {name: np.linspace(*span, size) for name, span in PLANES[options.model].items()}

    cold, _ = timed(lambda: sj.sweep(model, axes, device=options.device, progress=False))
    warm, atlas = timed(lambda: sj.sweep(model, axes, device=options.device, progress=False), 2)
    resolved = float(atlas["attractor"].isin([1, 2, 3]).mean())
    print(f"{model.name}, {size} x {size}, {peers.CORES} cores, {options.device}, jax {jax.__version__}")
    print(f"sweep: cold {cold[0]:.1f} s wall and {cold[1]:.1f} s CPU, {resolved:.3%} resolved")
    titles = ("cells", "wall s", "ratio", "CPU s", "ratio", "steps/cell", "CPU ns/step", "in range")
    print(" " * 10, *(f"{title:>11}" for title in titles))

    def report(name: str, cells: int, seconds: np.ndarray, steps: float, inside: str = "") -> None:
        times = (f"{value:11.1f}" for pair in zip(seconds, seconds / warm, strict=True) for value in pair)
        cost = seconds[1] / size**2 / steps * 1e9
        print(f"{name:10}", f"{cells:11}", *times, f"{steps:11.0f}", f"{cost:11.0f}", f"{inside:>11}", flush=True)

    report("sweep", size**2, warm, float(atlas["steps"].mean()))
    values = model.parameters | dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    table = np.stack(np.broadcast_arrays(*values.values()), axis=-1)
    jax.config.update("jax_default_device", jax.local_devices(backend=options.device)[0])
    whole, batch = (64**2, 128) if on_cpu else (size**2, min(size**2, 16384))
    for name, peer, stride, warm_up, cores in (
        ("numba", peers.numba_loop(model), size // 64, 16, peers.CORES),
        ("plain vmap", peers.plain_vmap(model, whole), size // 64 if on_cpu else 1, whole, peers.CORES),
        ("split vmap", peers.plain_vmap(model, batch), size // 32 if on_cpu else 1, batch, peers.CORES),
        ("LSODA", peers.lsoda(model), size // 8, 1, 1),
    ):
        sample = (slice(stride // 2, None, stride),) * 2
        rows = table[sample].reshape(-1, table.shape[-1])
        peer(rows[:warm_up])
        seconds, (ends, steps) = timed(lambda peer=peer, rows=rows: peer(rows), 2)
        low, high = (atlas[end].values[sample].reshape(ends.shape) for end in ("minimum", "maximum"))
        inside = ((ends > 0.999 * low - 1e-6) & (ends < 1.001 * high + 1e-6))[:, : len(model.populations)].all(axis=1)
        # A peer on one core is credited with perfect scaling to all.
        report(name, len(rows), seconds * stride**2 * [cores / peers.CORES, 1], steps.mean(), f"{inside.mean():.1%}")


if __name__ == "__main__":
    main()
