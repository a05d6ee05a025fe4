"""A backtest of 300,000 series, validated and corrected from Parquet on local clusters.

python tests/benchmarks/cluster.py [dask | spark | pandas | command] [N_SERIES]

The times are wall times. Each of Dask's processes is held to 2 GB: a worker by its nanny, and the
driver by a check of its peak. Spark is left out where it is not installed.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from backtests import panel

from sk_portmanteau import BacktestValidator
from sk_portmanteau.cli.main import main as command

LIMIT_MB = 2 * 10**9 / 2**20
SERIES_IN_A_FILE = 5_000


def write(folder, n_series):
    for first in range(0, n_series, SERIES_IN_A_FILE):
        for name, table in zip(("past", "later"), panel(SERIES_IN_A_FILE, first), strict=True):
            (folder / name).mkdir(exist_ok=True)
            table["unique_id"] = "item " + table["unique_id"].astype(str)
            table.to_parquet(folder / name / f"{first}.parquet")


def peak_megabytes(process="self"):
    return int(re.search("VmHWM:(.*)kB", Path(f"/proc/{process}/status").read_text())[1]) / 1024


def validate_and_correct(read, save, folder):
    times = [time.perf_counter()]
    validator = BacktestValidator().fit(read(str(folder / "past")))
    times.append(time.perf_counter())
    save(validator.correct(read(str(folder / "later"))), str(folder / "corrected"))
    times.append(time.perf_counter())
    print(f"fit {times[1] - times[0]:.0f} s, correct and write {times[2] - times[1]:.0f} s")
    print(f"the driver's peak: {peak_megabytes():,.0f} MB")
    print(validator.by_model_[["passed", "pvalue", "removable_share", "gain"]].to_string())


def on_dask(folder):
    import dask.dataframe as dd
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", memory_limit="2GB", **options) as cluster,
        cluster.get_client() as client,
    ):
        workers = client.run(os.getpid)
        validate_and_correct(dd.read_parquet, dd.to_parquet, folder)
        assert client.run(os.getpid) == workers, "a worker was restarted"
        print("the workers' peaks:", [round(peak_megabytes(each)) for each in workers.values()])
    assert peak_megabytes() < LIMIT_MB


def on_spark(folder):
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    options = {"spark.driver.memory": "2g", "spark.ui.enabled": "false"}
    options["spark.ui.showConsoleProgress"] = "false"
    spark = SparkSession.builder.master("local[2]").config(map=options).getOrCreate()
    validate_and_correct(spark.read.parquet, lambda table, path: table.write.parquet(path), folder)
    spark.stop()


def on_pandas(folder):
    validate_and_correct(pd.read_parquet, pd.DataFrame.to_parquet, folder)


def by_the_command(folder):
    start, output = time.perf_counter(), folder / "corrected.parquet"
    status = command(
        ["correct", str(folder / "past"), str(folder / "later"), "--output", str(output)]
    )
    print(f"status {status} after {time.perf_counter() - start:.0f} s, {peak_megabytes():,.0f} MB")
    output.rename(folder / "corrected")


WAYS = {"dask": on_dask, "spark": on_spark, "pandas": on_pandas, "command": by_the_command}


def main(engine, n_series):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder, n_series)
        WAYS[engine](folder)
        corrected = pd.read_parquet(folder / "corrected", columns=["mean"])["mean"]
        print(f"{len(corrected):,} corrected forecasts, with a deviation of {corrected.std():.8f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 300_000)
    else:  # each in a process of its own, for its own peak
        for engine in (name for name in WAYS if name != "spark" or find_spec("pyspark")):
            print(f"\n{engine}", flush=True)
            subprocess.run([sys.executable, "-W", "ignore", __file__, engine], check=True)
