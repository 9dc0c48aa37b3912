"""The diagram of `lin` along b, by stoichjax and by AUTO-07p in one run, with a check that both find the same points.

    python experiments/benchmarks/auto.py

It needs gfortran and AUTO's object files, in `$AUTO_DIR/lib` or where Debian's package auto-07p puts them. Compilation
is counted on neither side. AUTO is helped: it has exact derivatives and a start, its program is run without its Python
interface and without diagnostics, and it follows only the branches that are connected to that start. Its mesh is the
coarsest of a list that gives the periods accurately enough. stoichjax also searches for detached branches.
"""

import functools
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import stoichjax as sj
from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.records import Branch

RANGE = {"b": (0, 16)}
POINT_ACCURACY = 1e-6
PERIOD_ACCURACY = 1e-5
"""The relative errors allowed on either side. Where a cycle crosses the switch, no mesh gives AUTO a digit more."""

MESHES = (20, 40, 60, 80, 160, 320)
"""Numbers of intervals, each with four collocation points."""

# The periods are compared at the nodes of our branch that are nearest to these values. The last two cross the switch.
COMPARED_AT = (1.8, 2.2, 2.5, 2.58)
REPEATS = 5

# AUTO's codes for points. It has none for a fold on a kink, where both branches end with "no convergence".
KINDS = {1: "transcritical", 2: "fold", 3: "hopf", -9: "nonsmooth_fold"}
_HOPF = 3
_ASKED_FOR = -4

_COMMON = {"NDIM": 3, "ILP": 1, "ISP": 2, "JAC": 1, "IID": 0, "NPR": 10_000, "NMX": 1000}
_COMMON |= {"DS": 0.01, "DSMIN": 1e-7, "DSMAX": 0.3, "ITMX": 12, "ITNW": 7}
# The range starts just above zero, where the model degenerates. AUTO is told that three branch points matter, and stops
# soon after a population turns negative. With looser tolerances it reports false points at the kink.
_EQUILIBRIA = {"IPS": 1, "ICP": [1], "MXBF": 3, "UZSTOP": {1: [5e-4, 16.0], 2: -1e-3}}
_EQUILIBRIA |= {"EPSL": 1e-9, "EPSU": 1e-9, "EPSS": 1e-7}
# The period is left out of the arclength, as is usual where it grows without bound.
_CYCLES = {"IPS": 2, "ICP": [1, 11], "NCOL": 4, "IAD": 3, "THL": {11: 0.0}}
_CYCLES |= {"EPSL": 1e-7, "EPSU": 1e-7, "EPSS": 1e-8}


class Row(NamedTuple):
    """A step in AUTO's results. The `measures` are P, C and Q, and for a cycle their peaks and its period."""

    kind: int
    label: int
    b: float
    measures: list[float]


class Seconds(NamedTuple):
    wall: float
    cpu: float


class Auto:
    """AUTO's program for `lin`, built in `folder`. It ends the process with a message if AUTO is not installed."""

    def __init__(self, folder: Path) -> None:
        library = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
        objects = sorted(library.glob("*.o"))
        if not objects or not shutil.which("gfortran"):
            print(
                f"Skipped: this benchmark needs gfortran, and AUTO-07p's object files in {library}. "
                "Install Debian's auto-07p, or set AUTO_DIR."
            )
            sys.exit(0)
        self._folder = folder
        equations = Path(__file__).with_name("lin_auto.f90").resolve()
        subprocess.run(["gfortran", "-O2", "-fopenmp", equations, *objects, "-o", "lin"], cwd=folder, check=True)

    def equilibria(self) -> list[Row]:
        return self._run(_EQUILIBRIA)

    def with_cycles(self, intervals: int, longest_period: float, report_at: Sequence[float] = ()) -> list[Row]:
        """The equilibria, and then the cycles from the Hopf point. The rows are those of the cycles."""
        (hopf,) = (row for row in self.equilibria() if row.kind == _HOPF)
        (self._folder / "fort.8").replace(self._folder / "fort.3")
        reports = {"UZR": {1: list(report_at)}} if report_at else {}
        return self._run(_CYCLES | {"IRS": hopf.label, "NTST": intervals, "UZSTOP": {11: longest_period}} | reports)

    def _run(self, constants: Mapping[str, object]) -> list[Row]:
        lines = (f"{name} = {value}\n" for name, value in {**_COMMON, **constants}.items())
        (self._folder / "fort.2").write_text("".join(lines))
        # On a system this small, more threads only slow AUTO down.
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(["./lin"], cwd=self._folder, env=environment, capture_output=True, check=True, timeout=60)
        table = (line.split() for line in (self._folder / "fort.7").read_text().splitlines())
        # The tens of a code tell where its branch began.
        return [
            Row(int(np.fmod(int(cells[2]), 10)), int(cells[3]), float(cells[4]), list(map(float, cells[6:])))
            for cells in table
            if cells[0] != "0"
        ]


