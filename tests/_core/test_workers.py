"""Warnings and errors come back from workers as if the work had run here."""

import os
import threading
import time
import warnings

import numpy as np
import pytest
import sklearn

from sk_portmanteau import PortmanteauTest
from sk_portmanteau._core.warnings import recorded_warnings
from sk_portmanteau._core.workers import TaskError, Workers, workers_of

every_backend = pytest.mark.parametrize("backend", ["loky", "threading"])


def workers(n_jobs, progress, backend, params=None):
    return workers_of(PortmanteauTest(n_jobs=n_jobs, backend=backend, backend_params=params))


def run(task, backend):
    return list(workers(2, None, backend).run(task, range(4), "tasks"))


@every_backend
def test_each_warning_arrives_once_and_obeys_the_callers_filters(backend):
    def task(i):
        warnings.warn(f"remainder {i % 2}", FutureWarning, stacklevel=1)
        warnings.warn("unwanted", stacklevel=1)
        return i

    with warnings.catch_warnings(record=True, action="always") as seen:
        warnings.filterwarnings("ignore", "unwanted")
        filters = list(warnings.filters)
        assert run(task, backend) == [0, 1, 2, 3]
        assert warnings.filters == filters
    assert [(w.category, str(w.message)) for w in seen] == [
        (FutureWarning, f"remainder {i}") for i in (0, 1)
    ]


@every_backend
def test_an_error_arrives_with_its_type_and_cause(backend):
    class QuotaError(Exception):
        def __init__(self, used, limit):
            super().__init__(f"{used} of {limit}")
            self.limit = limit

    def task(i):
        raise QuotaError(7, 5) from KeyError("account")

    with pytest.raises(QuotaError, match="7 of 5") as raised:
        run(task, backend)
    assert raised.value.limit == 5
    assert repr(raised.value.__cause__) == "KeyError('account')"


def test_threads_that_overlap_record_only_their_own_warnings():
    together = threading.Barrier(2)
    texts = {}

    def record(name):
        with recorded_warnings() as caught:
            together.wait()
            warnings.warn(name, stacklevel=1)
            together.wait()
        texts[name] = [warning.text for warning in caught]

    other = threading.Thread(target=record, args=["a"])
    other.start()
    record("b")
    other.join()
    assert texts == {"a": ["a"], "b": ["b"]}


@pytest.mark.parametrize("backend", ["None", "loky", "threading", "dask"])
def test_a_worker_has_the_callers_configuration_and_filters(backend):
    def task(i):
        import sklearn

        try:
            warnings.warn("fatal", FutureWarning, stacklevel=1)
        except FutureWarning:
            warnings.warn("fatal, but let off", FutureWarning, stacklevel=1)
            return sklearn.get_config()["transform_output"], np.geterr()["under"]

    context = sklearn.config_context(transform_output="pandas")
    with warnings.catch_warnings(), context, np.errstate(under="raise"):
        warnings.simplefilter("error", FutureWarning)
        warnings.filterwarnings("ignore", ".*let off")
        assert run(task, backend) == [("pandas", "raise")] * 4


@pytest.mark.parametrize("return_as", ["generator", "generator_unordered"])
def test_results_come_in_order_however_the_backend_returns_them(return_as):
    def task(i):
        time.sleep(0.05 * (i == 0))
        return i

    pool = workers(2, None, "threading", {"return_as": return_as})
    assert list(pool.run(task, range(4), "tasks")) == [0, 1, 2, 3]


def test_a_backend_that_drops_tasks_is_an_error():
    with pytest.raises(ValueError, match="pre_dispatch"):
        list(workers(2, None, "threading", {"pre_dispatch": 0}).run(abs, range(4), "tasks"))


def test_options_without_a_backend_are_lokys():
    pool = workers(None, None, None, {"n_jobs": 2})
    assert os.getpid() not in pool.run(lambda _: os.getpid(), range(4), "tasks")


@every_backend
def test_a_filter_for_another_module_does_not_apply_on_a_worker(backend):
    def task(i):
        warnings.warn("harmless", FutureWarning, stacklevel=1)
        return i

    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", module="another_library")
        assert run(task, backend) == [0, 1, 2, 3]


def test_an_error_arrives_even_if_its_context_cannot_be_pickled():
    def task(i):
        try:
            raise KeyError(threading.Lock())
        except KeyError:
            raise ValueError("mine") from None

    with pytest.raises(ValueError, match="mine"):
        run(task, "loky")


def test_an_error_arrives_from_a_backend_that_wraps_it_as_ray_does():
    class RayTaskError(TaskError):
        """Ray derives a class from the error's, and gives it the error as its argument."""

    def dispatch(task, items):
        try:
            return [task(item) for item in items]
        except TaskError as error:
            raise RayTaskError(error) from None

    with pytest.raises(KeyError, match="mine"):
        list(Workers(2, dispatch=dispatch).run({}.__getitem__, ["mine", "too"], "tasks"))
