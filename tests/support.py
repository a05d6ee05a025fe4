"""Data that several tests use."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sktime.datasets import load_airline

from sk_portmanteau import PortmanteauTest
from sk_portmanteau._core.workers import Workers
from sk_portmanteau.adapters.dispatch import adapt_model, arguments
from sk_portmanteau.simulation import simulate_varima

ROOT = Path(__file__).resolve().parents[1]
AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def published(name, ending="csv"):
    """Read a public data set, which the project does not ship."""
    folder = Path(os.environ.get("SK_PORTMANTEAU_DATA", ROOT.parent / "shared" / "data"))
    path = folder / f"{name}.{ending}"
    if not path.exists():
        pytest.skip(f"{name}.{ending} not found; set SK_PORTMANTEAU_DATA")
    return getattr(pd, f"read_{ending}")(path)


def log_airline():
    return np.log(load_airline())


def series(n=150, seed=0, **process):
    values = simulate_varima(n, random_state=seed, **process)
    return pd.Series(values) if values.ndim == 1 else pd.DataFrame(values).add_prefix("v")


def panel(**members):
    return pd.concat(members, names=["id", "time"]).to_frame("y")


def quick(*args, **options):
    test = PortmanteauTest(*args, **options)
    is_limit = test.method in ("asymptotic", "imhof", "weak_arma")
    return test if is_limit or "n_replicates" in options else test.set_params(n_replicates=99)


def fitted_model(X, model=None, library=False):
    return adapt_model(*arguments(X, None, model, None), library, Workers()).model
