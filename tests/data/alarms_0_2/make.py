"""Store alarms that lie among the kept points. Run in this folder, with release 0.2 installed."""

import io
import json
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from sk_portmanteau.cli.main import main

rng = np.random.default_rng(0)
noise = rng.standard_normal((5, 200))
late = np.arange(200) >= 130
errors = {
    "bias": noise[0] + 4 * late,
    "outage": noise[1] - 50 * late,
    "weekly": np.where(late, lfilter([1], [1, 0, 0, 0, 0, 0, 0, 0.95], 2 * noise[2]), noise[2]),
    "skewed": np.exp(1.5 * noise[3]) - 3.08 - late,
    "deaf": np.r_[1e6, noise[4, 1:]],
}
table = pd.DataFrame(errors, pd.date_range("2024", periods=200)).round(3)
printed = io.StringIO()
with tempfile.TemporaryDirectory() as folder, redirect_stdout(printed):
    table.unstack().rename_axis(["id", "day"]).rename("e").to_csv(path := Path(folder, "e.csv"))
    main(
        [
            "monitor",
            str(path),
            *["--state", "state.json", "--time", "day", "--group", "id", "--json"],
        ]
    )
rows = json.loads(printed.getvalue())["by_series"]
alarms = {row["series"]: [row["alarm_time"], row["reason"]] for row in rows if row["reason"]}
Path("alarms.json").write_text(json.dumps(alarms, indent=1) + "\n")
