"""Does a ranked experiment narrow its target as predicted? `python experiments/design.py [--repeats N]`.

All data are simulated. The best, a middle and the worst candidate are each carried out several times: a truth is drawn
from the aquatron posterior, new jars are simulated from it with SciPy, and NUTS samples old and new jars together.
"""

import argparse
import itertools
import runpy
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import stoichjax as sj
from stoichjax.inference.bayes.posterior import Posterior

DATA = Path(__file__).parent.parent / "data"
AQUATRON = runpy.run_path(str(DATA / "make_aquatron.py"))
COLUMNS = {"P": "algae", "C": "daphnia", "Q": "quota"}
JARS = 27


class Medium(sj.models.LinDaphnia):
    """lin_daphnia in a medium with a known multiple of the unknown total phosphorus."""

    strength: float = sj.parameter(1.0, "", "phosphorus, relative to the usual medium")

    def rates(self, state: Sequence[jax.Array]) -> Sequence[jax.Array]:
        return sj.models.LinDaphnia.rates(self.replace(N_T=self.N_T * self.strength), state)

    def region(self, state: Sequence[jax.Array]) -> dict[str, jax.Array]:
        P, C, Q = state
        return {"M": self.N_T * self.strength - self.q * C - Q * P}


def sample(jars: pd.DataFrame, seed: int, draws: int) -> Posterior:
    table = sj.read_table(jars, time="day", series="jar", observe=COLUMNS)
    free = ["b@light", "beta", "N_T", "init.P", "init.C", "init.Q"]
    known = {"strength": "@strength"}
    return sj.sample(Medium(), table, free=free, known=known, chains=2, draws=draws, warmup=150, starts=4, seed=seed)


def carried_out(candidate: dict, truth: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    """The table of a candidate's jars. The quota is measured weekly, as in the study."""
    light = candidate["like"].removeprefix("light=")
    strength = candidate["set"]["strength"]
    days = AQUATRON["DAYS"]
    exact = AQUATRON["trajectory"](truth[f"b[{light}]"], truth | {"N_T": truth["N_T"] * strength})
    jars = []
    for number in range(JARS):
        jar = pd.DataFrame({"jar": f"new-{number}", "light": light, "strength": strength, "day": days})
        for state in candidate["observe"]:
            values = exact["PCQ".index(state)] * rng.lognormal(0, truth[f"noise.{state}"], len(days))
            jar[COLUMNS[state]] = np.where((days % 7 == 0) | (state != "Q"), values, np.nan)
        jars.append(jar)
    return pd.concat(jars)


def main(repeats: int) -> None:
    old = pd.read_csv(DATA / "aquatron.csv").assign(strength=1.0)
    posterior = sample(old, seed=0, draws=10_000)
    model = posterior.models["light=low"]
    starvation = sj.bifurcations(model, {"b": (0, 8)}, cycles=False).points[-1]
    follow = jax.jit(jax.vmap(lambda beta, N_T: sj.track(starvation, model.replace(beta=beta, N_T=N_T))["value"]))

    def variances(result: Posterior) -> np.ndarray:
        """Of the logarithms of beta and of the threshold."""
        draws = result.draws()
        return np.log([draws["beta"], follow(draws["beta"], draws["N_T"])]).var(axis=1, ddof=1)

    choices = itertools.product(posterior.study.treatments, (0.5, 1.0), (["P", "C"], ["P", "C", "Q"]))
    candidates = [
        {"like": treatment, "set": {"strength": strength}, "observe": observe, "replicates": JARS}
        for treatment, strength, observe in choices
    ]
    rankings = [sj.design(posterior, target, candidates=candidates) for target in ("beta", starvation)]
    print(rankings[0], end="\n\n", flush=True)
    before = variances(posterior)
    truths = pd.DataFrame(posterior.draws(repeats, seed=1))
    rng = np.random.default_rng(2)
    for rank in (0, len(candidates) // 2, len(candidates) - 1):
        chosen = rankings[0][rank]
        refits = [
            sample(pd.concat([old, carried_out(chosen.description, truth, rng)]), 100 * rank + k + 1, draws=1000)
            for k, truth in enumerate(truths.to_dict("records"))
        ]
        remaining = np.array([variances(refit) for refit in refits]) / before
        found = np.sqrt(remaining.mean(axis=0))
        errors = remaining.std(axis=0, ddof=1) / np.sqrt(repeats) / (2 * found)
        print(
            f"Rank {rank + 1}: {chosen.name} ({sum(one.trusted for one in refits)} of {repeats} refits pass all checks)"
        )
        for ranking, left, error in zip(rankings, found, errors, strict=True):
            predicted = ranking[chosen.name].narrowing
            print(f"  {ranking.target}: predicted {predicted:.1%}, found {1 - left:.1%} +- {error:.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=6, choices=range(2, 101), metavar="N")
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    main(parser.parse_args().repeats)
