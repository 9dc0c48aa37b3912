"""How often the 95% intervals of a fit with process noise hold the truth, over simulated studies.

    python experiments/process_noise/coverage.py [--studies 100] [--seed 1]

Each study has two jars of `rosenzweig_macarthur` on a cycle, with noise on both species and 30 samples. Prey are
measured with lognormal noise, and predators are counted, with a tenth or so of the counts zero. The jars are simulated
here by Euler's method in NumPy, and so share no code with the filter.
"""

import argparse
import time

import numpy as np
import pandas as pd

import stoichjax as sj
from stoichjax.inference.fit import fit_study

TRUTH = {"r": 1.0, "k": 1.0, "d": 0.3, "noise.x": 0.2, "process.x": 0.15, "process.y": 0.15}
KNOWN = {"b": 0.2, "k2": 0.5, "e": 0.4}
START = {"x": 2.0, "y": 0.5}
PER_COUNT = 0.4
JARS = 2
TIMES = np.arange(30) * 2.0
STEPS = 1000


def simulated(studies: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    v = TRUTH | KNOWN
    logs = np.log(list(START.values()))[:, None, None] + np.zeros((studies, JARS))
    strengths = np.array([v["process.x"], v["process.y"]])[:, None, None]
    dt = TIMES[1] / STEPS
    path = []
    for _ in TIMES:
        path.append(np.exp(logs))
        for _ in range(STEPS):
            x, y = np.exp(logs)
            attack = v["k"] / (1 + v["k2"] * x)
            rates = np.stack([v["r"] - v["b"] * x - attack * y, v["e"] * attack * x - v["d"]])
            logs = logs + rates * dt + strengths * rng.normal(0, np.sqrt(dt), logs.shape)
    x, y = np.stack(path, axis=-1)
    prey = x * rng.lognormal(0, v["noise.x"], x.shape)
    counts = rng.poisson(y / PER_COUNT)
    design = {"jar": np.repeat([f"jar{k}" for k in range(JARS)], len(TIMES)), "time": np.tile(TIMES, JARS)}
    return [pd.DataFrame(design | {"prey": a.ravel(), "count": b.ravel()}) for a, b in zip(prey, counts, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--write", metavar="FILE", help="only write one simulated study, as data/cycles.csv is")
    arguments = parser.parse_args()
    if arguments.write:
        simulated(1, np.random.default_rng(0))[0].to_csv(arguments.write, index=False, float_format="%.3g")
        return
    tables = simulated(arguments.studies, np.random.default_rng(arguments.seed))
    print(f"zero counts: {np.mean([table['count'] == 0 for table in tables]):.0%}")
    truth = TRUTH | {f"init.x[jar{k}]": START["x"] for k in range(JARS)}
    rows = []
    for seed, table in enumerate(tables):
        data = sj.read_table(table, series="jar", observe={"x": "prey", "y": ("count", PER_COUNT)})
        options = {"known": KNOWN, "initial": {"y": START["y"]}, "noise": {"y": "poisson"}, "process": "x,y"}
        study = sj.Study(sj.model("rosenzweig_macarthur"), data, free="r,k,d", **options)
        # This is `fit` without the smoother and the particle filter, which change no interval.
        fit = fit_study(study, seed, 3, "profile", lambda _: None).result
        for name, value in truth.items():
            one = fit.parameters[name]
            missed = one.lower > value or one.upper < value
            row = {"covers": not missed, "open": not one.identified, "unresolved": bool(one.unresolved)}
            rows.append({"name": name.partition("[")[0], **row, "estimate/truth": one.estimate / value})
        if (seed + 1) % 10 == 0 or seed + 1 == len(tables):
            print(f"{seed + 1} studies, {time.process_time():.0f} CPU s")
            print(pd.DataFrame(rows).groupby("name", sort=False).mean().round(3), flush=True)
    print(f"all intervals: {np.mean([row['covers'] for row in rows]):.3f}")


if __name__ == "__main__":
    main()
