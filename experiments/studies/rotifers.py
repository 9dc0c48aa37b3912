"""Fit a chemostat with eggs, juveniles and process noise to measured rotifer cycles, and check what it gives.

    python experiments/studies/rotifers.py FOLDER [--out output] [--runs C1 C2 C6] [--death free counted]

FOLDER holds rotifers/C1.csv and the others; docs/validation/studies.md says where they come from.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

import stoichjax as sj
from stoichjax.cli.output import save_figure
from stoichjax.inference.fit_result import Fit, estimated_position
from stoichjax.inference.study.study import likelihood_of

COLUMNS = ["day", "algae", "rotifers", "egg_ratio", "eggs", "dead", "inflow"]
OBSERVE = {"algae": "algae", "rotifers": "rotifers", "E": "eggs"}
SCORED = ["algae", "rotifers"]
# Eggs count as taken this many days late, so that a day's algae and rotifers are predicted without that day's eggs.
INSTANT = 1e-6
# One egg in the counted volume, per ml.
LEAST_EGGS = 0.2
RANGES = {
    "r": "0.6:6",
    "q": "5:150",
    "g": "0.01:2",
    "k_A": "0.05:5",
    "h": "0.02:4",
    "hatch": "0.5:10",
    "mature": "0.2:20",
}
# The data cannot separate measurement noise from process noise. So it is set, at about twice the error of counting.
NOISE = {"noise.algae": 0.15, "noise.rotifers": 0.2, "noise.E": 0.4}
# The first guesses, since the default ones are slow to leave.
PROCESS = {"process.A": 0.6, "process.B": 0.35, "process.E": 1.0}
# Spectra are averaged over windows of this many days, and searched for periods above the second number.
WINDOW = 40
SHORTEST_PERIOD = 3.3
SIMULATED_RUNS = 100


def read_run(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, header=0, names=COLUMNS)


def study_of(table: pd.DataFrame, *, inedible: bool, death: str) -> sj.Study:
    """The first complete row is the start. `death` is "free", or "counted" to take it from the dead animals."""
    first = table.dropna().iloc[0]
    model = sj.model("rotifer_chemostat", N_in=first.inflow)
    initial = {"A": first.algae, "E": max(first.eggs, LEAST_EGGS), "J": first.rotifers / 2, "B": first.rotifers / 2}
    ranges = RANGES | {"crowding": "0.001:0.5"}
    process = PROCESS
    if inedible:
        model = sj.model("rotifer_chemostat_inedible", N_in=first.inflow, crowding=0, q=30, g=0.08, r=1.8, mature=0.8)
        ranges = RANGES | {"c": "0.1:1"}
        process = PROCESS | {"process.U": 0.4}
    if death == "free":
        ranges["m"] = "0.01:2"
    else:
        # The dead leave with the outflow, so they stand to the living as death does to dilution.
        model = model.replace(m=model.D * table.dead.mean() / table.rotifers.mean())
    later = table[table.day > first.day]
    rows = pd.concat([later[["day", *SCORED]], later[["eggs"]].assign(day=later.day + INSTANT)])
    data = sj.read_table(rows.sort_values("day"), time="day", observe=OBSERVE)
    return sj.Study(
        model,
        data,
        free=[*(f"{name}={ends}" for name, ends in ranges.items()), *process],
        known=NOISE | process,
        initial=initial,
        limits={"E": LEAST_EGGS},
        start=first.day,
    )


def scores(fit: Fit, table: pd.DataFrame) -> dict[str, float]:
    """Mean log densities of log algae and log rotifers, on the rows that have both and follow a row that has both."""
    logs = np.log(table[SCORED].where(table[SCORED] > 0))
    before = logs.shift()
    rows = logs.notna().all(axis=1) & before.notna().all(axis=1)
    measured = fit.residuals()
    measured["density"] = likelihood_of(fit.study).pointwise(estimated_position(fit), 1e-8).log_density
    scored = measured[measured.quantity.isin(SCORED) & measured.time.isin(table.day[rows])]
    assert len(scored) == len(SCORED) * rows.sum()

    def regression(*predictors: pd.DataFrame) -> float:
        design = np.column_stack([np.ones(rows.sum()), *(one[rows] for one in predictors)])
        errors = logs[rows].to_numpy() - design @ np.linalg.lstsq(design, logs[rows], rcond=None)[0]
        return stats.multivariate_normal(cov=np.cov(errors.T, bias=True)).logpdf(errors).mean() / len(SCORED)

    eggs_before = np.log(table[["eggs"]].ffill().bfill().clip(lower=LEAST_EGGS)).shift()
    found = {
        "noise alone": regression(),
        "VAR(1)": regression(before),
        "VAR(1) with eggs": regression(before, eggs_before),
        "model": (scored.density + np.log(scored.value)).mean(),
    }
    return found | {
        "share of the way": (found["model"] - found["noise alone"]) / (found["VAR(1)"] - found["noise alone"])
    }


class Rhythm(NamedTuple):
    """In days, but for the last."""

    period: float
    after_algae: float
    after_eggs: float
    """The rotifers follow the algae, and the eggs, by these lags."""
    memory: float
    """The correlation of the rotifers with themselves one such period later."""

    @classmethod
    def of(cls, logs: np.ndarray) -> "Rhythm":
        """From daily logarithms of algae, rotifers and eggs. The period holds the most variance for each octave."""
        algae, rotifers, eggs = (logs - logs.mean(axis=0)).T

        def spectrum(other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return signal.csd(other, rotifers, nperseg=WINDOW, nfft=32 * WINDOW)

        frequencies, power = spectrum(rotifers)
        peak = np.argmax(power.real * frequencies * (frequencies < 1 / SHORTEST_PERIOD))
        period = 1 / frequencies[peak]
        lags = (-np.angle(spectrum(other)[1][peak]) / (2 * np.pi) * period for other in (algae, eggs))
        days = round(period)
        return cls(period, *lags, np.corrcoef(rotifers[days:], rotifers[:-days])[0, 1])


def rhythms(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """That of the data, beside those of simulated runs of the same length with the fitted measurement noise."""
    days = np.arange(np.ceil(table.dropna().day.iloc[0]), table.day.iloc[-1])
    columns = [table[["day", column]].dropna().query(f"{column} > 0") for column in OBSERVE.values()]
    measured = np.column_stack([np.interp(days, one.day, np.log(one.iloc[:, 1])) for one in columns])
    model, start = fit.study.at(fit.estimates)
    process = {name.removeprefix("process."): fit[name] for name in fit.parameters if name.startswith("process.")}
    runs = sj.simulate(model, days, initial=start, process=process, runs=SIMULATED_RUNS, step=0.05, rtol=1e-4)
    logs = np.log(np.stack([runs[name] for name in OBSERVE], axis=-1))
    logs += np.random.default_rng(0).normal(size=logs.shape) * [NOISE[f"noise.{name}"] for name in OBSERVE]
    simulated = pd.DataFrame(map(Rhythm.of, logs)).quantile([0.5, 0.05, 0.95])
    simulated.index = ["simulated median", "5%", "95%"]
    return pd.concat([pd.DataFrame([Rhythm.of(measured)], index=["measured"]), simulated])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--runs", nargs="+", default=["C1", "C2", "C6"])
    parser.add_argument("--death", nargs="+", choices=("free", "counted"), default=["free", "counted"])
    parser.add_argument("--starts", type=int, default=1)
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    # Each printed result ends with its own warnings.
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    for run in options.runs:
        table = read_run(options.folder / "rotifers" / f"{run}.csv")
        for death in options.death:
            study = study_of(table, inedible=run == "C6", death=death)
            fit = sj.fit(study, starts=options.starts, intervals="curvature")
            fit.save(options.out / f"rotifers_{run}_{death}.nc")
            print(f"\n== {run}, death {death}\n{fit}\n\n{pd.Series(scores(fit, table)).round(3).to_string()}")
            print(f"\n{rhythms(fit, table).round(2)}", flush=True)
            save_figure(fit.plot, options.out / f"rotifers_{run}_{death}.png")


if __name__ == "__main__":
    main()
