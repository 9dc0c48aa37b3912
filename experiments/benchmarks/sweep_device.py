"""Count what would keep a sweep from gaining on a GPU: python experiments/benchmarks/sweep_device.py [MODEL]

It needs no GPU, and times none. It prints three figures for each size of grid.

- The share of a warm sweep's CPU time that is spent outside compiled code.
- The share of lane-steps that are useful, when the CPU runs an accelerator's code in an accelerator's blocks.
- The turns of loops in that run whose length depends on the data. On a GPU each of them returns to the host.

Last it times the sweep on one core and on all, where the system lets it choose.
"""

import argparse
import contextlib
import os
import time
from collections.abc import Iterator
from types import SimpleNamespace
from unittest import mock

import numpy as np

import stoichjax as sj
from stoichjax.sweeps import sweep as sweep_module
from stoichjax.sweeps.cell_scales import CellScales
from stoichjax.sweeps.execution.chunks import chunk_size
from stoichjax.sweeps.grid import make_grid
from stoichjax.sweeps.integration import batches
from stoichjax.sweeps.machine.dispatch import Tally, tallied
from stoichjax.sweeps.plan import DEFAULT_MAX_STEPS, DEFAULT_RTOL, SweepPlan

import jax  # isort: skip

PLANES = {"lin": {"b": (0.1, 6), "N_T": (0.01, 0.3)}, "lin_two_producers": {"b1": (0.1, 6), "b2": (0.1, 6)}}
# One card, which two threads feed.
ONE_GPU = SimpleNamespace(platform="gpu", workers=2)

Axes = dict[str, np.ndarray]


def plane(name: str, size: int) -> Axes:
    return {parameter: np.linspace(*span, size) for parameter, span in PLANES[name].items()}


def share_of_python(model: sj.Model, axes: Axes) -> float:
    """The share of the process's CPU time that Python's threads take, with NumPy and the calls of the kernels.

    The kernels run in XLA's own threads. One that XLA chooses to run in the caller's counts against the sweep.
    """
    of_chunks = []
    work = sweep_module.from_own_start

    def timed_work(*arguments: object) -> object:
        began = time.thread_time()
        result = work(*arguments)
        of_chunks.append(time.thread_time() - began)
        return result

    with mock.patch.object(sweep_module, "from_own_start", timed_work):
        process_began, thread_began = time.process_time(), time.thread_time()
        sj.sweep(model, axes, device="cpu", progress=False)
        return (time.thread_time() - thread_began + sum(of_chunks)) / (time.process_time() - process_began)


def as_on_a_gpu(model: sj.Model, axes: Axes, every: int) -> dict[str, Tally]:
    """What the kernels do with the chunks that a GPU would get, or with an even sample of one in `every`."""
    scales = CellScales(make_grid(model, axes, None))
    plan = SweepPlan.checked(scales, "auto", DEFAULT_RTOL, DEFAULT_MAX_STEPS)
    count = scales.grid.size
    chunk = chunk_size(ONE_GPU, count)
    on_cpu = jax.default_device(jax.local_devices(backend="cpu")[0])
    with on_cpu, batches.shaped_as(batches.batch_shape("gpu")), tallied() as tallies:
        for first in range(every // 2 * chunk, count, every * chunk):
            cells = scales.cells(np.arange(first, min(first + chunk, count)))
            plan.classify(plan.constants(cells), cells.starts)
    return tallies


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """Move every thread of this process to one core. Threads that start meanwhile inherit it."""

    def move_to(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    cores = os.sched_getaffinity(0)
    move_to({min(cores)})
    try:
        yield
    finally:
        move_to(cores)


def wall_seconds(model: sj.Model, axes: Axes) -> float:
    """The shorter of two sweeps."""
    times = []
    for _ in range(2):
        began = time.perf_counter()
        sj.sweep(model, axes, device="cpu", progress=False)
        times.append(time.perf_counter() - began)
    return min(times)


def print_host_share(model: sj.Model, size: int) -> None:
    share = share_of_python(model, plane(model.name, size))
    print(f"{size} x {size}: {share:.1%} of the CPU time is outside compiled code", flush=True)


def print_lanes(model: sj.Model, size: int, every: int = 1) -> None:
    tallies = as_on_a_gpu(model, plane(model.name, size), every)
    gpu, cpu = tallies["accelerator"], tallies.get("cpu", Tally())
    left = cpu.useful_steps / (cpu.useful_steps + gpu.useful_steps)
    print(
        f"{size} x {size}: {gpu.useful_steps / max(gpu.lane_steps, 1):.1%} of an accelerator's lane-steps are useful, "
        f"and {left:.1%} of the steps are left to the CPU\n"
        f"{size} x {size}: at most {gpu.turns:,} loop turns in {gpu.calls:,} calls return to the host, "
        f"one for every {gpu.useful_steps // max(gpu.turns, 1):,} useful steps",
        flush=True,
    )


def print_cores(model: sj.Model, size: int) -> None:
    axes = plane(model.name, size)
    with on_one_core():
        one = wall_seconds(model, axes)
    every = wall_seconds(model, axes)
    cores = len(os.sched_getaffinity(0))
    print(f"{size} x {size}: {one:.2f} s on one core and {every:.2f} s on {cores}, {one / every:.2f} times as fast")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", default="lin", choices=PLANES)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 1024], help="values on each axis")
    parser.add_argument("--only", choices=("host", "lanes", "cores"), nargs="+", default=("host", "lanes", "cores"))
    parser.add_argument("--every", type=int, default=1, help="count the lanes in only one of so many chunks")
    options = parser.parse_args()
    model = sj.model(options.model)
    print(f"{model.name}, jax {jax.__version__}")
    if {"host", "cores"} & set(options.only):
        sj.sweep(model, plane(options.model, options.sizes[0]), device="cpu", progress=False)

    for size in options.sizes:
        if "host" in options.only:
            print_host_share(model, size)
        if "lanes" in options.only:
            print_lanes(model, size, options.every)
    if "cores" in options.only and hasattr(os, "sched_setaffinity"):
        print_cores(model, options.sizes[0])


if __name__ == "__main__":
    main()
