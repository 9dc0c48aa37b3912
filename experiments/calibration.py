"""Do 95% intervals cover the truth 95% of the time? Simulate aquatron studies, refit them and count.

    python experiments/calibration.py [--studies 100]

Each study has its own true b, beta and N_T, and comes from SciPy, not from stoichjax. A second set has so much
phosphorus that food quality never limits, and no quota measurements: there beta and N_T must come back undetermined.
"""

import argparse
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import stoichjax as sj

DATA = Path(__file__).parent.parent / "data"
GENERATOR = runpy.run_path(str(DATA / "make_aquatron.py"))
CHECKED = ("b[low]", "b[medium]", "b[high]", "beta", "N_T")
OBSERVE = {"P": "algae", "C": "daphnia", "Q": "quota"}
STARTS = 12


def draw_truth(seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, 7])
    return GENERATOR["TRUTH"] | {name: GENERATOR["TRUTH"][name] * rng.lognormal(0, 0.15) for name in CHECKED}


def coverage(study: sj.Study, seed: int) -> list[dict]:
    truth = draw_truth(seed)
    study = study.replace(data=sj.read_table(GENERATOR["aquatron"](seed, truth), series="jar", observe=OBSERVE))
    results = {
        "fit": sj.fit(study, seed=seed, starts=STARTS),
        "sample": sj.sample(study, seed=seed, starts=STARTS, chains=2, warmup=100, draws=400),
    }
    return [
        {
            "method": method,
            "name": name,
            "covered": result.parameters[name].lower < truth[name] < result.parameters[name].upper,
        }
        for method, result in results.items()
        for name in CHECKED
    ]


def admits_ignorance(study: sj.Study, seed: int) -> bool:
    truth = draw_truth(seed) | {"N_T": 0.3}
    quotas = [GENERATOR["trajectory"](truth[name], truth)[2] for name in CHECKED[:3]]
    assert np.min(quotas) > 2 * study.model.gamma * study.model.q, "food quality must never come near limiting"
    data = sj.read_table(GENERATOR["aquatron"](seed, truth), series="jar", observe={"P": "algae", "C": "daphnia"})
    fit = sj.fit(study.replace(data=data, free="b@light,beta,N_T,init.P,init.C"), seed=seed, starts=STARTS)
    return set(fit.undetermined) == {"beta", "N_T"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100)
    count = parser.parse_args().studies
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    study, rows, admitted = sj.Study.from_toml(DATA / "aquatron.toml"), [], 0
    for seed in range(1, count + 1):
        rows += coverage(study, seed)
        admitted += admits_ignorance(study, seed)
        print(
            f"{seed} of {count}: {np.mean([row['covered'] for row in rows]):.3f} covered, {admitted} admitted",
            end="\r",
            file=sys.stderr,
            flush=True,
        )
    covered = pd.DataFrame(rows).pivot_table("covered", "name", "method", aggfunc="sum", sort=False)
    print(f"Intervals that cover the truth, of {count}:\n{covered}")
    least = min(binomtest(int(hits), count, 0.95).pvalue for hits in covered.values.flat)
    print(f"Smallest binomial p-value against 95%: {least:.2f}")
    print(f"Never limited, no quota: exactly beta and N_T are not determined in {admitted} of {count}.")


if __name__ == "__main__":
    main()
