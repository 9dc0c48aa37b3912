"""Time equilibria, diagrams, planes and thresholds, each in a fresh process with no compilation cache.

Run `python experiments/benchmarks/dynamics.py [NAME ...]`. Cold time includes imports and compilation. Warm time is
the best of up to three further calls, each at other parameter values.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

STARTED = time.perf_counter()

import numpy as np  # noqa: E402

import stoichjax as sj  # noqa: E402

Job: TypeAlias = Callable[[float], object]
"""It takes a factor near 1 for some parameter, so that a repeat can reuse nothing but the compiled code."""


class Benchmark(NamedTuple):
    job: Job
    warm_calls: int = 0
    """Most planes take too long to repeat."""


def diagram(name: str, moved: str, ranges: Mapping[str, tuple[float, float]], cycles: bool = True) -> Job:
    def job(factor: float) -> object:
        model = sj.model(name)
        return sj.bifurcations(model.replace(**{moved: factor * model.parameters[moved]}), ranges, cycles=cycles)

    return job


def equilibria(name: str, moved: str) -> Job:
    return lambda factor: sj.equilibria(sj.model(name, **{moved: factor * sj.model(name).parameters[moved]}))


def thresholds(spreads: dict[str, float]) -> Job:
    def job(factor: float) -> object:
        model = sj.model("lin")
        random = np.random.default_rng(0)
        draws = {k: factor * model.parameters[k] * random.lognormal(0, spread, 1000) for k, spread in spreads.items()}
        return sj.thresholds(model, {"b": (0, 16)}, draws=draws)

    return job


def grid_of_roots(factor: float) -> list[float]:
    """A peer, as users write it: SciPy's root finder stepped along b on side L, for one branch and no points."""
    from scipy.optimize import fsolve

    def rates(y: np.ndarray, b: float) -> list[float]:
        P, C, Q = y
        grazing = 2.75 / (0.75 + P)
        uptake = 0.3 * factor * (0.1 - 0.05 * C - Q * P)
        return [b - 0.5 * P - 0.05 - grazing * C, min(0.1, Q / 0.05) * grazing * P - 0.17, uptake - Q]

    y = np.array([4.3, 1.4, 0.0036])
    lost = []
    for b in np.linspace(3, 16, 2000):
        y = fsolve(rates, y, (b,))
        if y[1] < 0:
            lost.append(b)
    return lost[:1]


JOBS = {
    "lin-equilibria": Benchmark(diagram("lin", "beta", {"b": (0, 16)}, cycles=False), warm_calls=3),
    "scipy-one-branch": Benchmark(grid_of_roots, warm_calls=3),
    "lin-cycles": Benchmark(diagram("lin", "beta", {"b": (0, 16)}), warm_calls=3),
    "zimmermann-cycles": Benchmark(diagram("zimmermann", "IN", {"r": (0.03, 2)}), warm_calls=1),
    "huisman-5x5-equilibria": Benchmark(equilibria("huisman_weissing_5x5", "S1"), warm_calls=1),
    "huisman-cycles": Benchmark(diagram("huisman_weissing", "S2", {"S1": (5, 15)}), warm_calls=1),
    "thresholds-narrow": Benchmark(thresholds({"beta": 0.1, "N_T": 0.05, "alpha": 0.02, "h": 0.05}), warm_calls=1),
    "thresholds-wide": Benchmark(thresholds({"beta": 0.5, "N_T": 0.25, "alpha": 0.05, "h": 0.1}), warm_calls=1),
    "lin-plane": Benchmark(diagram("lin", "h", {"b": (0, 20), "N_T": (0, 0.5)}), warm_calls=2),
    "lin-beta-plane": Benchmark(diagram("lin", "h", {"b": (0, 20), "beta": (0, 1)})),
    "two-producers-plane": Benchmark(diagram("lin_two_producers", "h", {"b1": (0, 4), "b2": (0, 4)})),
    "zhang-4d-plane": Benchmark(diagram("zhang_4d", "h", {"b": (0, 1), "IN": (0, 0.03)})),
    "zhang-plane": Benchmark(diagram("zhang", "h", {"b": (0, 1), "IN": (0, 0.03)})),
}


def measure(name: str) -> None:
    job, repeats = JOBS[name]
    result = job(1.0)
    cold = time.perf_counter() - STARTED
    warm = []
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
