"""Does stoichiometry explain measured Daphnia jars better than Rosenzweig-MacArthur, and do the jars differ?

    python experiments/studies/daphnia.py FOLDER [--out output] [--temperature 20] [--sample]

FOLDER holds daphnia/daphnia_20C.csv and daphnia_12C.csv; docs/studies.md says where they come from.
"""

import argparse
import math
import warnings
from pathlib import Path

import stoichjax as sj
from stoichjax.cli.output import save_figure

# One animal in a jar is roughly this much carbon, in mg/l.
ANIMAL = 0.045


def around(median: float, factor: float) -> str:
    """A lognormal prior with 95% of its mass within `factor` of `median`."""
    return f"lognormal({math.log(median):.3f}, {math.log(factor) / 1.96:.3f})"


# Our own rough guesses for green algae and Daphnia, alike for all models. Only `sample` reads them.
GROWTH = around(0.7, 4)
CROWDING = around(0.1, 7)
CAPACITY = around(7, 11)
INGESTION = around(1, 3)
HALF_SATURATION = around(3, 20)
EFFICIENCY = "beta(4, 4)"
LOSS = around(0.05, 4)
ALGAE = around(5, 7)
GRAZERS = around(0.3, 4)


def studies(table: Path) -> dict[str, sj.Study]:
    """Each model with all jars alike, and with a grazing rate for each: jars differ most in how their grazers grow."""

    def study(model: sj.Model, unknowns: dict[str, tuple[str, str]], **options: object) -> sj.Study:
        algae, grazer = model.state_names[:2]
        unknowns |= {f"init.{algae}": ("0.05:50", ALGAE), f"init.{grazer}": ("0.02:5", GRAZERS)}
        data = sj.read_table(table, time="day", series="jar", observe={algae: "algae", grazer: f"daphnia*{ANIMAL}"})
        free = {name: ends for name, (ends, _) in unknowns.items()}
        priors = {name: prior for name, (_, prior) in unknowns.items()}
        return sj.Study(model, data, free=free, priors=priors, noise={grazer: "negbin"}, **options)

    # The ranges cover those of lin: r = b - d_P, k = alpha/h and k2 = 1/h.
    classic = study(
        sj.model("rosenzweig_macarthur"),
        {
            "r": ("0.001:10", GROWTH),
            "b": ("0.001:5", CROWDING),
            "k": ("0.0005:1000", around(1 / 3, 24)),
            "k2": ("0.01:50", around(1 / 3, 20)),
            "e": ("0.01:1", EFFICIENCY),
            "d": ("0.005:1", LOSS),
        },
    )
    lke = study(
        sj.model("lke", theta=0.03),
        {
            "b": ("0.05:10", GROWTH),
            "K": ("0.5:500", CAPACITY),
            "c": ("0.05:50", INGESTION),
            "a": ("0.02:100", HALF_SATURATION),
            "e": ("0.01:1", EFFICIENCY),
            "d": ("0.005:1", LOSS),
            "q": ("0.0005:0.02", around(0.004, 3)),
        },
        known={"P": "@total_P"},
    )
    lin = study(
        sj.model("lin", q=0.03),
        {
            "b": ("0.05:10", GROWTH),
            "lam": ("0.001:5", CROWDING),
            "alpha": ("0.05:20", INGESTION),
            "h": ("0.02:100", HALF_SATURATION),
            "gamma": ("0.01:1", EFFICIENCY),
            "d_C": ("0.005:1", LOSS),
            "beta": ("0.01:100", around(0.3, 20)),
        },
        known={"N_T": "@total_P"},
        initial={"Q": 0.02},
    )
    found = {}
    for pooled, grazing in ((classic, "k"), (lke, "c"), (lin, "alpha")):
        found |= {pooled.model.name: pooled, f"{pooled.model.name}_jars": pooled.replace(vary=grazing)}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--temperature", choices=("12", "20"), default="20")
    parser.add_argument("--sample", action="store_true", help="compare posteriors, which takes far longer than fits")
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    # Each printed result ends with its own warnings.
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    results = {}
    for name, study in studies(options.folder / "daphnia" / f"daphnia_{options.temperature}C.csv").items():
        result = sj.sample(study, starts=24, warmup=400, target_accept=0.95) if options.sample else sj.fit(study)
        print(f"\n== {name}\n{result}", flush=True)
        stem = f"daphnia_{options.temperature}C_{name}_{'posterior' if options.sample else 'fit'}"
        result.save(options.out / f"{stem}.nc")
        save_figure(result.plot(), options.out / f"{stem}.png")
        results[name] = result
    print(f"\n{sj.compare(results)}")


if __name__ == "__main__":
    main()
