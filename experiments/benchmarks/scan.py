"""1,000 diagrams of the equilibria of `lin` by one scan, beside single diagrams by stoichjax and by AUTO-07p.

    python experiments/benchmarks/scan.py

It needs what auto.py needs, and AUTO is helped in the same ways. Compilation is counted on neither side. One cell has
the values that AUTO's program has, and its points are checked against AUTO's.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from auto import POINT_ACCURACY, RANGE, Auto, best_time, compare_points

import stoichjax as sj

CELLS = {"N_T": np.arange(1, 41) / 100, "beta": np.arange(1, 26) / 20}
COUNT = 1000


def main() -> None:
    model = sj.model("lin")
    with tempfile.TemporaryDirectory() as folder:
        auto = Auto(Path(folder))
        diagram = sj.bifurcations(model, RANGE, cycles=False)
        compare_points(diagram, auto.equilibria())
        found = sj.scan(model, RANGE, CELLS)
        own = found["value"].sel(N_T=model.N_T, beta=model.beta).dropna("point")
        expected = [point.value for point in diagram.points]
        if found["status"].any() or not np.allclose(np.sort(own), expected, rtol=POINT_ACCURACY, atol=0):
            sys.exit("The scan is incomplete, or its points are not those of the diagram.")

        theirs = best_time(auto.equilibria)
        jobs = {
            "AUTO": (1, theirs),
            "one diagram": (1, best_time(lambda: sj.bifurcations(model, RANGE, cycles=False))),
            "scan": (COUNT, best_time(lambda: sj.scan(model, RANGE, CELLS))),
        }
    print(f"\n{'':12}{'diagrams':>9}{'wall s':>9}{'CPU s':>9}   diagrams in the time of one by AUTO: wall (CPU)")
    for name, (count, took) in jobs.items():
        ratios = f"{count * theirs.wall / took.wall:6.2f} ({count * theirs.cpu / took.cpu:.2f})"
        print(f"{name:12}{count:9}{took.wall:9.3f}{took.cpu:9.3f}   {ratios}")


if __name__ == "__main__":
    main()
