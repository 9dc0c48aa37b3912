"""Write a small sample of each kind of result in the present format, from simulated data.

Run `PYTHONPATH=tests python tests/samples/write.py` after raising the format version. A folder that exists is left as
it is, since its files show what an earlier release wrote.
"""

import contextlib
import shutil
import tempfile

from interface import Commands
from stoichjax.results.netcdf import FORMAT_VERSION
from support import SAMPLES

EXAMPLE_OF_KIND = {
    **{kind: kind for kind in ("equilibria", "cycles", "diagram", "plane", "lyapunov", "fit", "thresholds", "design")},
    "run": "simulate",
    "ensemble": "ensemble",
    "risk": "risk",
    "prediction": "predict",
    "validation": "validate",
    "portrait": "portrait",
    "report": "report",
    "scan": "scan",
    "sweep": "sweep --starts",
    "orbit_diagram": "sweep --orbits",
    "fit-process": "fit --process",
    "posterior": "sample",
    "comparison": "compare fits",
    "sensitivity": "sensitivity on a kink",
    "sobol": "sensitivity --sobol",
}

if __name__ == "__main__":
    folder = SAMPLES / f"v{FORMAT_VERSION}"
    folder.mkdir()
    # The files name the table that they came from, so the commands run where it lies.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        commands = Commands(".")
        for kind, example in EXAMPLE_OF_KIND.items():
            commands.describe(example)
            shutil.copy(f"{example}.nc", folder / f"{kind}.nc")
