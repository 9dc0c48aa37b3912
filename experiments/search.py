"""Does the search of a fit reach the best optimum of a cycling series, whatever its seed, and with no ranges given?

    python experiments/search.py [SERIES ...] [--seeds 20] [--first 101]

The series are simulated, in `cycling_series.py`. Each seed draws new noise and a new search. The optimum to reach is
that of a descent from the true values, which the search never sees.
"""

import argparse
import time
import warnings

import numpy as np
from cycling_series import SERIES, simulated

import stoichjax as sj
from stoichjax.inference.diagnostics.optimum import SEARCH_CODES
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import SolveOptions
from stoichjax.inference.optimise.descent import polish
from stoichjax.inference.study.study import likelihood_of
from stoichjax.results.text import table

# A fit that is within this of the best log likelihood has reached it.
REACHED = 0.1


def from_the_truth(study: sj.Study, truth: dict[str, float]) -> float:
    """The log likelihood of the optimum beside the true values."""
    objective = Objective(likelihood_of(study), SolveOptions(rtol=1e-8))
    x = objective.study.coordinates.of(np.array([truth[name] for name in study.names]))
    if not (point := polish(objective, x, tolerance=1e-6).point).solved:
        raise RuntimeError(f"{study} cannot be solved at its true values.")
    return -point.value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("series", nargs="*", default=list(SERIES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=101)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.StoichjaxWarning)

    rows = []
    for name in arguments.series:
        reached = silent = 0
        seconds = []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            study, truth = simulated(name, seed)
            best = from_the_truth(study, truth)
            began = time.process_time()
            fit = sj.fit(study, seed=seed, intervals="curvature", progress=False)
            seconds.append(time.process_time() - began)
            codes = [note.code for note in fit.warnings]
            if fit.log_likelihood > best - REACHED:
                reached += 1
            else:
                silent += not any(code in SEARCH_CODES for code in codes)
                print(f"{name} at seed {seed} is {best - fit.log_likelihood:.2f} short, and warns of {codes}.")
        rows.append((name, f"{reached} of {arguments.seeds}", silent, float(np.median(seconds))))
    print(table(["series", "reached", "missed without a warning", "median CPU s"], rows, 2))


if __name__ == "__main__":
    main()