def best_time(job: Callable[[], object]) -> Seconds:
    """The least of `REPEATS` runs. CPU time includes that of child processes."""

    def clocks() -> np.ndarray:
        children = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        return np.array([time.perf_counter(), time.process_time() + children])

    spans = []
    for _ in range(REPEATS):
        begun = clocks()
        job()
        spans.append(clocks() - begun)
    return Seconds(*np.min(spans, axis=0))


def compare_points(diagram: Diagram, rows: Sequence[Row]) -> None:
    """Print our points beside AUTO's, and fail unless each side has all those of the other."""
    theirs = [(KINDS[row.kind], row.b) for row in rows if row.kind in KINDS and min(row.measures) > -POINT_ACCURACY]
    unmatched = set(theirs)
    print(f"{'point':16}{'stoichjax':>14}{'AUTO':>14}")
    for point in diagram.points:
        same = [(kind, b) for kind, b in theirs if kind == point.kind and abs(b / point.value - 1) < POINT_ACCURACY]
        if not same:
            sys.exit(f"AUTO has no {point.kind} at b = {point.value}. Its points are {theirs}.")
        unmatched -= set(same)
        print(f"{point.kind:16}{point.value:14.9f}{same[0][1]:14.9f}")
    if unmatched:
        sys.exit(f"Only AUTO finds {unmatched}.")


def matching_mesh(auto: Auto, model: sj.Model, branch: Branch) -> int:
    """The coarsest mesh that is accurate enough. The reference is `sj.cycles`, whose steps may err by 1e-12."""
    nodes = [np.abs(branch.values - b).argmin() for b in COMPARED_AT]
    values = branch.values[nodes].tolist()
    exact = np.array([sj.cycles(model.replace(b=b))[0].period for b in values])
    ours = np.abs(branch.period[nodes] / exact - 1).max()
    print(f"\nGreatest error of {len(values)} periods: {ours:.1e} on our branch of {len(branch.values)} cycles")
    if ours > PERIOD_ACCURACY:
        sys.exit("Our own periods are not accurate enough.")
    longest = float(branch.period.max())
    for intervals in MESHES:
        rows = auto.with_cycles(intervals, longest, values)
        periods = [row.measures[-1] for row in rows if row.kind == _ASKED_FOR]
        # The last is the end of the branch.
        error = np.abs(periods[:-1] / exact - 1).max() if len(periods) == len(values) + 1 else np.inf
        seconds = best_time(functools.partial(auto.with_cycles, intervals, longest)).wall
        print(f"    {error:.1e} on AUTO's of {len(rows)} cycles, with {intervals} intervals, in {seconds:.3f} s")
        if error < PERIOD_ACCURACY:
            return intervals
    sys.exit("AUTO does not reach that accuracy.")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        auto = Auto(Path(folder))
        model = sj.model("lin")
        diagram = sj.bifurcations(model, RANGE)
        compare_points(diagram, auto.equilibria())
        (branch,) = (one for one in diagram.branches if one.kind == "cycle")
        intervals = matching_mesh(auto, model, branch)
        jobs = {
            "equilibria": (lambda: sj.bifurcations(model, RANGE, cycles=False), auto.equilibria),
            "with cycles": (
                lambda: sj.bifurcations(model, RANGE),
                lambda: auto.with_cycles(intervals, float(branch.period.max())),
            ),
        }
        print(f"\n{'wall (CPU) s':14}{'stoichjax':>18}{'AUTO':>18}   ours over AUTO's")
        for name, pair in jobs.items():
            ours, theirs = map(best_time, pair)
            cells = "".join(f"{one.wall:10.3f} ({one.cpu:.3f})" for one in (ours, theirs))
            print(f"{name:14}{cells}{ours.wall / theirs.wall:10.2f} ({ours.cpu / theirs.cpu:.2f})")


if __name__ == "__main__":
    main()
