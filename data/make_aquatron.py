"""Write the simulated aquatron study: `python data/make_aquatron.py`.

The trajectories come from SciPy and from equations written out here, so they test stoichjax independently.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

TRUTH = {
    "b[low]": 0.35,
    "b[medium]": 0.7,
    "b[high]": 1.1,
    "beta": 0.8,
    "N_T": 0.03,
    "init.P": 0.3,
    "init.C": 0.1,
    "init.Q": 0.015,
    "noise.P": 0.15,
    "noise.C": 0.2,
    "noise.Q": 0.1,
}
LIGHTS = ("low", "medium", "high")
REPLICATES = 3
# Carbon is sampled twice a week for twelve weeks, and the quota once a week.
DAYS = np.array([day for day in range(85) if day % 7 in (0, 3)])
# Where the truth has a drift, the state jumps after this many days.
SEGMENT = 21


def trajectory(b: float, truth: dict[str, float], days: np.ndarray = DAYS) -> np.ndarray:
    """P, C and Q of lin_daphnia on `days`, with its defaults for all that `truth` does not set."""
    alpha, h, gamma, q, d_C, lam, d_P = 2.75 / 3, 0.25, 0.1, 0.05, 0.17 / 3, 0.5, 0.05 / 3

    def rates(_: float, state: np.ndarray) -> tuple[float, float, float]:
        P, C, Q = state
        growth, grazing, free = b - lam * P, alpha / (h + P), truth["N_T"] - q * C - Q * P
        efficiency = min(gamma, Q / q)
        return (
            (growth - d_P - grazing * C) * P,
            (efficiency * grazing * P - d_C) * C,
            (truth["beta"] * free - Q) * growth,
        )

    start = [truth[f"init.{state}"] for state in "PCQ"]
    return solve_ivp(rates, (days[0], days[-1]), start, "DOP853", days, rtol=1e-11, atol=1e-14).y


def own_course(b: float, truth: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """The trajectory of a jar whose b scatters by `spread.b` and whose state jumps by `drift`, both lognormally."""
    b, course = b * rng.lognormal(0, truth.get("spread.b", 0)), np.empty((3, len(DAYS)))
    for begin in range(0, DAYS[-1], SEGMENT):
        within = (begin <= DAYS) & (begin + SEGMENT >= DAYS)
        course[:, within] = trajectory(b, truth, DAYS[within])
        start = course[:, within][:, -1] * rng.lognormal(0, truth.get("drift", 0), 3)
        truth = truth | {f"init.{state}": value for state, value in zip("PCQ", start, strict=True)}
    return course


def aquatron(seed: int, truth: dict[str, float] = TRUTH) -> pd.DataFrame:
    """One simulated study: every jar starts from the same inoculum, and every measurement has lognormal noise."""
    rng, jars = np.random.default_rng(seed), []
    scales = np.array([[truth[f"noise.{state}"]] for state in "PCQ"])
    for light in LIGHTS:
        exact = trajectory(truth[f"b[{light}]"], truth)
        for replicate in range(1, REPLICATES + 1):
            if "spread.b" in truth or "drift" in truth:
                exact = own_course(truth[f"b[{light}]"], truth, rng)
            algae, daphnia, quota = exact * rng.lognormal(0, scales, exact.shape)
            measured = {"algae": algae, "daphnia": daphnia, "quota": np.where(DAYS % 7 == 0, quota, np.nan)}
            jars.append(pd.DataFrame({"jar": f"{light}-{replicate}", "light": light, "day": DAYS} | measured))
    return pd.concat(jars, ignore_index=True)


if __name__ == "__main__":
    folder, seed = Path(__file__).parent, 0
    aquatron(seed).to_csv(folder / "aquatron.csv", index=False, float_format="%.4g")
    about = {"simulated": True, "model": "lin_daphnia", "seed": seed, "truth": TRUTH}
    (folder / "aquatron_truth.json").write_text(json.dumps(about, indent=2) + "\n")
