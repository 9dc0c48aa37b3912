"""Fit a user's chemostat model to measured rotifer cycles, in segments, with the inflow read from the table.

    python experiments/studies/rotifers.py FOLDER [--out output] [--runs C1 C2 C6 C8] [--sample]

FOLDER holds rotifers/C1.csv and the others; docs/studies.md says where they come from.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lombscargle

import stoichjax as sj
from stoichjax.cli.output import save_figure

MODEL = f"{Path(__file__).parent / 'chemostat.py'}:Chemostat"
# umol N/l for each unit of the two columns.
OBSERVE = {"A": "algae*28", "R": "rotifers*0.57"}
FREE = "r=0.5:10,k_N=0.5:200,g=0.5:30,k_A=1:500,e=0.02:1,m=0.001:2"
STARTS = 24


def measured_period(study: sj.Study) -> float:
    """The strongest period of the log rotifer density between 3 and 30 days."""
    rotifers = next(channel for channel in study.channels if channel.name == "R")
    periods = np.geomspace(3, 30, 1000)
    power = lombscargle(rotifers.time, np.log(rotifers.value), 2 * np.pi / periods, floating_mean=True)
    return periods[power.argmax()]


def long_run(model: sj.Model) -> str:
    cell = sj.sweep(model, {"inflow": [model.inflow]}).isel(inflow=0)
    kind = cell.attractor.attrs["flag_meanings"].split()[int(cell.attractor)]
    if kind == "equilibrium":
        turning = max(abs(value.imag) for one in sj.equilibria(model) if one.stable for value in one.eigenvalues)
        return "an equilibrium" + (f", through damped swings of {2 * np.pi / turning:.1f} days" if turning else "")
    return f"a cycle of {float(cell.period):.1f} days" if kind == "cycle" else kind


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--runs", nargs="+", default=["C1", "C2", "C6", "C8"])
    parser.add_argument("--sample", action="store_true", help="also draw from each posterior, which takes minutes")
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    # Each printed result ends with its own warnings.
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    for run in options.runs:
        data = sj.read_table(options.folder / "rotifers" / f"{run}.csv", observe=OBSERVE)
        study = sj.Study(sj.model(MODEL), data, free=FREE, inputs={"inflow": "@external medium"}, segment=7)
        fits = {"segments": sj.fit(study, starts=STARTS)}
        fits["one trajectory"] = sj.fit(study, segment=None, starts=STARTS, intervals="curvature")
        mean_inflow = fits["segments"].model.inflow
        if np.nanstd(data.numbers("external medium")) > 0:
            steady = study.replace(inputs={}, known={"inflow": mean_inflow})
            fits["segments, mean inflow"] = sj.fit(steady, starts=STARTS, intervals="curvature")
        print(f"\n== {run}\n{fits['segments']}\n\n{sj.compare(fits)}")
        print(f"Measured period: {measured_period(study):.1f} days.", end=" ")
        print(
            f"At a steady inflow of {mean_inflow:.0f} the fitted model reaches: {long_run(fits['segments'].model)}.",
            flush=True,
        )
        save_figure(fits["segments"].plot(), options.out / f"rotifers_{run}.png")
        if options.sample:
            posterior = sj.sample(study, starts=STARTS, target_accept=0.9)
            print(f"\n{posterior}", flush=True)
            save_figure(posterior.plot(), options.out / f"rotifers_{run}_posterior.png")


if __name__ == "__main__":
    main()
