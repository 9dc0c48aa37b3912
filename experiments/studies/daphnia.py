"""Which model follows the bloom and the crash in measured Daphnia jars, and does stoichiometry help?

    python experiments/studies/daphnia.py FOLDER [--out output] [--models bloom ...] [--temperature 20]

FOLDER holds daphnia/daphnia_20C.csv and daphnia_12C.csv; docs/validation/studies.md says where they come from.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stoichjax as sj
from stoichjax.analysis.forecast.sampling_error import standard_error
from stoichjax.analysis.forecast.splits import left_out_jars, without
from stoichjax.cli.output import save_figure
from stoichjax.inference.diagnostics.baselines import baseline_scores, on_common_scale
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import compiled_study, likelihood_of

# One animal in a jar is roughly this much carbon, in mg/l.
ANIMAL = 0.045
# Counts tell only the product of efficiency and ingestion well, so the efficiency is set.
EFFICIENCY = 0.5
# Likewise a bloom tells only its growth less its losses, so the maximal growth, a day, is set.
GROWTH = 2.0
# A resource this plentiful, in mg C/l, never limits.
PLENTY = 1e4
FOLDS = 3


def studies(table: Path) -> dict[str, sj.Study]:
    """All are physical, with process noise on both populations and one start for all jars."""

    def study(model: sj.Model, free: str, known: dict | None = None, initial: dict | None = None) -> sj.Study:
        algae, grazer = model.state_names[:2]
        data = sj.read_table(table, time="day", series="jar", observe={algae: "algae", grazer: f"daphnia*{ANIMAL}"})
        guesses = {f"init.{algae}": 5, f"init.{grazer}": 0.15, f"process.{algae}": 0.3, f"process.{grazer}": 0.3}
        return sj.Study(
            model,
            data,
            free=[free, f"init.{algae}=0.05:50,init.{grazer}=0.02:5,process.{algae},process.{grazer}"],
            known=guesses | (known or {}),
            initial=initial,
            noise={grazer: "negbin"},
            physical=True,
        )

    bloom = "m=0.02:3,rho=0.002:1,c=0.05:5,a=0.1:50,d=0.005:1"
    resource = "k=1:500,init.S=5:1000"
    # The P:C of Daphnia is about 0.03, but the animals may be smaller than is assumed, which comes to the same.
    phosphorus = "q=0.0001:0.05,theta=0.0003:0.03"
    with_phosphorus = sj.model("bloom_phosphorus", r=GROWTH, e=EFFICIENCY, theta=0.003, q=0.001)
    no_detritus = {"Z": 0.1}
    return {
        "bloom": study(sj.model("bloom", r=GROWTH, e=EFFICIENCY), f"{bloom},{resource}", initial=no_detritus),
        "bloom_phosphorus": study(with_phosphorus, f"{bloom},{resource},{phosphorus}", {"P": "@total_P"}, no_detritus),
        "phosphorus_alone": study(
            with_phosphorus, f"{bloom},{phosphorus}", {"P": "@total_P"}, no_detritus | {"S": PLENTY}
        ),
        "rosenzweig_macarthur": study(
            sj.model("rosenzweig_macarthur", e=EFFICIENCY, r=0.2, b=0.03, k=0.1, k2=0.1, d=0.05),
            "r=0.01:5,b=0.001:5,k=0.001:50,k2=0.02:10,d=0.005:1",
        ),
        "lin": study(
            sj.model("lin", q=0.003, gamma=EFFICIENCY, b=0.3, lam=0.02, alpha=0.8, h=10, d_C=0.05),
            "b=0.05:5,lam=0.001:5,alpha=0.05:5,h=0.1:50,d_C=0.005:1,beta=0.01:100,q=0.0003:0.03",
            {"N_T": "@total_P"},
            {"Q": 0.01},
        ),
    }


def course(fit: Fit, table: Path) -> pd.DataFrame:
    """The geometric mean of the measured algae on each day, beside the fitted model's runs without noise."""
    measured = np.exp(np.log(pd.read_csv(table).set_index("day").algae.dropna()).groupby("day").mean())
    rows = {"measured": measured}
    for treatment in fit.study.treatments:
        model, start = fit.study.at(fit.estimates, treatment=treatment)
        run = sj.simulate(model, measured.index.to_numpy(float), initial=start)
        rows[f"model, {treatment}"] = np.asarray(run[model.state_names[0]])
    return pd.DataFrame(rows).T


def on_left_out_jars(fit: Fit) -> pd.DataFrame:
    """Each jar's samples, forecast one by one at the estimates from the other two thirds of the jars.

    `validate` also carries the uncertainty of those estimates, at many times the cost.
    """
    study = compiled_study(fit.study)
    scores = np.full((3, study.observations), np.nan)
    for fold in left_out_jars(study, FOLDS):
        known = fold.known(study)
        refit = sj.fit(without(fit.study, fold), starts=1, intervals="curvature")
        x = study.coordinates.of(study.vector(refit.estimates))
        model = on_common_scale(study, likelihood_of(fit.study).pointwise(x, 1e-6).log_density)
        scores[:, ~known] = np.array([model, *baseline_scores(study, known)])[:, ~known]
    scored = ~np.isnan(scores).any(axis=0)
    jars = np.concatenate([channel.series for channel in study.channels])[scored]
    scores = scores[:, scored]
    leads = scores[0] - scores
    errors = [standard_error(lead, jars) for lead in leads]
    columns = {"score": scores.mean(axis=1), "lead of the model": leads.mean(axis=1), "standard error": errors}
    return pd.DataFrame(columns, index=["model", "noise alone", "autoregression"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--temperature", choices=("12", "20"), default="20")
    parser.add_argument("--models", nargs="+", help="by default all")
    parser.add_argument("--starts", type=int, default=1)
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    # Each printed result ends with its own warnings.
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    table = options.folder / "daphnia" / f"daphnia_{options.temperature}C.csv"
    every = studies(table)
    fits = {}
    for name in options.models or every:
        fit = fits[name] = sj.fit(every[name], starts=options.starts, intervals="curvature")
        stem = options.out / f"daphnia_{options.temperature}C_{name}"
        fit.save(stem.with_suffix(".nc"))
        print(f"\n== {name}\n{fit}\n\n{course(fit, table).round(1)}", flush=True)
        save_figure(fit.plot, stem.with_suffix(".png"))
        print(f"\n{on_left_out_jars(fit).round(3)}", flush=True)
    if len(fits) > 1:
        print(f"\n{sj.compare(fits)}")


if __name__ == "__main__":
    main()
