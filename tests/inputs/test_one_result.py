"""One series gives one result in every container, index type, row order and file format."""

import contextlib
import gzip
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.cli.main import main

#: Spellings of the start of each period, for any frequency.
TIMES = {
    "dates": lambda t: t,
    "objects": lambda t: pd.Index(t.to_pydatetime(), dtype=object),
    "text": lambda t: t.strftime("%Y-%m-%dT%H:%M:%S"),
    "words": lambda t: t.strftime("%d %b %Y %H:%M"),
    "zoned": lambda t: t.tz_localize("UTC").tz_convert("Europe/London"),
    "offsets": lambda t: t.tz_localize("UTC").tz_convert("America/Chicago").astype(str),
    "seconds": lambda t: t.as_unit("s").asi8,
    "milliseconds": lambda t: t.as_unit("ms").asi8,
}
NUMBERS = ["float64", "float32", "uint16", "UInt32", "Int64", "int64[pyarrow]", object]
CONTAINERS = {
    "series": lambda frame: frame.set_index("when")["e"],
    "frame": lambda frame: frame.rename(columns={"when": "ds"}),
    "polars": lambda frame: pl.from_pandas(frame.rename(columns={"when": "date"})),
    "arrow": lambda frame: pa.Table.from_pandas(frame.rename(columns={"when": "time"})),
}


def workbook(frame):
    file = io.BytesIO()
    zoned = isinstance(frame["when"].dtype, pd.DatetimeTZDtype)  # a workbook has no zones
    (frame.astype({"when": str}) if zoned else frame).to_excel(file, index=False)
    return file.getvalue()


FORMATS = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "tsv": lambda frame: frame.to_csv(sep="\t").encode("utf-16"),
    "gzip": lambda frame: gzip.compress(frame.to_csv(sep=";", decimal=",").encode()),
    "json": lambda frame: frame.to_json(orient="records", lines=True, date_format="iso").encode(),
    "parquet": lambda frame: frame.to_parquet(),
    "xlsx": workbook,
}


def checked(content):
    out = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(out):
        path = Path(folder, "data")
        path.write_bytes(content)
        flags = ["--column", "e", "--time", "when", "--n-replicates", "39", "--json"]
        assert main(["check", str(path), *flags]) in (0, 1)
    return json.loads(out.getvalue())


@pytest.mark.filterwarnings("ignore:The seasonal lag")
@pytest.mark.parametrize("holder", [*CONTAINERS, *FORMATS])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    freq=st.sampled_from(["M", "Q", "W", "D", "h"]),
    time=st.sampled_from(list(TIMES)),
    number=st.sampled_from(NUMBERS),
    n_gaps=st.integers(0, 3),
)
def test_one_series_gives_one_result(holder, seed, freq, time, number, n_gaps):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=int(random.integers(5000)))
    periods = pd.period_range(start, periods=70, freq=freq)
    y = pd.Series(random.integers(0, 500, 70).astype(float), periods)
    y = y.drop(periods[random.choice(70, n_gaps, replace=False)])
    expected = PortmanteauTest(n_replicates=39).fit(y).to_dict()

    frame = pd.DataFrame({"when": TIMES[time](y.index.to_timestamp()), "e": y.to_numpy()})
    frame = frame.astype({"e": number}).iloc[random.permutation(len(y))]
    if holder in FORMATS:
        report = checked(FORMATS[holder](frame))
    else:
        report = PortmanteauTest(n_replicates=39).fit(CONTAINERS[holder](frame)).to_dict()
    for field in ("pvalue", "results", "sp", "n_residuals", "n_missing", "warnings"):
        assert report[field] == expected[field]
