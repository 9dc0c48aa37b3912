"""Time and memory of `read_table` as a table grows, and the time to refuse one past the limits.

python experiments/benchmarks/tables.py
"""

import csv
import multiprocessing
import random
import resource
import sys
import tempfile
import time
from pathlib import Path

import openpyxl

import stoichjax as sj
from stoichjax.results.text import table

CASES = [("csv", 1_000), ("csv", 50_000), ("csv", 499_000), ("csv", 600_000), ("xlsx", 1_000), ("xlsx", 50_000)]


def write(path: Path, count: int) -> None:
    rng = random.Random(0)
    rows = [["jar", "light", "day", "algae (mg C/l)", "daphnia (mg C/l)"]]
    rows += [[i // 100, i // 100 % 3, i % 100, round(rng.random(), 6), round(rng.random(), 6)] for i in range(count)]
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
        return
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in rows:
        sheet.append(row)
    book.save(path)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path: Path) -> tuple[str, float, float]:
    """The outcome, the processor seconds and the peak memory of the process."""
    read_table = sj.read_table
    start = time.process_time()
    try:
        outcome = f"{len(read_table(path).series_names)} series"
    except sj.StoichjaxError:
        outcome = "refused"
    return outcome, time.process_time() - start, peak_megabytes()


def main() -> None:
    results = []
    # Each step has a fresh process, so that the peak memory is its own.
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for kind, count in CASES:
            path = Path(folder) / f"jars.{kind}"
            pool.apply(write, (path, count))
            results.append([kind, count, path.stat().st_size / 1e6, *pool.apply(measure, (path,))])
    print(table(["format", "rows", "file MB", "outcome", "CPU seconds", "peak MB"], results, digits=3))


if __name__ == "__main__":
    main()
