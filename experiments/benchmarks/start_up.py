"""How long a repeated command takes, beside the time that Python needs to import JAX.

Give the folder of another checkout to time its commands in the same run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COMMANDS = (
    "simulate lin --until 100",
    "equilibria lin",
    "bifurcations lin b=0:16",
    "sweep lin b=0.1:6:16 N_T=0.01:0.3:16",
    "fit data/aquatron.toml",
)
_REPEATS = 3
_TIMEOUT = 600


def seconds(arguments: list[str], checkout: Path, cache: Path) -> float:
    """Python keeps its byte code, as it does for an installed package."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PYTHON"))}
    environment = inherited | {"STOICHJAX_CACHE": str(cache)}
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=checkout, env=environment, capture_output=True, check=True, timeout=_TIMEOUT)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path, metavar="CHECKOUT")
    checkouts = [ROOT, *parser.parse_args().others]
    jobs = {"import jax": ["-c", "import jax"]} | {one: ["-m", "stoichjax", *one.split()] for one in COMMANDS}
    print(f"Wall seconds of the first run, and the least of {_REPEATS} more, for", *checkouts)
    with tempfile.TemporaryDirectory() as scratch:
        for number, (name, arguments) in enumerate(jobs.items()):
            cells = []
            for place, checkout in enumerate(checkouts):
                cache = Path(scratch, f"{number}-{place}")
                first, *later = (seconds(arguments, checkout, cache) for _ in range(1 + _REPEATS))
                cells.append(f"{first:6.1f} {min(later):5.2f}")
            print(f"{name:40}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    main()
