import gc
import os
from importlib.util import find_spec

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
PEERS = ("statsforecast", "mlforecast", "darts", "skforecast", "prophet")


def pytest_configure(config):
    """A warning that this package's own lines cause fails a test; sktime's deprecations do not."""
    for kind in ("DeprecationWarning", "FutureWarning"):
        config.addinivalue_line("filterwarnings", rf"error::{kind}:sk_portmanteau\b")
    if getattr(config.option, "dist", None) == "load":  # a few tests take a minute each
        config.option.dist = "worksteal"
    config.addinivalue_line("filterwarnings", r"ignore::DeprecationWarning:sktime\b")


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.name.startswith("test_sktimes_checks"))
    # The collector would walk the imported libraries again and again.
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def pytest_runtest_setup(item):
    if item.get_closest_marker("peers") and not all(map(find_spec, PEERS)):
        pytest.skip("needs the libraries of tests/peers.txt")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield
