"""Time diagrams, planes and thresholds, each in a fresh process with no compilation cache.

Run `python experiments/benchmarks/dynamics.py [NAME ...]`. Cold time includes imports and compilation. Warm time is
the best of three further calls, each at other parameter values.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

STARTED = time.perf_counter()

import numpy as np  # noqa: E402

import stoichjax as sj  # noqa: E402

Job = Callable[[float], Any]


def diagram(name: str, moved: str, ranges: dict, cycles: bool = True) -> Job:
    def job(factor: float) -> Any:
        model = sj.model(name)
        return sj.bifurcations(model.replace(**{moved: factor * model.parameters[moved]}), ranges, cycles=cycles)

    return job


def thresholds(spreads: dict[str, float]) -> Job:
    def job(factor: float) -> Any:
        model, random = sj.model("lin"), np.random.default_rng(0)
        draws = {k: factor * model.parameters[k] * random.lognormal(0, spread, 1000) for k, spread in spreads.items()}
        return sj.thresholds(model, {"b": (0, 16)}, draws=draws)

    return job


def grid_of_roots(factor: float) -> list[float]:
    """A peer, as users write it: SciPy's root finder stepped along b on side L, for one branch and no points."""
    from scipy.optimize import fsolve

    def rates(y: np.ndarray, b: float) -> list[float]:
        P, C, Q = y
        grazing, uptake = 2.75 / (0.75 + P), 0.3 * factor * (0.1 - 0.05 * C - Q * P)
        return [b - 0.5 * P - 0.05 - grazing * C, min(0.1, Q / 0.05) * grazing * P - 0.17, uptake - Q]

    y, lost = np.array([4.3, 1.4, 0.0036]), []
    for b in np.linspace(3, 16, 2000):
        y = fsolve(rates, y, (b,))
        lost += [b] * bool(y[1] < 0)
    return lost[:1]


JOBS: dict[str, tuple[Job, int]] = {
    "lin-equilibria": (diagram("lin", "beta", {"b": (0, 16)}, cycles=False), 3),
    "scipy-one-branch": (grid_of_roots, 3),
    "lin-cycles": (diagram("lin", "beta", {"b": (0, 16)}), 3),
    "zimmermann-cycles": (diagram("zimmermann", "IN", {"r": (0.03, 2)}), 1),
    "thresholds-narrow": (thresholds({"beta": 0.1, "N_T": 0.05, "alpha": 0.02, "h": 0.05}), 1),
    "thresholds-wide": (thresholds({"beta": 0.5, "N_T": 0.25, "alpha": 0.05, "h": 0.1}), 1),
    "lin-plane": (diagram("lin", "h", {"b": (0, 20), "N_T": (0, 0.5)}), 0),
    "lin-beta-plane": (diagram("lin", "h", {"b": (0, 20), "beta": (0, 1)}), 0),
    "two-producers-plane": (diagram("lin_two_producers", "h", {"b1": (0, 4), "b2": (0, 4)}), 0),
    "zhang-4d-plane": (diagram("zhang_4d", "h", {"b": (0, 1), "IN": (0, 0.03)}), 0),
    "zhang-plane": (diagram("zhang", "h", {"b": (0, 1), "IN": (0, 0.03)}), 0),
}


def measure(name: str) -> None:
    job, repeats = JOBS[name]
    result = job(1.0)
    cold, warm = time.perf_counter() - STARTED, []
    for repeat in range(repeats):
        begun = time.perf_counter()
        job(1.01 + 0.01 * repeat)
        warm.append(time.perf_counter() - begun)
    best = f"{min(warm):7.2f} s" if warm else "        -"
    print(f"{name:22} cold {cold:6.1f} s   warm {best}   notes {len(getattr(result, 'notes', ()))}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        measure(sys.argv[2])
    else:
        environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
        for chosen in sys.argv[1:] or JOBS:
            subprocess.run([sys.executable, __file__, "--child", chosen], env=environment, timeout=900, check=True)
