"""The options that both studies take, and how they fit, print and save."""

import argparse
import warnings
from pathlib import Path

import stoichjax as sj
from stoichjax.cli.output import save_figure
from stoichjax.inference.fit import fit_study
from stoichjax.inference.fit_result import Fit


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("output"))
    parser.add_argument("--starts", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="no smoothed states, figure or check by particles")
    return parser


def fitted(study: sj.Study, name: str, options: argparse.Namespace) -> Fit:
    options.out.mkdir(parents=True, exist_ok=True)
    # Each printed result ends with its own warnings.
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    if options.quick:
        fit = fit_study(study, 0, options.starts, "curvature", lambda _: None).result
    else:
        fit = sj.fit(study, starts=options.starts, intervals="curvature")
    print(f"\n== {name}\n{fit}\n", flush=True)
    fit.save(options.out / f"{name}.nc")
    if not options.quick:
        save_figure(fit.plot, options.out / f"{name}.png")
    return fit
