"""Have statsforecast and mlforecast write the tables beside this file. It needs both installed."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from mlforecast import MLForecast
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from statsforecast import StatsForecast
from statsforecast.models import AutoRegressive, HistoricAverage

HERE = Path(__file__).parent
values = 50 + lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((3, 300)))
days = pd.date_range("2024-01-01", periods=300)
sales = pd.DataFrame({"unique_id": np.repeat(["a", "b", "c"], 300), "ds": np.tile(days, 3)})
sales["y"] = values.ravel()
models = [AutoRegressive(1), HistoricAverage()]
windows = {"h": 4, "n_windows": 16, "step_size": 4}

table = StatsForecast(models, "D").cross_validation(df=sales, level=[80], **windows)
table.to_parquet(HERE / "statsforecast_pandas.parquet")
table = StatsForecast(models, "1d").cross_validation(df=pl.from_pandas(sales), **windows)
table.write_parquet(HERE / "statsforecast_polars.parquet")
table = MLForecast(LinearRegression(), "D", lags=[1]).cross_validation(sales, **windows)
table.to_parquet(HERE / "mlforecast_pandas.parquet")
regression = MLForecast(LinearRegression(), "1d", lags=[1])
table = regression.cross_validation(pl.from_pandas(sales), h=4, n_windows=16, step_size=1)
table.write_parquet(HERE / "mlforecast_polars.parquet")
