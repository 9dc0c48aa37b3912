"""Fit a chemostat with eggs, juveniles and process noise to measured rotifer cycles, and check what it gives.

    python experiments/studies/rotifers.py FOLDER [--out output] [--runs C1 C2 C6] [--set felt=0 ...] [--quick]

FOLDER holds rotifers/C1.csv and the others; docs/validation/studies.md says where they come from.
"""

import numpy as np
import pandas as pd
from common import fitted, parser_for
from rhythm import Rhythm, autoregressive_runs, residuals, spread_of_rhythms, weekday_p_value
from scipy import stats

import stoichjax as sj
from stoichjax.cli.options import numbers
from stoichjax.inference.fit_result import Fit, estimated_position
from stoichjax.inference.study.outline import measured_columns
from stoichjax.inference.study.study import likelihood_of

COLUMNS = ["day", "algae", "rotifers", "egg_ratio", "eggs", "dead", "inflow"]
OBSERVED = ["algae", "rotifers", "eggs"]
SCORED = OBSERVED[:2]
# Eggs count as taken this many days late, so that a day's algae and rotifers are predicted without that day's eggs.
INSTANT = 1e-6
# One egg in the counted volume, per ml.
LEAST_EGGS = 0.2
RANGES = {
    "r": "0.6:8",
    "q": "5:150",
    "g": "0.01:5",
    "h_A": "0.01:5",
    "k_E": "0.05:5",
    "h_E": "0.1:15",
    "hatch": "0.5:10",
    "mature": "0.1:10",
    "felt": "0:1",
    "tau_A": "0.1:30",
    "tau_R": "0.1:30",
}
# The data cannot separate the error of counting from the other kinds of noise, so it is set.
NOISE = {"noise.algae": 0.1, "noise.rotifers": 0.25, "noise.eggs": 0.4}
PROCESS = {"process.E": 0.9, "process.u_A": 0.7, "process.u_R": 0.4}
# First guesses that differ from the model's defaults.
GUESSES = {
    "C1": {},
    "C2": {"r": 4.0, "q": 40, "h_A": 0.2, "h_E": 4.0, "tau_A": 2.0, "tau_R": 1.2, "process.u_R": 0.55},
    "C6": {"r": 1.2, "g": 0.16, "h_A": 1.5, "k_E": 2.0, "h_E": 4.0, "felt": 0.07, "tau_A": 6.0, "process.E": 1.3},
}
SIMULATED_RUNS = 100


def study_of(table: pd.DataFrame, guesses: dict[str, float], settings: dict[str, float]) -> sj.Study:
    """The first complete row is the start. The `settings` are not estimated."""
    first = table.dropna().iloc[0]
    later = table[table.day > first.day]
    rows = pd.concat([later[["day", *SCORED]], later[["eggs"]].assign(day=later.day + INSTANT)])
    return sj.Study(
        sj.model("rotifer_chemostat_patchy", N_in=first.inflow),
        sj.read_table(rows.sort_values("day"), time="day", observe={name: name for name in OBSERVED}),
        free=[
            *(f"{name}={ends}" for name, ends in RANGES.items() if name not in settings),
            *(name for name in PROCESS if name not in settings),
        ],
        known=NOISE | PROCESS | guesses | settings,
        initial={"A": first.algae, "E": max(first.eggs, LEAST_EGGS), "J": first.rotifers / 2, "B": first.rotifers / 2},
        limits={"eggs": LEAST_EGGS},
        start=first.day,
    )


def scores(fit: Fit, table: pd.DataFrame) -> dict[str, float]:
    """Mean log densities of log algae and log rotifers, on the rows that have both and follow a row that has both."""
    logs = np.log(table[SCORED].where(table[SCORED] > 0))
    before = logs.shift()
    rows = logs.notna().all(axis=1) & before.notna().all(axis=1)
    measured = pd.DataFrame(measured_columns(fit.study.channels, fit.study.data.series_names))
    measured["density"] = likelihood_of(fit.study).pointwise(estimated_position(fit), 1e-8).log_density
    scored = measured[measured.quantity.isin(SCORED) & measured.time.isin(table.day[rows])]
    assert len(scored) == len(SCORED) * rows.sum()

    def regression(*predictors: pd.DataFrame) -> float:
        errors, _ = residuals(logs[rows].to_numpy(), *(one[rows] for one in predictors))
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


def daily_logs(table: pd.DataFrame) -> pd.DataFrame:
    """Interpolated to whole days, across gaps and zeros."""
    days = np.arange(np.ceil(table.dropna().day.iloc[0]), table.day.iloc[-1])
    columns = {name: table[table[name] > 0] for name in OBSERVED}
    return pd.DataFrame({name: np.interp(days, rows.day, np.log(rows[name])) for name, rows in columns.items()}, days)


def rhythms(fit: Fit, measured: pd.DataFrame, settings: dict[str, float]) -> pd.DataFrame:
    """That of the data, beside those of simulated runs of the same length: the model's, and three regressions'."""
    rng = np.random.default_rng(0)
    model, start = fit.study.at(fit.estimates)
    values = NOISE | settings | fit.estimates
    process = {name.removeprefix("process."): values[name] for name in PROCESS}
    days = measured.index.to_numpy()
    runs = sj.simulate(model, days, initial=start, process=process, runs=SIMULATED_RUNS, step=0.05, rtol=1e-4)
    logs = np.log(np.stack([runs[name] for name in OBSERVED], axis=-1))
    logs += rng.normal(size=logs.shape) * [values[f"noise.{name}"] for name in OBSERVED]
    rows = {"measured": {name: f"{value:.2f}" for name, value in Rhythm.of(measured.to_numpy())._asdict().items()}}
    rows["model"] = spread_of_rhythms(logs)
    for order in (1, 2, 5):
        rows[f"VAR({order})"] = spread_of_rhythms(autoregressive_runs(measured.to_numpy(), order, SIMULATED_RUNS, rng))
    return pd.DataFrame(rows).T


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--runs", nargs="+", choices=GUESSES, default=list(GUESSES))
    parser.add_argument("--set", nargs="+", metavar="NAME=VALUE", help="values that are then not estimated")
    options = parser.parse_args()
    settings = numbers(options.set, "--set NAME=VALUE")
    for run in options.runs:
        table = pd.read_csv(options.folder / "rotifers" / f"{run}.csv", header=0, names=COLUMNS)
        fit = fitted(study_of(table, GUESSES[run], settings), "_".join(["rotifers", run, *settings]), options)
        print(f"{pd.Series(scores(fit, table)).round(3).to_string()}\n", flush=True)
        logs = daily_logs(table)
        print(f"{rhythms(fit, logs, settings).to_string()}\n")
        print(f"The day of the week: p = {weekday_p_value(logs.to_numpy()):.2g}")
        # The dead leave with the outflow, so they stand to the living as death does to dilution.
        death = fit.study.model.D * table.dead.mean() / table.rotifers.mean()
        print(f"Death by the dead animals: {death:.3f} a day", flush=True)


if __name__ == "__main__":
    main()
