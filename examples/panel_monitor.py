"""Monitor the one-step errors of many stores, with false discoveries held to 5%."""

import pandas as pd

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.simulation import simulate_varima

days = pd.date_range("2024-01-01", periods=150)
drifting = {7, 23}
errors = pd.concat(
    {
        f"store {i}": pd.Series(
            simulate_varima(150, ar=[0.6 * (i in drifting)], random_state=100 + i), days
        )
        for i in range(50)
    },
    names=["store", "day"],
)

test = PortmanteauTest().fit(errors)
table = test.by_series_
print(f"{(table['pvalue'] <= 0.05).sum()} stores have p <= 0.05. To look into:")
print(table[~table["passed"]].to_string())
