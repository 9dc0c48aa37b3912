"""Which model follows the bloom and the crash in measured Daphnia jars, and does stoichiometry help?

    python experiments/studies/daphnia.py FOLDER [--fits bloom ...] [--validate bloom ...] [--folds 3] [--quick]

FOLDER holds daphnia/daphnia_20C.csv and daphnia_12C.csv; docs/validation/studies.md says where they come from.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import fitted, parser_for

import stoichjax as sj
from stoichjax.inference.fit_result import Fit

# One animal in a jar is roughly this much carbon, in mg/l.
ANIMAL = 0.045
# Counts tell only the product of efficiency and ingestion well, so the efficiency is set.
EFFICIENCY = 0.5
# Likewise a bloom tells only its growth less its losses, so its maximal growth, a day, is set.
GROWTH = 2.0
# At 20 C the counts hardly tell the grazer's loss, a day, so it is set.
LOSS = 0.05
# The temperature of the jars in each fit.
TEMPERATURES = {"bloom": 20, "bloom_phosphorus": 20, "rosenzweig_macarthur": 20, "cold_bloom": 12}


def study_of(name: str, table: Path) -> sj.Study:
    """All are physical, with process noise on both populations and one start for all jars.

    The data cannot separate that noise from the noise of measuring, so it is set unless `free` names it.
    """

    def study(model: sj.Model, free: str, known: dict | None = None, counts: str = "negbin") -> sj.Study:
        detritus = "Z" in model.state_names
        observe = {"algae" if detritus else "x": "algae", "y": f"daphnia*{ANIMAL}"}
        return sj.Study(
            model,
            sj.read_table(table, time="day", series="jar", observe=observe),
            free=[free, "init.x=0.05:50,init.y=0.02:5"],
            known={"init.x": 5.0, "init.y": 0.15, "process.x": 0.3, "process.y": 0.3} | (known or {}),
            initial={"Z": 0.1} if detritus else None,
            noise={"y": counts},
            physical=True,
        )

    if name == "rosenzweig_macarthur":
        model = sj.model(name, e=EFFICIENCY, r=0.2, b=0.03, k=0.1, k2=0.1, d=LOSS)
        return study(model, "r=0.01:5,b=0.001:5,k=0.001:50,k2=0.02:10,process.x")
    if name == "cold_bloom":
        # At 12 C the algae do not crash by themselves, so they neither settle nor get their resource back.
        model = sj.model("bloom", r=GROWTH, k=4, e=EFFICIENCY, m=0, rho=0, s=0, c=1, a=1.5, d=0.3)
        known = {"init.x": 0.4, "init.y": 0.25, "init.S": 6, "process.x": 0.1, "process.y": 0.1}
        return study(model, "c=0.05:5,a=0.02:50,d=0.005:2,init.S=1:100", known, "poisson")
    shared = {"r": GROWTH, "k": 25.0, "e": EFFICIENCY, "d": LOSS, "c": 0.3, "a": 0.5}
    bloom = "m=0.02:3,rho=0.002:1,c=0.05:5,a=0.02:50,s=0.0001:0.1,init.S=5:1000"
    if name == "bloom":
        return study(sj.model(name, **shared), bloom)
    # The P:C of Daphnia is about 0.03, but the animals may be smaller than is assumed, which comes to the same.
    model = sj.model(name, **shared | {"m": 1.3, "c": 0.5, "a": 2.5}, theta=0.001, q=0.0003)
    return study(model, f"{bloom},q=0.0001:0.05,theta=0.0003:0.03", {"P": "@total_P", "init.S": 240})


def course(fit: Fit, jars: pd.DataFrame) -> pd.DataFrame:
    """The geometric mean of the measured algae on each day, beside the fitted model's runs without noise."""
    measured = np.exp(np.log(jars.set_index("day").algae.dropna()).groupby("day").mean())
    rows = {"measured": measured}
    (algae,) = (channel.name for channel in fit.study.channels if channel.column == "algae")
    for treatment in fit.study.treatments:
        model, start = fit.study.at(fit.estimates, treatment=treatment)
        run = sj.simulate(model, measured.index.to_numpy(float), initial=start)
        rows[f"model, {treatment}"] = np.asarray(run[algae])
    return pd.DataFrame(rows).T


def facts(jars: pd.DataFrame) -> str:
    """What the table shows without any model."""
    algae = np.log(jars.pivot_table("algae", "jar", "day"))
    rise = algae[17] - algae[14]
    peaks = np.exp(algae[[3, 7]].max(axis=1).groupby(jars.groupby("jar").total_P.first()).mean())
    most = jars.groupby(["total_P", "day"]).daphnia.max().dropna().unstack()
    return (
        f"From day 14 to day 17 the algae rise in {(rise > 0).sum()} jars, by a factor of {np.exp(rise.mean()):.1f}.\n"
        f"Their peak in the first week, by total P: {peaks.round(1).to_dict()}\n"
        f"The jars of one day scatter by a factor of {np.exp(np.sqrt(algae.var().mean())):.1f} in their algae.\n"
        f"The most animals in a jar:\n{most}"
    )


def main() -> None:
    parser = parser_for(__doc__)
    names = list(TEMPERATURES)
    parser.add_argument("--fits", nargs="+", choices=names, default=names)
    parser.add_argument("--validate", nargs="*", choices=names, default=names, help="score these on left-out jars")
    parser.add_argument("--folds", type=int, default=3)
    options = parser.parse_args()
    shown = set()
    for name in options.fits:
        table = options.folder / "daphnia" / f"daphnia_{TEMPERATURES[name]}C.csv"
        jars = pd.read_csv(table)
        if table not in shown:
            shown.add(table)
            print(f"\n== {table.name}\n{facts(jars)}")
        fit = fitted(study_of(name, table), f"daphnia_{name}", options)
        print(course(fit, jars).round(1), flush=True)
        if name in options.validate:
            validation = sj.validate(fit, by="jars", folds=options.folds)
            validation.save(options.out / f"daphnia_{name}_validation.nc")
            print(f"\n{validation}", flush=True)


if __name__ == "__main__":
    main()
