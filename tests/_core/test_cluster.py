"""Work on a real dask cluster equals the serial work, also when a worker is killed."""

import os
import signal

import joblib
import numpy as np
import pytest
from sktime.forecasting.auto_reg import AutoREG
from statsmodels.tsa.api import AutoReg
from support import panel, quick, series

from sk_portmanteau import GatedSearchCV

distributed = pytest.importorskip("dask.distributed")
PANEL = panel(**{f"s{i}": series(60, i, ar=[0.1 * i]) for i in range(8)})
BACKENDS = [
    {"backend": "dask"},
    {"backend": "joblib", "backend_params": {"backend": "dask"}},
]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as connection,
    ):
        yield connection


def test_a_cluster_gives_the_serial_results(client, tmp_path):
    y = series(ar=[0.5, -0.4])
    results = AutoReg(y, 1).fit()

    def outputs(**backend):
        search = GatedSearchCV(
            AutoREG(), None, {"lags": [1, 2, 3]}, test=quick(), select="simplest"
        )
        each = search.clone().set_params(tune_by_instance=True, if_none_pass="warn", **backend)
        return (
            quick(**backend).fit(PANEL).by_series_.to_dict(),
            quick(refit="library", **backend).fit(results).null_distribution_.tolist(),
            search.set_params(**backend).fit(y).cv_results_["pvalue"].tolist(),
            each.fit(PANEL[:180]).by_series_.drop(columns="score").to_dict(),
            each.predict([1, 2]).to_dict(),
        )

    serial = outputs()
    for backend in BACKENDS:
        with distributed.get_task_stream(client) as stream:
            assert outputs(**backend) == serial
        assert len(stream.data) >= 3
        broken = GatedSearchCV(AutoREG(), None, {"lags": [1, 2]}, test=quick("seasonal"), **backend)
        with pytest.raises(ValueError, match="needs a season"):
            broken.set_params(select="simplest", if_none_pass="warn").fit(y)
    with joblib.parallel_config(backend="dask"):
        assert quick(n_jobs=2).fit(PANEL).by_series_.to_dict() == serial[0]

    marker, parent = tmp_path / "killed", os.getpid()

    def lag_one(residuals):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1])

    expected = quick(lag_one).fit(PANEL).by_series_
    for backend in BACKENDS:
        client.wait_for_workers(2)  # with one worker left, joblib would run the work here
        assert quick(lag_one, **backend).fit(PANEL).by_series_.equals(expected)
        marker.unlink()  # fails unless a worker did die
