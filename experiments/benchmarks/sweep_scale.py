"""Memory of large sweeps, and the time of a repeated command: python experiments/benchmarks/sweep_scale.py

Each figure is that of a whole `stoichjax sweep` process, with a compilation cache of its own. Needs a Unix system.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class CommandCost(NamedTuple):
    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float
    result_megabytes: float


def run(folder: Path, size: int) -> CommandCost:
    """The cost of sweeping `lin` on a square grid."""
    out = folder / "map.nc"
    axes = [f"b=0.1:6:{size}", f"N_T=0.01:0.3:{size}"]
    environment = os.environ | dict.fromkeys(("STOICHJAX_CACHE", "JAX_COMPILATION_CACHE_DIR"), str(folder / "cache"))
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "stoichjax", "sweep", "lin", *axes, "--out", out],
        env=environment,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("The sweep failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return CommandCost(
        time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak / 1e6, out.stat().st_size / 1e6
    )


def main() -> None:
    print(f"{'':24}{'wall s':>9}{'CPU s':>9}{'peak MB':>9}{'result MB':>11}{'the rest':>10}")
    with tempfile.TemporaryDirectory() as folder:
        for title, size in (("cold", 64), ("again", 64), ("cached", 317), ("cached", 1000)):
            wall, cpu, peak, result = run(Path(folder), size)
            print(
                f"{f'{size} x {size}, {title}':24}{wall:9.1f}{cpu:9.1f}{peak:9.0f}{result:11.0f}{peak - result:10.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
