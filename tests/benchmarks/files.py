"""Time and memory of `sk-portmanteau check` on large CSV files, beside `pandas.read_csv`.

Usage: python tests/benchmarks/files.py [--megabytes 500] [SHAPE ...]

Each figure is of a process of its own, with its start-up: CPU seconds, and peak resident memory.
"reading" stops before the test; "check" is the whole command, with a limiting law.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

PIECE = 50_000
SERIES_LENGTH = 5000
READING = """
import sys
from sk_portmanteau.cli import columns
from sk_portmanteau.cli import main
columns.read_errors(main._parser().parse_args(sys.argv[1:]))
"""


def forecasts(random):
    actual = random.normal(1000, 100, PIECE)
    return {"actual": actual.round(4), "forecast": (actual + random.normal(0, 9, PIECE)).round(4)}


def one_series(random, start):
    seconds = np.datetime64("2020-01-01T00:00:00") + np.arange(start, start + PIECE)
    return {"date": seconds, **forecasts(random)}


def panel(random, start):
    store, day = np.divmod(np.arange(start, start + PIECE), SERIES_LENGTH)
    names = pd.Series(store).map("store {}".format)
    return {"store": names, "date": np.datetime64("2000-01-01") + day, **forecasts(random)}


def wide(random, start):
    minutes = np.datetime64("2020-01-01T00:00:00") + 60 * np.arange(start, start + PIECE)
    others = {f"x{i}": random.normal(size=PIECE) for i in range(12)}
    return {"date": minutes, **forecasts(random), **others}


SHAPES = {"series": (one_series, []), "panel": (panel, ["--group", "store"]), "wide": (wide, [])}


def write(path, make, size):
    random = np.random.default_rng(0)
    rows = 0
    with open(path, "wb") as file:
        while file.tell() < size:
            table = pa.table(make(random, rows))
            csv.write_csv(table, file, csv.WriteOptions(include_header=not rows))
            rows += PIECE
    return rows


def measure(*arguments):
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 1):
        raise SystemExit(f"failed: {arguments}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", default=list(SHAPES), help=", ".join(SHAPES))
    parser.add_argument("--megabytes", type=int, default=500)
    args = parser.parse_args()
    for shape in args.shapes:
        make, flags = SHAPES[shape]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            rows = write(path, make, args.megabytes * 10**6)
            print(f"{shape}: {path.stat().st_size / 10**6:.0f} MB, {rows:,} rows")
            check = ["check", str(path), "--actual", "actual", "--predicted", "forecast"]
            check += ["--time", "date", *flags, "--method", "asymptotic", "--lags", "10"]
            runs = {
                "read_csv": measure("-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", path),
                "reading": measure("-c", READING, *check),
                "check": measure("-m", "sk_portmanteau", *check),
            }
        for name, (seconds, gigabytes) in runs.items():
            ratio = seconds / runs["read_csv"][0]
            print(f"  {name:9}{seconds:6.1f} s {ratio:5.1f} x {gigabytes:5.2f} GB", flush=True)


if __name__ == "__main__":
    main()
