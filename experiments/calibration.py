"""Do 95% intervals cover the truth 95% of the time? Simulate aquatron studies, refit them and count.

    python experiments/calibration.py [SET ...] [--studies 100] [--first 1001]

Each study has its own true b, beta and N_T, and comes from SciPy, not from stoichjax. The sets are:

    plain      the aquatron study
    jars       every jar has its own b
    segments   the state of every jar jumps at random each three weeks
    unlimited  food quality never limits and the quota is not measured, so beta and N_T must come back undetermined
"""

import argparse
import multiprocessing
import runpy
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import stoichjax as sj
from stoichjax.core.setup import usable_cores
from stoichjax.results.progress import bar

DATA = Path(__file__).parent.parent / "data"
GENERATOR = runpy.run_path(str(DATA / "make_aquatron.py"))
CHECKED = ("b[low]", "b[medium]", "b[high]", "beta", "N_T")
OBSERVE = {"P": "algae", "C": "daphnia", "Q": "quota"}
# The true values of a study scatter around the generator's by this standard deviation of their logarithms.
SCATTER = 0.15
# Fewer searches than by default, since there are hundreds of studies to fit.
STARTS = 12


class StudySet(NamedTuple):
    truth: dict[str, float]
    """How its studies depart from the plain one."""
    options: dict[str, object]
    """The options of `Study` that describe that."""


SETS = {
    "plain": StudySet({}, {}),
    "jars": StudySet({"spread.b": 0.1}, {"vary": "b"}),
    "segments": StudySet({"drift": 0.15}, {"segment": GENERATOR["SEGMENT"]}),
    "unlimited": StudySet({"N_T": 0.3}, {"free": "b@light,beta,N_T,init.P,init.C"}),
}


def draw_truth(seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, 7])
    return GENERATOR["TRUTH"] | {name: GENERATOR["TRUTH"][name] * rng.lognormal(0, SCATTER) for name in CHECKED}


def refit(job: tuple[str, int]) -> list[dict]:
    """For each method and unknown of one study: whether its interval covers the truth, and is called determined."""
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    kind, seed = job
    changes, options = SETS[kind]
    truth = draw_truth(seed) | changes
    study = sj.Study.from_toml(DATA / "aquatron.toml")
    observe = dict(OBSERVE)
    if kind == "unlimited":
        quotas = [GENERATOR["trajectory"](truth[name], truth)[2] for name in CHECKED[:3]]
        assert np.min(quotas) > 2 * study.model.gamma * study.model.q, "food quality must never come near limiting"
        del observe["Q"]
    data = sj.read_table(GENERATOR["aquatron"](seed, truth), series="jar", observe=observe)
    study = study.replace(data=data, **options)
    results = {
        "fit": sj.fit(study, seed=seed, starts=STARTS),
        "sample": sj.sample(study, seed=seed, starts=STARTS, chains=2, warmup=150, draws=400),
    }
    rows = []
    for method, result in results.items():
        for name in dict.fromkeys((*CHECKED, *changes)):
            one = result.parameters[name]
            # An open end covers all that lies beyond it.
            right = not (truth[name] < one.lower or truth[name] > one.upper)
            rows.append({"seed": seed, "method": method, "name": name, "right": right, "determined": one.identified})
    return rows


def report(kind: str, rows: pd.DataFrame) -> None:
    count = rows.seed.nunique()
    right, determined = (
        rows.pivot_table(column, "method", "name", aggfunc="sum", sort=False) for column in ("right", "determined")
    )
    if kind == "unlimited":
        right = right.drop(columns=["beta", "N_T"])
    print(f"\n== {kind}\nIntervals that cover the truth, of {count}:\n{right}\nCalled determined:\n{determined}")
    for method, hits in right.iterrows():
        least = min(binomtest(int(one), count, 0.95).pvalue for one in hits)
        print(f"Smallest binomial p-value against 95%, {method}: {least:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", metavar="SET", help="default: all")
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--first", type=int, default=1001, help="the seed of the first study")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"no set is called {unknown.pop()}")
    with multiprocessing.get_context("spawn").Pool(usable_cores()) as pool:
        for kind in options.sets or SETS:
            jobs = [(kind, options.first + k) for k in range(options.studies)]
            rows = []
            with bar(kind, len(jobs), None) as advance:
                for found in pool.imap_unordered(refit, jobs):
                    rows += found
                    advance(1)
            report(kind, pd.DataFrame(rows))


if __name__ == "__main__":
    main()
