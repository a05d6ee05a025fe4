"""One stretch of time in every spelling, by its season."""

import numpy as np
import pandas as pd

N = 120
MONTHS = pd.period_range("2001-03", periods=N, freq="M")
QUARTERS = pd.period_range("1990Q2", periods=N, freq="Q")
WEEKS = pd.date_range("2019-01-07", periods=N, freq="7D")  # 2020 has a week 53
DAYS = pd.date_range("2021-02-01", periods=N)  # the clocks change in March
HOURS = pd.date_range("2021-10-29", periods=N, freq="h", tz="Europe/Paris")
SIX_HOURS = pd.date_range("2021-10-20", periods=N, freq="6h").tz_localize("Europe/Paris")
FIRSTS = MONTHS.to_timestamp()
COUNT = np.arange(N)


def epoch(dates, unit):
    return dates.as_unit(unit).asi8


SPELLINGS = {
    12: {
        "periods": MONTHS,
        "period objects": MONTHS.astype(object),
        "text": MONTHS.astype(str),
        "names": MONTHS.strftime("%b %Y"),
        "long names": MONTHS.strftime("%B %Y"),
        "short years": MONTHS.strftime("%b-%y"),
        "eurostat": MONTHS.strftime("%YM%m"),
        "month ends": MONTHS.to_timestamp(how="end").normalize(),
        "YYYYMM": MONTHS.year * 100 + MONTHS.month,
        "YYYYMM as text": MONTHS.strftime("%Y%m"),
        "YYYY.MM": MONTHS.year + MONTHS.month / 100,
        "decimal years": 2001 + (COUNT + 2) / 12,
        "rounded mid-months": np.round(2001 + (COUNT + 2.5) / 12, 2),
        "London in UTC": FIRSTS.tz_localize("Europe/London").tz_convert("UTC"),
        "Sydney as epoch": epoch(FIRSTS.tz_localize("Australia/Sydney"), "ms"),
        "epoch before 1970": epoch(FIRSTS - pd.DateOffset(years=52), "s"),
        "levels": pd.MultiIndex.from_arrays([list(MONTHS.year), list(MONTHS.month)]),
        "named levels": pd.MultiIndex.from_arrays(
            [MONTHS.year, MONTHS.strftime("%b")], names=["Year", "Month"]
        ),
    },
    4: {
        "text": QUARTERS.astype(str),
        "quarter first": QUARTERS.strftime("Q%q %Y"),
        "YYYYQ": QUARTERS.year * 10 + QUARTERS.quarter,
        "decimal years": 1990.25 + COUNT / 4,
        "London in UTC": QUARTERS.to_timestamp().tz_localize("Europe/London").tz_convert("UTC"),
    },
    52: {
        "ISO": WEEKS.strftime("%G-W%V"),
        "YYYYWW": WEEKS.strftime("%G%V").astype(int),
        "52 weeks a year": (2019 + COUNT // 52) * 100 + COUNT % 52 + 1,
        "spans": WEEKS.to_period("W").astype(str),
        "decimal years": 2019 + COUNT / 52,
    },
    7: {
        "periods": DAYS.to_period(),
        "dates": DAYS.date,
        "ISO": DAYS.strftime("%Y-%m-%d"),
        "day first": DAYS.strftime("%d/%m/%Y"),
        "words": DAYS.strftime("%B %d, %Y"),
        "YYYYMMDD": DAYS.strftime("%Y%m%d").astype(int),
        "offsets": DAYS.tz_localize("America/New_York").astype(str),
        "Paris in UTC": DAYS.tz_localize("Europe/Paris").tz_convert("UTC"),
        "nanoseconds": epoch(DAYS, "ns"),
        "categories": pd.CategoricalIndex(DAYS),
        "Arrow times": pd.Index(DAYS, dtype="timestamp[us][pyarrow]"),
        "Arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    },
    24: {
        "zoned": HOURS,
        "offsets": HOURS.astype(str),
        "objects": pd.Index([pd.Timestamp(str(t)).to_pydatetime() for t in HOURS], dtype=object),
        "UTC suffix": HOURS.tz_convert("UTC").strftime("%Y-%m-%d %H:%M:%S UTC"),
        "seconds": epoch(HOURS, "s"),
        "12-hour clock": HOURS.tz_convert("UTC").strftime("%m/%d/%Y %I:%M %p"),
    },
}
SPELLINGS[4] |= {"6 hours": SIX_HOURS, "6 hours in UTC": SIX_HOURS.tz_convert("UTC")}
