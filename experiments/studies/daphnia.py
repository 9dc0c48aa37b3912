"""Does stoichiometry explain measured Daphnia jars better than Rosenzweig-MacArthur, and do the jars differ?

    python experiments/studies/daphnia.py FOLDER [--out output] [--temperature 20] [--sample]

FOLDER holds daphnia/daphnia_20C.csv and daphnia_12C.csv; docs/studies.md says where they come from.
"""

import argparse
import warnings
from pathlib import Path

import stoichjax as sj
from stoichjax.cli.output import save_figure

# One animal in a jar is roughly this much carbon, in mg/l.
ANIMAL = 0.045


def studies(table: Path) -> dict[str, sj.Study]:
    def read(algae: str, grazer: str) -> object:
        return sj.read_table(table, time="day", series="jar", observe={algae: "algae", grazer: f"daphnia*{ANIMAL}"})

    lin = sj.Study(
        sj.model("lin", q=0.03),
        read("P", "C"),
        free="b=0.05:10,lam=0.001:5,alpha=0.05:20,h=0.02:100,gamma=0.01:1,d_C=0.005:1,beta=0.01:100,"
        "init.P=0.05:50,init.C=0.02:5",
        known={"N_T": "@total_P"},
        initial={"Q": 0.02},
        noise={"C": "negbin"},
    )
    # These ranges cover those of lin: r = b - d_P, k = alpha/h and k2 = 1/h.
    classic = sj.Study(
        sj.model("rosenzweig_macarthur"),
        read("x", "y"),
        free="r=0.001:10,b=0.001:5,k=0.0005:1000,k2=0.01:50,e=0.01:1,d=0.005:1,init.x=0.05:50,init.y=0.02:5",
        noise={"y": "negbin"},
    )
    return {"lin": lin, "rosenzweig_macarthur": classic}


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

    lin, classic = studies(options.folder / "daphnia" / f"daphnia_{options.temperature}C.csv").values()
    # Jars differ most plainly in how fast their grazers multiply.
    jars = {"lin_jars": lin.replace(vary="alpha"), "rosenzweig_macarthur_jars": classic.replace(vary="k")}
    results = {}
    for name, study in ({"lin": lin, "rosenzweig_macarthur": classic} | jars).items():
        if options.sample:
            results[name] = sj.sample(study, starts=48)
        else:
            results[name] = sj.fit(study, starts=24, intervals="curvature") if name in jars else sj.fit(study)
        print(f"\n== {name}\n{results[name]}", flush=True)
        save_figure(results[name].plot(), options.out / f"daphnia_{options.temperature}C_{name}.png")
    print(f"\n{sj.compare(results)}")


if __name__ == "__main__":
    main()
