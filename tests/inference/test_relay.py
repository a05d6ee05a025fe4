"""Warnings and errors come back from workers as if the work had run here."""

import threading
import warnings

import pytest

from sk_portmanteau.estimators.backends import workers
from sk_portmanteau.inference.relay import recorded_warnings

every_backend = pytest.mark.parametrize("backend", ["loky", "threading"])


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
